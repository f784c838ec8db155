"""`Forest(monotone=...)`: a location that rises or falls with some columns, whatever u is.

The model keeps those columns from every other term, so each component of the mixture moves the
same way and keeps its weight and its width. Every quantile is then monotone. The update of the
trees is in `_trees/monotone.py`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int
from pydantic import PlainSerializer, PlainValidator

from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.state import Design
from drbart._drbart.terms.base import Slot
from drbart._drbart.terms.ensemble import BoundForest, ForestKernel
from drbart._errors import InputError
from drbart._trees.backfit import MoveCounts
from drbart._trees.forest import Ensemble, Fitted, Rows
from drbart._trees.monotone import backfit_monotone
from drbart._types import Key
from drbart._xla import constant, take

if TYPE_CHECKING:
    from drbart._drbart.terms.forest import Forest

_SIGNS = {"increasing": 1, "decreasing": -1}


class Directions(Mapping[str, str]):
    """The setting `monotone`: a dict that cannot be changed, so that a model stays a value."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping) or not given:
            raise InputError(f"expected a dict such as {{'age': 'increasing'}}, not {given!r}.")
        for name, direction in given.items():
            if (
                not isinstance(name, str)
                or not isinstance(direction, str)
                or direction not in _SIGNS
            ):
                raise InputError(
                    f"give the name of a column, and 'increasing' or 'decreasing', not {name!r} "
                    f"and {direction!r}."
                )
        self._directions: dict[str, str] = dict(given)

    def __getitem__(self, name: str) -> str:
        return self._directions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._directions)

    def __len__(self) -> int:
        return len(self._directions)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._directions)


Monotone = Annotated[
    Mapping[str, str],
    PlainValidator(lambda own: Directions(own)),
    PlainSerializer(lambda own: dict(own)),
]


def opposite(directions: Mapping[str, str]) -> dict[str, str]:
    return {name: next(k for k in _SIGNS if k != own) for name, own in directions.items()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MonotoneKernel(ForestKernel):
    directions: Int[Array, "column"] = field(kw_only=True)
    """For each column of the bins, 1 if the forest must rise with it, -1 if fall, and else 0."""

    by_tiles = False

    def update(
        self, key: Key, params: Ensemble, fitted: Fitted, design: Design | None, rows: Rows
    ) -> tuple[Ensemble, Fitted, MoveCounts]:
        return backfit_monotone(key, params, fitted, self.directions, self.prior, rows)

    def _is_free(self, column: Array) -> Bool[Array, ""]:
        return take(self.directions, column) == 0


class BoundMonotone(BoundForest):
    @classmethod
    def checked(cls, term: "Forest", slot: Slot, training: Training) -> Self:
        for name, kind, *_ in training.codebook:
            if name in (term.monotone or ()) and kind in ("category", "unused"):
                raise InputError(
                    f"Column {name!r} has no order, so a forest cannot be monotone in it. Give it "
                    "as numbers or as an ordered category."
                )
        return cls(term, slot, training)

    def kernel(self, layout: Layout) -> MonotoneKernel:
        given, names = dict(self.term.monotone or {}), self.training.covariate_names
        signs = [_SIGNS.get(given.get(names[j], ""), 0) for j in layout.schema.binning.owners]
        directions = constant(np.pad(signs, (1, layout.columns - len(signs) - 1)), np.int32)
        return MonotoneKernel(**vars(super().kernel(layout)), directions=directions)

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        """The leaves that came with the trees are in order, so they are only rescaled."""
        nodes = draw.forests[self.slot.name]
        factor = np.sqrt(self._leaf_precision(layout) / self._draw_precision(rng, layout))
        factor *= abs(rng.standard_cauchy()) if self._leaf_prior.learned else 1
        return Draw(
            {self.slot.name: nodes._replace(value=layout.real.type(factor) * nodes.value)}, {}, {}
        )
