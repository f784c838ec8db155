"""The command that reproduces the paper's simulations."""

import json
import subprocess
import sys
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from tests.conftest import ROOT

TRUTH = db.datasets.PaperSimulation()


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    parts = "design", "measures", "running", "tables"
    return SimpleNamespace(**{name: import_module(f"study.{name}") for name in parts})


def normal(shift, scale):
    """Stands in for a pooled prediction at x = 0.8, where the truth is normal with scale 0.3."""
    own = stats.norm(TRUTH.quantile(0.5, 0.8) + shift, scale)
    pieces = [[own.interval(0.95), (np.nan, np.nan)]]
    return SimpleNamespace(
        quantile=own.ppf,
        cdf=lambda y: xr.DataArray([own.cdf(y)]),
        hdr=lambda _: xr.DataArray(pieces),
    )


@pytest.mark.parametrize(
    ("shift", "scale", "distance"), [(0.1, 0.3, 0.1), (5, 0.3, 5), (0, 2.3, 2 * np.sqrt(2 / np.pi))]
)
def test_the_wasserstein_distance_between_normals(study, shift, scale, distance):
    found = study.measures.wasserstein(normal(shift, scale), TRUTH, 0.8)
    assert found == pytest.approx(distance, rel=0.003)


def test_the_regions_of_a_normal(study):
    ends = study.measures.true_region(TRUTH, 0.8)[[0, -1]]
    np.testing.assert_allclose(TRUTH.cdf(ends, 0.8), [0.025, 0.975], atol=2e-3)
    found = study.measures.predictive_coverage(normal(0, 0.15), TRUTH, 0.8)
    assert found == pytest.approx(2 * stats.norm.cdf(0.98) - 1, abs=1e-4)


def test_a_band_is_judged_only_within_the_true_region(study):
    middle = TRUTH.quantile(0.5, 0.8)
    y = np.linspace(middle - 1, middle + 3, 2000)
    curves = {"y": y, "lower": np.zeros(len(y)), "upper": 9.0 * (y < middle)}
    assert study.measures.points_held(curves, TRUTH, 0.8) == pytest.approx(0.5, abs=0.01)


def test_a_ratio_of_errors_that_are_in_proportion_has_no_error(study):
    np.testing.assert_allclose(study.tables.paired_ratio([2, 4, 12], [1, 2, 6]), 2)
    assert study.tables.paired_ratio([1, 5], [3, 1]).mean() == 1.5


def test_every_method_has_a_model_of_its_own(study):
    methods = {name for own in study.design.SIMULATIONS.values() for name in own.methods}
    assert len({study.design.model_of(name).to_yaml() for name in methods}) == len(methods) == 17


def test_the_options_set_each_methods_replicates_and_length(study, monkeypatch):
    line = "3 --replicates 2 --slow-replicates 1 --sweeps 90 --methods default soft dpmm"
    monkeypatch.setattr(sys, "argv", ["simulations.py", *line.split()])
    command = import_module("simulations")
    tasks = command.tasks_of(study.design.SIMULATIONS["3"], command.parse())
    expected = [("default", 0, 90), ("soft", 0, 90), ("dpmm", 0, None), ("default", 1, 90)]
    assert [(task.method, task.seed, task.sweeps) for task in tasks] == expected


def test_a_second_run_does_only_what_is_missing(study, monkeypatch, tmp_path):
    def replicate(model, truth, rows, seed, sweeps):
        ran.append((seed, sweeps))
        if len(ran) == 3:
            raise KeyboardInterrupt
        return {"seconds": seed}

    ran = []
    monkeypatch.setattr(study.measures, "replicate", replicate)
    tasks = [study.running.Task("drbart", TRUTH, 800, seed, None) for seed in range(4)]
    with pytest.raises(KeyboardInterrupt):
        study.running.results_of(tasks, tmp_path)
    results = study.running.results_of([*tasks, tasks[0]._replace(sweeps=8)], tmp_path)
    assert [result["seconds"] for result in results.values()] == [0, 1, 2, 3, 0]
    assert ran == [(seed, 12_500) for seed in (0, 1, 2, 2, 3)] + [(0, 8)]


@pytest.mark.release
def test_a_dask_cluster_takes_the_replicates(tmp_path):
    from distributed import LocalCluster

    def run(*more):
        line = ["2", "--methods", "default", "--replicates", "2", "--sweeps", "40"]
        command = [sys.executable, ROOT / "benchmarks" / "simulations.py", *line, *more]
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 300}
        return subprocess.run(command, check=True, **options)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        first = run("--dask", cluster.scheduler_address)
        assert any("_named" in name for name in cluster.scheduler.task_prefixes)
    second = run()
    assert ("2 replicates to run" in first.stderr, "0 replicates" in second.stderr) == (True, True)
    assert first.stdout == second.stdout
    kl = [json.loads(file.read_text())["divergence"] for file in tmp_path.glob("results/*.json")]
    assert f"| DR-BART, default | 2 | {np.mean(kl):.3f} ± " in first.stdout
    assert (tmp_path / "results" / "simulation-2.png").exists()
