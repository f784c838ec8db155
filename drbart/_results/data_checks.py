"""Checks of a fit against its own training data, which warn of answers that cannot be trusted.

A tail runs away when a mean, a spread or a score comes mostly from beyond all the training
responses. That can happen where undoing a log or asinh transform magnifies a wide component.

A fit with survey weights should reproduce the weighted distribution of its own sample. The weights
are modelled as a function of the covariates and the response. That model can be too coarse, and it
is wrong if the weights depend on whether a row is censored. Either fault shows as a gap between
the fit and the weighted rows. A fit of counts is checked in the same way, since its chains can all
be slow to leave their start, and would then agree with each other.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from drbart._data.training import Training
from drbart._distributions.transformed import Capped, Transformed
from drbart._errors import ConvergenceWarning, DataWarning, readable, warn
from drbart._results.posterior import Posterior
from drbart._results.query import Query


def capped_at_the_data(posterior: Posterior, training: Training) -> Capped | None:
    """The transform that clips each magnified tail at the most extreme training response.

    It is None if no tail can run away, as the transform magnifies none or the fit limits them.
    """
    transform = training.transform
    if not any(transform.explodes) or posterior.tails_are_limited:
        return None
    bounds = np.concatenate(training.continuous.response.telling_bounds(transform))
    bounds = bounds[np.isfinite(bounds)]
    low, high = np.where(transform.explodes, (bounds.min(), bounds.max()), (-np.inf, np.inf))
    return Capped(inner=transform, ends=(low, high))


def has_runaway_moment(query: Query, which: int, moment: Float[np.ndarray, "..."]) -> bool:
    """Whether a moment at some row changes greatly once the response is clipped to the data.

    `moment` holds the query's means if `which` is 0, or its standard deviations if it is 1.
    """
    if np.isinf(moment).any():
        return True
    capped = capped_at_the_data(query.posterior, query.training)
    if capped is None:
        return False
    both = query.evaluate(2, lambda block, *_: np.dstack(block.capped_moments(capped)))
    mean, spread = both.mean(0).T
    found = moment.reshape(len(both), -1).mean(0)
    if which == 1:
        return bool(np.any(found > 2 * spread))
    # A response that takes either sign can have a mean near zero, so its spread is the yardstick.
    size = np.maximum(np.abs(mean), spread if np.isfinite(capped.ends[0]) else 0)
    return bool(np.any(np.abs(found - mean) > size / 4))


def warn_of_runaway_tail(what: str, training: Training) -> None:
    if training.response.censored.any():
        cause = "Censoring hides that tail, so its shape comes from the prior."
        remedy = "Use quantiles and probabilities within the range of the data."
    else:
        cause = "Undoing the transform magnifies a wide component, such as a few small values get."
        remedy = "Use quantiles, or fit DRBART with its default preset, which limits that tail."
    warn(
        f"Do not trust this {what} of {training.response_name!r}: much of it comes from beyond "
        f"the most extreme response in the training data. {cause} {remedy}",
        DataWarning,
    )


_MOST_ROWS, _DRAWS = 2000, 64
_LEVELS = np.linspace(0.03, 0.97, 24)
"""The weighted distribution functions are compared at these quantiles of the sample."""

_MOST_ERRORS, _LEAST_GAP = 3.3, 0.01
"""A gap is reported if it exceeds both this many standard errors and this much probability."""


def check_shares(posterior: Posterior, training: Training) -> None:
    """Warn if the fit's marginal distribution function differs from the weighted empirical one."""
    if not training.response.counts and (training.weights is None or not np.ptp(training.weights)):
        return
    weights = np.ones(len(training)) if training.weights is None else training.weights
    rows = np.random.default_rng(0).permutation(len(training))[:_MOST_ROWS]
    lower, upper = training.response[rows].interval()
    points = np.unique(
        np.quantile(np.where(np.isinf(upper), lower, upper), _LEVELS, method="lower")
    )

    def below(block: Transformed, _: slice, own: slice) -> Float[np.ndarray, "1 row point"]:
        """The distribution function at each row's two bounds, and then at the points."""
        ends = np.broadcast_to(points, (own.stop - own.start, len(points)))
        return block.tails(np.column_stack([lower[own], upper[own], ends])[None]).below

    query = replace(Query.at(posterior, training, training.covariates[rows], _DRAWS), pooled=True)
    start, end, fitted = np.split(query.evaluate(len(points) + 2, below)[0], [1, 2], 1)
    # A row whose interval spans a point counts by the fit's probability that it lies below it.
    within = np.clip((fitted - start) / np.maximum(end - start, 1e-9), 0, 1)
    seen = np.where(upper[:, None] <= points, 1, np.where(lower[:, None] >= points, 0, within))

    shares = weights[rows] / weights[rows].sum()
    gaps = shares @ (seen - fitted)
    # The empirical variance of a gap is too small in a tail that few rows reach, so the variance
    # that the fit implies is used where it is greater.
    empirical = shares**2 @ (seen - fitted - gaps) ** 2
    expected = (shares**2 * ~training.response[rows].censored) @ (fitted * (1 - fitted))
    errors = np.abs(gaps) / np.sqrt(np.maximum(empirical, expected) + 1e-12)
    worst = np.argmax(errors * (np.abs(gaps) > _LEAST_GAP))
    if errors[worst] <= _MOST_ERRORS or abs(gaps[worst]) <= _LEAST_GAP:
        return
    point = np.floor(points[worst]) if training.response.counts else points[worst]
    gap = (
        f"it puts {shares @ fitted[:, worst]:.1%} of {training.response_name!r} at or below "
        f"{readable(point)}, where they suggest {shares @ seen[:, worst]:.1%}."
    )
    if not np.ptp(weights):
        warn(
            f"The fit does not match its own rows: {gap} The chains may not have left their start, "
            "so fit again with a longer warm-up. Or the model is too rigid, so try the default.",
            ConvergenceWarning,
        )
        return
    causes = "change with the response in a way that their model misses"
    if training.response.censored.any():
        causes = "depend on whether a row is censored, as in a case-cohort study"
    warn(
        f"The fit does not match its weighted rows: {gap} This happens when the weights {causes}, "
        "and the bands do not allow for it. Check the probabilities that you report against "
        "weighted shares, or fit a subsample drawn with chances in proportion to the weights, "
        "without weights.",
        DataWarning,
    )
