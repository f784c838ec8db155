import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import drbart as db
from drbart._results import band as bands


def curves(seed):
    """Skewed random walks, for two rows of very different size."""
    steps = np.random.default_rng(seed).normal(size=(4, 1000, 2, 12))
    values = np.exp(steps.cumsum(-1) / 2) * [[1], [1e6]]
    return xr.DataArray(values, {"y": np.arange(12)}, ("chain", "draw", "row", "y"))


def share_inside(draws, band, along=()):
    return ((draws >= band.lower) & (draws <= band.upper)).all(along).mean(("chain", "draw"))


def test_a_pointwise_band_is_equal_tailed_around_the_mean():
    draws = curves(0)
    band = db.band(draws, prob=0.8)
    assert band.lower.dims == ("row", "y")
    np.testing.assert_allclose(band.estimate, draws.values.mean((0, 1)))
    np.testing.assert_allclose([band.lower, band.upper], np.quantile(draws, [0.1, 0.9], (0, 1)))


@pytest.mark.parametrize("along", ["y", ["row", "y"]])
def test_a_simultaneous_band_holds_whole_curves(along):
    band = db.band(curves(0), prob=0.9, simultaneous=along)
    # Two samples of 4,000 differ with a standard error of 0.007.
    np.testing.assert_allclose(share_inside(curves(1), band, along), 0.9, atol=0.02)
    assert share_inside(curves(0), db.band(curves(0), prob=0.9), along).max() < 0.8


def rough_curves(rng, draws, memory=0.0):
    """Four chains of 64 independent standard normals, each with autocorrelation `memory`."""
    noise = rng.normal(size=(4, 200 + draws // 4, 64)) * np.sqrt(1 - memory**2)
    values = signal.lfilter([1], [1, -memory], noise, axis=1)[:, 200:]
    return xr.DataArray(values, dims=("chain", "draw", "y"))


@pytest.mark.filterwarnings("error::drbart.ConvergenceWarning")
@pytest.mark.parametrize(
    ("draws", "memory", "prob"), [(400, 0, 0.95), (1000, 0.7, 0.95), (2000, 0, 0.99), (400, 0, 0.5)]
)
def test_a_simultaneous_band_has_its_level_under_the_true_posterior(draws, memory, prob):
    """Even the envelope of 1,000 draws at 64 points holds only (999 / 1001)^64, 88%, of curves."""
    rng, held = np.random.default_rng(0), []
    for _ in range(12):
        band = db.band(rough_curves(rng, draws, memory), prob, simultaneous="y")
        held.append(np.prod(stats.norm.cdf(band.upper) - stats.norm.cdf(band.lower)))
    error = np.sqrt(prob * (1 - prob) / draws)
    assert prob - error < np.mean(held) < prob + 0.3 * (1 - prob)
    assert min(held) > prob - 3.5 * error


@pytest.mark.parametrize(
    ("draws", "memory", "prob"), [(4, 0, 0.95), (100, 0, 0.95), (400, 0, 0.99), (800, 0.99, 0.95)]
)
def test_too_few_independent_draws_for_a_simultaneous_band_draw_a_warning(draws, memory, prob):
    values = rough_curves(np.random.default_rng(0), draws, memory)
    with pytest.warns(db.ConvergenceWarning, match=rf"too few draws \({draws}\).*fit.extend"):
        band = db.band(values, prob, simultaneous="y")
    assert np.isfinite(band.to_dataarray()).all()


def test_a_single_draw_is_its_own_band():
    with pytest.warns(db.ConvergenceWarning, match="too few"):
        band = db.band(curves(0)[:1, :1], simultaneous="y")
    np.testing.assert_array_equal([band.lower, band.upper], [curves(0)[0, 0]] * 2)


@pytest.mark.parametrize("function", ["pdf", "cdf"])
def test_far_tails_keep_a_band_finite_and_within_the_range_of_a_density_or_probability(function):
    rng, y = np.random.default_rng(0), np.linspace(-40, 40, 161)
    normals = stats.norm(rng.normal(0, 0.1, (1000, 1)), rng.lognormal(0, 0.1, (1000, 1)))
    draws = xr.DataArray(getattr(normals, function)(y), dims=("draw", "y"))
    band, pointwise = db.band(draws, simultaneous="y"), db.band(draws)
    assert (band.lower.min(), band.upper.max() <= 1) == (0, True)
    assert 1 < (band.upper - band.lower).sum() / (pointwise.upper - pointwise.lower).sum() < 2


@pytest.mark.parametrize("along", [None, "y", "row", ["y", "row"]])
def test_blocks_do_not_change_a_band(along, monkeypatch):
    draws = curves(0).transpose("y", "draw", "row", "chain")
    whole = db.band(draws, simultaneous=along)
    for values in 1, 5 * 4000:
        monkeypatch.setattr(bands, "_BLOCK_VALUES", values)
        xr.testing.assert_allclose(db.band(draws, simultaneous=along), whole, rtol=1e-12)
    xr.testing.assert_allclose(whole, db.band(curves(0), simultaneous=along).transpose("y", "row"))


@pytest.mark.parametrize("along", [None, "y"])
def test_a_band_makes_no_copy_of_the_draws(along, monkeypatch):
    monkeypatch.setattr(bands, "_BLOCK_VALUES", 2**14)
    draws = xr.DataArray(np.random.default_rng(0).random((400, 4000)), dims=("draw", "y"))
    with warnings.catch_warnings(action="ignore"):
        db.band(draws[:, :2], simultaneous=along)  # Imports would count too.
        tracemalloc.start()
        db.band(draws, simultaneous=along)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes / 4


def test_points_where_all_draws_agree_do_not_widen_a_band():
    draws = curves(0)
    padded = db.band(draws.pad(y=5, constant_values=0), simultaneous="y")
    np.testing.assert_array_equal(padded.upper[:, 5:-5], db.band(draws, simultaneous="y").upper)


@pytest.mark.parametrize(
    ("draws", "arguments", "message"),
    [
        (curves(0).mean(("chain", "draw")), {}, "leave out pooled"),
        (curves(0), {"prob": 95}, "between 0 and 1"),
        (curves(0), {"simultaneous": "x"}, "no dimension 'x'"),
        (curves(0), {"simultaneous": True}, "no dimension True"),
        (curves(0)[:, :0], {}, "no draws"),
        (curves(0).shift(y=1), {}, "NaN"),
    ],
)
def test_bad_arguments(draws, arguments, message):
    with pytest.raises(db.InputError, match=message):
        db.band(draws, **arguments)


def test_a_dataset_is_refused_with_the_names_of_its_arrays():
    with pytest.raises(db.InputError, match="Choose from 'f_x'"):
        db.band(xr.Dataset({"f_x": ("draw", [1.0, 2.0])}))


def test_simultaneous_takes_false_as_the_plots_do():
    values = np.random.default_rng(0).normal(size=(200, 2, 9))
    draws = xr.DataArray(values, dims=("draw", "row", "y"))
    assert db.band(draws, simultaneous=False).equals(db.band(draws))
