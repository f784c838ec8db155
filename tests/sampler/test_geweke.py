"""Geweke's (2004) test: sweeps alternated with fresh responses must preserve the joint prior.

Every chain starts from an exact draw, so chains' averages are independent and unbiased. An update
that did nothing would preserve the prior too, so every unknown must also be seen to move.
"""

from functools import cache, partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from drbart._sampler.latent import update_latent
from drbart._sampler.shards import Shards, map_rows
from drbart._sampler.state import Plan, Prior
from drbart._sampler.sweep import sweep
from drbart._trees.evaluate import at_latent
from drbart._xla import fused_jit, once
from tests.sampler import toy
from tests.sampler.joint import draw_joint

CHAINS, STEPS, REFERENCE = 3000, 40, 12_000
ADAPTIVE = Plan(
    None, True, True, True, True, ("location", "scale", "tilt"), passes=2, learn_tilt_scale=True
)
# Whether the location sees u, whether the scale does (None: constant), and what is learned.
VARIANTS = {
    "full": (True, True, Plan(None)),
    "LH": (True, False, Plan(None)),
    "L": (True, None, Plan(None, learn_base_variance=True)),
    "heteroscedastic": (False, False, Plan(None)),
    "BART": (False, None, Plan(None, learn_base_variance=True)),
    "adaptive": (True, True, ADAPTIVE),
    "adaptive L": (True, None, ADAPTIVE._replace(sparse=("location",))),
    "tilted": (True, None, Plan(None)),
    "rounded": (True, True, ADAPTIVE._replace(coarsening="rounded", level_bins=5)),
    "censored": (True, True, ADAPTIVE._replace(coarsening="censored", level_bins=5)),
    "censored, no floor": (True, True, Plan(None, coarsening="censored")),
    "censored BART": (False, None, Plan(None, learn_base_variance=True, coarsening="censored")),
    "soft": (True, None, Plan(None)),
    "soft censored": (True, True, ADAPTIVE._replace(coarsening="censored", level_bins=5)),
}
TILTED = ("adaptive", "tilted", "rounded", "censored", "soft censored")
CATEGORIES = {"rounded": toy.categories([[1], [2]]), "censored": toy.categories([[1, 2]])}
CATEGORIES["soft censored"] = CATEGORIES["censored"]
QUICK = [("full", "candidates")]
CASES = [
    *((v, u) for v in ("full", "LH", "L", "adaptive") for u in ("candidates", "gibbs", "slice")),
    ("adaptive L", "gibbs"),
    ("tilted", "gibbs"),
    ("heteroscedastic", None),
    ("BART", None),
    ("rounded", "gibbs"),
    ("censored", "gibbs"),
    ("censored, no floor", "candidates"),
    ("censored, no floor", "slice"),
    ("censored BART", None),
    ("soft", "candidates"),
    ("soft censored", "gibbs"),
]


