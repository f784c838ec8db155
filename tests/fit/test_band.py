import numpy as np
import pytest
import xarray as xr

import drbart as db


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
    np.testing.assert_allclose(share_inside(curves(0), band, along), 0.9, atol=0.003)
    # Two samples of 4,000 differ with a standard error of 0.007.
    np.testing.assert_allclose(share_inside(curves(1), band, along), 0.9, atol=0.03)
    assert share_inside(curves(0), db.band(curves(0), prob=0.9), along).max() < 0.8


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
