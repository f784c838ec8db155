"""What a family of models hands to `Fit`."""

from typing import Protocol, Self, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._distributions.protocol import Conditionals
from drbart._run.watch import Resumable
from drbart._types import Floats


class Posterior(Resumable, Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """Chains, and draws in each."""

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> Conditionals:
        """The distributions of the modelled response at these rows, under these draws.

        Draws are numbered one chain after another.
        """

    def extend(self, num_samples: int | None, progress: bool) -> Self:
        """As `Fit.extend`."""

    def groups(self) -> dict[str, xr.Dataset]:
        """`posterior` with any hyperparameters, `sample_stats`, and all that loading needs."""


@runtime_checkable
class Decomposable(Protocol):
    def decompose(self, covariates: Covariates, draws: NDArray[np.intp], u: Floats) -> xr.Dataset:
        """As `Fit.decompose`, with all chains along `draw` and no coordinates."""
