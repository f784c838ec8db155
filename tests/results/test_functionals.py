"""Functionals of known distributions."""

import tracemalloc

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, optimize, special, stats

import drbart as db
from drbart._distributions import blocks
from tests.known import CHAINS, DRAWS, known_fit, normal

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((400, 3)) * 0.98 + 0.01, columns=["a", "b", "y"])
ROWS = pd.DataFrame({"a": [0.0, 1.0, 3.0], "b": [1.0, 2.0, 0.5]}, index=["p", "q", "r"])
SHIFT = np.arange(CHAINS * DRAWS).reshape(CHAINS, DRAWS, 1) / 100
TRANSFORMS = [{}, {"transform": "log"}, {"transform": "asinh"}]
TRANSFORMS += [{"transform": "logit", "bounds": (-1, 3)}]
FIT = known_fit(TABLE, lambda draw, a, b: normal(a + draw / 100, b))
NORMALS = stats.norm(ROWS.a.values + SHIFT, ROWS.b.values)


def test_the_upper_tail_keeps_its_digits():
    np.testing.assert_allclose(FIT.predict(ROWS).sf(7), NORMALS.sf(7), rtol=2e-4)


@pytest.mark.parametrize("prob", [0.2, 0.9, 0.999])
def test_for_a_normal_both_kinds_of_interval_are_the_central_one(prob):
    prediction, expected = FIT.predict(ROWS), np.stack(NORMALS.interval(prob), -1)
    assert prediction.interval(prob).bound.values.tolist() == ["lower", "upper"]
    np.testing.assert_allclose(prediction.interval(prob), expected, atol=1e-4)
    region = prediction.hdr(prob)
    assert region.dims == ("chain", "draw", "row", "piece", "bound")
    np.testing.assert_allclose(region.squeeze("piece"), expected, atol=5e-3)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_region_has_a_piece_for_each_mode_however_narrow(pooled):
    fit = known_fit(TABLE, lambda _, a, b: [(0.8, 0, 1), (0.2, a, b)])
    prediction = fit.predict({"a": [0, 6, 3], "b": [1, 0.5, 0.001]})
    prediction = prediction.pooled() if pooled else prediction
    region = prediction.hdr(0.9)
    assert (region.count("piece") == xr.DataArray([1, 2, 2], dims="row")).all()
    ends = region.isel(row=[1, 2], chain=0, draw=0, missing_dims="ignore").values
    for own, (mean, scale) in zip(ends, [(6, 0.5), (3, 0.001)], strict=True):
        parts = stats.norm([0, mean], [1, scale])
        assert np.diff(parts.cdf(own[..., None]) @ [0.8, 0.2]).sum() == pytest.approx(0.9, abs=1e-3)
        heights = parts.pdf(own[..., None]) @ [0.8, 0.2]
        np.testing.assert_allclose(heights[0], heights[1], rtol=0.25 if scale < 0.1 else 0.01)


def test_a_region_is_shortest_on_the_responses_own_scale():
    fit, truth = known_fit(TABLE, lambda *_: normal(0, 1), transform="log"), stats.lognorm(1)
    tail = optimize.minimize_scalar(
        lambda p: truth.ppf(p + 0.8) - truth.ppf(p), bounds=(0, 0.2), options={"xatol": 1e-9}
    ).x
    found = fit.predict(ROWS[:1]).pooled().hdr(0.8).squeeze()
    np.testing.assert_allclose(found, truth.ppf([tail, tail + 0.8]), rtol=3e-3)


def test_quantile_effects():
    levels, base = np.array([0.1, 0.5]), FIT.predict({"a": 5, "b": 1})
    effect = FIT.predict(ROWS).quantile_effect(base, levels)
    expected = (ROWS.a.values - 5)[:, None] + np.outer(ROWS.b - 1, special.ndtri(levels))
    np.testing.assert_allclose(effect, np.broadcast_to(expected, effect.shape), atol=1e-4)
    assert effect.label.values.tolist() == ["p", "q", "r"]
    np.testing.assert_allclose(base.quantile_effect(FIT.predict(ROWS), levels), -effect)
    percent = FIT.predict(ROWS).quantile_effect(base, 0.5, percent=True)
    np.testing.assert_allclose(percent, 100 * (ROWS.a.values - 5) / (5 + SHIFT), rtol=1e-4)
    assert base.average().quantile_effect(base, levels).sizes["row"] == 1


