"""A warning for any answer of which much comes from a tail that the training rows do not show.

That is a tail that censoring hides (follow_up.py), or one that runs away (data_checks.py), or
one that reaches below zero.
"""

import numpy as np
import xarray as xr

from drbart._errors import DataWarning, readable, warn
from drbart._results import follow_up
from drbart._results.data_checks import capped_at_the_data, warn_of_runaway_tail
from drbart._results.query import Query

_MOST_HIDDEN, _MOST_RUNAWAY = 0.1, 0.25
"""The greatest share of an answer's yardstick that may come from each kind of tail."""


def seen_range(query: Query) -> tuple[float, float]:
    """The responses beyond which the fit is not to be trusted. Most fits have no such ends."""
    training = query.training
    low, high = training.visible_range
    # A count that is known to exceed the last follow-up is at least one more.
    ends = np.array([low, high + training.response.counts])
    if (capped := capped_at_the_data(query.posterior, training)) is not None:
        extremes = training.transform.inverse(np.array(capped.ends))
        ends = np.where(np.isinf(ends) & np.isfinite(capped.ends), extremes, ends)
    low, high = np.round(ends) if training.response.counts else ends
    return float(low), float(high)


def check_sign(query: Query, what: str, answers: xr.DataArray) -> None:
    """Warn of an answer with a negative posterior mean, if the training responses are positive."""
    training = query.training
    if not answers.size or training.response.lower.min() <= 0:
        return
    lowest = answers.values.reshape(query.result_shape(1)[0], -1).mean(0).min()
    if lowest < 0:
        warn(
            f"At least one {what} of {training.response_name!r} is negative "
            f"({readable(lowest, 3)}), though every training response is above zero. If it cannot "
            'be negative, fit with transform="log".',
            DataWarning,
        )


def check_unseen_part(
    query: Query, name: str, part: xr.DataArray, yardstick: xr.DataArray, side: int
) -> bool:
    """Warn if `part` of an answer is large beside its yardstick, and return whether it is.

    The part comes from below `seen_range` if `side` is 0, and from above it if `side` is 1.
    """
    training, (draws, rows, _) = query.training, query.result_shape(1)
    part, yardstick = (
        np.abs(own.variable.set_dims(yardstick.sizes).values).reshape(draws, rows, -1)
        for own in (part, yardstick)
    )
    if np.isinf(training.visible_range[side]):
        # A runaway tail can be in a few draws, and still swamp their mean.
        if large := not np.all(part.mean(0) <= _MOST_RUNAWAY * yardstick.mean(0)):
            warn_of_runaway_tail(name, training)
        return large
    hidden = np.zeros((2, rows), bool)
    shares = np.mean(~(part <= _MOST_HIDDEN * yardstick), 0)
    hidden[side] = np.any(shares > follow_up.SHARE_OF_DRAWS, -1)
    if hidden.any():
        follow_up.warn_of_hidden_part(query, name, hidden)
    return bool(hidden.any())
