"""A table to predict or score: reading it as in fitting, and warning of what is new in it."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from drbart._data.covariates import NEW_GROUPS, Covariate, decode_column, first_remarks
from drbart._data.labels import hashed
from drbart._data.training import Training
from drbart._errors import DataWarning, counted, listing, readable, warn
from drbart._tables.column import UNRECORDED
from drbart._tables.sheet import Sheet, Table, open_table

FAR_OUTSIDE = "far outside the training range"

_TAIL_VALUES = 10
"""How many of a covariate's greatest values are used to judge the length of its tail."""

_MOST_RANGES = 20
"""A new value this many training ranges beyond the training values always draws a warning."""


def open_new_table(data: Table, training: Training) -> Sheet:
    """The new table, in which ambiguous text, such as 1.200 or 58:30, is read as in fitting."""
    expected = dict.fromkeys(training.covariate_names, UNRECORDED)
    return open_table(data, {**expected, **training.notations})


def warn_of_extrapolation(values: Float[np.ndarray, "row covariate"], training: Training) -> None:
    """Give one warning for all the covariates in which new rows lie far outside the old ones."""
    remarks = []
    for covariate, new, seen in zip(
        training.codebook, values.T, training.covariates.T, strict=True
    ):
        if covariate.kind not in ("number", "date", "duration"):
            continue
        if covariate.name in training.extrapolated:
            continue
        seen = seen[~np.isnan(seen)]
        if not len(seen) or not np.any((new < seen.min()) | (new > seen.max())):
            continue
        far = new[(new > _plausible_maximum(seen)) | (new < -_plausible_maximum(-seen))]
        if len(far):
            low, high, first = (_shown(covariate, v) for v in (seen.min(), seen.max(), far[0]))
            remarks.append(
                f"Column {covariate.name!r} is {FAR_OUTSIDE}, {low} to {high}, in "
                f"{counted(len(far), 'row')} (the first has {first})."
            )
    if remarks:
        warn(
            f"{first_remarks(remarks)} The data say nothing of such rows, and the intervals do not "
            "allow for that. Check the values and their units.",
            DataWarning,
        )


def warn_of_new_combinations(
    values: Float[np.ndarray, "row covariate"], training: Training
) -> None:
    """Warn of groups whose labels are each known, but never occurred together."""
    for names in training.combined:
        positions = [training.covariate_names.index(name) for name in names]
        known = np.all([values[:, j] < len(training.codebook[j].levels) for j in positions], 0)
        new, old = (hashed(*own[:, positions].T) for own in (values, training.covariates))
        if count := np.count_nonzero(known & ~np.isin(new, old)):
            remark = f"Columns {listing(names)} have new combinations in {counted(count, 'row')}."
            warn(f"{remark} {NEW_GROUPS}", DataWarning)


def _plausible_maximum(values: Float[np.ndarray, "row"]) -> float:
    """The greatest value that another row from the same source could well have.

    It is half a range above the greatest value, and further if the values are few or their upper
    tail is long. The constants were chosen by false alarms on random splits of real tables.
    """
    values = np.sort(values)
    top, width = values[-1], values[-1] - values[0]
    if width == 0:
        return top + max(abs(top), 1)  # A rare indicator may have been zero throughout.
    quartile = values[len(values) // 4]
    excesses = values[values > quartile] - quartile
    tail = np.log(excesses[-min(_TAIL_VALUES, len(excesses) // 2) - 1 :])
    # Hill's estimate: in a Pareto tail, the logs of the greatest values lie about this far apart.
    spacing = np.mean(tail[1:] - tail[0]) if len(tail) > 1 else 0
    for_tail = (top - quartile) * np.expm1(min(5 * spacing, 50))
    for_few = 25 / max(len(excesses), 1) * width
    return top + min(width / 2 + for_few + for_tail, _MOST_RANGES * width)


def _shown(covariate: Covariate, value: float) -> str:
    """A coded number, date or duration as a message shows it."""
    if covariate.kind == "number":
        return readable(value)
    (time,) = pd.Series(decode_column(covariate, np.array([value])))
    return str(time).removesuffix(" 00:00:00")
