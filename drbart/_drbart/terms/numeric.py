"""A column that a term multiplies: a treatment, or one along which the slopes of groups vary."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from drbart._data.training import Training
from drbart._errors import InputError

DAY = 86_400
FARTHEST = 1e12
"""How many standard deviations from its mean a column may lie in a row to predict."""


class NumericColumn(NamedTuple):
    name: str
    position: int
    centre: float
    width: float
    """The distance between its values if it has two, and otherwise twice their standard deviation,
    so that one prior suits both kinds (Gelman 2008)."""
    unit: float
    """That width in the user's units, which for a date or a duration are days."""

    @classmethod
    def of(cls, training: Training, name: str, term: str) -> "NumericColumn":
        covariate = training.complete_column(name, term, missing_is_a_level=False)
        if len(covariate.levels) > 2:
            raise InputError(
                f"{term} needs numbers or two levels, and column {name!r} has "
                f"{len(covariate.levels)} levels. Make a column of 0 and 1 for each level but one, "
                "and name each of those."
            )
        position = training.covariate_names.index(name)
        values = training.covariates[:, position]
        if is_flat(values):
            raise InputError(
                f"Column {name!r} has one value in every row, apart from any at atoms, so {term} "
                "has nothing to estimate. Leave it out of that term."
            )
        width = float(np.ptp(values) if len(np.unique(values)) == 2 else 2 * values.std())
        per_unit = DAY if covariate.kind in ("date", "duration") else 1
        return cls(name, position, float(values.mean()), width, width / per_unit)

    def standardised(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"]:
        values = (covariates[..., self.position] - self.centre) / self.width
        if np.abs(values).max(initial=0) > FARTHEST:
            raise InputError(
                f"A value in {self.name!r} is over {FARTHEST:g} standard deviations from those of "
                "the training rows. Check the values and their units."
            )
        return values


def is_flat(column: Float[np.ndarray, "row"]) -> bool:
    return bool(np.ptp(column) <= max(4 * np.spacing(np.abs(column).max()), 1e-150))
