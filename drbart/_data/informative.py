"""A warning for a covariate that records the outcome of a censored response.

Such a column, as an event indicator or a date of death is, gives the answer away. It is found by
its exact values: some of them, or being missing, mark the censored rows and no others. A threshold
on a number is never tried, since an honest covariate can nearly divide the rows in that way, as the
date of entry does under administrative censoring, or a strong predictor of a top-coded response.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import betaln

from drbart._data.covariates import Codebook
from drbart._data.response import Response
from drbart._data.survival import with_strict_lower_bounds
from drbart._errors import DataWarning, listing, warn

_MOST_MARKS = 3
"""How many of a numeric column's values may mark one kind of row, as the codes of a status do."""

_MOST_EXCEPTIONS = 0.02
"""How many rows may break the pattern, as a share of the rarer kind of row."""

_CHANCE = 1e-6
"""The greatest probability of a warning, if the rows were censored at random."""

_SCREENED = 1000
"""A column is first tried on this many rows of each kind, which rules out nearly every one."""


def warn_of_informative_covariates(
    response: Response, name: str, codebook: Codebook, covariates: Float[np.ndarray, "row column"]
) -> None:
    """Warn of any covariates that determine who is censored, or that repeat the response."""
    marking: set[int] = set()
    for censored in _open_ended(response):
        marking.update(_marking_columns(censored, codebook, covariates))
    faults = {
        f"which rows of {name!r} are censored": marking,
        f"the recorded value or bound of {name!r}": set(_copies(response, covariates)) - marking,
    }
    found = [
        f"Column{'s' * (len(columns) > 1)} {listing(codebook[j].name for j in sorted(columns))} "
        f"give{'s' * (len(columns) == 1)} away {fault}."
        for fault, columns in faults.items()
        if columns
    ]
    if found:
        warn(
            f"{' '.join(found)} A covariate that records the outcome makes the predictions wrong. "
            "Drop it from the table, or list the others in covariates=. If it says whether the "
            "event was seen, name it in Censoring(event=...).",
            DataWarning,
        )


def _open_ended(response: Response) -> list[Bool[np.ndarray, "row"]]:
    """The rows that are censored on the right, those on the left, and both sets together.

    Closed intervals do not count. One wave of a survey may well give brackets, and another values.
    """
    right, left = np.isinf(response.upper), np.isinf(response.lower)
    sets = [right, left, right | left] if right.any() and left.any() else [right | left]
    return [rows for rows in sets if rows.any() and not rows.all()]


def _marking_columns(
    censored: Bool[np.ndarray, "row"],
    codebook: Codebook,
    covariates: Float[np.ndarray, "row column"],
) -> Iterator[int]:
    """The columns whose values tell the censored rows from the rest, beyond what chance allows."""
    rng, kinds = np.random.default_rng(0), (np.flatnonzero(censored), np.flatnonzero(~censored))
    few = np.concatenate([rng.choice(own, min(len(own), _SCREENED), False) for own in kinds])
    rarer = min(map(len, kinds))
    for position, covariate in enumerate(codebook):
        column, has_levels = covariates[:, position], covariate.kind == "category"
        exceptions, _ = _best_rule(column[few], censored[few], has_levels)
        if exceptions > 5 * _MOST_EXCEPTIONS * min(rarer, _SCREENED):
            continue
        exceptions, log_rules = _best_rule(column, censored, has_levels)
        # Of all the ways to choose the censored rows, few lie this near to any rule of any column.
        log_near = log_rules + exceptions * math.log(len(column) + 1) + math.log(len(codebook))
        log_ways = -math.log(len(column) + 1) - betaln(len(column) - rarer + 1, rarer + 1)
        if exceptions <= _MOST_EXCEPTIONS * rarer and log_near - log_ways < math.log(_CHANCE):
            yield position


def _best_rule(
    column: Float[np.ndarray, "row"], censored: Bool[np.ndarray, "row"], has_levels: bool
) -> tuple[int, float]:
    """The fewest rows that a rule on this column gets wrong, and the log of the number of rules.

    A rule names the values that mark one kind of row: any levels of a category, or a few numbers.
    """
    codes, values = pd.factorize(column, use_na_sentinel=False)
    counts = [np.bincount(codes[rows], minlength=len(values)) for rows in (censored, ~censored)]
    log_subsets = len(values) * math.log(2)
    if has_levels:
        return int(np.minimum(*counts).sum()), log_subsets

    def wrong(own: Int[np.ndarray, "value"], other: Int[np.ndarray, "value"]) -> int:
        return int(own.sum() - np.sort((own - other).clip(0))[-_MOST_MARKS:].sum())

    log_few = math.log(2 * (len(values) + 1) ** _MOST_MARKS)
    return min(wrong(*counts), wrong(*counts[::-1])), min(log_subsets, log_few)


def _copies(response: Response, covariates: Float[np.ndarray, "row column"]) -> Iterator[int]:
    """The columns that hold each censored row's bound, and the value of every other row.

    A planned end of follow-up, or a detection limit, equals the bound only in the censored rows.
    It is an honest covariate, and if every row is censored it cannot be told from a copy.
    """
    if not response.censored.any() or response.censored.all():
        return
    seen, passed = np.argmin(response.censored), with_strict_lower_bounds(response).lower
    for position in np.flatnonzero(covariates[seen] == response.lower[seen]):
        column = covariates[:, position]
        if np.all((column == response.lower) | (column == passed) | (column == response.upper)):
            yield int(position)
