"""The sums of terms, and how each row would be fitted if one column of its bins held other values.

Updating u, reordering a category's levels and predicting all take their sums from here, so none of
them can overlook a term.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from drbart._drbart.state import Context, Design, Kernel, Role, RowFit, State, Where, known_key
from drbart._tiles import Tile, Work
from drbart._trees.forest import Fitted
from drbart._xla import once, pick, put, sums, take

Tree = TypeVar("Tree")


def add_up(summands: Iterable[Array | None]) -> Array | None:
    """The sum of those that are not None. A lone summand is returned as it is, at no cost."""
    present = [summand for summand in summands if summand is not None]
    return reduce(jnp.add, present) if present else None


class TermValues(NamedTuple):
    """The terms of a model, with their parameters and their designs at some rows."""

    terms: tuple[Kernel[Any], ...]
    params: Mapping[str, Any]
    designs: Mapping[str, Design]

    def varying(self, role: Role, where: Where) -> Float[Array, "candidate row"] | None:
        """The sum of the terms that read the bins."""
        return add_up(self._values(role, where, reads_bins=True))

    def fixed(self, role: Role, where: Where) -> Float[Array, "#row"] | None:
        """The rest of the sum, which is the same under every candidate."""
        return add_up(
            [*self._values(role, where, reads_bins=False), self.designs.get(known_key(role))]
        )

    def _values(self, role: Role, where: Where, reads_bins: bool) -> list[Array]:
        return [
            term.evaluate(self.params[term.name], self.designs.get(term.name), where)
            for term in self.terms
            if term.role == role and term.reads_bins == reads_bins
        ]


class Candidates(NamedTuple):
    """The terms that read the bins, at several candidates for each row."""

    location: Float[Array, "candidate row"]
    scale: Float[Array, "candidate row"]
    origin: RowFit
    """The fit of each row without those terms."""

    @classmethod
    def of(
        cls,
        sums: TermValues,
        where: Where,
        current: Int[Array, "#row"],
        response: Float[Array, "row"],
        fitted: Fitted,
    ) -> "Candidates":
        """`current` is the candidate that the state holds.

        If `where` is whole, the origin is computed anew from the response and the other terms.
        Otherwise it is the running fit, with the current candidate's values put back.
        """
        location, scale = sums.varying("location", where), sums.varying("scale", where)
        fixed_location, fixed_scale = sums.fixed("location", where), sums.fixed("scale", where)
        assert location is not None, "a location always has a forest"
        assert fixed_scale is not None, "a scale always has a base variance"
        scale = jnp.zeros_like(location) if scale is None else scale
        residual = fitted.residual + select(location, current)
        log_precision = jnp.log(fitted.precision) + select(scale, current)
        remainder = response if fixed_location is None else response - fixed_location
        origin = RowFit(
            jnp.where(where.whole, remainder, residual),
            jnp.where(where.whole, -fixed_scale, log_precision),
        )
        return cls(location, scale, origin)

    def at(self, candidate: Int[Array, "#row"] | None) -> RowFit:
        """The fit under one candidate for all rows, under one for each row, or under every one."""
        location, scale = (
            table if candidate is None else select(table, candidate) for table in self[:2]
        )
        return RowFit(self.origin.residual - location, self.origin.log_precision - scale)


def select(table: Array, candidate: Int[Array, "#row"]) -> Array:
    """Each row's entry of a table (candidate, row)."""
    if candidate.ndim == 0:
        return take(table, candidate)
    return pick(table, candidate, jnp.arange(len(candidate), dtype=np.int32))


def with_new_bins(
    state: State,
    context: Context,
    column: Int[Array, ""],
    choose: Callable[[Tile, State, Context], tuple[UInt[Array, "row"], RowFit]],
    work: Work = "forests",
) -> tuple[State, Int[Array, ""]]:
    """The state with new bins in one column, and how many live rows changed their bin.

    `choose` is given a tile, with the state and the context of its rows alone. It gives those rows'
    new bins, and the fit that goes with them.
    """

    def visit(tile: Tile, old: tuple[Array, Fitted]) -> tuple[tuple[Array, Fitted], Array]:
        part, own = context.within(tile, state)
        bins, fit = choose(tile, part.with_rows(fitted=tile.of(old[1])), own)
        new = once(lambda: (bins, Fitted(fit.residual, jnp.exp(fit.log_precision))))
        changed = own.data.by_row.live & (new[0] != take(part.by_row.bins, column))
        return new, sums(changed.astype(jnp.int32))[0]

    data, (bins, _, fitted, *_) = context.data, state.by_row
    start = take(bins, column), fitted
    (new, fitted), moved = data.tiles.walk(visit, start, jnp.int32(0), work=work)
    return state.with_rows(bins=put(bins, column, new), fitted=fitted), data.shards.total(moved)


def map_draws(function: Callable[..., Tree], stacked: Any, *by_row: Any) -> Tree:
    """A function of each draw's parameters and rows. An array of rows may serve every draw."""

    def one(draw: tuple[Any, Int[Array, ""]]) -> Tree:
        own = jax.tree.map(lambda a: take(a, jnp.minimum(draw[1], len(a) - 1)), by_row)
        return function(draw[0], *own)

    # A fit made in float32 is predicted from in float64 if that is now enabled.
    stacked = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, stacked)
    draws = jnp.arange(len(jax.tree.leaves(stacked)[0]), dtype=np.int32)
    found: Tree = lax.map(one, (stacked, draws))
    return found