def summarise(state, response, coarsening):
    """Functions of the unknowns and the recorded response that have light tails."""
    lower, upper = toy.record(response, coarsening, jnp)
    response = jnp.where(jnp.isinf(lower), upper, lower)
    (residual, weight), u = state.fitted, state.bins[0].astype(int)
    f, y, v = jnp.tanh(state.response - residual), jnp.tanh(response), -jnp.log(weight)
    z, width, live = residual * jnp.sqrt(weight), jnp.exp(state.log_widths), slice(toy.LIVE)
    stats = {
        "f": f[0],
        "f squared": jnp.mean(f[live] ** 2),
        "f together": f[3] * f[5],
        "f with y": jnp.mean((f * y)[live]),
        "v": jnp.mean(v[live]),
        "v squared": jnp.mean(v[live] ** 2),
        "v together": v[3] * v[5],
        "z squared": jnp.mean(z[live] ** 2),
        "z with v": jnp.mean((jnp.abs(z) * v)[live]),
        "z with f": jnp.mean((z * f)[live]),
        "floor noise": jnp.mean((response - state.response)[live] ** 2),
        "floor noise with z": jnp.mean(((response - state.response) * z)[live]),
        "u": jnp.mean(u[live]),
        "u at the ends": jnp.mean(u[live] % 3 == 0),
        "u together": u[3] == u[4],
        "u together with y": (u[3] == u[4]) * jnp.abs(y[3] - y[4]),
        "own width": jnp.mean(width[u[live]]),
        "widths squared": jnp.sum(width**2),
        "base variance": jnp.log(state.base_variance),
        "base variance squared": jnp.log(state.base_variance) ** 2,
    }
    if state.places is not None:
        first, second = state.bins[1:3].astype(int)
        stats |= {
            "places": jnp.mean(state.places[:, :6]),
            "places at the ends": jnp.mean(state.places[:, :6] % 4 == 0),
            "levels together": (first[1] == first[2]) * 1.0 + (second[1] == second[2]),
            "levels apart with y": jnp.abs(first[1] - first[2]) * jnp.abs(y[1] - y[2]),
            "levels split with y": ((second[1] > 0) != (second[2] > 0)) * jnp.abs(y[1] - y[2]),
        }
    if (gates := state.location.gates) is not None:
        on_u, on_x = jnp.log(gates.softness).T
        stats |= {
            "softness on u": jnp.mean(on_u),
            "softness on x": jnp.mean(on_x),
            "softness": jnp.mean(gates.softness),
            "softness on u with y": jnp.mean(on_u) * (y[1] - y[0]) ** 2,
            "softness on x with y": jnp.mean(on_x) * (y[2] - y[7]) ** 2,
        }
    if state.tilt is not None:
        t = at_latent(state.tilt.heaps, state.bins, state.bins[:1])[0]
        stats |= {
            "t": jnp.mean(t[live]),
            "t squared": jnp.mean(t[live] ** 2),
            "t with u": jnp.mean((t * (u - 1.5))[live]),
            "t apart with u": (t[1] - t[5]) * (u[1] - u[5]),
            "t with widths": jnp.mean(t[live]) * (width[0] - width[3]),
            "first width": width[0],
            "last width": width[3],
        }
    for role in "location", "scale", "tilt":
        if (forest := getattr(state, role)) is not None:
            feature, cut, value = forest.heaps
            stats |= {f"{role} splits on {j}": jnp.sum(feature == j) for j in range(3)}
            stats |= {
                f"{role} deepest splits": jnp.sum(feature[:, 4:] >= 0),
                f"{role} cuts": jnp.sum(cut.astype(int)),
                f"{role} leaves squared": jnp.sum(value**2) * forest.leaf_precision,
                f"{role} precision": jnp.log(forest.leaf_precision),
                f"{role} precision squared": jnp.log(forest.leaf_precision) ** 2,
                f"{role} concentration": jnp.log(forest.concentration),
                f"{role} probabilities": jnp.sum(forest.feature_probability**2),
                f"{role} probability used": jnp.sum(forest.feature_probability * forest.splits),
            }
    return {name: jnp.asarray(value, jnp.float32) for name, value in stats.items()}


def parts(state):
    """The state's arrays by name, split further where an array has more than one update."""
    named = {
        jax.tree_util.keystr(path, simple=True, separator="."): array
        for path, array in jax.tree.leaves_with_path(state._replace(fitted=None, bins=None))
    }
    if state.location.gates is not None:
        named["softness on u"], named["softness on x"] = named.pop("location.gates.softness").T
    return named | {"u": state.bins[0], "covariates": state.bins[1:]}


def what_moved(before, after):
    """Whether one sweep changed each part of the state by more than rounding would."""
    old, new = parts(before), parts(after)
    moved = {name: jnp.abs(new[name].astype(float) - old[name]) > 1e-3 for name in old}
    for name in [name for name in moved if name.endswith(".heaps.value")]:
        # Leaves must move in their own right, and not only when their tree changes.
        reshaped = moved[name.replace("value", "feature")] | moved[name.replace("value", "cut")]
        moved[name] &= ~reshaped.any(1, keepdims=True)
    return {name: own.any() for name, own in moved.items()}


def held_fixed(plan, state):
    """The names of the parts that this plan does not learn. All the others must move."""
    learned = {
        "u": plan.latent_update,
        "covariates": state.places is not None,
        "response": plan.has_floor or plan.coarsening,
        "base_variance": plan.learn_base_variance,
        "log_widths": plan.learn_widths,
        "location.leaf_precision": plan.learn_leaf_scale,
        "location.gates.ordered": False,
        "scale.leaf_precision": False,
        "tilt.leaf_precision": plan.learn_tilt_scale,
    }
    for role in "location", "scale", "tilt":
        sparse = role in plan.sparse
        learned |= {f"{role}.concentration": sparse, f"{role}.feature_probability": sparse}
    return {name for name, learns in learned.items() if not learns}


def run_chain(key, start, prior, rows, plan, sweep=sweep):
    def step(carry, index):
        before, response = carry
        sweep_key, data_key = random.split(random.fold_in(key, index))
        lower, upper = once(lambda y: toy.record(y, plan.coarsening, jnp), response)
        data = rows._replace(lower=lower, upper=upper)
        state, _ = sweep(sweep_key, before, prior, data, plan, fresh=index % 3 == 2)
        found = summarise(state, response, plan.coarsening), what_moved(before, state)
        noise = random.normal(data_key, (2, toy.PADDED))
        residual = noise[0] / jnp.sqrt(state.fitted.weight)
        modelled = state.response - state.fitted.residual + residual
        state = state._replace(response=modelled, fitted=state.fitted._replace(residual=residual))
        return (state, modelled + noise[1] * jnp.sqrt(prior.floor_variance)), found

    return lax.scan(step, start, jnp.arange(STEPS))[1]


