"""After many sweeps the heaps are valid, and the running values are those of the forests."""

import numpy as np
import pytest

import drbart as db
from drbart._trees.heap import NO_SPLIT
from tests.sampler import toy
from tests.trees import plain

pytestmark = pytest.mark.slow


def residual_of(state):
    """From the hard trees and any soft ones, in plain Python."""
    bins = np.asarray(state.by_row.bins)
    residual = state.by_row.response - plain.evaluate(state.terms["location"].heaps, bins)
    if (soft := state.terms.get("location_soft")) is not None:
        softness, ordered = map(np.asarray, soft.gates)
        each = toy.soft_values(*toy.trees_of(soft.heaps), bins, softness[..., None], ordered)
        residual = residual - each.sum(0)
    return residual


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_invariants(preset):
    data = db.datasets.PaperSimulation().sample(1000, seed=0)
    # Covariates that are fine, coarse, constant, and open to one forest only.
    table = data.assign(coarse=data.x > 0.4, constant=3.0, extra=data.x**2, y=data.y.round(1))
    model = db.DRBART(response="y", preset=preset, scale=db.Forest(covariates=["x", "coarse"]))
    # The last sweep is the furthest that one gets from a recomputation of the running values.
    fit = model.fit(table, num_warmup=32 * 60 - 1, num_samples=1, num_chains=1, progress=False)
    state, problem = fit._posterior.chains.states[0], fit._posterior.sampler.problem
    grid, live = problem.data.grid, problem.data.by_row.live

    for forest, allowed in (
        (state.terms["location"], {0, 1, 2, 4}),
        (state.terms["scale"], {0, 1, 2}),
    ):
        used = forest.heaps.feature[forest.heaps.feature != NO_SPLIT]
        assert set() < set(used) <= allowed
        np.testing.assert_array_equal(forest.splits, np.bincount(used, minlength=16))
        for tree in zip(*forest.heaps, strict=True):
            for region in plain.leaf_regions(*tree, grid.last_bin):
                ends = np.take_along_axis(grid.below, region + np.array([0, 1]), 1)
                assert len(table) * np.diff(ends).prod() > 4.999

    residual = residual_of(state)
    weight = (
        np.exp(-plain.evaluate(state.terms["scale"].heaps, state.by_row.bins))
        / state.terms["base_variance"]
    )
    np.testing.assert_allclose(state.by_row.fitted.residual[live], residual[live], atol=1e-5)
    np.testing.assert_allclose(state.by_row.fitted.precision[live], weight[live], rtol=2e-4)


def test_rows_and_trees_agree_on_every_decision_even_with_huge_weights():
    # Ties give weights in the millions, and with them many close decisions.
    rng = np.random.default_rng(0)
    table = {"x": rng.random(250), "y": np.where(rng.random(250) < 0.6, 0, rng.normal(10, 1, 250))}
    settings = {"num_chains": 2, "thinning": 32, "progress": False}
    model = db.DRBART(response="y", atoms=None, scale=db.Forest(min_bandwidth=0.005))
    fit = model.fit(table, num_warmup=320, num_samples=32, **settings)
    for _ in range(100):
        fit = fit.extend(32, progress=False)
        for state in fit._posterior.chains.states:
            np.testing.assert_allclose(
                state.by_row.fitted.residual[:250], residual_of(state)[:250], atol=1e-4
            )
