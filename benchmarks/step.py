"""What a sweep costs inside a user's own `jit`, beside `fit`, and how well the kernel mixes.

Times are CPU seconds, without compiling. The contenders take turns, and each figure is the median
over rounds, since a machine's speed drifts. Give "cost" or "mixing" to run only that part.
"""

import sys
import time
from importlib.metadata import version

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import pin_to_one_core, print_header, print_row
from numpyro.infer import MCMC

import drbart as db
from drbart.numpyro import DRBARTGibbs

ROUNDS = 3
FAST_MATH = {"xla_cpu_enable_fast_math": True}
CHAINS, WARMUP, DRAWS = 2, 500, 1000


def cpu_seconds(function, *args, **kwargs):
    start = time.process_time()
    jax.block_until_ready(function(*args, **kwargs))
    return time.process_time() - start


def costs(rows, sweeps):
    """Milliseconds a sweep of the default model: in `fit`, in `jit`, and there with fast math."""
    model, data = db.DRBART(response="y"), db.datasets.PaperSimulation().sample(rows, seed=0)
    lengths = {"num_warmup": sweeps, "num_samples": sweeps, "thinning": sweeps}
    fit, sampler = model.fit(data, **lengths, num_chains=1, progress=False), model.sampler(data)

    def run(state):
        def one(state, key):
            return sampler.step(key, state, offset=1e-3 * jax.random.normal(key, (rows,))), None

        return jax.lax.scan(one, state, jax.random.split(jax.random.key(1), sweeps))[0]

    plain, fast = jax.jit(run), jax.jit(run, compiler_options=FAST_MATH)
    state = plain(fast(sampler.init(jax.random.key(0))))
    rounds = [
        [
            cpu_seconds(fit.extend, sweeps, progress=False),
            cpu_seconds(plain, state),
            cpu_seconds(fast, state),
        ]
        for _ in range(ROUNDS)
    ]
    return 1e3 * np.array(rounds) / sweeps


def print_costs():
    print_header("rows", "ms a sweep in `fit`", "`step` over that", "with fast math")
    for rows, sweeps in (800, 300), (8000, 100):
        times = costs(rows, sweeps)
        ratios = np.median(times[:, 1:] / times[:, :1], 0)
        print_row(f"{rows:,}", f"{np.median(times[:, 0]):.2f}", *(f"{own:.1f}" for own in ratios))


def by_alternating(sampler, x):
    """A function that draws a slope from its normal conditional, in turn with the step."""

    def one(state, key):
        for_slope, for_trees = jax.random.split(key)
        residual, precision = sampler.residual(state), sampler.precision(state)
        information = 1 / 10**2 + jnp.sum(precision * x**2)
        slope = jnp.sum(precision * x * residual) / information
        slope += jax.random.normal(for_slope) / jnp.sqrt(information)
        return sampler.step(for_trees, state, offset=slope * x), slope

    @jax.jit
    @jax.vmap
    def chains(key):
        keys = jax.random.split(key, 1 + WARMUP + DRAWS)
        return jax.lax.scan(one, sampler.init(keys[0]), keys[1:])[1][WARMUP:]

    keys = jax.random.split(jax.random.key(0), CHAINS)
    compiled = chains.lower(keys).compile()
    return lambda: compiled(keys)


def by_the_kernel(sampler, x):
    """A function that draws the same slope with `DRBARTGibbs`."""

    def line():
        return numpyro.sample("slope", dist.Normal(0, 10)) * x

    lengths = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": CHAINS}
    kernel = DRBARTGibbs(line, sampler)
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)

    @jax.jit
    def chains(key):
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)["slope"]

    compiled = chains.lower(jax.random.key(0)).compile()
    return lambda: compiled(jax.random.key(0))


def print_mixing():
    """A line with a skewed error, whose slope both samplers can draw."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 500)
    data = {"x": x, "y": 2 * x + rng.gamma(2, 0.5, len(x))}
    model = db.DRBART(response="y", location=db.Forest(covariates=[]))
    sampler = model.sampler(data, offset=np.polyfit(x, data["y"], 1)[0] * x)
    print_header("", "slope", f"ESS of {CHAINS * DRAWS:,} draws", "ms a draw")
    for name, make in ("alternating", by_alternating), ("`DRBARTGibbs`", by_the_kernel):
        run, start = make(sampler, x), time.process_time()
        slopes = np.asarray(run())
        milliseconds = 1e3 * (time.process_time() - start) / (CHAINS * (WARMUP + DRAWS))
        estimate, ess = f"{slopes.mean():.3f} ± {slopes.std():.3f}", float(az.ess(slopes))
        print_row(name, estimate, f"{ess:,.0f}", f"{milliseconds:.1f}")


if __name__ == "__main__":
    pin_to_one_core()
    print(f"JAX {version('jax')}")
    for part in sys.argv[1:] or ["cost", "mixing"]:
        {"cost": print_costs, "mixing": print_mixing}[part]()
