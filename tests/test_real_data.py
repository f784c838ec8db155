"""Whole analyses of data that is kept outside the project."""

import io
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.signal import find_peaks

import drbart as db
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
RUN = {"num_warmup": 2000, "num_samples": 4000, "thinning": 16, "progress": False}


def through_the_command_line(name, table, folder):
    """The saved fit, and the share of rows below each of its predicted quantiles."""
    drbart, saved = [sys.executable, "-m", "drbart"], folder / "fit.nc"
    flags = ["--num-warmup=2000", "--num-samples=4000", "--thinning=16", "-o", saved]
    subprocess.run([*drbart, "fit", ROOT / "models" / f"{name}.yaml", table, *flags], check=True)
    quantiles = pd.read_csv(io.BytesIO(subprocess.check_output([*drbart, "predict", saved, table])))
    fit = db.load(saved)
    return fit, quantiles.gt(pd.read_csv(table)[fit.model.response], axis=0).mean()


@pytest.mark.release
def test_geyser_waits_have_two_modes_after_long_eruptions_and_one_after_short(
    reference_data, tmp_path
):
    fit, below = through_the_command_line("geyser", reference_data / "classic/geyser.csv", tmp_path)
    np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.05)
    grid = np.arange(40, 110)
    short, long = fit.predict({"duration": [2, 4]}).pooled().pdf(grid).values
    np.testing.assert_allclose(grid[find_peaks(short, prominence=0.005)[0]], [82], atol=6)
    np.testing.assert_allclose(grid[find_peaks(long, prominence=0.005)[0]], [54, 76], atol=6)


@pytest.mark.release
def test_on_mcycle_the_spread_changes_and_loo_prefers_it_to_bart(reference_data, tmp_path):
    table = reference_data / "classic/mcycle.csv"
    fit, below = through_the_command_line("mcycle", table, tmp_path)
    np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.08)
    early, late = np.diff(fit.predict({"times": [8, 32]}).pooled().quantile([0.25, 0.75])).ravel()
    assert late > 5 * early
    plain = {"location": db.Forest(latent=False), "scale": db.Constant()}
    bart = db.DRBART(response="accel", preset="paper", **plain).fit(table, **RUN)
    paper = db.DRBART(response="accel", preset="paper").fit(table, **RUN)
    ranking = az.compare({"BART": bart.idata, "default": fit.idata, "paper": paper.idata})
    assert ranking.index[-1] == "BART"


@pytest.mark.release
def test_census_wages_are_calibrated_and_rise_with_schooling(reference_data, monkeypatch):
    monkeypatch.setenv("DRBART_DATA", str(reference_data / "raw"))
    census = db.datasets.census_wages(1990).sample(7000, random_state=0)
    model = db.load_model(ROOT / "models" / "census-wages.yaml")
    fit = model.fit(census[:5000], num_warmup=1000, num_samples=1000, thinning=20, progress=False)
    pit = fit.score(census[5000:]).pit
    for level in 0.1, 0.5, 0.9:
        assert abs(np.mean(pit < level) - level) < 4 * np.sqrt(level * (1 - level) / len(pit))
    men = {"educ": [12, 16], "exper": [27, 23], "black": 0}
    gain = np.expm1(np.diff(np.log(fit.predict(men).pooled().quantile(0.5))))
    assert gain.item() == pytest.approx(0.52, abs=0.12)


@pytest.mark.parametrize(
    "variant",
    [
        pytest.param("full", marks=pytest.mark.slow),
        *(pytest.param(v, marks=pytest.mark.release) for v in ("lh", "l")),
    ],
)
def test_agreement_with_the_authors_r_package(reference_data, monkeypatch, variant):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from r_package import distances

    assert distances(reference_data / "reference", variant)[0] <= 0.14
