"""A column that enters a sum as it stands, with a coefficient of one."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from drbart._data.training import Training
from drbart._drbart.terms.base import BoundTerm, Slot, Term
from drbart._errors import InputError


class Offset(Term):
    """A known column with a coefficient of 1, such as a baseline score or a log exposure.

    It is added to the response after any transform, so under `transform="log"` the column should
    hold logs. In the scale it is added to the log variance.

    Attributes:
        column: Its name. It must hold numbers, with none missing.
    """

    kind: Literal["offset"] = "offset"
    column: str

    _unnamed = "column"

    def __init__(self, column: str | None = None, **settings: Any) -> None:
        super().__init__(**(settings if column is None else {"column": column, **settings}))

    def _columns(self) -> tuple[str, ...]:
        return (self.column,)

    def _symbol(self, slot: Slot) -> str:
        return self.column

    def _bind(self, slot: Slot, training: Training) -> "BoundOffset":
        if training.complete_column(self.column, "an Offset").kind != "number":
            raise InputError(
                f"An Offset adds numbers, and column {self.column!r} does not hold plain numbers. "
                "Convert it, or for a category use Linear."
            )
        return BoundOffset(self, slot, training)


class BoundOffset(BoundTerm[Offset]):
    def known(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"]:
        return covariates[..., self.training.covariate_names.index(self.term.column)]
