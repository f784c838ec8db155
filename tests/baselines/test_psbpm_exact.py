"""PSBPM's sweep samples the posterior of its NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn, random
from numpyro import handlers

import drbart as db
from drbart._baselines.design import Data, Design
from drbart._baselines.psbpm import gibbs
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

    @jax.jit
    def run(key):
        def chain(key):
            start_key, key = random.split(key)
            _, (before, after) = lax.scan(step, from_prior(start_key), random.split(key, STEPS))
            return before[0], after.mean(0), after[0] != before[0]

        return lax.map(chain, random.split(key, CHAINS))

    exact, averages, moved = (np.asarray(part, float) for part in run(toy.key(0)))
    # With no covariate, the weights' variances over the rows are zero but for rounding.
    varies = exact.std(0) > 1e-6
    change = (averages - exact)[:, varies]
    scores = change.mean(0) / change.std(0, ddof=1) * np.sqrt(CHAINS)
    assert np.abs(scores).max() < toy.Z_LIMIT
    # A sampler that never moved would preserve the distribution too.
    assert moved.mean(0)[varies].min() > 0.5
