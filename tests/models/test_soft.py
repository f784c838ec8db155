"""One soft fit to a censored, transformed response with a gap and a category, used every way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from drbart._trees.heap import LATENT
from tests.conftest import SHORT
from tests.models.test_response import in_sample, survives_saving
from tests.sampler import toy
from tests.trees import plain

pytestmark = pytest.mark.release

ROWS, LIMIT = 1000, 3.5
SHIFTS = {"a": 0.0, "b": 1.0, "c": -0.5}
NEW = pd.DataFrame({"x": [0.1, 0.5, 0.9, np.nan], "ward": ["a", "b", "c", "a"]})


def centre(table):
    return (np.where(table.x.isna(), -2, 3 * table.x) + table.ward.map(SHIFTS)).to_numpy()


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(ROWS) < 0.15, np.nan, rng.random(ROWS))
    table = pd.DataFrame({"x": x, "ward": rng.choice(list(SHIFTS), ROWS)})
    log_y = centre(table) + rng.gumbel(0, 0.3, ROWS)
    y, least = np.where([log_y < LIMIT, log_y >= LIMIT], np.exp(np.minimum(log_y, LIMIT)), np.nan)
    return table.assign(y=y, least=least)


@pytest.fixture(scope="module")
def soft(table):
    response = {"response": "y", "transform": "log", "censoring": db.Censoring(lower="least")}
    model = db.DRBART(**response, location=db.Forest(soft=True))
    return model.fit(table, **{**SHORT, "num_warmup": 1000})


def test_quantiles_are_recovered(soft):
    levels, noise = np.array([0.1, 0.5, 0.9]), stats.gumbel_r(0, 0.3)
    found = np.log(soft.predict(NEW).pooled().quantile(levels)) - centre(NEW)[:, None]
    # The standard error of a sample quantile, if the nearest 100 rows count.
    error = np.sqrt(levels * (1 - levels) / 100) / noise.pdf(noise.ppf(levels))
    assert np.abs((found - noise.ppf(levels)) / error).max() < toy.Z_LIMIT


def test_a_draw_is_smooth_in_a_number_where_a_hard_one_has_steps(soft, table):
    def share_of_flat_steps(own, **others):
        median = own.predict({"x": np.linspace(0.1, 0.6, 60), **others}, draws=20).quantile(0.5)
        return np.mean(np.diff(median) == 0)

    assert share_of_flat_steps(soft, ward="a") < 0.02
    hard = soft.model.model_copy(update={"location": db.Forest(soft_trees=0)}).fit(table, **SHORT)
    assert share_of_flat_steps(hard, ward="a") > 0.1


def test_gaps_and_levels_lie_on_no_scale(soft):
    # x has 255 bins, above the gaps in its first column and below them in its second.
    ends = soft._posterior.sampler.problem.schema.binning.ordered.tolist()
    assert ends == [[1, 255], [0, 0], [0, 254], [0, 0]]


def location(state, bins, finer=1):
    """The soft forest in plain Python, with each bin of u divided into `finer`."""
    (trees, values), (softness, ordered) = (
        toy.trees_of(state.terms["location"].heaps),
        state.terms["location"].gates,
    )
    ordered = np.array(ordered)
    ordered[LATENT, 1] = finer * (ordered[LATENT, 1] + 1) - 1
    trees = [
        {k: (j, finer * (cut + 1) - 1 if j == LATENT else cut) for k, (j, cut) in tree.items()}
        for tree in trees
    ]
    return toy.soft_values(trees, values, bins, np.asarray(softness)[..., None], ordered).sum(0)


def test_the_running_residuals_are_those_of_the_forest(soft):
    for state in soft._posterior.chains.states:
        residual = state.by_row.response - location(state, np.asarray(state.by_row.bins))
        np.testing.assert_allclose(state.by_row.fitted.residual[:ROWS], residual[:ROWS], atol=1e-4)


def test_the_density_is_the_midpoint_rule_over_u_and_near_the_integral(soft, table):
    posterior, grid = soft._posterior, np.linspace(-5, 8, 400)
    schema, state = posterior.sampler.problem.schema, posterior.chains.states[0]
    rows = np.asarray(state.by_row.bins[:, :5], int)
    t = plain.evaluate(state.terms["tilt"].heaps, rows)
    edges = np.append(0, np.cumsum(np.exp(np.asarray(state.log_widths, float))))
    weights = -np.diff((1 - edges / edges[-1])[:, None] ** np.exp(-t), axis=0)

    def cdf(finer):
        bins = np.tile(rows, 32 * finer)
        bins[LATENT] = np.repeat(np.arange(32 * finer), 5)
        mean = schema.centre + schema.spread * location(state, bins, finer)
        bins[LATENT] //= finer
        variance = state.terms["base_variance"] * np.exp(
            plain.evaluate(state.terms["scale"].heaps, bins)
        )
        scale = np.sqrt(schema.spread**2 * variance + schema.floor**2)
        each = stats.norm.cdf(grid, mean[:, None], scale[:, None]).reshape(32, finer, 5, -1)
        return np.einsum("ur,ury->ry", weights, each.mean(1))

    # An unfinished sampler has no limits on its tails.
    undamped = db.Fit(
        soft.model, soft._training, replace(posterior, sampler=posterior.sampler.unfinished())
    )
    found = undamped.predict(table[:5]).cdf(np.exp(grid))[0, -1]
    np.testing.assert_allclose(found, cdf(1), atol=1e-4)
    # The gap is about 0.002 in a typical draw, and 0.006 in the worst of 15.
    np.testing.assert_allclose(found, cdf(16), atol=0.015)


def test_scores_agree_with_the_log_likelihood_and_survive_saving(soft, table, tmp_path):
    scores = soft.score(table)
    np.testing.assert_allclose(in_sample(soft), scores.log_density, atol=1e-4)
    assert stats.kstest(scores.pit, "uniform").pvalue > 1e-3
    assert survives_saving(soft, table, tmp_path)
