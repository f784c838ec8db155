"""Arithmetic between answers at different points, and the rest of xarray on those answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import drbart as db
from tests.known import known_fit, normal

FIT = known_fit({"a": range(20), "y": range(20)}, lambda draw, a: normal(a + draw / 100, 1))
PRED = FIT.predict({"a": [0, 1, 3]})
K = np.arange(4)


def with_own_labels(values):
    return xr.DataArray(values, {"wage": values})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([0.75, 0.9], [0.25, 0.1]),
        ([0.2, 0.3, 0.4], [0.1, 0.2, 0.3]),
        ([0.1, 0.9], [0.9, 0.1]),
        ([0.75], [0.25]),
        ([0.5, 0.9], [0.5]),
        ([0.1, 0.5, 0.9], [0.5, 0.6]),
    ],
)
@pytest.mark.parametrize(
    "answer",
    [
        PRED.quantile,
        PRED.pooled().cdf,
        lambda points: PRED.sf(pd.Series(points)),
        lambda points: PRED.pdf(with_own_labels(points)),
        lambda points: PRED.logpdf(PRED.quantile(points)),
        lambda points: PRED.quantile_effect(PRED, points),
        lambda points: db.band(PRED.cdf(points)),
        lambda points: (2 * PRED.cdf(points).isel(row=0)).mean("draw").rename(y="wage").T,
        lambda points: pickle.loads(pickle.dumps(PRED.cdf(points).copy())),
    ],
)
def test_answers_at_different_points_are_not_combined(answer, first, second):
    with pytest.raises(db.InputError, match=r"different values of .* call \.drop_vars"):
        answer(first) - answer(second)


@pytest.mark.parametrize("combine", [np.subtract, xr.dot, xr.DataArray.where, lambda a, b: a > b])
def test_every_way_to_combine_them_is_refused(combine):
    with pytest.raises(db.InputError, match="different values of 'y'"):
        combine(PRED.cdf(K + 0.5), PRED.cdf(K - 0.5) > 0)
    with pytest.raises(db.InputError, match="different values of 'y'"):
        combine(PRED.cdf(K)[..., 1:], PRED.cdf(K)[..., :-1] > 0)


def test_parts_of_the_location_at_different_u_are_not_combined(fit):
    with pytest.raises(db.InputError, match="different values of 'u'"):
        fit.decompose({"x": [0.5]}, [0.6, 0.7]).f_u - fit.decompose({"x": [0.5]}, [0.3, 0.4]).f_u


def test_the_remedies_give_the_right_answers():
    spread = PRED.quantile([0.75, 0.9]) - PRED.quantile([0.25, 0.1]).drop_vars("level")
    assert abs(spread - 2 * stats.norm.ppf([0.75, 0.9])).max() < 1e-4
    assert abs(PRED.quantile(0.75) - PRED.quantile(0.25) - spread.sel(level=0.75)).max() < 1e-5
    above_median = PRED.quantile([0.5, 0.9]) - PRED.quantile(0.5)
    assert abs(above_median - stats.norm.ppf([0.5, 0.9])).max() < 1e-4
    mass = PRED.cdf(K + 0.5) - PRED.cdf(K - 0.5).drop_vars("y")
    np.testing.assert_allclose(mass[0, 0, 0], np.diff(stats.norm.cdf(np.arange(5) - 0.5)), 1e-4)


OWN = xr.DataArray([1, 2, 3, 4], {"y": K})
USES = {
    "select": lambda a: a.sel(y=2),
    "select several": lambda a: a.sel(y=[3, 1]),
    "nearest": lambda a: a.sel(y=1.2, method="nearest"),
    "slice": lambda a: a.sel(y=slice(1, 2)),
    "a selection in arithmetic": lambda a: a.sel(y=slice(1, 2)) * a,
    "own labels": lambda a: a * OWN + OWN * a,
    "some own labels": lambda a: a * OWN[1:] + OWN[1:] * a,
    "weighted": lambda a: a.weighted(OWN).mean("y"),
    "mask": lambda a: a.where(a.y > 1, drop=True),
    "reindex": lambda a: a.reindex(y=[0, 0.5, 1]),
    "reindex like": lambda a: OWN[::-1].reindex_like(a) + a.reindex_like(OWN[:2]),
    "interpolate": lambda a: a.interp(y=[0.5, 1.5]),
    "calculus": lambda a: a.diff("y") + a.differentiate("y").integrate("y"),
    "concat along": lambda a: xr.concat([a[..., 2:], a[..., :2]], "y").sortby("y"),
    "concat mixed": lambda a: xr.concat(
        [a[0, 0, 0, 2:].drop_vars(["chain", "draw", "label"]), OWN], "y"
    ),
    "concat across": lambda a: xr.concat([a[..., 1:], a[..., :-1]], "fit", join="outer"),
    "merge": lambda a: xr.merge([a[..., 1:], OWN.rename("own")], join="outer").to_dataarray(),
    "group": lambda a: a.groupby("y").mean(...) + a.groupby_bins("y", 2).sum(),
    "group and centre": lambda a: a.groupby("y") - a.groupby("y").mean(...),
    "roll": lambda a: a.rolling(y=2).mean() + a.shift(y=1) + a.idxmax("y"),
    "stack": lambda a: a.stack(cell=("draw", "y")).unstack(),
    "data frame": lambda a: a.to_dataframe().cdf.to_xarray(),
    "pandas": lambda a: xr.DataArray(a[0, 0].to_pandas()),
    "plot": lambda a: xr.DataArray(a[0, 0, 0].plot(ax=Figure().subplots())[0].get_xydata()),
    "print": lambda a: xr.DataArray(repr(a)),
}


@pytest.mark.parametrize("use", USES)
def test_all_else_is_as_for_any_labelled_array(use):
    answer = PRED.cdf(K)
    ordinary = xr.DataArray(answer.variable, {k: v.variable for k, v in answer.coords.items()})
    assert type(ordinary.xindexes["y"]) is xr.indexes.PandasIndex
    xr.testing.assert_equal(USES[use](answer), USES[use](ordinary.rename("cdf")))


def test_an_answer_equals_itself_from_a_file(tmp_path):
    answer = PRED.cdf(K)
    answer.to_netcdf(tmp_path / "answer.nc", engine="h5netcdf")
    read = xr.load_dataarray(tmp_path / "answer.nc", engine="h5netcdf")
    xr.testing.assert_equal(answer, read)
    xr.testing.assert_equal(read + answer, 2 * answer)


def test_arviz_gets_ordinary_labels():
    assert type(FIT._groups["posterior"].xindexes["level"]) is xr.indexes.PandasIndex
