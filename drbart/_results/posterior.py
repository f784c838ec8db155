"""`Posterior`: all that a `Fit` asks of its chains. `drbart._run.run.Run` is the one in use."""

from typing import Any, Protocol, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._distributions.protocol import Conditionals
from drbart._placement import Device
from drbart._types import Floats


class Posterior(Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and the number of draws in each."""

    @property
    def may_pool(self) -> bool:
        """Whether the number of chains was left to the run, so that it may have added some."""

    @property
    def device(self) -> Device | None:
        """The device that the user chose. Without one, answers are computed on the CPU."""

    @property
    def tails_are_limited(self) -> bool:
        """Whether `at` damps every tail that the response's transform would magnify."""

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> Conditionals:
        """The distributions of the modelled response at these rows, under these draws.

        Draws are numbered one chain after another.
        """

    def coarsened(self, covariates: Floats) -> Floats:
        """Rows (row, covariate) that are equal where `at` cannot tell these rows apart."""

    def decompose(self, covariates: Covariates, draws: NDArray[np.intp], u: Floats) -> xr.Dataset:
        """As `Fit.decompose`, with all chains along `draw` and no coordinates."""

    def monitored(self) -> xr.Dataset:
        """Quantities (chain, draw, ...) that must converge besides the monitored quantiles."""

    def faults(self) -> list[str]:
        """A warning for each thing but poor mixing that the draws show to be wrong."""

    def priors(self) -> dict[str, list[Any]]:
        """For parameters in the group `posterior`, each element's prior as SciPy has it."""

    def extend(self, num_samples: int | None, progress: bool) -> Self:
        """As `Fit.extend`."""

    def groups(self) -> dict[str, xr.Dataset]:
        """`posterior` with any hyperparameters, `sample_stats`, and all that loading needs."""
