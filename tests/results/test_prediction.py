import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import drbart as db
from drbart._distributions import blocks
from drbart._trees.heap import unpack
from tests.conftest import SHORT
from tests.sampler import toy
from tests.trees import plain

NEW = pd.DataFrame({"x": [0.1, 0.5, 0.8]}, index=["a", "b", "c"])
GRID = np.linspace(-4, 4, 9)


@pytest.fixture(scope="module")
def prediction(fit):
    return fit.predict(NEW)


def each_location_tree(draw, bins, schema):
    """The hard trees and then the soft ones: their splits' columns, and their values at `bins`."""
    hard, soft = (
        [np.asarray(a) for a in unpack(draw.forests[name], trees, 6)]
        for name, trees in (("location", 60), ("location_soft", 30))
    )
    ordered = np.array([[0, 31], schema.binning.ordered[0]])
    softness = draw.parameters["location_soft_softness"][..., None]
    values = [plain.evaluate([a[[tree]] for a in hard], bins) for tree in range(60)]
    values += list(toy.soft_values(*toy.trees_of(soft), bins, softness, ordered))
    return np.vstack([hard[0], soft[0]]), np.array(values)


def test_a_draws_density_is_the_mixture_that_its_trees_define(data):
    fit = db.DRBART(response="y", scale=db.Forest(min_bandwidth=0.2)).fit(data, **SHORT)
    draw, schema = fit._posterior.chains.draws[1][7], fit._posterior.sampler.problem.schema
    bins = np.stack([np.arange(32), np.full(32, np.sum(schema.binning.cuts[0] < 0.5))])
    f = each_location_tree(draw, bins, schema)[1].sum(0)
    v, t = (
        plain.evaluate([np.asarray(a) for a in unpack(draw.forests[role], trees, 6)], bins)
        for role, trees in (("scale", 30), ("tilt", 20))
    )
    variance = schema.spread**2 * draw.parameters["base_variance"] * np.exp(v) + 0.2**2
    normals = stats.norm(schema.centre + schema.spread * f, np.sqrt(variance))
    above = np.append(np.exp(draw.parameters["log_widths"])[::-1].cumsum()[::-1], 0)
    expected = normals.pdf(GRID[:, None]) @ -np.diff(above ** np.exp(-t[0]))
    found = fit.predict(NEW).pdf(GRID).sel(chain=1, draw=7, row=1)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_location_is_the_sum_of_its_three_parts(fit):
    u, draw = np.array([0.03, 0.5, 0.9]), fit._posterior.chains.draws[1][7]
    parts, schema = (
        fit.decompose(NEW, u).sel(chain=1, draw=7),
        fit._posterior.sampler.problem.schema,
    )
    ends = np.exp(draw.parameters["log_widths"]).cumsum()
    bins = np.stack([ends.searchsorted(u), np.full(3, np.sum(schema.binning.cuts[0] < 0.5))])
    columns, values = each_location_tree(draw, bins, schema)
    on_u, on_x = ((columns == column).any(1) for column in (0, 1))
    for name, trees in ("f_x", ~on_u), ("f_xu", on_u & on_x), ("f_u", on_u & ~on_x):
        expected = schema.spread * values[trees].sum(0)
        found = parts[name].isel(row=1, missing_dims="ignore") - schema.centre * (name == "f_x")
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_dimensions(prediction):
    for each, lead in (prediction, ("chain", "draw", "row")), (prediction.pooled(), ("row",)):
        for method in each.pdf, each.logpdf, each.cdf:
            assert method(GRID).dims == (*lead, "y")
            assert method(0.0).dims == lead
        assert each.quantile([0.1, 0.9]).dims == (*lead, "level")
        assert each.quantile(0.5).dims == each.mean().dims == each.std().dims == lead
        assert each.sample(size=4, seed=0).dims == (*lead, "replicate")
    assert prediction.pdf(GRID).shape == (2, 50, 3, 9)
    assert prediction.quantile([0.1, 0.9]).level.values.tolist() == [0.1, 0.9]