@partial(fused_jit, static=["plans"])
def one_by_one(keys, starts, prior, rows, chosen, *, plans):
    """Runs `plans[chosen]`. They differ only in the update of u, so the rest is compiled once."""

    def chosen_update(*given):
        def update(plan):
            return update_latent(*(plan if own is plans[0] else own for own in given))

        return lax.switch(chosen, [partial(update, plan) for plan in plans])

    with mock.patch("drbart._sampler.sweep.update_latent", side_effect=chosen_update) as patched:
        found = lax.map(lambda own: run_chain(*own, prior, rows, plans[0]), (keys, starts))
    assert any(own is plans[0] for own in patched.call_args.args), "the choice would be ignored"
    return found


def sharded_sweep(key, state, prior, rows, plan, fresh):
    """On two devices, which have three and five of the live rows."""
    order = np.array([0, 1, 2, *range(11, 16), *range(3, 11)])
    given = map_rows(lambda a: a[..., order], (state, rows._replace(shards=Shards("row"))))
    specs = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, P) else P(),
        map_rows(lambda a: P(*[None] * (a.ndim - 1), "row"), given),
    )
    state, info = jax.shard_map(
        lambda key, prior, fresh, state, rows: sweep(key, state, prior, rows, plan, fresh),
        mesh=Mesh(jax.devices("cpu")[:2], "row"),
        in_specs=(P(), P(), P(), *specs),
        out_specs=(specs[0], P()),
        check_vma=False,
    )(key, prior, fresh, *given)
    whole = NamedSharding(Mesh(jax.devices("cpu")[:2], "row"), P())
    gathered = lax.with_sharding_constraint(state, whole)
    return map_rows(lambda a: a[..., np.argsort(order)], gathered), info


@partial(jax.jit, static_argnames="plan")
def as_a_sharded_batch(keys, starts, prior, rows, *, plan):
    return jax.vmap(lambda *own: run_chain(*own, prior, rows, plan, sharded_sweep))(keys, starts)


@cache
def joint_prior(variant):
    location, scale, plan = VARIANTS[variant]
    prior = Prior(
        location=toy.forest_prior(3, 2, location, softness=0.2 if "soft" in variant else None),
        scale=None if scale is None else toy.forest_prior(3, 3, scale),
        base_variance=toy.real(0.3),
        base_variance_df=toy.real(5),
        floor_variance=toy.real(0.2 * plan.has_floor),
        tilt=toy.forest_prior(3, 1.5, False) if variant in TILTED else None,
    )
    rng = np.random.default_rng(0)
    draw = partial(draw_joint, rng, prior, plan, CATEGORIES.get(variant))
    starts, reference = draw(CHAINS), draw(REFERENCE)
    return (
        prior,
        starts,
        jax.jit(jax.vmap(partial(summarise, coarsening=plan.coarsening)))(*reference),
    )


@pytest.mark.parametrize(
    ("variant", "latent_update"),
    [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES],
)
def test_sweeps_preserve_the_joint_distribution(variant, latent_update):
    updates = [update for own, update in CASES if own == variant]

    def run(*given, plan):
        plans = tuple(plan._replace(latent_update=update) for update in updates)
        return one_by_one(*given, np.int32(plans.index(plan)), plans=plans)

    check(run, variant, latent_update)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    ("variant", "latent_update"), [("rounded", "candidates"), ("soft censored", "gibbs")]
)
def test_so_do_those_of_a_batch_of_chains_with_rows_on_two_accelerators(variant, latent_update):
    check(as_a_sharded_batch, variant, latent_update)


def check(run, variant, latent_update):
    prior, starts, expected = joint_prior(variant)
    plan = VARIANTS[variant][2]._replace(latent_update=latent_update)
    keys, rows = random.split(toy.key(0), CHAINS), toy.rows_of(np.zeros(toy.PADDED))
    rows = rows._replace(categories=CATEGORIES.get(variant))
    found, moved = jax.device_get(run(keys, starts, prior, rows, plan=plan))
    scores = {
        name: toy.z_scores(values.mean(1, dtype=float)[:, None], expected[name][:, None]).item()
        for name, values in found.items()
    }
    assert {name: z for name, z in scores.items() if not abs(z) < toy.Z_LIMIT} == {}
    shares = {name: steps.any(1).mean() for name, steps in moved.items()}
    fixed = held_fixed(plan, starts[0])
    assert [name for name in shares if name in fixed and shares[name] > 0] == []
    assert [name for name in shares if name not in fixed and shares[name] <= 0.6] == []
