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

from drbart._drbart.state import Design, Kernel, Role, RowFit, State, Where, known_key
from drbart._trees.forest import Fitted
from drbart._xla import on_cpu, pick, put, take

Tree = TypeVar("Tree")

_CPU_PART, _ACCELERATOR_PART = 2**10, 2**17
"""How many rows are evaluated at every bin at once: few enough to stay in a CPU's cache, or enough
to keep an accelerator's launches few."""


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


def with_bins(state: State, column: Array, bins: UInt[Array, "row"], fit: RowFit) -> State:
    """The state with new bins in one column, and the fit that goes with them."""
    fitted = Fitted(fit.residual, jnp.exp(fit.log_precision))
    return state.with_rows(bins=put(state.by_row.bins, column, bins), fitted=fitted)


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


def in_parts(arrays: Tree) -> tuple[Callable[[Array], Tree], UInt[Array, "part"]]:
    """A function that takes one part of the rows from arrays (..., row), and each part's start."""
    rows = jax.tree.leaves(arrays)[0].shape[-1]
    most = _CPU_PART if on_cpu() else _ACCELERATOR_PART
    size = max(size for size in range(1, most + 1) if rows % size == 0)

    def part(start: Array) -> Tree:
        taken: Tree = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, -1), arrays)
        return taken

    return part, jnp.arange(0, rows, size, dtype=np.uint32)
