"""`Forest(by=column)`: a forest that multiplies a treatment, as in Bayesian causal forests.

The term is z·(c + trees). The constant c has a wide prior and the trees a narrow one, so the effect
is shrunk toward one value for all rows, and not toward none (Hahn, Murray and Carvalho 2020). No
split has to choose z, so the prior on the splits cannot drop it. The column is centred, which
treats both arms alike and keeps the effect from trading off with the other forests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float

from drbart._data.training import Training
from drbart._drbart.draws import Draw, merged
from drbart._drbart.layout import Layout
from drbart._drbart.state import Design, Line, Where
from drbart._drbart.terms.base import Slot, Wording
from drbart._drbart.terms.ensemble import BoundForest, ForestKernel
from drbart._drbart.terms.numeric import NumericColumn
from drbart._math import conjugate_step
from drbart._trees.backfit import MoveCounts
from drbart._trees.forest import Ensemble, Fitted, Rows
from drbart._types import Key, Scalar
from drbart._xla import sums

if TYPE_CHECKING:
    from drbart._drbart.terms.forest import Forest

_NEGLIGIBLE = 1e-5
"""A standardised value of the column that is smaller than this counts as zero."""


def describe_constant(column: str, slot: Slot, wording: Wording) -> list[str]:
    width = "1" if slot.role == "atom" else wording.range
    lines = [f"    {column} is centred, and divided by twice its sd unless it has two values"]
    return lines + [f"    plus a constant ~ Normal(0, s²),  s = {width}"] * (
        column not in slot.estimated
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TreatmentKernel(ForestKernel):
    """Its design is the standardised column. The prior of its constant is standard normal."""

    def evaluate(
        self, params: Ensemble, design: Design | None, where: Where
    ) -> Float[Array, "candidate row"]:
        return _times(design, params.constant, super().evaluate(params, None, where))

    def predict(self, draw: Any, design: Design | None, where: Where) -> Array:
        trees, constant = draw
        return _times(design, constant, super().predict(trees, None, where))

    def update(
        self, key: Key, params: Ensemble, fitted: Fitted, design: Design | None, rows: Rows
    ) -> tuple[Ensemble, Fitted, MoveCounts]:
        """Divided by the column, the residual is that of a plain forest with other precisions."""
        assert design is not None
        tree_key, constant_key = random.split(key)
        rows = rows._replace(live=rows.live & (design != 0))
        divisor = jnp.where(rows.live, design, 1)
        divided = Fitted(fitted.residual / divisor, fitted.precision * divisor**2)
        params, (residual, precision), counts = super().update(
            tree_key, params, divided, None, rows
        )
        if params.constant is not None:
            weight = jnp.where(rows.live, precision, 0)
            evidence = rows.shards.total(sums(weight, weight * residual))
            params, step = _move_constant(constant_key, params, *evidence)
            residual -= step
        residual = jnp.where(rows.live, divisor * residual, fitted.residual)
        return params, fitted._replace(residual=residual), counts

    def lines(self, key: Key, params: Ensemble, design: Design | None, rows: Rows) -> list[Line]:
        """A treatment may have been given to whole groups."""
        assert design is not None
        level, steps = super().lines(key, params, None, rows)
        level = level if params.constant is None else level._replace(move=_move_constant)
        return [line._replace(column=design * line.column) for line in (level, steps)]


def _times(column: Design | None, constant: Scalar | None, trees: Array) -> Array:
    assert column is not None
    return column * (trees if constant is None else trees + constant)


def _move_constant(
    key: Key, forest: Ensemble, information: Scalar, score: Scalar
) -> tuple[Ensemble, Scalar]:
    assert forest.constant is not None
    step = conjugate_step(key, information + 1, score - forest.constant)
    return forest._replace(constant=forest.constant + step), step


class BoundTreatment(BoundForest):
    @classmethod
    def checked(cls, term: "Forest", slot: Slot, training: Training) -> Self:
        bound = cls(term, slot, training)
        bound.design(training.covariates[:1])
        return bound

    @cached_property
    def column(self) -> NumericColumn:
        assert self.term.by is not None
        return NumericColumn.of(self.training, self.term.by, "Forest(by=...)")

    @property
    def _constant(self) -> str | None:
        """The name of its constant. It has none if a `Linear` term is there to hold that."""
        return None if self.term.by in self.slot.estimated else f"{self.slot.name}_constant"

    def design(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"]:
        values = self.column.standardised(covariates)
        return np.where(np.abs(values) < _NEGLIGIBLE, 0, values)

    def kernel(self, layout: Layout) -> TreatmentKernel:
        return TreatmentKernel(**vars(super().kernel(layout)))

    def _unit(self, layout: Layout) -> float:
        return super()._unit(layout) / self.column.unit

    def start(self, layout: Layout) -> Ensemble:
        constant = None if self._constant is None else layout.as_real(0)
        return super().start(layout)._replace(constant=constant)

    def keep(self, params: Ensemble, counts: MoveCounts) -> Draw:
        return merged([super().keep(params, counts), self._with_constant(params.constant)])

    def restore(self, draw: Draw, layout: Layout) -> Ensemble:
        name = self._constant
        constant = None if name is None else layout.as_real(draw.parameters[name])
        return super().restore(draw, layout)._replace(constant=constant)

    def stack(self, draws: Sequence[Draw], layout: Layout) -> Any:
        name = self._constant
        constants = None if name is None else np.array([own.parameters[name] for own in draws])
        return super().stack(draws, layout), constants

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        constant = self._with_constant(layout.as_real(rng.normal()))
        return merged([super().draw_prior(draw, rng, layout), constant])

    def _with_constant(self, value: Scalar | None) -> Draw:
        return Draw({}, {} if self._constant is None else {self._constant: np.array(value)}, {})
