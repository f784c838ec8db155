"""PSBPM's sticks, and the Metropolis moves of their shapes and of their order.

A row goes past the sticks in turn, and belongs to the component of the first one that breaks. The
last component takes the rows for which none does.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float, Int, Key

from drbart._math import normal_from, open_uniform
from drbart._xla import either, once, put, sums, take

_FARTHEST_PROBIT = 8.0
"""Beyond this a stick breaks, or holds, all but once in 10^15."""

_LEAST_STEP = 0.03
"""Each step of a random walk has a random size, from this share of its largest to all of it."""

_SWAP_PASSES = 4


class Sticks(NamedTuple):
    """A stick breaks with probability Φ(height - Σ_j decay_j·|x_j - x_j at `place`|)."""

    height: Float[Array, "*stick"]
    decay: Float[Array, "*stick column"]
    place: Float[Array, "*stick column"]
    """From 0 at a column's least value to 1 at its greatest."""


class Columns(NamedTuple):
    """The covariates as the sticks see them."""

    values: Float[Array, "column row"]
    """Less each column's least value."""
    span: Float[Array, "column"]


class StickPrior(NamedTuple):
    mean_height: Float[Array, ""]
    decay_scale: Float[Array, "column"]

    def draw(self, key: Key[Array, ""]) -> Sticks:
        """One stick."""
        uniform = open_uniform(key, (2, len(self.decay_scale) + 1), self.mean_height.dtype)
        normal = normal_from(uniform[0])
        decay = self.decay_scale * jnp.abs(normal[1:])
        return Sticks(self.mean_height + normal[0], decay, uniform[1, 1:])


def probits(sticks: Sticks, columns: Columns) -> Float[Array, "*stick row"]:
    distance = jnp.abs(columns.values - (columns.span * sticks.place)[..., None])
    return sticks.height[..., None] - jnp.sum(sticks.decay[..., None] * distance, axis=-2)


