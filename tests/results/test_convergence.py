"""The rule for when to stop, on chains whose draws are the numbers of their sweeps."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import drbart as db
from drbart._run import convergence
from drbart._run.progress import Progress
from drbart._run.watch import Watch


@dataclass(frozen=True)
class Counter:
    chains: int
    agree_after: float
    thinning: int = 1
    sweeps: int = 0
    kept: tuple = ()

    @property
    def shape(self):
        return self.chains, len(self.kept)

    def reach(self, stage, watch):
        wanted = stage.end - stage.thinning * np.arange(stage.draws)[::-1]
        assert set(wanted[wanted <= self.sweeps]) <= set(self.kept), "those draws are gone"
        return replace(self, sweeps=stage.end, thinning=stage.thinning, kept=tuple(wanted))


def converge(run, warmup, allowance, start=None):
    start = start or run
    now = convergence.Stage(start.sweeps, start.thinning, len(start.kept))
    stages = convergence.growing_stages(now, run.chains, warmup, allowance)
    return convergence.run_until_converged(run, stages, None, Watch(Progress(False)))


@pytest.fixture(autouse=True)
def quantiles_that_agree_in_the_end(monkeypatch):
    def monitored(run, training):
        values = np.random.default_rng(run.sweeps).normal(size=(*run.shape, 2, 1))
        if run.sweeps < run.agree_after:
            values[:, :, 1, 0] += np.linspace(0, 5, run.shape[1])
        coords = {"chain": range(run.chains), "draw": range(run.shape[1]), "point": [0, 1]}
        return xr.DataArray(values, {**coords, "level": [0.95]})

    monkeypatch.setattr(convergence, "monitored_quantiles", monitored)


@pytest.mark.parametrize("chains", [1, 3, 4, 7])
@pytest.mark.parametrize(("needed", "warmup"), [(0, 1000), (30_000, 0), (90_000, 50_000)])
def test_it_stops_soon_after_convergence_with_a_bounded_even_sample(chains, needed, warmup):
    with warnings.catch_warnings():
        warnings.simplefilter("error", db.ConvergenceWarning)
        run = converge(Counter(chains, needed), warmup, 10**6)
    assert needed <= run.sweeps <= 1.8 * max(needed, 5000)
    assert 1000 <= chains * len(run.kept) <= 2000
    assert set(np.diff(run.kept)) == {run.thinning}
    assert run.kept[-1] == run.sweeps
    assert run.kept[0] > max(warmup, 0.24 * run.sweeps)


def test_a_run_that_is_resumed_after_any_stage_ends_the_same():
    start = run = Counter(4, 30_000)
    whole = converge(start, 1000, 10**6)
    stages = convergence.growing_stages(convergence.Stage(0, 1, 0), 4, 1000, 10**6)
    while run != whole:
        run = run.reach(next(stages), None)
        assert converge(run, 1000, 10**6, start) == whole


def test_a_chosen_thinning_still_discards_a_quarter():
    run = converge(Counter(4, 0, 100), 0, 10**6)
    assert (len(run.kept), run.thinning) == (250, 100)
    assert run.kept[0] > 0.24 * run.sweeps


def test_at_the_cap_one_warning_says_what_and_what_to_do():
    with pytest.warns(db.ConvergenceWarning) as caught:
        run = converge(Counter(4, np.inf), 0, 20_000)
    (warning,) = caught
    assert 19_900 < run.sweeps <= 20_000
    assert all(part in str(warning.message) for part in ("1 of the 2", "point 1", "fit.extend()"))
    assert warning.filename == __file__


def test_the_cap_falls_as_rows_grow():
    caps = [convergence.sweep_cap(rows) for rows in (1000, 10_000, 10**6, 10**8)]
    assert caps == sorted(set(caps), reverse=True)
    assert caps[-1] >= 1000


def test_the_chains_must_also_agree_after_a_last_step_that_is_made_only_once_they_agree():
    finished = []

    def finish(run):
        finished.append(run.sweeps)
        return replace(run, agree_after=50_000)

    stages = convergence.growing_stages(convergence.Stage(0, 1, 0), 4, 1000, 10**6)
    run = Counter(4, 20_000)
    run = convergence.run_until_converged(run, stages, None, Watch(Progress(False)), finish)
    assert run.agree_after == 50_000 <= run.sweeps == finished[-1]
    assert 20_000 <= finished[0] < 50_000
