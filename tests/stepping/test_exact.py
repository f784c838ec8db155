"""The step and the kernel against a posterior on a grid, with a slope as the user's own parameter.

DR-BART's part is two trees that may each split once, between two bins of u, under one variance with
a floor. Some rows are censored, and the rough offset is wrong.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats
from scipy.special import ndtr

import drbart as db
from drbart.numpyro import DRBARTGibbs
from tests.sampler.toy import Z_LIMIT, z_scores

X = np.array([0.2, 0.5, 0.7, 1.0, 1.1, 1.4, 1.6, 1.9, 2.1, 2.4, 2.7, 3.0])
Y = np.array([-0.9, 1.9, -0.2, 2.6, 0.3, 2.9, 0.4, 3.1, 1.2, 3.9, 1.3, 4.6])
CENSORED = np.isin(np.arange(len(X)), [4, 7, 9])
"""In these rows the response is at least Y."""
ROUGH = 0.5 * X
LEAF, SPLIT, GUESS, DF, FLOOR = 0.5, 0.6, 0.7, 8, 0.3
SLOPE_MEAN, SLOPE_SPREAD = 0.6, 0.4
BATCHES = 60


@pytest.fixture
def sampler():
    trees = {"trees": 2, "max_depth": 1, "min_leaf_rows": 0, "covariates": [], "sparse": False}
    model = db.DRBART(
        response="y",
        preset="paper",
        location=db.Forest(**trees, split_probability=SPLIT, leaf_scale=LEAF),
        scale=db.Constant(bandwidth=GUESS, bandwidth_df=DF, min_bandwidth=FLOOR),
        latent_cuts=1,
        censoring=db.Censoring(lower="least"),
    )
    return model.sampler({"y": Y, "least": np.where(CENSORED, Y, np.nan)}, offset=ROUGH)


def statistics(slope, level, half_gap, variance):
    return slope, slope**2, level, level**2, slope * level, half_gap**2, np.log(variance)


def exact_means():
    """The two bins' locations are the centre, plus a level, plus and minus a half gap."""
    standard, centre = np.linspace(-4.5, 4.5, 31), (np.min(Y - ROUGH) + np.max(Y - ROUGH)) / 2
    slope_z, level_z, gap_z, variance = np.ix_(
        standard, standard, standard[15:], np.geomspace(0.05, 8, 20)
    )
    prior = np.exp(-(slope_z**2 + level_z**2 + gap_z**2) / 2) * np.where(gap_z > 0, 2, 1)
    prior = prior * variance * stats.invgamma.pdf(variance, DF / 2, scale=DF * GUESS**2 / 2)
    slope, scale = SLOPE_MEAN + SLOPE_SPREAD * slope_z, np.sqrt(variance + FLOOR**2)
    total, sums = 0, 0
    for split in range(3):
        level, half_gap = LEAF * np.sqrt(2 - split / 2) * level_z, LEAF * np.sqrt(split / 2) * gap_z
        mass = prior * stats.binom.pmf(split, 2, SPLIT)
        for x, y, censored in zip(X, Y, CENSORED, strict=True):
            scores = (
                (y - centre - slope * x - level - side * half_gap) / scale for side in (-1, 1)
            )
            mass = mass * sum(ndtr(-z) if censored else np.exp(-(z**2) / 2) / scale for z in scores)
        each = statistics(slope, level, half_gap, variance)
        total, sums = total + mass.sum(), sums + np.array([np.sum(mass * own) for own in each])
    return sums / total


def assert_exact(slopes, states):
    spread, terms = np.ptp(Y - ROUGH), jax.device_get(states.inner.terms)
    # A tree's value is at its root, or else at the root's two children.
    value = spread * terms["location"].heaps.value.sum(-2)
    level, half_gap = value[..., 1] + value[..., 2:].mean(-1), np.diff(value[..., 2:])[..., 0] / 2
    each = statistics(np.asarray(slopes), level, half_gap, spread**2 * terms["base_variance"])
    batches = np.stack([own.reshape(BATCHES, -1).mean(1) for own in each], 1)
    assert np.abs(z_scores(batches, exact_means())).max() < Z_LIMIT


@pytest.mark.slow
def test_the_kernel_draws_from_the_exact_posterior(sampler):
    def line(x):
        return numpyro.sample("slope", dist.Normal(SLOPE_MEAN, SLOPE_SPREAD)) * x

    kernel = DRBARTGibbs(line, sampler)
    lengths = {"num_warmup": 300, "num_samples": 6000, "thinning": 2, "num_chains": 2}
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), X)
    slopes = mcmc.get_samples(group_by_chain=True)["slope"]
    states = mcmc.get_extra_fields(group_by_chain=True)["drbart"]
    assert_exact(slopes, states)
    np.testing.assert_allclose(states.offset, np.asarray(slopes)[..., None] * X, atol=1e-5)
    np.testing.assert_array_equal(states.sweeps[0], np.arange(302, 6301, 2))
    assert np.all(mcmc.last_state.hmc_state.adapt_state.step_size != 1)


@pytest.mark.release
@pytest.mark.parametrize("x64", [False, True])
def test_the_step_draws_from_the_exact_posterior_in_a_users_own_loop(request, x64):
    def one(state, key):
        for_slope, for_trees = jax.random.split(key)
        residual, precision = sampler.residual(state), sampler.precision(state)
        information = SLOPE_SPREAD**-2 + jnp.sum(precision * X**2)
        slope = (SLOPE_MEAN / SLOPE_SPREAD**2 + jnp.sum(precision * X * residual)) / information
        slope += jax.random.normal(for_slope) / jnp.sqrt(information)
        state = sampler.step(for_trees, state, offset=slope * X)
        return state, (slope, state)

    def chain(key):
        drawn = jax.lax.scan(one, sampler.init(key), jax.random.split(key, 12_200))[1]
        return jax.tree.map(lambda own: own[200::4], drawn)

    with jax.enable_x64(x64):
        sampler = request.getfixturevalue("sampler")
        key = jax.random.key(0, impl="rbg") if x64 else jax.random.PRNGKey(0)
        assert_exact(*jax.jit(jax.vmap(chain))(jax.random.split(key, 2)))
