"""A check that a weighted fit gives back the weighted shares of its own sample.

The weights are modelled as a function of the covariates and the response. That model can be too
coarse, and it is wrong if the weights depend on whether a row is censored. Either shows as a gap
between the fit and the weighted rows.
"""

import numpy as np

from drbart._data.training import Training
from drbart._distributions.transformed import Transformed
from drbart._errors import DataWarning, warn
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._types import Floats

_MOST_ROWS, _DRAWS = 2000, 64
_LEVELS = np.linspace(0.03, 0.97, 24)
_MOST_ERRORS, _LEAST_GAP = 3.3, 0.01
"""A gap counts if it is this many standard errors, and this much probability."""


def check_weighted_shares(posterior: Posterior, training: Training) -> None:
    """Warn if, below some value of the response, the fit and the weighted rows differ in share."""
    if training.weights is None or not np.ptp(training.weights):
        return
    rows = np.random.default_rng(0).permutation(len(training))[:_MOST_ROWS]
    lower, upper = training.response[rows].interval()
    points = np.unique(
        np.quantile(np.where(np.isinf(upper), lower, upper), _LEVELS, method="lower")
    )

    def below(block: Transformed, _: slice, own: slice) -> Floats:
        ends = np.broadcast_to(points, (own.stop - own.start, len(points)))
        return block.tails(np.column_stack([lower[own], upper[own], ends])[None]).below

    pooled = Prediction(Query.at(posterior, training, training.covariates[rows], _DRAWS)).pooled()
    start, end, fitted = np.split(pooled._by_block(len(points) + 2, below)[0], [1, 2], 1)
    # A censored row counts by the chance that the fit gives to the part of its interval below.
    within = np.clip((fitted - start) / np.maximum(end - start, 1e-9), 0, 1)
    seen = np.where(upper[:, None] <= points, 1, np.where(lower[:, None] >= points, 0, within))

    shares = training.weights[rows] / training.weights[rows].sum()
    gaps = shares @ (seen - fitted)
    # The rows' own scatter is too small in a tail that few of them reach, so the fit's counts too.
    scatter = shares**2 @ (seen - fitted - gaps) ** 2
    expected = (shares**2 * ~training.response[rows].censored) @ (fitted * (1 - fitted))
    errors = np.abs(gaps) / np.sqrt(np.maximum(scatter, expected) + 1e-12)
    worst = np.argmax(errors * (np.abs(gaps) > _LEAST_GAP))
    if errors[worst] > _MOST_ERRORS and abs(gaps[worst]) > _LEAST_GAP:
        causes = "change with the response in a way that their model misses"
        if training.response.censored.any():
            causes = "depend on whether a row is censored, as in a case-cohort study"
        warn(
            f"The fit does not match its weighted rows: it puts {shares @ fitted[:, worst]:.1%} of "
            f"{training.response_name!r} at or below {points[worst]:g}, where they suggest "
            f"{shares @ seen[:, worst]:.1%}. This happens when the weights {causes}, and the bands "
            "do not allow for it. Check the probabilities that you report against weighted shares, "
            "or fit a subsample drawn with chances in proportion to the weights, without weights.",
            DataWarning,
        )
