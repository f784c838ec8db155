"""The Gibbs kernel samples the posterior of the NumPyro model, and the model is the stated one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn, random
from numpyro import handlers
from scipy import special, stats

import drbart as db
from drbart._baselines.design import Data, Design
from drbart._baselines.dpmm import gibbs, joint
from drbart._baselines.roots import invert_lower
from tests.baselines.geweke import run_chains
from tests.sampler import toy

ROWS, LEVELS, COMPONENTS = 7, 3, 4
CHAINS, STEPS = 6000, 30
SETTINGS = db.DPMM(response="y", components=COMPONENTS, covariance_df=3, concentration_rate=1.5)
FIXED = {"floor": np.array([0.5, 0.3], np.float32)}


def weights_of(draw):
    left = jnp.exp(-draw["cut"])
    return jnp.append(1 - left, 1) * jnp.append(1, jnp.cumprod(left))


def trace(key, x, y):
    return handlers.trace(handlers.seed(joint.model, key)).get_trace(x, y, FIXED, SETTINGS)


def from_prior(key):
    sites = trace(key, Design(jnp.zeros((1, 1)), (jnp.eye(1, LEVELS),)), jnp.zeros(1))
    return {
        name: site["value"]
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def simulate(key, draw):
    keys = random.split(key, 3)
    label = random.categorical(keys[0], jnp.log(weights_of(draw)), shape=(ROWS,))
    level = random.categorical(keys[1], jnp.log(draw["shares_0"][label]))
    own, noise = random.normal(keys[2], (2, ROWS, 2))
    values = draw["effects"][label, 0] + draw["effects"][label, 1 + level] + FIXED["floor"] * noise
    values += jnp.einsum("ni,nij->nj", own, invert_lower(draw["precision_root"])[label])
    return Design(values[:, :1], (nn.one_hot(level, LEVELS),)), values[:, 1]


def summarise(draw, x, y):
    """Functions of the unknowns and the data that have light tails."""
    root, scatter = draw["precision_root"], draw["scatter_root"]
    log_joint = joint.log_joint(draw, x, y, FIXED)
    member = nn.softmax(log_joint, axis=0).mean(1)
    deviations = ((draw["effects"] - draw["centre"]) @ root) ** 2
    logs = [
        draw["concentration"],
        draw["tightness"],
        jnp.diag(scatter),
        jnp.diagonal(root, axis1=1, axis2=2),
        jnp.sum((scatter.T @ root) ** 2, (1, 2)),
        deviations[:, 0].sum(-1) * draw["tightness"][0],
        deviations[:, 1:].sum((1, 2)) * draw["tightness"][1],
        draw["cut"] * draw["concentration"],
    ]
    logs = jnp.log(jnp.concatenate([jnp.ravel(part) for part in logs]))
    others = [
        logs,
        logs**2,
        weights_of(draw),
        member**2,
        member * weights_of(draw),
        draw["centre"] ** 2,
        draw["centre"][0, 1] * jnp.tanh(y).mean(),
        jnp.tanh(draw["effects"][:, 0] * draw["centre"][0]),
        jnp.tanh(root[:, 1, 0] * scatter[1, 0]),
        draw["shares_0"] ** 2,
        draw["shares_0"] @ x.levels[0].mean(0),
        nn.logsumexp(log_joint, axis=0).mean(),
    ]
    return jnp.concatenate([jnp.ravel(part) for part in others])


@pytest.mark.slow
def test_sweeps_preserve_the_joint_distribution():
    """Geweke's (2004) test. Chains start from exact draws, so their averages are independent."""

    def step(draw, key):
        data_key, sweep_key = random.split(key)
        x, y = simulate(data_key, draw)
        new, _ = gibbs.sweep(sweep_key, draw, Data(x, y, FIXED), SETTINGS)
        return new, (summarise(draw, x, y), summarise(new, x, y))

    exact, averages, moved = run_chains(from_prior, step, CHAINS, STEPS)
    change = averages - exact
    scores = change.mean(0) / change.std(0, ddof=1) * np.sqrt(CHAINS)
    assert np.abs(scores).max() < toy.Z_LIMIT
    # A sampler that never moved would preserve the distribution too.
    assert moved.mean(0).min() > 0.5


def test_the_joint_and_the_conditional_are_those_of_the_normal_mixture():
    rng = np.random.default_rng(0)
    draw = {
        "cut": rng.exponential(size=COMPONENTS - 1),
        "precision_root": np.linalg.cholesky(stats.wishart(4, np.eye(2)).rvs(COMPONENTS, rng)),
        "effects": rng.normal(size=(COMPONENTS, 1 + LEVELS, 2)),
        "shares_0": rng.dirichlet(np.ones(LEVELS), COMPONENTS),
    }
    values, level = rng.normal(size=(ROWS, 2)), rng.integers(LEVELS, size=ROWS)
    x, y = Design(values[:, :1], (np.eye(LEVELS)[level],)), values[:, 1]
    both, covariate = [], []
    for weight, root, effects, shares in zip(
        weights_of(draw), *list(draw.values())[1:], strict=True
    ):
        covariance = np.linalg.inv(root @ root.T) + np.diag(FIXED["floor"] ** 2)
        residuals, share = values - effects[0] - effects[1 + level], np.log(weight * shares[level])
        both.append(share + stats.multivariate_normal(cov=covariance).logpdf(residuals))
        covariate.append(share + stats.norm.logpdf(residuals[:, 0], 0, covariance[0, 0] ** 0.5))
    both, covariate = special.logsumexp([both, covariate], axis=1)

    @jax.jit
    def found(draw):
        with handlers.substitute(data=draw):
            total = trace(toy.key(0), x, y)["rows"]["fn"].log_factor
        return total, joint.mixture(draw, x, FIXED).log_prob(y)

    total, conditional = found(draw)
    np.testing.assert_allclose(total, both.sum(), rtol=1e-4)
    np.testing.assert_allclose(conditional, both - covariate, rtol=1e-3, atol=1e-3)
