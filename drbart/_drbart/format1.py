"""What a DR-BART fit saved in format 1 needs in order to go on with the model that it had."""

from dataclasses import replace

import numpy as np

from drbart._data.linear import least_squares
from drbart._data.ties import trimmed_range
from drbart._data.training import Training
from drbart._errors import DataWarning, warn
from drbart._spec.drbart import DRBARTSpec


def repeated_rows(training: Training) -> Training:
    """The rows of a weighted fit's likelihood, in which each had a copy for each unit of weight."""
    if training.copies is None:
        return training
    if (training.copies != 1).any():
        warn(
            "This fit was saved by an earlier drbart, which treated survey weights as copies of "
            "rows. Its densities are too spiky, its bands too narrow, and leave-one-out flatters "
            "it. It opens and extends as it was, but fit the model again: fit.model.fit(data).",
            DataWarning,
        )
    rows = np.repeat(np.arange(len(training)), training.copies)
    return replace(
        training,
        response=training.response[rows],
        covariates=training.covariates[rows],
        index=training.index[rows],
        weights=None,
        copies=None,
    )


def residual_spread(model: DRBARTSpec, training: Training) -> float:
    """The spread that sized the bandwidth's prior, which format 1 did not save."""
    lower, upper = map(
        training.transform.forward, (training.response.lower, training.response.upper)
    )
    lower = np.where(np.isfinite(lower), lower, upper)
    values = lower / 2 + np.where(np.isfinite(upper), upper, lower) / 2
    values = np.where(np.isfinite(values), values, np.median(values[np.isfinite(values)]))
    if model.response_range == "trimmed":
        values = values.clip(*trimmed_range(values))
    return least_squares(training.codebook, training.covariates, values).spread
