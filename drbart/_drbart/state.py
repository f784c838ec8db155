"""What a chain of DR-BART holds, what it is given, and the three kinds of thing that act on it.

A `Kernel` is a term as compiled code sees it, a `Likelihood` links the modelled response to the
recorded one, and a `Step` is one update in a sweep. All three are trees of arrays: their static
fields decide what is compiled, and their arrays are arguments, so changing a prior's numbers
compiles nothing. Everything is on the standardised response.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

from jax import Array
from jaxtyping import Bool, Float, Int, UInt

from drbart._shards import Shards
from drbart._tiles import Tile, Tiles
from drbart._trees.forest import Fitted, Grid, Rows
from drbart._trees.hyper import GammaConditional
from drbart._types import Key, Scalar

Role = Literal["location", "scale", "tilt", "atom"]
"""The sum that a term belongs to. That of the scale is the log variance. Each atom has a sum too,
which is the probit of its probability."""

Params = TypeVar("Params")

Design: TypeAlias = Float[Array, "*column row"]
"""The numbers that a term needs for each row, other than the bins."""

Counts: TypeAlias = dict[str, Any]
"""What steps count, by name, such as the moves that were accepted. It adds up over sweeps."""

STATIC = {"static": True}
"""The metadata of a field that decides what is compiled."""


class RowState(NamedTuple):
    bins: UInt[Array, "column row"]
    """Column 0 is u. Only it and the orderings of categories' levels change."""
    response: Float[Array, "row"]
    """What the terms model: the true response, less any noise that the likelihood adds."""
    fitted: Fitted
    rate: Float[Array, "row"] | None = None
    """exp(-tilt). The tilt's step sets it for the later steps of the same sweep."""
    part: Int[Array, "row"] | None = None
    """If there are atoms, the number of each row's own, or their count for the continuous part.
    It changes only in a censored row."""


class State(NamedTuple):
    terms: dict[str, Any]
    """Each term's parameters, under the term's name."""
    log_widths: Float[Array, "latent_bin"]
    """The log probability of each bin of u, before any tilt."""
    places: UInt[Array, "ordering level"] | None
    """The bin of each level of the categories, if there are any."""
    by_row: RowState

    def with_term(self, name: str, params: Any) -> "State":
        return self._replace(terms={**self.terms, name: params})

    def with_rows(self, **changes: Any) -> "State":
        return self._replace(by_row=self.by_row._replace(**changes))


class AtomRows(NamedTuple):
    live: Bool[Array, "row"]
    """False for the rows that only pad the table."""
    allowed: Bool[Array, "atom row"] | None
    """The atoms that lie within each censored row's bounds, or None if no row has any."""


class RowData(NamedTuple):
    lower: Float[Array, "row"]
    upper: Float[Array, "row"]
    """The ends of the interval that holds each response. They are equal where it is exact."""
    live: Bool[Array, "row"]
    """False for the rows that only pad the table to a compiled size, and for those that were
    observed at an atom. These say nothing of the continuous part."""
    designs: dict[str, Design]
    """Under a term's name, its design. Under `known_key(role)`, a given part of that sum."""
    levels: Int[Array, "category row"] | None = None
    """Each row's position in the one list of all the categories' levels."""
    atoms: AtomRows | None = None


class Categories(NamedTuple):
    """The covariates whose levels have learned orderings."""

    owner: Int[Array, "level"]
    """The category of each level, or -1 for padding."""
    columns: Int[Array, "category ordering"]
    """The column of the bins that holds each ordering."""


class Data(NamedTuple):
    """The training table."""

    by_row: RowData
    grid: Grid
    categories: Categories | None = None
    shards: Shards = Shards()
    tiles: Tiles = Tiles()


def known_key(role: Role, hurdle: int = 0) -> str:
    """The key in `RowData.designs` of the part of a sum that is given, such as an offset."""
    return f"known_{role}" + f"_{hurdle}" * bool(hurdle)


class Where(NamedTuple):
    """The rows at which a term is wanted, and the values that one column of their bins takes."""

    bins: UInt[Array, "column row"]
    column: Array | int
    size: int
    """The number of bins in that column."""
    candidates: UInt[Array, "candidate row"] | None = None
    """Each row's own values of that column, or None for all of its bins."""
    whole: Bool[Array, ""] | bool = True
    """If false, the answer need only be right up to a constant for each row, which is cheaper.
    It is true in a sweep that is `Context.fresh`."""


class Line(NamedTuple):
    """A direction in which a term of the location can move together with the effects of groups."""

    column: Float[Array, "row"]
    """How much the term's value rises at each row, for a step of one."""
    move: Callable[[Key, Any, Scalar, Scalar], tuple[Any, Scalar]]
    """Takes the term's parameters, and the information and the score that all else has for a step.
    Gives the parameters after a step from its conditional, and that step."""


