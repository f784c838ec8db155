"""PSBPM's sweep samples the posterior of its NumPyro model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn, random
from numpyro import handlers
from scipy import stats

import drbart as db
from drbart._baselines.design import Data, Design
from drbart._baselines.psbpm import gibbs, sticks
from drbart._xla import either
from tests.baselines.geweke import run_chains
from tests.conftest import before_a_release, in_ci
from tests.sampler import toy

ROWS, CHAINS, STEPS = 7, 6000, 20
SETTINGS = db.PSBPM(response="y", components=4, relevance_scale=1.5, bandwidth_df=4)
NUMBERS = np.linspace(-1, 2, ROWS, dtype=np.float32)[:, None]
LEVELS = np.eye(2, dtype=np.float32)[np.arange(ROWS) % 2]


def summarise(draw, x, y, fixed):
    """Functions of the unknowns and the data that have light tails."""
    mixture = SETTINGS._mixture(draw, x, fixed)
    distance = (y - mixture.loc) / mixture.scale
    weight = jnp.exp(mixture.log_weight)
    member = nn.softmax(mixture.log_weight - jnp.log(mixture.scale) - distance**2 / 2, axis=0)
    names = "typical_variance", "slope_relevance", "weight_relevance", "variance", "decay"
    centred = [
        *(jnp.tanh(jnp.log(draw[name])) for name in names),
        jnp.tanh(jnp.log(draw["variance"] / draw["typical_variance"])),
        draw["mean_height"],
        draw["height"] - draw["mean_height"],
        draw["intercept"],
        draw["slope"],
        draw["place"] - 0.5,
    ]
    centred = jnp.concatenate([jnp.ravel(part) for part in centred])
    others = [
        centred,
        centred**2,
        weight.mean(1),
        weight.var(1),
        jnp.mean(member * weight, 1),
        jnp.mean(member * jnp.minimum(distance**2, 9), 1),
        member.mean(1) * jnp.log(draw["variance"]),
        member[:-1].mean(1) * draw["height"],
        member[:-1] @ x.columns * (draw["place"] - 0.5),
        mixture.log_prob(y).mean(),
    ]
    return jnp.concatenate([jnp.ravel(part) for part in others])


@pytest.mark.parametrize(
    "x",
    [
        in_ci([Design(NUMBERS, (LEVELS,))], "a number and a category"),
        before_a_release([Design(NUMBERS[:, :0])], "no covariate"),
    ],
)
def test_sweeps_preserve_the_joint_distribution(x):
    """Geweke's (2004) test. Chains start from exact draws, so their averages are independent."""
    ends = {"low": x.columns.min(0), "high": x.columns.max(0)}
    x, fixed = jax.device_put((x, {**ends, "residual_spread": 0.8, "floor": 0.4}))

    def from_prior(key):
        sites = handlers.trace(handlers.seed(SETTINGS._numpyro, key)).get_trace(x, None, fixed)
        return {name: site["value"] for name, site in sites.items()}

    def step(draw, key):
        data_key, sweep_key = random.split(key)
        y = SETTINGS._mixture(draw, x, fixed).sample(data_key)
        new, _ = gibbs.sweep(sweep_key, draw, Data(x, y, fixed), SETTINGS)
        return new, (summarise(draw, x, y, fixed), summarise(new, x, y, fixed))

    exact, averages, moved = run_chains(from_prior, step, CHAINS, STEPS)
    # With no covariate, the weights' variances over the rows are zero but for rounding.
    varies = exact.std(0) > 1e-6
    change = (averages - exact)[:, varies]
    scores = change.mean(0) / change.std(0, ddof=1) * np.sqrt(CHAINS)
    assert np.abs(scores).max() < toy.Z_LIMIT
    # A sampler that never moved would preserve the distribution too.
    assert moved.mean(0)[varies].min() > 0.5


def test_each_kind_of_proposal_for_a_stick_preserves_its_prior():
    """In a whole sweep, the draws from the prior would hide a small fault in another kind."""
    count, prior = 50_000, sticks.StickPrior(np.float32(0.7), np.float32(1.5))
    rng = np.random.default_rng(0)
    laws = stats.norm(0.7), stats.halfnorm(0, 1.5), stats.uniform()
    start = sticks.Sticks(*(law.rvs(count, rng).astype(np.float32) for law in laws))

    @jax.jit
    @partial(jax.vmap, in_axes=(None, 0, 0))
    def step(kind, uniform, now):
        new, hurdle = sticks._propose(kind, uniform, now, prior, 3.0)
        return either(hurdle < 0, new, now)

    for kind in range(4):
        now = start
        for _ in range(20):
            now = step(np.int32(kind), rng.uniform(1e-6, 1 - 1e-6, (count, 5)), now)
        assert np.mean(np.any(np.not_equal(now, start), axis=0)) > 0.9
        for values, law in zip(now, laws, strict=True):
            assert stats.kstest(np.asarray(values, float), law.cdf).pvalue > 1e-5
