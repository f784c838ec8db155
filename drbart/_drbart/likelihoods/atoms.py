"""The likelihood of a response that has atoms: a hurdle for each, with terms of its own.

The atoms are tried in increasing order. A row that has passed the earlier ones stops at the next
with probability Φ(h(x)), where h is a constant plus that atom's terms. A row that passes them all
belongs to the continuous part, which the rest of the model describes. Each h is updated as in
probit BART (Chipman, George and McCulloch 2010), given a normal variate for each row that is then
forgotten.

The part of an observed row is known, so the two halves of the model share only the orderings of any
categories. The part of a censored row whose bounds hold an atom is redrawn in each sweep.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.scipy.special import log_ndtr
from jaxtyping import Float, Int

from drbart._drbart.state import Context, Counts, Kernel, State, Step, Where, known_key
from drbart._drbart.sums import TermValues, add_up
from drbart._math import normal_log_mass, open_uniform, truncated_normal
from drbart._tiles import Tile
from drbart._trees.forest import Fitted
from drbart._trees.heap import LATENT
from drbart._types import Key
from drbart._xla import once


def by_hurdle(terms: Iterable[Kernel[Any]], values: Iterable[Array]) -> list[Array]:
    """The sum of each atom's terms, given the value of each."""
    sums: dict[int, Array] = {}
    for term, value in zip(terms, values, strict=True):
        sums[term.hurdle] = sums[term.hurdle] + value if term.hurdle in sums else value
    return list(sums.values())


def probits(terms: TermValues, where: Where) -> list[Float[Array, "candidate row"]]:
    """Each atom's h."""
    own = [term for term in terms.terms if term.role == "atom"]
    values = (
        term.evaluate(terms.params[term.name], terms.designs.get(term.name), where) for term in own
    )
    each = enumerate(by_hurdle(own, values))
    return [total + terms.designs[known_key("atom", hurdle)] for hurdle, total in each]


def log_chance_of_parts(
    terms: TermValues, where: Where, part: Int[Array, "row"]
) -> Float[Array, "candidate row"]:
    """The log probability that each row is in its own part."""

    def of_hurdle(number: int, probit: Array) -> Array:
        signed = jnp.where(part == number, probit, -probit)
        return once(lambda: jnp.where(part >= number, log_ndtr(signed), 0))

    total = add_up(of_hurdle(*own) for own in enumerate(probits(terms, where)))
    assert total is not None
    return total


def _current_probits(state: State, context: Context) -> list[Float[Array, "row"]]:
    bins = state.by_row.bins
    terms = TermValues(context.terms, state.terms, context.data.by_row.designs)
    found = probits(terms, Where(bins, LATENT, 1, jnp.zeros_like(bins[:1])))
    return [values[0] for values in found]


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateAtoms(Step):
    """One update of each term of each atom."""

    names: tuple[str, ...]
    stream = 7

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        atoms, part, counts = context.data.by_row.atoms, state.by_row.part, {}
        assert atoms is not None
        assert part is not None
        every = [context.term(name) for name in self.names]
        hurdles = sorted({term.hurdle for term in every})
        key, noise_key = random.split(key)

        def residuals(tile: Tile) -> list[Float[Array, "row"]]:
            each = _current_probits(*context.within(tile, state))
            own = tile.own(context.data.shards.own(noise_key))
            uniform = open_uniform(own, (len(each), len(each[0])), each[0].dtype)
            return [once(_residual, uniform[k], each[k], tile.of(part) == k) for k in hurdles]

        blank = [jnp.zeros_like(state.by_row.response)] * len(hurdles)
        for number, residual in enumerate(context.data.tiles.fill(residuals, blank)):
            terms = [term for term in every if term.hurdle == number]
            keys = random.split(random.fold_in(key, number), len(terms))
            fitted = Fitted(residual, jnp.ones_like(residual))
            rows = context.rows(state)._replace(live=atoms.live & (part >= number))
            for term, own in zip(terms, keys, strict=True):
                design = context.data.by_row.designs.get(term.name)
                params, fitted, counts[term.name] = term.update(
                    own, state.terms[term.name], fitted, design, rows
                )
                state = state.with_term(term.name, params)
        return state, counts

    def no_counts(self, context: Context) -> Counts:
        return {name: context.term(name).no_counts() for name in self.names}


def _residual(uniform: Array, probit: Array, stops: Array) -> Float[Array, "row"]:
    """A standard normal variate that takes `probit` above zero if the row stops, and else below."""
    ends = jnp.where(stops, -probit, -jnp.inf), jnp.where(stops, jnp.inf, -probit)
    return truncated_normal(uniform, *ends, jnp.full_like(probit, jnp.inf))


@jax.tree_util.register_static
@dataclass(frozen=True)
class UpdateParts(Step):
    """Redraw the part of each censored row whose bounds hold an atom, given its u."""

    stream = 8

    @property
    def integrates_out(self) -> frozenset[str]:
        return frozenset({"response"})

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        def draw(tile: Tile, _: object) -> Int[Array, "row"]:
            return self._draw(tile.own(context.data.shards.own(key)), *context.within(tile, state))

        return state.with_rows(part=context.data.tiles.change(draw, state.by_row.part)), {}

    def _draw(self, key: Key, state: State, context: Context) -> Int[Array, "row"]:
        data, (_, response, fitted, _, part) = context.data.by_row, state.by_row
        assert data.atoms is not None
        assert data.atoms.allowed is not None
        assert part is not None
        allowed, each = data.atoms.allowed, _current_probits(state, context)

        def draw(uniform: Float[Array, "part row"]) -> Int[Array, "row"]:
            """The part whose log probability is the greatest, once each has Gumbel noise added."""
            gumbel = -jnp.log(-jnp.log(uniform))
            passed, best, chosen = jnp.zeros_like(response), jnp.full_like(response, -jnp.inf), part
            for number, probit in enumerate(each):
                score = passed + log_ndtr(probit) + gumbel[number]
                better = allowed[number] & (score > best)
                best, chosen = jnp.where(better, score, best), jnp.where(better, number, chosen)
                passed += log_ndtr(-probit)
            inverse_scale = lax.rsqrt(1 / fitted.precision + context.likelihood.floor_variance)
            ends = (
                (end - response + fitted.residual) * inverse_scale
                for end in (data.lower, data.upper)
            )
            within = normal_log_mass(
                next(ends), next(ends), (data.upper - data.lower) * inverse_scale
            )
            # A row that allows no atom has no best one, and stays as it is.
            rest = (best > -jnp.inf) & (passed + within + gumbel[-1] > best)
            return jnp.where(rest, len(allowed), chosen)

        return once(draw, open_uniform(key, (len(allowed) + 1, len(part)), response.dtype))
