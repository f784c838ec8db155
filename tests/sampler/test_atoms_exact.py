"""Geweke's test of a response with two atoms, in which most rows are censored.

A censored row's bounds may hold either atom, so its part is unknown. Which rows are live changes
with the simulated responses, so each step redraws u too, and the base variance, whose update takes
the number of live rows from the table, is held fixed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from drbart._drbart.state import AtomRows, known_key
from drbart._drbart.steps.latent import refreshed
from drbart._drbart.sweep import build_steps, sweep
from drbart._drbart.terms.ensemble import ForestKernel
from drbart._drbart.terms.leaf_priors import ProbitLeafPrior
from drbart._jit import fused_jit
from drbart._trees.evaluate import at_latent
from drbart._xla import once
from tests.sampler import joint, toy
from tests.sampler.test_geweke import (
    CENSORED,
    CHAINS,
    REFERENCE,
    STEPS,
    context_of,
    summarise,
    what_moved,
)

MODEL = CENSORED._replace(learns_base_variance=False, passes=1)
HURDLE = joint.ToyForest(
    "location", toy.forest_prior(3, 1, latent=False), sparse=True, learned=True
)
INTERCEPTS, ATOMS = {"atom": -0.6, "atom_2": -0.2}, np.array([-0.75, 0.75], np.float32)
KIND, REAL_ROWS = np.arange(toy.PADDED) % 4, np.arange(toy.PADDED) < toy.LIVE


def recorded(response, part):
    """The bounds of each row, the atoms within them, and whether it was observed at an atom.

    By turns, a row is observed, known to be above -0.5 or not, likewise for 1, or in a bracket.
    """
    value = jnp.select([part == 0, part == 1], list(ATOMS), response)
    cut, floor = np.where(KIND == 1, -0.5, 1).astype(np.float32), jnp.floor(value / 1.5) * 1.5
    cases = [KIND == 0, KIND == 3, value > cut]
    lower = jnp.select(cases, [value, floor, cut], -np.inf)
    upper = jnp.select(cases, [value, floor + 1.5, np.inf], cut)
    allowed = (lower < ATOMS[:, None]) & (ATOMS[:, None] < upper)
    return lower, upper, allowed, (KIND == 0) & (part < 2)


def forest_at(state, name):
    return at_latent(state.terms[name].heaps, state.by_row.bins, state.by_row.bins[:1])[0]


def part_from(first, second, xp):
    """The part of each row, given a normal variate about the probit of each hurdle."""
    return xp.where(first > 0, 0, xp.where(second > 0, 1, 2)).astype(np.int32)


def draw_joint(rng, draws):
    (state, response), scores = joint.draw_joint(rng, MODEL, draws), []
    for name, intercept in INTERCEPTS.items():
        forests, values = joint.draw_term(rng, HURDLE, state.by_row.bins)
        state = state.with_term(name, forests)
        scores.append(rng.normal(intercept + values))
    return state.with_rows(part=part_from(*scores, np)), response


def simulate(key, state, context):
    """The state with a new u, part and modelled response in every row, and the true responses."""
    uniform_key, normal_key = random.split(key)
    noise = random.normal(normal_key, (4, toy.PADDED))
    u = 1 - random.uniform(uniform_key, (toy.PADDED,)) ** jnp.exp(forest_at(state, "tilt"))
    latent = once(lambda: jnp.sum(jnp.exp(state.log_widths).cumsum()[:-1, None] < u, 0))
    bins = jnp.vstack([latent.astype(np.uint8), state.by_row.bins[1:]])
    state = refreshed(state.with_rows(bins=bins, response=jnp.zeros(toy.PADDED)), context)
    fitted = state.by_row.fitted
    residual = noise[0] / jnp.sqrt(fitted.precision)
    modelled = residual - fitted.residual
    scores = (
        c + forest_at(state, name) + noise[2 + k] for k, (name, c) in enumerate(INTERCEPTS.items())
    )
    part = once(lambda *both: part_from(*both, jnp), *scores)
    state = state.with_rows(response=modelled, fitted=fitted._replace(residual=residual), part=part)
    return state, modelled + noise[1] * np.sqrt(MODEL.floor_variance)


def of_the_parts(state):
    """Functions of the parts, and of the rest of the state in the rows where it has a meaning."""
    bins, modelled, (residual, precision), _, part = state.by_row
    live, f = REAL_ROWS & ((KIND > 0) | (part == 2)), jnp.tanh(modelled - residual)
    z, stats = residual * jnp.sqrt(precision), {}
    for number in range(3):
        own = REAL_ROWS & (part == number)
        with_rows = {"f": f, "z": z, "z squared": z**2, "y": jnp.tanh(modelled), "u": bins[0] - 1.5}
        stats |= {f"part {number} with {k}": jnp.sum(own * live * v) for k, v in with_rows.items()}
        stats |= {f"part {number} in kind {k}": jnp.sum(own & (k == KIND)) for k in range(4)}
        for name in INTERCEPTS:
            stats[f"part {number} with {name}"] = jnp.sum(own * jnp.tanh(forest_at(state, name)))
    for name in INTERCEPTS:
        h = jnp.tanh(forest_at(state, name))
        stats |= {name: h[0], f"{name} squared": jnp.sum(REAL_ROWS * h**2)}
        stats[f"{name} apart with parts"] = jnp.abs(h[0] - h[4]) * (part[0] != part[4])
    return {name: jnp.asarray(value, jnp.float32) for name, value in stats.items()}


def context_with_atoms():
    context, leaves = context_of(MODEL, "gibbs"), ProbitLeafPrior(learned=True)
    hurdles = (
        ForestKernel(name, "atom", HURDLE.prior, joint.TREES, leaves, True, hurdle=k)
        for k, name in enumerate(INTERCEPTS)
    )
    terms, settings = (*context.terms, *hurdles), {"learn_widths": True, "unknown_parts": True}
    steps = build_steps(terms, context.likelihood, "gibbs", level_bins=joint.LEVEL_BINS, **settings)
    designs = {
        known_key("atom", k): toy.real(np.full(toy.PADDED, own))
        for k, own in enumerate(INTERCEPTS.values())
    }
    data = context.data._replace(by_row=context.data.by_row._replace(designs=designs))
    return context._replace(terms=terms, steps=steps, data=data)


@fused_jit
def chains(keys, starts, context):
    def step(carry, key_and_index):
        (before, response), (key, index) = carry, key_and_index
        sweep_key, data_key = random.split(key)
        lower, upper, allowed, at_atom = once(recorded, response, before.by_row.part)
        by_row = context.data.by_row._replace(
            lower=lower, upper=upper, live=REAL_ROWS & ~at_atom, atoms=AtomRows(REAL_ROWS, allowed)
        )
        given = context._replace(data=context.data._replace(by_row=by_row), fresh=index % 3 == 2)
        state, _ = sweep(sweep_key, before, given)
        moved = what_moved(before, state) | {
            "part": (before.by_row.part != state.by_row.part).any()
        }
        after = simulate(data_key, state, context)
        return after, (of_the_parts(state) | summarise(*after, None), moved)

    def chain(own):
        return lax.scan(step, own[1], (random.split(own[0], STEPS), jnp.arange(STEPS)))[1]

    return lax.map(chain, (keys, starts))


@pytest.mark.slow
def test_sweeps_with_atoms_preserve_the_joint_distribution():
    rng = np.random.default_rng(0)
    starts, reference = draw_joint(rng, CHAINS), draw_joint(rng, REFERENCE)
    expected = jax.jit(jax.vmap(lambda *own: of_the_parts(own[0]) | summarise(*own, None)))(
        *reference
    )
    found, moved = jax.device_get(
        chains(random.split(toy.key(0), CHAINS), starts, context_with_atoms())
    )
    scores = {
        name: toy.z_scores(values.mean(1, dtype=float)[:, None], expected[name][:, None]).item()
        for name, values in found.items()
    }
    assert {name: z for name, z in scores.items() if not abs(z) < toy.Z_LIMIT} == {}
    assert [name for name, steps in moved.items() if steps.any(1).mean() <= 0.6] == [
        "base_variance",
        "scale.leaf_precision",
    ]
