"""SBART-DS: Geweke's test of its sweep, its move of a wave, and its growing room."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

from drbart._baselines.sbartds import gibbs
from drbart._baselines.sbartds.attempts import draw_attempts
from drbart._baselines.sbartds.regression import Regression, make_room
from drbart._baselines.sbartds.state import Prior, State, Table, wave
from drbart._jit import fused_jit
from drbart._trees.hyper import GammaConditional
from drbart._trees.soft import Tree, each_tree
from drbart._xla import once
from tests.sampler import joint, toy

CHAINS, STEPS, REFERENCE, ROOM = 2000, 25, 10_000, 128
BINS = toy.BINS[:, : toy.LIVE]
REGRESSORS = toy.real([np.ones(toy.LIVE), [-1.5, -1, -0.5, 0, 0.2, 0.5, 1, 2]])
# Narrower than the default, so that no chain needs more room than it has.
PRIOR = Prior(
    toy.forest_prior(3, 5, latent=False, min_leaf_rows=0, softness=0.2),
    *map(toy.real, ([0.4, 9], 2, 3, 0.5, 6)),
)


def table_of(y):
    return Table(y, REGRESSORS, BINS, np.array(toy.BINS_PER_COLUMN, np.int32) - 1)


def draw_joint(rng, draws):
    """States from the prior, and a response given each. The first axis is the draw."""
    forest = joint.draw_forests(rng, joint.ToyForest("location", PRIOR.forest, sparse=True), draws)
    values = joint.tree_values(forest, BINS[None])
    length, by_tree = np.sqrt(rng.exponential(1 / 2, draws)), (draws, joint.TREES)
    frequency = rng.normal(0, 1 / length[:, None], by_tree)
    phase = rng.uniform(0, 2 * np.pi, by_tree)
    offset, line = rng.normal(0.4, 1 / 3, draws), rng.normal(0, 3**-0.5, (draws, 2))
    variance, y = 3 / rng.chisquare(6, draws), np.full((draws, toy.LIVE), np.nan)
    while np.isnan(y).any():
        draw, row = np.nonzero(np.isnan(y))
        tried = rng.normal((line @ REGRESSORS)[draw, row], np.sqrt(variance[draw]))
        waves = np.sqrt(2) * np.cos(tried[:, None] * frequency[draw] + phase[draw])
        r = offset[draw] + np.sum(values[draw, :, row] * waves, 1)
        y[draw, row] = np.where(rng.random(len(r)) < special.ndtr(r), tried, np.nan)
    rest = np.stack([frequency, phase], -1), length, offset, line, variance
    return State(forest, *map(toy.real, rest)), toy.real(y)


def draw_one(rng):
    return jax.tree.map(lambda array: array[0, ...], draw_joint(rng, 1))


def scores(state, y):
    """r at one response for each row."""
    values = each_tree(state.forest.heaps, state.forest.gates, BINS)
    angle = state.waves[:, :1] * y + state.waves[:, 1:]
    return state.offset + np.sqrt(2) * jnp.sum(values * jnp.cos(angle), 0)


def mean_of(state):
    return state.coefficients[0] + state.coefficients[1] * REGRESSORS[1]


def respond(key, state):
    def attempt(carry):
        index, y = carry
        step, noise = once(lambda: random.normal(random.fold_in(key, index), (2, toy.LIVE)))
        tried = mean_of(state) + jnp.sqrt(state.variance) * step
        return index + 1, jnp.where(jnp.isnan(y) & (scores(state, tried) > noise), tried, y)

    return lax.while_loop(lambda c: jnp.isnan(c[1]).any(), attempt, (0, jnp.full(8, jnp.nan)))[1]


def summarise(state, y):
    z, r = (y - mean_of(state)) / jnp.sqrt(state.variance), scores(state, y)
    (feature, cut, value), (frequency, phase) = state.forest.heaps, state.waves.T
    energy = jnp.mean(jnp.cos(frequency[:, None] * y + phase[:, None]) ** 2, 1)
    found = {
        "r": r.mean(),
        "r squared": jnp.mean(r**2),
        "r against elsewhere": jnp.mean(r - scores(state, y[::-1])),
        "z": z.mean(),
        "z squared": jnp.mean(z**2),
        "z with x": jnp.mean(z * REGRESSORS[1]),
        "z with intercept": z.mean() * state.coefficients[0],
        "z with variance": jnp.mean(z**2) * jnp.log(state.variance),
        "line squared": jnp.sum(state.coefficients**2),
        "variance": jnp.log(state.variance),
        "variance squared": jnp.log(state.variance) ** 2,
        "offset": state.offset,
        "offset squared": (state.offset - 0.4) ** 2,
        "length scale": jnp.log(state.length_scale),
        "frequency": jnp.mean(jnp.log(jnp.abs(frequency))),
        "frequency in length scales": jnp.mean(frequency**2) * state.length_scale**2,
        "phase": phase.mean(),
        "phase squared": jnp.mean(phase**2),
        "wave energy": energy.mean(),
        "wave energy with leaves": jnp.sum((energy - 0.5) * jnp.sum(value**2, 1)),
        "splits": jnp.sum(feature >= 0),
        "cuts": jnp.sum(cut.astype(int)),
        "leaves squared": jnp.sum(value**2),
        "softness": jnp.mean(jnp.log(state.forest.gates.softness)),
        "concentration": jnp.log(state.forest.concentration),
    }
    return {name: jnp.asarray(own, jnp.float32) for name, own in found.items()}


@fused_jit
def chain_averages(keys, starts):
    def step(key, carry, index):
        sweep_key, data_key = random.split(random.fold_in(key, index))
        table = jax.tree.map(jnp.asarray, table_of(carry[1]))
        prior = jax.tree.map(jnp.asarray, PRIOR)
        state, _, complete = gibbs.sweep(sweep_key, carry[0], prior, table, True, ROOM)
        return (state, respond(data_key, state)), (summarise(state, carry[1]), complete)

    def chain(arguments):
        return lax.scan(partial(step, arguments[0]), arguments[1], jnp.arange(STEPS))[1]

    return lax.map(chain, (keys, starts))


@pytest.mark.slow
def test_sweeps_preserve_the_joint_distribution(monkeypatch):
    # The leaves' scale is held fixed. Under its half-Cauchy prior the rejected draws have no bound,
    # and DR-BART's joint test covers the same update.
    unchanged = GammaConditional(jnp.ones(0), lambda forest, _: forest)
    monkeypatch.setattr(gibbs, "leaf_scale", lambda *_: unchanged)
    rng = np.random.default_rng(0)
    starts, reference = draw_joint(rng, CHAINS), draw_joint(rng, REFERENCE)
    expected = jax.jit(partial(lax.map, lambda own: summarise(*own)))(reference)
    found, complete = jax.device_get(chain_averages(random.split(toy.key(0), CHAINS), starts))
    assert complete.all()
    z = {
        name: toy.z_scores(values.mean(1, dtype=float)[:, None], expected[name][:, None]).item()
        for name, values in found.items()
    }
    assert {name: score for name, score in z.items() if not abs(score) < toy.Z_LIMIT} == {}
    moving = "frequency", "phase", "cuts", "softness", "offset", "variance", "length scale"
    moving += "line squared", "leaves squared", "concentration"
    assert [name for name in moving if np.mean(np.ptp(found[name], axis=1) > 0) <= 0.6] == []


@pytest.mark.parametrize("seed", range(5))
def test_waves_are_compared_by_the_marginal_likelihood_of_every_attempt(seed):
    rng = np.random.default_rng(seed)
    forest = draw_one(rng)[0].forest
    tree = Tree.of(forest.heaps, forest.gates, 0)._replace(value=np.zeros(16, np.float32))
    shares = toy.leaf_shares(toy.trees_of(forest.heaps)[0][0], BINS, forest.gates.softness[0])
    target, fits, evidence = rng.normal(size=(3, toy.LIVE)), [], []
    for height in rng.normal(size=(2, 3, toy.LIVE)):
        weight, pull = np.sum(height**2, 0), np.sum(height * target, 0)
        regression = Regression(BINS, toy.ORDERED, toy.real(weight), forest.leaf_precision)
        fits.append((regression, solve(regression, tree, toy.real(pull / weight), forest.heaps)))
        leaves = np.array([(height * share).ravel() for share in shares.values()])
        covariance = np.eye(target.size) + leaves.T @ leaves / forest.leaf_precision
        evidence.append(stats.multivariate_normal(cov=covariance).logpdf(target.ravel()))
    assert gibbs._log_evidence_ratio(*fits) == pytest.approx(evidence[0] - evidence[1], abs=1e-4)


@jax.jit
def solve(regression, tree, target, heaps):
    return regression.solve(tree, target, tree.value, make_room(heaps, toy.LIVE))[0]


@pytest.mark.slow
@pytest.mark.few_sweeps
def test_more_room_goes_on_with_the_same_rejections():
    """Fresh random numbers after an overflow would favour short runs of rejections."""
    state, y = draw_one(np.random.default_rng(0))
    state = state._replace(offset=toy.real(-2.9))
    attempts = jax.jit(draw_attempts, static_argnums=3)
    short, long = (attempts(toy.key(0), state, table_of(y), room) for room in (16, 1024))
    assert long.complete
    assert not short.complete
    np.testing.assert_array_equal(short.row, long.row[:16])
    np.testing.assert_array_equal(short.live, long.live[:, :16])
    np.testing.assert_allclose(short.y, long.y[:, :16], atol=1e-6)
    tile, place = np.nonzero(long.live.T)
    last = np.searchsorted(long.row[tile], np.arange(toy.LIVE), side="right") - 1
    np.testing.assert_array_equal(long.y[place[last], tile[last]], y)


def test_a_wave_is_a_cosine():
    angle = toy.real(np.linspace(-30, 30, 1001))
    np.testing.assert_allclose(wave(angle), np.sqrt(2) * np.cos(angle), atol=1e-5)
