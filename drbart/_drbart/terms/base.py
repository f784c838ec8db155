"""What every term has in common. A term passes through three stages.

1. A `Term` is what a user declares. It is a frozen value that prints itself and is saved as YAML.
2. A `BoundTerm` is that term on one training table. It works in NumPy: it reads columns, starts the
   chains, keeps and restores draws, and reports them in the user's units.
3. A `Kernel` (see `state.py`) is what compiled code evaluates and updates.

The methods here do nothing, so a term overrides only those that it needs.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, Never, Self, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float
from pydantic import BeforeValidator, InstanceOf, PlainSerializer

from drbart._data.response import Response
from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.presets import Preset
from drbart._drbart.state import Kernel, Role
from drbart._errors import InputError, one_of
from drbart._spec.base import Value
from drbart._types import NamedArrays

KINDS: dict[str, type["Term"]] = {}
"""Every kind of term, by its name in a model file."""


class Slot(NamedTuple):
    """A term's place in a model."""

    role: Role
    name: str
    """Unique in the model. The names of the term's saved variables begin with it."""
    number: int = 1
    """Its position among the terms of its own kind in its sum, counting from 1."""
    taken: tuple[str, ...] = ()
    """The columns that a forest here leaves out by default, since other terms model them."""
    holds_bandwidth: bool = False
    """Whether the settings of the bandwidth σ0 are given on this term."""
    estimated: tuple[str, ...] = ()
    """The columns that have a coefficient in its sum."""
    hurdle: int = 0
    """In the sum of an atom, which atom that is, counting from 0."""
    has_soft_trees: bool = False
    """Whether any forest of its sum has them, other than one that multiplies a column."""
    mixed: bool = False
    """Whether it is the hard or the soft part of a forest that has both."""

    @property
    def stem(self) -> str:
        """The name of its sum."""
        return self.role + f"_{self.hurdle + 1}" * bool(self.hurdle)

    def numbered(self, symbol: str) -> str:
        """f for the first term of its kind, f2 for the second, and so on."""
        if self.role == "atom":
            return symbol + str(self.hurdle + 1) * bool(self.hurdle) + "'" * (self.number - 1)
        return symbol + str(self.number) * (self.number > 1)


class Wording(NamedTuple):
    """What a printed model calls the quantities that scale its priors."""

    response: str
    range: str


class Term(Value):
    """One summand of a model's location or log variance. Adding terms gives a tuple of them."""

    kind: str

    _can_hold_bandwidth: ClassVar[bool] = False

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        # A private subclass inherits its kind, and must not displace its parent.
        KINDS.setdefault(cls.model_fields["kind"].default, cls)

    def __add__(self, other: object) -> tuple["Term", ...]:
        return (self, *_summands(other))

    def __radd__(self, other: object) -> tuple["Term", ...]:
        """Zero counts as no terms, so that Python's `sum` works."""
        return (self,) if isinstance(other, int) and other == 0 else (*_summands(other), self)

    def __sub__(self, other: object) -> Never:
        raise InputError(
            "Terms can only be added. To subtract a column, negate it in the table, and add an "
            "Offset of that."
        )

    def _columns(self) -> tuple[str, ...]:
        """The columns that it models by name. They are read as covariates of the model."""
        return ()

    def _taken_columns(self) -> tuple[str, ...]:
        """Those of its columns that the forests of its own sum leave out by default."""
        return self._columns()

    def _estimated_columns(self) -> tuple[str, ...]:
        """Those of its columns for which it reports a coefficient.

        By default the tilt leaves out those of the location. A tilt can shift the response too, so
        the two would trade off, and the estimate would be vague and slow to converge.
        """
        return ()

    def _reserved_columns(self) -> dict[str, str]:
        """Those of its columns that no other kind of term may use, each with the reason."""
        return {}

    def _used_columns(self) -> tuple[str, ...]:
        """The columns that it names in any way, less those that others of its kind may share."""
        return self._columns()

    def _grouping_columns(self) -> tuple[str, ...]:
        """Those of its columns whose values are the labels of groups."""
        return ()

    def _has_soft_trees(self) -> bool:
        """As `Slot.has_soft_trees`, for this term alone."""
        return False

    def _for_an_atom(self) -> "Term | None":
        """The term that does the same job in each atom's sum, if that sum's forest cannot."""
        return None

    def _format_version(self) -> int:
        """The earliest format of files that can hold it."""
        return 2

    def _check(self, slot: Slot) -> None:
        """Raise an `InputError` if it cannot stand in this place."""

    def _resolved(self, slot: Slot, preset: Preset) -> Self:
        """The term with the preset's values written out."""
        return self

    def _joined(self, other: "Term") -> "Term | None":
        """One term that stands for this and a later one, if they are best sampled together."""
        return None

    def _parts(self, slot: Slot) -> list["Slotted"]:
        """The terms as which it is sampled, once it is resolved."""
        return [Slotted(self, slot)]

    def _name(self, stem: str) -> str:
        return f"{stem}_{self.kind}"

    def _symbol(self, slot: Slot) -> str:
        """How it appears in the model's equation."""
        raise NotImplementedError

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        """The lines that state its prior."""
        return []

    def _bind(self, slot: Slot, training: Training) -> "BoundTerm[Any]":
        raise NotImplementedError


