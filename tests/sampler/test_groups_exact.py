"""The spread of groups and their effects against quadrature, with groups of every size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from drbart._drbart.terms.group import Effects, GroupKernel
from drbart._drbart.terms.scale_prior import ScalePrior
from drbart._jit import fused_jit
from drbart._trees.forest import Fitted, Rows
from tests.sampler import toy

SIZES, MEANS = (
    np.array([0, 1, 1, 3, 20, 400, 20_000]),
    np.array([0, 0.3, -0.2, 0.1, -0.5, 0.2, 0.4]),
)
GROUPS = np.repeat(np.arange(len(SIZES)), SIZES)


@fused_jit
def chain(key, kernel, fitted, design, rows):
    def step(carry, index):
        effects, fitted, _ = kernel.update(random.fold_in(key, index), *carry, design, rows)
        return (effects, fitted), jnp.append(effects.covariance, effects.values)

    start = Effects(jnp.zeros((1, len(SIZES))), jnp.zeros(1))
    return lax.scan(step, (start, fitted), jnp.arange(4100))[1]


@pytest.mark.slow
@pytest.mark.parametrize("precision", [2, 1e4])
def test_the_spread_and_the_effects_match_quadrature(precision):
    prior = ScalePrior("HalfCauchy", *toy.real([0, 0.5, 1]))
    kernel = GroupKernel("group", "location", np.ones(len(SIZES), bool), (prior,))
    fitted = Fitted(toy.real(MEANS[GROUPS]), toy.real(np.full(len(GROUPS), precision)))
    rows = Rows(None, np.ones(len(GROUPS), bool), None)
    draws = jax.device_get(chain(toy.key(0), kernel, fitted, toy.real([GROUPS]), rows))[100:]

    log_spread = np.linspace(-8, 4, 4001)[:, None]
    spread, information = np.exp(log_spread), precision * SIZES
    marginal = stats.norm.logpdf(MEANS[1:], 0, np.sqrt(spread**2 + 1 / information[1:])).sum(1)
    weights = np.exp(marginal) * (stats.halfcauchy(0, 0.5).pdf(spread) * spread).ravel()
    variance = 1 / (information + spread**-2)
    mean = variance * information * MEANS
    # The group that has no rows has heavy tails, so it is judged by its standard score.
    found = [draws[:, 0], draws[:, 0] ** 2, (draws[:, 1] / np.exp(draws[:, 0])) ** 2]
    found += [*draws[:, 2:].T, *((draws[:, 2:] - MEANS[1:]) ** 2 * information[1:]).T]
    squares = ((mean - MEANS) ** 2 + variance) * information
    expected = np.hstack([log_spread, log_spread**2, spread**0, mean[:, 1:], squares[:, 1:]])
    batches = np.transpose(found).reshape(50, 80, -1).mean(1, dtype=float)
    assert np.abs(toy.z_scores(batches, np.average(expected, 0, weights))).max() < toy.Z_LIMIT