def chances(
    probit: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The probabilities that a stick breaks and that it holds."""
    probit = jnp.clip(probit, -_FARTHEST_PROBIT, _FARTHEST_PROBIT)
    # One erfc serves both tails, at a fraction of the cost of two calls of ndtr.
    tail = lax.erfc(jnp.abs(probit) / math.sqrt(2)) / 2
    return jnp.where(probit < 0, tail, 1 - tail), jnp.where(probit < 0, 1 - tail, tail)


class _Others(NamedTuple):
    """All that the likelihood of one stick takes from the rest of the mixture, at each row."""

    earlier: Float[Array, "row"]
    """The weighted sum of the densities of the components before it."""
    reached: Float[Array, "row"]
    """The probability that every stick before it holds."""
    own: Float[Array, "row"]
    """The density of its own component."""
    later: Float[Array, "row"]
    """The density of a row that has gone past it."""

    def density(self, probit: Float[Array, "row"]) -> Float[Array, "row"]:
        breaks, holds = chances(probit)
        return self.earlier + self.reached * (breaks * self.own + holds * self.later)


_Pair = tuple[Float[Array, "row"], Float[Array, "row"]]
_Moving = tuple[Sticks, Float[Array, "row"], Float[Array, "row"]]
"""A stick, its probits, and the mixture's density."""


def update_sticks(
    key: Key[Array, ""],
    sticks: Sticks,
    prior: StickPrior,
    columns: Columns,
    densities: Float[Array, "component row"],
) -> tuple[Sticks, Int[Array, "row"]]:
    """Move each stick with the rows' components summed out, and then draw those components.

    Given the components a stick could hardly move. Sums over the earlier sticks are made once, and
    those over the later ones are kept up from the last stick back, so a move costs one pass over
    the rows. Each row of `densities` may be scaled by any constant.
    """
    move_key, column_key, label_key = random.split(key, 3)
    (count, width), real = sticks.decay.shape, densities.dtype
    if not width:
        return _update_heights(key, sticks, prior, densities)
    visits = math.ceil(math.sqrt(width))
    uniforms = open_uniform(move_key, (count, visits, 4, 5), real)
    # Columns are visited more often the more they matter, which these moves do not change.
    ladder = jnp.cumsum(prior.decay_scale + prior.decay_scale.mean())
    picks = open_uniform(column_key, (count, visits, 1), real)
    visited = once(lambda: jnp.sum(ladder[:-1] < picks * ladder[-1], -1))
    probit = once(probits, sticks, columns)

    def forward(before: _Pair, index: Int[Array, ""]) -> tuple[_Pair, _Pair]:
        (earlier, reached), (breaks, holds) = before, once(chances, take(probit, index))
        return (earlier + reached * breaks * take(densities, index), reached * holds), before

    def backward(
        later: Float[Array, "row"], index: Int[Array, ""]
    ) -> tuple[Float[Array, "row"], tuple[Sticks, Float[Array, "row"]]]:
        at = partial(take, index=index)
        others = _Others(at(earlier), at(reached), at(densities), later)
        given = others, prior, columns, at(visited), at(uniforms)
        stick, moved = _moved(jax.tree.map(at, sticks), at(probit), *given)
        breaks, holds = once(chances, moved)
        here = breaks * others.own + holds * later
        return here, (stick, holds * later / here)

    each = jnp.arange(count, dtype=np.int32)
    nothing = jnp.zeros_like(densities[0]), jnp.ones_like(densities[0])
    earlier, reached = lax.scan(forward, nothing, each)[1]
    new, goes_past = lax.scan(backward, densities[-1], each, reverse=True)[1]
    uniform = open_uniform(label_key, densities.shape[1:], real)
    return new, once(lambda past: jnp.sum(uniform < past, 0), jnp.cumprod(goes_past, 0))


def _update_heights(
    key: Key[Array, ""], sticks: Sticks, prior: StickPrior, densities: Float[Array, "component row"]
) -> tuple[Sticks, Int[Array, "row"]]:
    """`update_sticks` with no covariates, through a constant column with values from the prior."""
    prior_key, key = random.split(key)
    prior = prior._replace(decay_scale=jnp.ones(1))
    lent = jax.vmap(prior.draw)(random.split(prior_key, len(sticks.height)))
    constant = Columns(jnp.zeros_like(densities[:1]), jnp.zeros(1))
    new, labels = update_sticks(
        key, lent._replace(height=sticks.height), prior, constant, densities
    )
    return sticks._replace(height=new.height), labels


def _moved(
    stick: Sticks,
    probit: Float[Array, "row"],
    others: _Others,
    prior: StickPrior,
    columns: Columns,
    visited: Int[Array, "visit"],
    uniforms: Float[Array, "visit move 5"],
) -> tuple[Sticks, Float[Array, "row"]]:
    """One stick and its probits, after four moves in each of the visited columns."""

    def visit(carry: _Moving, line: tuple[Array, Array]) -> tuple[_Moving, None]:
        (stick, probit, density), (column, uniforms) = carry, line
        values, span, scale, decay, place = (
            take(array, column) for array in (*columns, prior.decay_scale, stick.decay, stick.place)
        )
        now = Sticks(stick.height, decay, place)

        def part(own: Sticks) -> Float[Array, "row"]:
            return own.height - own.decay * jnp.abs(values - span * own.place)

        rest = probit - part(now)

        def move(
            carry: tuple[Sticks, Array], line: tuple[Array, Array]
        ) -> tuple[tuple[Sticks, Array], None]:
            (now, density), (kind, uniform) = carry, line
            new, hurdle = once(
                _propose, kind, uniform, now, StickPrior(prior.mean_height, scale), span
            )
            proposed = once(lambda new: others.density(rest + part(new)), new)
            accepted = once(lambda new: sums(jnp.log(new / density))[0] > hurdle, proposed)
            return either(accepted, (new, proposed), carry), None

        (now, density), _ = lax.scan(move, (now, density), (jnp.arange(4), uniforms))
        decay, place = put(stick.decay, column, now.decay), put(stick.place, column, now.place)
        return (Sticks(now.height, decay, place), rest + part(now), density), None

    start = stick, probit, others.density(probit)
    (stick, probit, _), _ = lax.scan(visit, start, (visited, uniforms))
    return stick, probit


def _propose(
    kind: Int[Array, ""],
    uniform: Float[Array, "5"],
    now: Sticks,
    prior: StickPrior,
    span: Float[Array, ""],
) -> tuple[Sticks, Float[Array, ""]]:
    """A stick's new height, decay and place in one column, and the log likelihood ratio to beat.

    The four kinds are a step of the height, a rescaling of the decay, a step of the place, and a
    draw of the decay and the place from their prior. Half of the time the height goes along with
    the last three: in the rescaling and the step, so that an edge of the stick stays where it is.
    """
    height, decay, place = now
    normal, along = normal_from(uniform[:2]), uniform[2] < 0.5
    step = _LEAST_STEP ** uniform[3] * normal[0]
    factor, shift = jnp.exp(step), step / 2
    edge = jnp.sign(normal[1]) * decay * span * shift
    options = (
        (height + 2 * step, decay, place),
        (jnp.where(along, factor * height, height), factor * decay, place),
        (jnp.where(along, height + edge, height), decay, place + shift),
        (
            jnp.where(along, prior.mean_height + normal[1], height),
            prior.decay_scale * jnp.abs(normal[0]),
            uniform[3],
        ),
    )
    new = Sticks(*(lax.select_n(kind.astype(np.int32), *own) for own in zip(*options, strict=True)))

    def log_prior(own: Sticks) -> Float[Array, ""]:
        squares = (own.height - prior.mean_height) ** 2 + (own.decay / prior.decay_scale) ** 2
        return jnp.where((own.place >= 0) & (own.place <= 1), -squares / 2, -jnp.inf)

    log_jacobian = jnp.where(kind == 1, jnp.where(along, 2, 1) * step, 0)
    log_ratio = jnp.where(kind == 3, 0, log_prior(new) - log_prior(now) + log_jacobian)
    return new, jnp.log(uniform[4]) - log_ratio


def reorder(
    key: Key[Array, ""],
    sticks: Sticks,
    prior: StickPrior,
    columns: Columns,
    member: Float[Array, "component row"],
) -> tuple[Sticks, Int[Array, "component"]]:
    """The sticks and the components in a new order, by Metropolis swaps of neighbours.

    A component keeps its stick and its rows, of which `member` holds the indicators. The last one
    has no stick, so it is lent one from the prior.
    """
    prior_key, swap_key = random.split(key)
    sticks = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), sticks, prior.draw(prior_key))
    breaks, holds = once(chances, probits(sticks, columns))
    # past[a, b] is the log probability that the rows of a all go past the stick of b.
    past, own = member @ jnp.log(holds).T, jnp.sum(member * jnp.log(breaks), 1)
    position = np.arange(len(member))

    def swap(order: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        (turn, uniform), after = line, jnp.roll(order, -1)
        gain = past[order, after] - past[after, order]
        gain += jnp.where(position == position[-2], own[after] - own[order], 0)
        leads = (position % 2 == turn % 2) & (position < position[-1])
        falls = once(lambda gain: (leads & (jnp.log(uniform) < gain)).astype(int), gain)
        return order[position + falls - jnp.roll(falls, 1)], None

    uniforms = open_uniform(swap_key, (_SWAP_PASSES, len(member)), member.dtype)
    order, _ = lax.scan(swap, jnp.asarray(position), (jnp.arange(_SWAP_PASSES), uniforms))
    return jax.tree.map(lambda array: array[order[:-1]], sticks), order
