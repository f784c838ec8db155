"""Survey weights: reading them, and how many rows they are worth."""

import numpy as np
from numpy.typing import NDArray

from drbart._data.numbers import checked
from drbart._errors import DataWarning, InputError, counted, warn
from drbart._tables.sheet import Sheet
from drbart._types import Floats

_FEWEST_EFFECTIVE = 2.5
_FEW_EFFECTIVE = {50: 0.5, 200: 0.1}
"""Effective rows are few if they are below one of these counts, and below its share of the rows."""


def read_weights(sheet: Sheet, name: str, needed: NDArray[np.bool_]) -> Floats:
    """The weight of every row of the table. Only the `needed` rows must have one."""
    weights = checked(sheet, name, sheet.read(name, "number").values)
    remedy = "Give every row a weight of zero or more."
    sheet.refuse(name, needed & np.isnan(weights), "missing", remedy)
    sheet.refuse(name, needed & (weights < 0), "negative", remedy)
    return weights


def effective_rows(weights: Floats) -> float:
    """Kish's effective sample size: how many equal rows would give a mean of the same variance."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / np.sum(relative**2))


def scaled_weights(weights: Floats, name: str, least: int) -> Floats:
    """Positive weights, scaled to a mean of one. There must be at least `least` of them."""
    if len(weights) < least:
        raise InputError(
            f"The weights in {name!r} are above zero in {len(weights)} of the rows, too few to "
            f"estimate a density. At least {least} must be."
        )
    effective = effective_rows(weights)
    if effective < _FEWEST_EFFECTIVE:
        raise InputError(
            f"The weights in {name!r} lie almost wholly on {counted(round(effective), 'row')}, "
            "too few to estimate a density. Correct or trim the largest weights."
        )
    if any(effective < min(count, share * len(weights)) for count, share in _FEW_EFFECTIVE.items()):
        warn(
            f"The weights in {name!r} are so uneven that the {len(weights):,} rows are worth only "
            f"about {effective:.0f} effective rows. Estimates will be uncertain, and may hang on "
            "the heaviest rows. Check the largest weights, and trim them if they are in error.",
            DataWarning,
        )
    relative = weights / weights.max()
    return relative / relative.mean()


def rows_by_weight(weights: Floats) -> NDArray[np.intp]:
    """As many positions as there are rows, in which each row occurs in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights / weights.mean()), np.arange(len(weights)) + 0.5)