@dataclass(frozen=True)
class Kernel(Generic[Params]):
    """One summand of the location, the log variance or the tilt, inside compiled code."""

    name: str = field(metadata=STATIC)
    role: Role = field(metadata=STATIC)
    hurdle: int = field(default=0, kw_only=True, metadata=STATIC)
    """In the sum of an atom, which atom that is, counting from 0."""

    reads_bins: ClassVar[bool] = False
    """Whether a new u, or a new ordering of a category's levels, can change its value."""
    by_tiles: ClassVar[bool] = False
    """Whether its update walks over `rows.tiles`, but for a few cheap operations. Only if all the
    terms do can one program serve tables of many lengths."""
    has_update: ClassVar[bool] = True
    """Whether backfitting calls its `update`. If not, another step does, or there is none."""

    def evaluate(self, params: Params, design: Design | None, where: Where) -> Array:
        """Its value: (candidate, row) if it reads the bins, and otherwise (row,) or a scalar."""
        raise NotImplementedError

    def predict(self, draw: Any, design: Design | None, where: Where) -> Array:
        """Its value under one of the draws that `BoundTerm.stack` gave."""
        return self.evaluate(draw, design, where)

    def update(
        self, key: Key, params: Params, fitted: Fitted, design: Design | None, rows: Rows
    ) -> tuple[Params, Fitted, Any]:
        """New parameters given all else, the fit of the rows under them, and any counts."""
        raise NotImplementedError

    def no_counts(self) -> Any:
        """The counts of `update` before it has been called."""
        return None

    def conditionals(
        self, params: Params, fitted: Fitted, rows: Rows
    ) -> list[GammaConditional[tuple[Params, Fitted]]]:
        """The conditionals that are drawn once a sweep, together with those of the other terms.

        Each must be independent of the others, given the rest of the state.
        """
        return []

    @property
    def has_scale_prior(self) -> bool:
        """Whether the user gave a prior to a scale of its own, which `update_scale` then draws."""
        return False

    def update_scale(
        self, key: Key, params: Params, fitted: Fitted, rows: Rows
    ) -> tuple[Params, Fitted]:
        raise NotImplementedError

    def lines(self, key: Key, params: Params, design: Design | None, rows: Rows) -> list[Line]:
        """The directions in which it could trade off with the effects of groups.

        They may be chosen at random, but not by the values that any of them changes.
        """
        return []


class RowFit(NamedTuple):
    """`Fitted` with the precision as a log, for each row or under each of some candidates."""

    residual: Float[Array, "*candidate row"]
    log_precision: Float[Array, "*candidate row"]


class Evidence(Protocol):
    """What is known of the rows' responses, as a tree of arrays (row,)."""

    def log_likelihood(self, fit: RowFit) -> Float[Array, "*candidate row"]:
        """The log likelihood of each row, up to a constant."""


class Likelihood(Protocol):
    """What lies between the modelled response and the recorded one.

    Given the modelled response, the terms always see normal errors with a precision for each row.
    """

    @property
    def floor_variance(self) -> Scalar:
        """The variance of the noise that is added to the modelled response."""

    @property
    def augments(self) -> bool:
        """Whether the modelled response is unknown, so that a sweep must draw it."""

    @property
    def integrates_response(self) -> bool:
        """Whether u should be drawn with the modelled response integrated out."""

    def evidence(self, state: RowState, data: RowData) -> Evidence:
        """What u is drawn given: the recorded responses if so, and otherwise the modelled ones."""

    def augment(self, key: Key, state: RowState, data: RowData) -> RowState:
        """A draw of the modelled response, given all else."""


class Context(NamedTuple):
    """Everything that a sweep is given and does not change."""

    terms: tuple[Kernel[Any], ...]
    likelihood: Likelihood
    steps: tuple["Step", ...]
    data: Data
    fresh: Bool[Array, ""] | None = None
    """Whether this sweep computes the fit of the rows anew, which clears its rounding error.
    Outside a sweep it is None, which counts as true."""

    @property
    def is_fresh(self) -> Bool[Array, ""] | bool:
        return True if self.fresh is None else self.fresh

    def term(self, name: str) -> Any:
        return next(term for term in self.terms if term.name == name)

    def rows(self, state: State) -> Rows:
        data = self.data
        return Rows(state.by_row.bins, data.by_row.live, data.grid, data.shards, data.tiles)

    def within(self, tile: Tile, state: State) -> tuple[State, "Context"]:
        """The state and this context, as if the table had only the rows of one tile."""
        data = self.data._replace(by_row=tile.of(self.data.by_row), tiles=Tiles())
        return state._replace(by_row=tile.of(state.by_row)), self._replace(data=data)


@dataclass(frozen=True)
class Step:
    """One update in a sweep. It must leave the posterior invariant, and `fitted` true."""

    stream: ClassVar[int]
    """Which of the sweep's random keys it takes. Its draws then do not depend on other steps."""
    redraws: ClassVar[frozenset[str]] = frozenset()
    """The unknowns that it draws without looking at their old values."""

    @property
    def integrates_out(self) -> frozenset[str]:
        """The unknowns that it does not condition on. They are stale until they are redrawn."""
        return frozenset()

    def __call__(self, key: Key, state: State, context: Context) -> tuple[State, Counts]:
        raise NotImplementedError

    def no_counts(self, context: Context) -> Counts:
        """Its counts before it has been called."""
        return {}