def test_rows_count_by_position_and_carry_their_labels(fit, prediction):
    assert prediction.mean().label.values.tolist() == ["a", "b", "c"]
    contrast = fit.predict(NEW[2:]).mean() - fit.predict(NEW[:1]).mean()
    assert contrast.shape == (2, 50, 1)
    np.testing.assert_allclose(
        contrast[..., 0], prediction.mean()[..., 2] - prediction.mean()[..., 0]
    )


def test_a_data_array_broadcasts_by_name(prediction):
    own = prediction.logpdf(xr.DataArray(GRID[:3], dims="row"))
    np.testing.assert_allclose(own, np.diagonal(prediction.logpdf(GRID[:3]).values, 0, 2, 3), 1e-6)
    levels = prediction.cdf(prediction.quantile([0.01, 0.6]).transpose("level", "row", ...))
    assert levels.dims == ("chain", "draw", "row", "level")
    assert abs(levels - levels.level).max() < 1e-5


def test_pooling_mixes_the_draws(prediction):
    pooled, over = prediction.pooled(), ("chain", "draw")
    xr.testing.assert_allclose(pooled.pdf(GRID), prediction.pdf(GRID).mean(over))
    xr.testing.assert_allclose(pooled.mean(), prediction.mean().mean(over))
    variance = prediction.mean().var(over) + (prediction.std() ** 2).mean(over)
    np.testing.assert_allclose(pooled.std() ** 2, variance)
    np.testing.assert_allclose(prediction.cdf(pooled.quantile(0.2)).mean(over), 0.2, atol=1e-5)


def test_samples_follow_the_distributions_and_the_seed(prediction):
    for each, size in (prediction, 20), (prediction.pooled(), 2000):
        values = each.sample(size=size, seed=1)
        assert stats.kstest(each.cdf(values).values.ravel(), "uniform").pvalue > 1e-4
        assert values.equals(each.sample(size=size, seed=1))
        assert not values.equals(each.sample(size=size, seed=2))


def test_chunks_do_not_change_the_answer(fit, data, monkeypatch):
    whole = fit.predict(data).pooled().quantile(0.3)
    monkeypatch.setattr(blocks, "_HELD_COMPONENTS", 1)
    np.testing.assert_allclose(fit.predict(data[:21]).pooled().quantile(0.3), whole[:21], atol=1e-4)


def test_no_rows_or_no_points_give_empty_results(fit, prediction):
    assert fit.predict(NEW[:0]).pooled().quantile([0.5]).shape == (0, 1)
    assert prediction.pdf([]).shape == (2, 50, 3, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile(90), "strictly between 0 and 1"),
        (lambda p: p.pdf([0, np.nan]), "NaN"),
        (lambda p: p.pdf("high"), "should be a number"),
        (lambda p: p.pdf(np.zeros((3, 2))), "without names"),
        (lambda p: p.pdf(xr.DataArray([1, 2], dims="row")), "2 entries along 'row'"),
        (lambda p: p.sample(size=0), "size must be"),
    ],
)
def test_bad_arguments(prediction, call, message):
    with pytest.raises(db.InputError, match=message):
        call(prediction)


def test_new_rows_are_matched_by_name_and_checked(fit, prediction):
    assert fit.predict(NEW.assign(note="text")[["note", "x"]]).mean().equals(prediction.mean())
    with pytest.raises(db.InputError, match="no column 'x'"):
        fit.predict({"z": [1]})
    with pytest.raises(db.InputError, match="infinite"):
        fit.predict({"x": [np.inf]})


def test_scores_describe_the_pooled_predictive(fit, prediction):
    y, pooled = xr.DataArray([-9.0, 0.5, 2.6], dims="row"), prediction.pooled()
    scores = fit.score(NEW.assign(y=y.values))
    assert list(scores) == ["log_density", "crps", "pit", "z_score"]
    assert scores.index.equals(NEW.index)
    np.testing.assert_allclose(scores.log_density, pooled.logpdf(y))
    np.testing.assert_allclose(scores.pit, pooled.cdf(y))
    grid = xr.DataArray(np.arange(-30, 20, 0.002) + 0.001, dims="t")
    integral = ((pooled.cdf(grid) - (grid >= y)) ** 2).sum("t") * 0.002
    np.testing.assert_allclose(scores.crps, integral, rtol=5e-3)
