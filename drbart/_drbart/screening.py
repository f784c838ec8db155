"""Responses that a DR-BART model cannot fit as they stand: wild values, and some point masses."""

import numpy as np
from jaxtyping import Float

from drbart._data.ties import sharp_masses, trimmed_range
from drbart._data.training import Training
from drbart._data.wild import far_wild, typical_range
from drbart._errors import DataWarning, InputError, counted, readable, warn

FARTHEST = 1e12
"""How many times the typical responses' range a response or a bound may lie from them."""

_WITHIN_REACH = 20
"""How many of those ranges out a few wild values may lie without harm, when they are not warped."""


def warn_of_a_mass(training: Training) -> None:
    """For a model whose location has a known part, if a mass was not made an atom."""
    masses = sharp_masses(training.response.observed, len(training))
    if masses and not training.response.counts:
        warn(
            f"Many values of {training.response_name!r} are exactly {masses[0]:g}. A Linear term "
            "or an Offset shifts the whole distribution, so it cannot keep a peak there, and the "
            f"peak biases any coefficient toward zero. Add atoms=[{masses[0]:.15g}] to model those "
            "rows apart, or if they are at a limit, declare them with Censoring.",
            DataWarning,
        )


def needs_warp(
    training: Training,
    remainder: Training,
    known_log_variance: Float[np.ndarray, "row"] | None,
    *,
    trimmed: bool,
    location_sees_latent: bool,
    has_groups: bool,
) -> bool:
    """Whether there are wild responses that a warp can set apart. Others draw a warning.

    `remainder` is `training` less any known part of the location, or else `training` itself.
    """
    values = remainder.modelled
    if known_log_variance is not None:
        # A row that is known to be noisy is not wild, and one that is not is judged as usual.
        excess = np.maximum(known_log_variance - np.median(known_log_variance), 0)
        values = (values - np.median(values)) * np.exp(-excess / 2)
    wild = np.flatnonzero(far_wild(values))
    if not len(wild):
        return False

    def warn_of(consequence: str) -> None:
        first = training.transform.inverse(training.modelled[wild[:1]])[0]
        warn(
            f"Column {training.response_name!r} has {counted(len(wild), 'value')} far from the "
            f"rest (first {readable(first)}, at row {training.index[wild[0]]}). "
            f"{consequence} or correct them.",
            DataWarning,
        )

    if not trimmed:
        warn_of(
            "The paper's priors take their scale from the whole range, so every other row is "
            'fitted poorly. Use preset="adaptive" with response_range="trimmed", its default,'
        )
        return False
    low, high = typical_range(values)
    for row in wild[np.abs(values[wild] - low) > FARTHEST * (high - low)]:
        raise too_far_out(training, row, training.modelled[row])
    if remainder is not training or known_log_variance is not None or has_groups:
        # A warp bends the response, and would bend a trend, an offset or a group's effect with it.
        few = np.ptp(trimmed_range(values)) < 2 * (high - low)
        if not few or np.ptp(values) > _WITHIN_REACH * (high - low):
            warn_of(
                "Beside a Linear term or an Offset, or a Group, they cannot be set apart, so they "
                'may distort the fit of every other row. Use transform="log" or "asinh",'
            )
        return False
    if not location_sees_latent:
        warn_of(
            "A location that does not see u cannot set them apart, so they may distort the fit of "
            "every other row. Use the default location,"
        )
    return True


def too_far_out(training: Training, row: np.intp, value: float) -> InputError:
    return InputError(
        f"The response or bound at row {training.index[row]} ({value:g}) is over {FARTHEST:g} "
        "times as far out as the others. Correct it or remove the row."
    )
