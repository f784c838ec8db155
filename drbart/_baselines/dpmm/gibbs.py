"""The blocked Gibbs sampler of Ishwaran and James (2001), for `joint.model` as it stands."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, nn, random
from jaxtyping import Bool, Float, Int, Key

from drbart._baselines.design import Arrays, Data, Design
from drbart._baselines.dpmm import joint
from drbart._baselines.dpmm.joint import effect_groups, indicators
from drbart._baselines.roots import inverse_root, invert_lower
from drbart._baselines.steppers import GibbsState
from drbart._math import log_gamma
from drbart._xla import add_at, once

if TYPE_CHECKING:
    from drbart._baselines.dpmm import DPMM

_FIRST_CLUSTERS = 12


def sweep(key: Key[Array, ""], draw: Arrays, data: Data, settings: DPMM) -> GibbsState:
    """The rows' labels, the base measure, the order of the labels, and then all the rest.

    The base measure is drawn with empty components integrated out, and the order with all
    components and sticks integrated out. So both must come before those are drawn afresh.
    """
    keys, (x, y, fixed) = random.split(key, 5), data
    labels = once(_choose, keys[0], joint.log_joint(draw, x, y, fixed))
    counts = jnp.bincount(labels, length=settings.components)
    values = _without_floor_noise(keys[1], draw, labels, x, y, fixed)
    base = _update_base(keys[2], draw, counts > 0, x, settings)
    labels = _swap_neighbours(keys[3], counts, draw["concentration"])[labels]
    draw = _update_rest(keys[4], {**draw, **base}, labels, values, x, settings)
    return GibbsState(draw, jnp.sum(counts > 0))


def first_state(key: Key[Array, ""], data: Data, settings: DPMM) -> GibbsState:
    """A dozen clusters about random rows. Clusters merge more easily than they split."""
    (seed_key, key), (x, y, _) = random.split(key), data
    values, size = jnp.column_stack([x.numbers, y]), x.numbers.shape[1] + 1
    clusters = min(_FIRST_CLUSTERS, settings.components // 2)
    # The response counts as much as all the covariates together.
    places = values * np.append(np.ones(size - 1), np.sqrt(size))
    seeds = places[random.randint(seed_key, (clusters,), 0, len(y))]
    labels = jnp.argmin(jnp.sum((places[:, None] - seeds) ** 2, axis=-1), axis=1)
    base = {
        "concentration": jnp.ones(()),
        "centre": jnp.zeros((len(effect_groups(x)), size)),
        "tightness": jnp.full(1 + len(x.levels), 0.5, float),
        "scatter_root": jnp.eye(size) / 2,
    }
    draw = _update_rest(key, base, labels, values, x, settings)
    return GibbsState(draw, jnp.asarray(clusters, int))


def _choose(key: Key[Array, ""], log_weight: Float[Array, "component row"]) -> Int[Array, "row"]:
    """A component for each row, with probability in proportion to its weight."""
    weight = jnp.exp(log_weight - log_weight.max(0))
    ladder = np.tri(len(weight)) @ weight
    return jnp.sum(ladder[:-1] < (1 - random.uniform(key, ladder.shape[1:])) * ladder[-1], axis=0)


def _without_floor_noise(
    key: Key[Array, ""],
    draw: Arrays,
    labels: Int[Array, "row"],
    x: Design,
    y: Float[Array, "row"],
    fixed: Arrays,
) -> Float[Array, "row variable"]:
    """A row is a draw from its component plus the floor's noise. Redraw that noise, by
    correcting a draw from the prior (Matheron's rule), and take it off."""
    observed, floor = jnp.column_stack([x.numbers, y]), fixed["floor"]
    own, noise = once(lambda key: random.normal(key, (2, *observed.shape)), key)
    whitener = joint.whitener_of(draw, fixed)
    simulated = (
        _times(indicators(x), draw["effects"], labels)
        + _times(own, invert_lower(draw["precision_root"]), labels)
        + floor * noise
    )
    correction = floor**2 * _times(observed - simulated, whitener.mT @ whitener, labels)
    return observed - floor * noise - correction


def _update_base(
    key: Key[Array, ""], draw: Arrays, occupied: Bool[Array, "component"], x: Design, settings: DPMM
) -> Arrays:
    """The base measure's centre, tightness and scatter, given the occupied components."""
    keys, groups = random.split(key, 3), effect_groups(x)
    root = jnp.where(occupied[:, None, None], draw["precision_root"], 0)
    precisions, size, clusters = root @ root.mT, root.shape[-1], occupied.sum()

    tightness = draw["tightness"][groups, None, None]
    factor = inverse_root(jnp.eye(size) + tightness * precisions.sum(0))
    pull = tightness * jnp.einsum("kij,kej->ei", precisions, draw["effects"])[..., None]
    centre = (factor.mT @ (factor @ pull + random.normal(keys[0], pull.shape)))[..., 0]

    squares = jnp.sum(((draw["effects"] - centre) @ root) ** 2, (0, 2))
    squares = add_at(jnp.zeros(groups[-1] + 1, squares.dtype), jnp.asarray(groups), squares)
    shape = joint.TIGHTNESS_SHAPE + clusters * size * np.bincount(groups) / 2
    tightness = jnp.exp(log_gamma(keys[1], shape)) / (joint.TIGHTNESS_RATE + squares / 2)

    df, scale = joint.scatter_prior(x, settings)
    rate = jnp.diag(1 / jnp.diag(scale)) + precisions.sum(0)
    scatter_root = _wishart_root(keys[2], df + clusters * (size + settings.covariance_df), rate)
    return {"centre": centre, "tightness": tightness, "scatter_root": scatter_root}


def _swap_neighbours(
    key: Key[Array, ""], counts: Int[Array, "component"], concentration: Float[Array, ""]
) -> Int[Array, "component"]:
    """New labels, by a Metropolis swap within every other pair. The last label stays.

    With the sticks integrated out, an order's probability is in proportion to the product over
    labels of 1 / (α + the rows at that label or later).
    """
    label, uniform = np.arange(len(counts)), random.uniform(key, (len(counts) + 1,))
    later = counts.sum() - jnp.cumsum(counts)
    ratio = (concentration + later) / (concentration + later - jnp.roll(counts, -1) + counts)
    leads = (label % 2 == (uniform[-1] < 0.5)) & (label < len(counts) - 2)
    rises = (leads & (uniform[:-1] < ratio)).astype(int)
    return label + rises - jnp.roll(rises, 1)


def _update_rest(
    key: Key[Array, ""],
    draw: Arrays,
    labels: Int[Array, "row"],
    values: Float[Array, "row variable"],
    x: Design,
    settings: DPMM,
) -> Arrays:
    """The components and the sticks given the labels, then the concentration given the sticks."""
    keys, member = random.split(key, 4 + len(x.levels)), nn.one_hot(labels, settings.components)
    design, counts = indicators(x), member.sum(0)

    def totals(left: Array, right: Array) -> Array:
        return jnp.einsum("nk,ni,nj->kij", member, left, right)

    tightness = draw["tightness"][effect_groups(x)]
    factor = inverse_root(totals(design, design) + jnp.diag(tightness))
    shift = factor.mT @ (factor @ totals(design, values - design @ draw["centre"]))
    residuals = values - _times(design, draw["centre"] + shift, labels)
    scatter = draw["scatter_root"] @ draw["scatter_root"].T
    scatter += totals(residuals, residuals) + shift.mT @ (tightness[:, None] * shift)
    root = _wishart_root(keys[0], values.shape[1] + settings.covariance_df + counts, scatter)
    noise = factor.mT @ random.normal(keys[1], shift.shape)
    new = {"precision_root": root, "effects": draw["centre"] + shift + noise @ invert_lower(root)}

    for index, block in enumerate(x.levels):
        new[f"shares_{index}"] = nn.softmax(log_gamma(keys[4 + index], 1 + member.T @ block))

    later = counts.sum() - jnp.cumsum(counts)
    taken, left = log_gamma(keys[2], jnp.stack([1 + counts, draw["concentration"] + later])[:, :-1])
    new["cut"] = nn.softplus(taken - left)
    shape = jnp.asarray(settings.concentration_shape + len(taken), float)
    rate = settings.concentration_rate + new["cut"].sum()
    return {**draw, **new, "concentration": jnp.exp(log_gamma(keys[3], shape)) / rate}


def _wishart_root(
    key: Key[Array, ""], df: Float[Array, "*batch"] | float, rate: Float[Array, "*batch n n"]
) -> Float[Array, "*batch n n"]:
    """The Cholesky factor of a Wishart draw with the scale rate⁻¹, by Bartlett's construction."""
    gamma_key, normal_key = random.split(key)
    size = rate.shape[-1]
    halves = (jnp.asarray(df)[..., None] - np.arange(size)) / 2
    diagonal = jnp.sqrt(2 * jnp.exp(log_gamma(gamma_key, halves)))
    below = jnp.tril(random.normal(normal_key, rate.shape), -1)
    # Reversing the order of the variables makes the root of rate⁻¹ a lower triangle.
    scale_root = jnp.flip(inverse_root(jnp.flip(rate, (-2, -1))), (-2, -1)).mT
    return scale_root @ (below + diagonal[..., None] * jnp.eye(size))


def _times(
    rows: Float[Array, "row n"], matrices: Float[Array, "component n m"], labels: Int[Array, "row"]
) -> Float[Array, "row m"]:
    """Each row times the matrix of its own component."""
    own = once(lambda matrices, labels: matrices[labels], matrices, labels)
    return once(lambda rows, own: jnp.sum(rows[:, :, None] * own, axis=1), rows, own)