Declared = TypeVar("Declared", bound=Term)


@dataclass(frozen=True)
class BoundTerm(Generic[Declared]):
    term: Declared
    slot: Slot
    training: Training
    constants: NamedArrays = field(default_factory=dict)
    """What `learn` found. A saved fit holds these, so they are never estimated again."""

    estimates: ClassVar[bool] = False
    """Whether it has a `learn`, which is called after the other terms' known parts are removed."""

    def check(self) -> None:
        """Refuse or warn of training rows that do not suit it. This is not called on loading."""

    def learn(self, response: Response) -> NamedArrays:
        """Its constants, from the modelled response, or in the scale from log squared residuals."""
        return {}

    def known(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"] | None:
        """The part of its value that is fixed before sampling, in the modelled response's units.

        It is applied in float64, and the priors take their scale from what it leaves. So a known
        part that is far larger than the noise costs no accuracy.
        """
        return None

    def design(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw column row"] | None:
        """The numbers that its kernel needs for each row. The rows are the last axis."""
        return None

    def design_under(
        self,
        draws: Sequence[Draw],
        covariates: Float[np.ndarray, "#draw row covariate"],
        layout: Layout,
    ) -> Float[np.ndarray, "#draw *column row"] | None:
        """What `Kernel.predict` needs for each row, under these draws."""
        return self.design(covariates)

    def of_new_groups(
        self,
        draws: Sequence[Draw],
        covariates: Float[np.ndarray, "#draw row covariate"],
        layout: Layout,
    ) -> Float[np.ndarray, "draw row"] | None:
        """What is added to that for groups that the fit never saw, or None if there are none."""
        return None

    def kernel(self, layout: Layout) -> Kernel[Any] | None:
        """None for a term that is wholly known. The methods below are then never called."""
        return None

    def beside(self, kernel: Kernel[Any], others: Sequence["BoundTerm[Any]"]) -> Kernel[Any]:
        """Its kernel, with whatever that must know of the other terms of its sum."""
        return kernel

    def start(self, layout: Layout) -> Any:
        """Its parameters at the start of a chain, as a tree of arrays."""
        raise NotImplementedError

    def keep(self, params: Any, counts: Any) -> Draw:
        """Its part of a draw. By default the parameters are one array, saved under its name."""
        return Draw({}, {self.slot.name: np.array(params)}, {})

    def dimensions(self) -> dict[str, list[str]]:
        """Names for the dimensions of the arrays that it keeps. Others are named for it."""
        return {}

    def restore(self, draw: Draw, layout: Layout) -> Any:
        """Undo `keep`."""
        return layout.as_real(draw.parameters[self.slot.name])

    def stack(self, draws: Sequence[Draw], layout: Layout) -> Any:
        """What `Kernel.predict` needs of these draws, along a first axis."""
        each = (self.restore(draw, layout) for draw in draws)
        return jax.tree.map(lambda *arrays: np.stack(arrays), *each)

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        """Its variables of the group `posterior`, in the user's units, from the kept parameters."""
        return xr.Dataset()

    def monitored(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        """The part of its report that must converge too, before a default run stops."""
        return self.report(saved, layout)

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        """For variables of its report, each element's prior as one of SciPy's distributions."""
        return {}

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        """Its part of a draw from the prior. `draw` has the shapes of any trees, from theirs."""
        raise NotImplementedError

    def cost(self, layout: Layout, rows: int) -> "Cost":
        return Cost()


class Cost(NamedTuple):
    """Rough figures that err low, for refusing a run that cannot fit and for sizing its calls."""

    work: int = 0
    """The time of one update, in moves of a hard tree."""
    shared_bytes: int = 0
    """Memory that all the chains share."""
    chain_bytes: int = 0
    draw_bytes: int = 0


def as_sum(given: object) -> Term | tuple[Term, ...]:
    """A term or several, from a model's argument or a file's entry. A lone term stays one."""
    if not isinstance(given, list | tuple):
        return as_term(given)
    if not given:
        raise InputError("a sum needs at least one term, such as Forest().")
    terms = tuple(map(as_term, given))
    return terms[0] if len(terms) == 1 else terms


def as_term(given: object) -> Term:
    if isinstance(given, str):
        given = {"kind": given}
    if isinstance(given, dict):
        kind = given.get("kind", "forest")
        one_of("kind", kind, sorted(KINDS))
        for name in (name for name in given if name in KINDS):
            raise InputError(f"a term's kind is a setting of its own. Write 'kind: {name}'.")
        return KINDS[kind](**{str(name): value for name, value in given.items()})
    if not isinstance(given, Term):
        raise InputError(f"expected a term such as Forest(...), or a sum of terms, not {given!r}.")
    return given


def summands(terms: Term | tuple[Term, ...]) -> tuple[Term, ...]:
    return terms if isinstance(terms, tuple) else (terms,)


def _dumped(terms: Term | tuple[Term, ...], info: Any) -> Any:
    dumped = [
        term.model_dump(mode=info.mode, exclude_none=info.exclude_none) for term in summands(terms)
    ]
    return dumped if isinstance(terms, tuple) else dumped[0]


Sum = Annotated[
    InstanceOf[Term] | tuple[InstanceOf[Term], ...],
    BeforeValidator(as_sum),
    PlainSerializer(_dumped),
]


class Slotted(NamedTuple):
    term: Term
    slot: Slot


def with_slots(
    role: Role, terms: Sequence[Term], taken: tuple[str, ...] = (), hurdle: int = 0
) -> list[Slotted]:
    """Each term of one sum with its slot. The columns that they take are added to `taken`."""
    taken = (*taken, *(name for term in terms for name in term._taken_columns()))
    estimated = tuple(name for term in terms for name in term._estimated_columns())
    shared = Slot(role, "", taken=tuple(dict.fromkeys(taken)), estimated=estimated, hurdle=hurdle)
    shared = shared._replace(has_soft_trees=any(term._has_soft_trees() for term in terms))
    holder = next((k for k, term in enumerate(terms) if term._can_hold_bandwidth), None)
    slotted, seen = [], Counter[str]()
    for position, term in enumerate(terms):
        seen[name := term._name(shared.stem)] += 1
        number, holds = seen[name], role == "scale" and position == holder
        name += f"_{number}" * (number > 1)
        slot = shared._replace(name=name, number=number, holds_bandwidth=holds)
        slotted.append(Slotted(term, slot))
    return slotted


def joined(terms: Sequence[Term]) -> list[Term]:
    """The terms of one sum, with those that are best sampled together made into one."""
    result: list[Term] = []
    for term in terms:
        for position, earlier in enumerate(result):
            if (both := earlier._joined(term)) is not None:
                result[position] = both
                break
        else:
            result.append(term)
    return result


def _summands(other: object) -> tuple[Term, ...]:
    if not all(isinstance(own, Term) for own in (other if isinstance(other, tuple) else [other])):
        raise InputError(
            f"Only terms can be added to a term, and {other!r} is not one. "
            "For a column, use Linear(name) or Offset(name)."
        )
    return other if isinstance(other, tuple) else (as_term(other),)