@pytest.mark.parametrize("repeats", [1, 200])
def test_an_average_is_the_weighted_mixture_of_its_rows(repeats):
    rows = pd.concat([ROWS] * repeats)
    rows["a"] += np.arange(len(rows)) % 550 * 1e-9
    shares, average = np.array([0.5, 0.125, 0.375]), FIT.predict(rows).average([4, 1, 3] * repeats)
    assert average.cdf(1).dims == ("chain", "draw")
    np.testing.assert_allclose(average.cdf(1), NORMALS.cdf(1) @ shares, rtol=1e-4)
    np.testing.assert_allclose(average.pdf(1), NORMALS.pdf(1) @ shares, rtol=1e-4)
    variance = NORMALS.moment(2) @ shares - (NORMALS.mean() @ shares) ** 2
    np.testing.assert_allclose(average.std() ** 2, variance, rtol=1e-4)
    median = average.pooled().quantile(0.5).item()
    assert np.mean(NORMALS.cdf(median) @ shares) == pytest.approx(0.5, abs=1e-5)
    below = average.pooled().sample(10_000, seed=0) < median
    assert below.mean() == pytest.approx(0.5, abs=4.5 * 0.005)


def test_rows_of_no_weight_and_repeated_rows_in_an_average():
    average = FIT.predict(pd.concat([ROWS, ROWS])).average([1, 0, 1, 2, 0, 0])
    np.testing.assert_allclose(average.mean(), 0.75 + SHIFT[..., 0], rtol=1e-5)


def test_fewer_draws_are_evenly_spaced_in_each_chain():
    means = FIT.predict(ROWS, draws=16).mean()
    np.testing.assert_allclose(means, NORMALS.mean()[:, ::4], atol=1e-6)
    assert FIT.predict(ROWS, draws=10**6).mean().sizes["draw"] == DRAWS


def test_points_without_labels_are_paired_in_order():
    pred, k = FIT.predict(ROWS), xr.DataArray([1, 2, 3], dims="k")
    expected = np.diff(NORMALS.cdf(np.arange(0.5, 4)[:, None, None, None]), axis=0)
    found = pred.cdf(k + 0.5) - pred.cdf(k - 0.5)
    np.testing.assert_allclose(found.transpose("k", ...), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "sf", "quantile"])
