"""A warning for means and spreads that are mostly made of a tail beyond all the data."""

from dataclasses import dataclass

import numpy as np

from drbart._data.training import Training
from drbart._data.transform import IDENTITY, Transform
from drbart._errors import DataWarning, warn
from drbart._results.posterior import Posterior
from drbart._truncated import Truncated
from drbart._types import Floats


@dataclass(frozen=True)
class Capped(Transform):
    """For `Distributions.moments`: those of the response, once it is clipped to two ends."""

    inner: Transform = IDENTITY
    ends: tuple[float, float] = (-np.inf, np.inf)
    """On the modelled scale."""

    def moments(self, modelled: Truncated) -> tuple[Floats, Floats]:
        start, end = self.ends
        inside = modelled.within(start, end)
        used = inside.lower < inside.upper
        shares, means, variances = np.zeros((3, 3, *used.shape))
        shares[0, used] = np.exp(inside[used].log_mass - modelled.log_mass[used])
        means[0, used], variances[0, used] = self.inner.moments(inside[used])
        for k, (cap, beyond) in enumerate([(start, (-np.inf, start)), (end, (end, np.inf))], 1):
            if np.isfinite(cap):
                part = modelled.within(*beyond)
                used = part.lower < part.upper
                shares[k, used] = np.exp(part[used].log_mass - modelled.log_mass[used])
                means[k] = self.inner.inverse(np.array(cap))
        mean = np.sum(shares * means, 0)
        return mean, np.sum(shares * (variances + (means - mean) ** 2), 0)


def capped_at_the_data(posterior: Posterior, training: Training) -> Capped | None:
    """None if no tail can run away: the transform magnifies none, or the fit limits them."""
    transform = training.transform
    if not any(transform.explodes) or getattr(posterior, "tails_are_limited", False):
        return None
    bounds = np.concatenate(training.response.telling_bounds(transform))
    bounds = bounds[np.isfinite(bounds)]
    low, high = np.where(transform.explodes, (bounds.min(), bounds.max()), (-np.inf, np.inf))
    return Capped(inner=transform, ends=(low, high))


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
