"""Survey weights: reading them, and how many rows they are worth."""

import numpy as np
from jaxtyping import Bool, Float, Int

from drbart._data.covariates import checked_numbers
from drbart._errors import DataWarning, InputError, counted, warn
from drbart._tables.sheet import Sheet

_FEWEST_EFFECTIVE = 2.5
"""Weights with a smaller effective sample size than this are refused."""

_FEW_EFFECTIVE = {50: 0.5, 200: 0.1}
"""Counts, each with a share. A warning is given if the effective sample size is below one of the
counts, and is also below that count's share of the rows."""


def read_weights(
    sheet: Sheet, name: str, needed: Bool[np.ndarray, "row"]
) -> Float[np.ndarray, "row"]:
    """The weight of every row of the table. Only the `needed` rows must have one."""
    weights = checked_numbers(sheet, name, sheet.read(name, "number").values)
    remedy = "Give every row a weight of zero or more."
    sheet.refuse(name, needed & np.isnan(weights), "missing", remedy)
    sheet.refuse(name, needed & (weights < 0), "negative", remedy)
    return weights


def effective_rows(weights: Float[np.ndarray, "row"]) -> float:
    """Kish's effective sample size: how many equal rows would give a mean of the same variance."""
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / np.sum(relative**2))


def scaled_weights(
    weights: Float[np.ndarray, "row"], name: str, least: int
) -> Float[np.ndarray, "row"]:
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


def rows_by_weight(weights: Float[np.ndarray, "row"]) -> Int[np.ndarray, "row"]:
    """A systematic resample of the rows' positions, each in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights / weights.mean()), np.arange(len(weights)) + 0.5)
