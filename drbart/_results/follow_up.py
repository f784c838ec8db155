"""Warnings of answers that lie where censoring hides the response, so that the prior gives them.

That is beyond the last follow-up of right-censored rows, or below the lowest detection limit of
left-censored ones. Each check gives at most one warning.
"""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from drbart._data.training import Training
from drbart._distributions.transformed import Capped, Transformed
from drbart._errors import DataWarning, counted, readable, warn
from drbart._results.query import Query

HIDDEN = "Censoring hides that tail"
"""Words that each of these warnings has, by which a caller can filter them."""

SHARE_OF_DRAWS = 0.25
"""An answer counts as hidden if it is so in more than this share of the posterior draws."""

_MOST_PROBABILITY, _MOST_CHANGE = 0.05, 0.1
"""A moment is hidden if the tail has more than this probability and no end, or if moving the tail
to the edge of the data changes the moment by more than this many standard deviations."""

_Sides = Bool[np.ndarray, "2 ..."]
"""Whether something is hidden below the data, and whether it is hidden above them."""


def check_points(training: Training, points: Float[np.ndarray, "..."]) -> None:
    """Warn of a probability or a density that is asked for in a hidden tail."""
    # Outside the domain of the transform, the answer is certain.
    points = points[(points > training.transform.low) & (points < training.transform.high)]
    sides = _outside(training, points).any(1)
    if sides.any():
        far = points.max() if sides[1] else points.min()
        what = f"Do not trust the answer at {training.response_name!r} = {readable(far)}: it lies"
        _warn(training, what, sides & [not sides[1], True], "Ask only for values up to there.")


def check_answers(training: Training, what: str, *answers: xr.DataArray) -> bool:
    """Warn of quantiles that lie in a hidden tail, and return whether any do."""
    if np.isinf(training.visible_range).all():
        return False
    sides = np.zeros(2, bool)
    for answer in answers:
        draws = answer.sizes.get("chain", 1) * answer.sizes.get("draw", 1)
        values = answer.values.reshape(draws, answer.size // draws)
        sides |= (_outside(training, values).mean(1) > SHARE_OF_DRAWS).any(1)
    if sides.any():
        what = f"At least one {what} of {training.response_name!r} lies"
        remedy = "Report such an answer only as past that value, or use cdf and sf up to there."
        _warn(training, what, sides, remedy)
    return bool(sides.any())


def check_moment(query: Query, which: int, moment: Float[np.ndarray, "..."], name: str) -> bool:
    """Warn if a hidden tail has a real share in a moment, and return whether it has.

    `moment` holds the query's means if `which` is 0, or its standard deviations if it is 1.
    `name` is that of the answer which rests on it.
    """
    hidden = np.stack([_moment_is_hidden(query, which, moment, side) for side in (0, 1)])
    if hidden.any():
        warn_of_hidden_part(query, name, hidden)
    return bool(hidden.any())


def check_restricted_mean(query: Query, limits: Float[np.ndarray, "..."]) -> None:
    """Warn of a limit in a hidden tail, or of a hidden lower tail with a real share in the mean."""
    training = query.training
    if _outside(training, limits).any():
        check_points(training, limits)
    elif np.isfinite(training.visible_range[0]):
        means = query.evaluate(1, lambda block, *_: block.moments()[0][..., None])
        if (below := _moment_is_hidden(query, 0, means, 0)).any():
            warn_of_hidden_part(query, "restricted mean", np.stack([below, below & False]))


def warn_of_hidden_part(query: Query, name: str, hidden: Bool[np.ndarray, "2 row"]) -> None:
    """Warn that an answer rests on the lower or the upper tail, at the rows marked `hidden`."""
    training, noun = query.training, "row" if query.dim == "row" else "group"
    rows = f" at {counted(hidden.any(0).sum(), noun)}" * (len(query.index) > 1)
    what = f"Do not trust the {name} of {training.response_name!r}{rows}: part of it comes from"
    remedy = "Use probabilities, quantiles and restricted means within the range of the data."
    _warn(training, what, hidden.any(1), remedy)


def _moment_is_hidden(
    query: Query, which: int, moment: Float[np.ndarray, "..."], side: int
) -> Bool[np.ndarray, "row"]:
    """The rows whose moment rests on the lower tail if `side` is 0, or the upper if it is 1."""
    transform, edge = query.training.transform, query.training.visible_range[side]
    if np.isinf(edge):
        return np.zeros(len(query.index), bool)
    end = float(transform.forward(np.array(edge)))
    capped = Capped(inner=transform, ends=(-np.inf, end) if side else (end, np.inf))

    def measure(block: Transformed, *_: slice) -> Float[np.ndarray, "draw row 3"]:
        """The two moments once the tail is moved to the edge, and the probability of the tail."""
        tail = block.tails(np.full((1, 1, 1), edge))[side]
        return np.dstack([*block.capped_moments(capped), tail])

    *moments, tail = np.moveaxis(query.evaluate(3, measure), -1, 0)
    much = np.abs(moment.reshape(tail.shape) - moments[which]) > _MOST_CHANGE * moments[1]
    if np.isinf((transform.low, transform.high)[side]):
        much |= tail > _MOST_PROBABILITY
    return much.mean(0) > SHARE_OF_DRAWS


def _outside(training: Training, values: Float[np.ndarray, "..."]) -> _Sides:
    low, high = training.visible_range
    return np.stack([values < low, values > high])


def _warn(training: Training, what: str, sides: _Sides, remedy: str) -> None:
    low, high = training.visible_range
    places = (
        f"below the lowest detection limit, {readable(low)}",
        f"beyond the last follow-up, {readable(high)}",
    )
    where = ", or ".join(place for place, hidden in zip(places, sides, strict=True) if hidden)
    warn(f"{what} {where}. {HIDDEN}, so its shape comes from the prior. {remedy}", DataWarning)
