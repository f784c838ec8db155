"""How the trees see a table: covariates as bins, the modelled response centred and scaled."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from drbart._data.bins import Binning
from drbart._data.covariates import Codebook
from drbart._data.ties import tie_floor
from drbart._data.training import Training
from drbart._types import Floats, NamedArrays

_MOST_FLOOR = 0.02
"""Beside a known trend, the greatest floor for the response's ties, over the noise's spread."""


@dataclass(frozen=True)
class Schema:
    """The binning and the scaling that are learned from the training rows, and saved with a fit.

    `centre`, `spread`, `floor` and `residual_spread` are in the modelled response's units.
    """

    binning: Binning
    centre: float
    spread: float
    """The range of the response. The sampler sees (response - centre) / spread."""
    floor: float
    """The least standard deviation that a component of a mixture may have."""
    residual_spread: float
    """The standard deviation of a linear fit's residuals, which sizes the bandwidth's prior."""
    log_variance_centre: float = 0.0
    """The constant that is subtracted from any known part of the log variance, such as an offset,
    so that the exponential of that part averages 1 over the training rows."""

    @classmethod
    def learn(
        cls,
        training: Training,
        remainder: Training,
        binning: Binning,
        trimmed: bool,
        floor: float | str,
    ) -> Self:
        """The schema that maps the remainder's range, or its trimmed range, onto [-0.5, 0.5].

        The remainder is `training` less any known part of the location, or else `training` itself.
        """
        y = remainder.modelled
        low, high = remainder.trimmed_range if trimmed else (float(y.min()), float(y.max()))
        least = _find_floor(training, remainder) if floor == "auto" else float(floor)
        residual_spread = remainder.linear_fit(trimmed).spread
        return cls(binning, (low + high) / 2, high - low, least, residual_spread)

    def standardise(self, modelled: Floats) -> Floats:
        return (modelled - self.centre) / self.spread

    def to_variables(self) -> dict[str, Any]:
        """The schema as the variables of an xarray Dataset."""
        cuts = self.binning.cuts
        return {
            "cuts": ("cut", np.concatenate([[], *cuts])),
            "cut_counts": ("covariate", np.array([len(own) for own in cuts], int)),
            "centre": self.centre,
            "spread": self.spread,
            "floor": self.floor,
            "residual_spread": self.residual_spread,
            "log_variance_centre": self.log_variance_centre,
        }

    @classmethod
    def from_arrays(cls, codebook: Codebook, arrays: NamedArrays) -> Self:
        """Undo `to_variables`."""
        cuts = np.split(arrays["cuts"], np.cumsum(arrays["cut_counts"]))[:-1]
        names = "centre", "spread", "floor", "residual_spread", "log_variance_centre"
        scalars = {name: float(arrays[name]) for name in names if name in arrays}
        return cls(Binning(codebook, tuple(cuts)), **scalars)


def _find_floor(training: Training, remainder: Training) -> float:
    """The least standard deviation that the ties in the response, or in the remainder, allow.

    A transform gives each row its own rounding step, and one of the narrower ones is taken.
    """
    observed = ~training.response.censored
    lower, upper = map(training.transform.forward, training.response[observed].interval())
    low, high = training.typical_range
    steps = (upper - lower)[np.isfinite(upper - lower) & (lower <= high) & (upper >= low)]
    step = float(np.quantile(steps, 0.1, method="lower")) if len(steps) else 0.0
    if training.response.counts:
        return step / 6  # A count that stands out, such as zero, should keep its share.
    floor = tie_floor(training.modelled[observed], step)
    if remainder is training:
        return floor
    # The response's own spacing is that of the trend, which can be far coarser than the noise.
    most = _MOST_FLOOR * remainder.trimmed_fit.spread
    return max(min(floor, most), tie_floor(remainder.modelled[observed], step))