def test_memory_grows_with_the_points_only_as_the_result_does(method, monkeypatch):
    monkeypatch.setattr(blocks, "POINTS", 16)
    answer, peaks = getattr(FIT.predict(ROWS).pooled(), method), []
    for count in 16, 16, 400:  # The first call compiles.
        tracemalloc.start()
        found = answer(points := np.linspace(0.01, 0.99, count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]
    np.testing.assert_allclose(found[:, 5::50], answer(points[5::50]), rtol=1e-6)


def test_a_sample_that_is_drawn_in_parts_does_not_repeat_itself(monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLES", 300)
    pooled = FIT.predict(ROWS).pooled()
    values = pooled.sample(1050, seed=0)
    assert len(np.unique(values)) == values.size
    assert stats.kstest(pooled.cdf(values).values.ravel(), "uniform").pvalue > 1e-3


def test_unrelated_draws_are_never_paired():
    whole, fewer = FIT.predict(ROWS).mean(), FIT.predict(ROWS, draws=16).mean()
    one_chain = FIT.predict({**ROWS, "a": whole[:1]}).mean()
    for other in fewer, one_chain, FIT.importance(rows=3, draws=16):
        with pytest.raises(ValueError, match="conflicting dimension sizes"):
            whole - other
    longer = known_fit(TABLE, lambda _, a, b: normal(a, b), shape=(CHAINS, 3 * DRAWS))
    contrast = fewer - longer.predict(ROWS, draws=16).mean()
    np.testing.assert_allclose(contrast, np.broadcast_to(SHIFT[:, ::4], (2, 8, 3)), atol=1e-6)
    assert len(az.summary(contrast.to_dataset())) == 3


def test_one_fits_quantiles_feed_the_next_draw_by_draw():
    first = FIT.predict(ROWS).quantile(0.8)
    second = FIT.predict({**ROWS, "a": first}).quantile(0.5)
    np.testing.assert_allclose(second, NORMALS.ppf(0.8) + SHIFT, atol=1e-4)
    assert second.label.values.tolist() == ["p", "q", "r"]
    shared = FIT.predict({"a": first.isel(row=0), "b": [1, 2]}).average().mean()
    np.testing.assert_allclose(shared, first.isel(row=0) + SHIFT[..., 0], atol=1e-4)
    shorter = known_fit(TABLE, FIT._posterior.formula, shape=(CHAINS, DRAWS // 2))
    recycled = shorter.predict({"a": first, "b": 1}).mean() - first
    np.testing.assert_allclose(recycled, np.tile((100 * SHIFT).round() // 2 / 100, 3), atol=1e-4)


def test_importance_tells_location_from_spread_from_shape():
    def formula(_, shift, stretch, split, unused):
        gap, scale = 0.95 * split, np.sqrt(1 - (0.95 * split) ** 2)
        return [
            (0.5, 3 * shift + side * gap * (1 + stretch), scale * (1 + stretch)) for side in (-1, 1)
        ]

    table = pd.DataFrame(RNG.random((2000, 5)), columns=["shift", "stretch", "split", "none", "y"])
    found = known_fit(table, formula).importance(rows=2000, draws=2).mean(("chain", "draw"))
    assert found.idxmax("aspect").values[:3].tolist() == ["location", "spread", "shape"]
    # The standard error of a standard deviation from 2,000 pairs is about 1.3%.
    np.testing.assert_allclose(found[0], [3 / 12**0.5, 0, 0], rtol=0.06, atol=1e-3)
    assert found[1, 1] == pytest.approx(1 / 12**0.5, rel=0.09)
    assert (found[3] == 0).all()


@pytest.mark.parametrize("settings", TRANSFORMS)
def test_a_numpyro_distribution_is_the_same_distribution(settings):
    fit = known_fit(TABLE, lambda k, a, b: [(0.3, a / 3, b), (0.7, k / 50, 0.5)], **settings)
    pooled = fit.predict(ROWS).pooled()
    converted = pooled.to_numpyro()
    assert converted.batch_shape == (3,)
    density = jax.jit(converted.log_prob)(np.full(3, 0.7))
    np.testing.assert_allclose(density, pooled.logpdf(0.7), atol=1e-4)
    if not settings:
        np.testing.assert_allclose(converted.mean, pooled.mean(), rtol=1e-5)
        assert fit.predict(ROWS).to_numpyro().batch_shape == (CHAINS, DRAWS, 3)
        average = fit.predict(ROWS).average().pooled()
        assert average.to_numpyro().cdf(0.7) == pytest.approx(average.cdf(0.7).item(), abs=1e-5)
        assert integrate.quad(average.pdf, -1, 0.7, epsabs=1e-4)[0] == pytest.approx(
            average.cdf([-1, 0.7]).diff("y").item(), abs=1e-4
        )


@pytest.mark.parametrize("settings", TRANSFORMS[:2])
def test_no_rows_make_an_empty_numpyro_distribution(settings):
    empty = known_fit(TABLE, FIT._posterior.formula, **settings).predict(ROWS[:0])
    assert empty.to_numpyro().batch_shape == (CHAINS, DRAWS, 0)
    assert empty.pooled().to_numpyro().log_prob(0.7).shape == (0,)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: p.hdr(90), "between 0 and 1"),
        (lambda p: p.interval([0.5, 0.9]), "between 0 and 1"),
        (lambda p: p.average([1, 2]), "3 numbers"),
        (lambda p: p.average([1, -1, np.nan]), "not negative"),
        (lambda p: p.average(ROWS.b.sort_values()), "another order"),
        (lambda p: p.average().average(), "no rows to average"),
        (lambda p: p.quantile_effect(p.pooled(), 0.5), "Pool both or neither"),
        (lambda p: p.quantile_effect(FIT.predict(ROWS[:2]), 0.5), "same number"),
        (lambda p: p.quantile_effect(p, 0.1, percent=True), "not above zero"),
        (lambda p: FIT.predict({"a": p.quantile([0.5]), "b": 1}), "dimension 'level'"),
        (lambda p: FIT.predict({"a": p.mean(), "b": p.mean()[:, :3]}), "different numbers"),
        (lambda p: FIT.predict({"a": p.mean() * np.nan, "b": 1}), "NaN"),
        (lambda p: FIT.predict({"a": p.mean(), "b": [1, 2]}), "same length"),
        (lambda p: FIT.predict(ROWS, draws=0), "draws must be"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(db.InputError, match=message):
        mistake(FIT.predict(ROWS))
