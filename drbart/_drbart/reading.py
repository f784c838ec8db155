"""The training rows as a DR-BART model fits them, with wild responses warped or warned of."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drbart._data.training import Training, read_training
from drbart._data.wild import far_wild, warp
from drbart._errors import DataWarning, InputError, counted, warn
from drbart._spec.drbart import DRBARTSpec
from drbart._tables.sheet import Table

FARTHEST = 1e12
"""How many times the typical responses' range a response or a bound may lie from them."""


def training_for(model: DRBARTSpec, data: Table) -> Training:
    training = read_training(data, model)
    resolved, values = training.complete(model)._resolved(), training.modelled
    wild = np.flatnonzero(far_wild(values))
    if not len(wild):
        return training
    low, high = training.typical_range
    if resolved.response_range == "full":
        _warn_of(
            training,
            wild,
            "The paper's priors take their scale from the whole range, so every other row is "
            'fitted poorly. Use preset="adaptive" with response_range="trimmed", its default,',
        )
        return training
    for row in wild[np.abs(values[wild] - low) > FARTHEST * (high - low)]:
        raise too_far_out(training, row, values[row])
    if not resolved.location.latent:
        _warn_of(
            training,
            wild,
            "A location that does not see u cannot set them apart, so they may distort the fit of "
            "every other row. Use the default location,",
        )
    return replace(training, transform=warp(training.transform, values))


def too_far_out(training: Training, row: np.intp, value: float) -> InputError:
    return InputError(
        f"The response or bound at row {training.index[row]} ({value:g}) is over {FARTHEST:g} "
        "times as far out as the others. Correct it or remove the row."
    )


def _warn_of(training: Training, wild: NDArray[np.intp], consequence: str) -> None:
    first = training.transform.inverse(training.modelled[wild[:1]])[0]
    warn(
        f"Column {training.response_name!r} has {counted(len(wild), 'value')} far from the rest "
        f"(first {first:g}, at row {training.index[wild[0]]}). {consequence} or correct them.",
        DataWarning,
    )
