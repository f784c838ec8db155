"""`Sampler`: what a family of models supplies so that `Run` can run its chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Key
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._data.training import Training
from drbart._distributions.protocol import Conditionals
from drbart._errors import InputError
from drbart._placement import Device, better_for
from drbart._run.chains import Chains, Draw, State
from drbart._run.progress import Progress
from drbart._spec.model import ModelSpec
from drbart._types import Floats, NamedArrays


class Lengths(NamedTuple):
    """A sampler's default lengths, in sweeps of one chain."""

    warmup: int
    first: int
    """How many follow the warm-up before convergence is first judged."""
    cap: int
    """The most that may follow the warm-up. Each `extend()` may make as many again."""
    budget: int = 0
    """If their number is left to the run, the most sweeps of all the chains together, in place of
    the cap. It is zero for a family that never adds chains."""


class Schedule(NamedTuple):
    """From sweep `start`, discard `skip` sweeps, then keep `draws` draws `thinning` apart."""

    start: int
    skip: int
    draws: int
    thinning: int

    @property
    def sweeps(self) -> int:
        return self.skip + self.draws * self.thinning


class Round(NamedTuple, Generic[State, Draw]):
    """What the chains did in a short stretch of a schedule, usually a fraction of a second."""

    sweeps: int
    """How many each chain made."""
    draws: list[list[Draw]]
    """The new draws of each chain, if any fell due."""
    states: Callable[[], list[State]] | None
    """Copies the chains' states from their devices, which is costly and seldom needed. It is None
    part of the way from one draw to the next, since a run cannot go on from there."""


class Sampler(ABC, Generic[State, Draw]):
    """A model bound to its training rows. It is a frozen value, and holds no chains.

    A family writes the abstract members. The others have defaults that do nothing.
    """

    judges_fixed_lengths: ClassVar[bool] = False
    """Whether a run with a given `num_samples` also warns if it has not converged."""

    @property
    @abstractmethod
    def model(self) -> ModelSpec:
        """The model, with its covariates and every default written out."""

    @property
    @abstractmethod
    def training(self) -> Training: ...

    @property
    @abstractmethod
    def lengths(self) -> Lengths: ...

    @property
    def options(self) -> dict[str, object]:
        """The family's own arguments of `fit`, which a checkpoint must match."""
        return {}

    @property
    def multi_process(self) -> bool:
        """Whether several processes share the run, so that all must take each step together."""
        return False

    def better_device(self, chains: int) -> Device:
        """Where this many chains should run, unless the user has said."""
        return better_for(len(self.training), chains)

    # Sampling

    @abstractmethod
    def check_room(self, chains: int, draws: int) -> None:
        """Refuse this many chains, with this many draws each, if they cannot fit in memory."""

    @abstractmethod
    def start(self, seed: int, chains: int, warmup: int, progress: Progress) -> list[State]:
        """The state from which each chain begins its `warmup` sweeps."""

    @abstractmethod
    def rounds(
        self, keys: Sequence[Key[Array, ""]], states: Sequence[State], schedule: Schedule
    ) -> Iterator[Round[State, Draw]]:
        """Carry out a schedule, with `compiled.Runner` or `stepwise.rounds`.

        A sweep's random numbers must depend only on its chain's key and its own number, so that
        a run which is stopped and resumed makes the same draws.
        """

    @abstractmethod
    def check_finite(self, chains: Chains[State, Draw]) -> None:
        """Raise an `InputError` that names the likely cause, if sampling has overflowed."""

    # Judging

    def monitored(self, chains: Chains[State, Draw]) -> xr.Dataset:
        """Quantities (chain, draw, ...) that must converge besides the monitored quantiles.

        They should be identified, as a regression coefficient is. A constant never passes.
        """
        return xr.Dataset()

    def priors(self) -> dict[str, list[Any]]:
        """For parameters in the group `posterior`, each element's prior as SciPy has it."""
        return {}

    def faults(self, chains: Chains[State, Draw]) -> list[str]:
        """A warning for each thing but poor mixing that the draws show to be wrong."""
        return []

    # What is learned from the draws, once the chains have stopped

    def finish(self, chains: Chains[State, Draw], progress: Progress) -> Self:
        """This sampler, with whatever else `at` needs for these draws, such as a model of weights.

        If it was finished for the first draws of these chains, it keeps its answers for those.
        """
        return self

    def unfinished(self) -> Self:
        """This sampler without what `finish` learned, for chains that will drop old draws."""
        return self

    # Predicting

    @abstractmethod
    def at(
        self, chains: Chains[State, Draw], positions: NDArray[np.intp], covariates: Covariates
    ) -> Conditionals:
        """The modelled response's distributions at these rows, under `chains.at(positions)`."""

    def coarsened(self, covariates: Floats) -> Floats:
        """Rows (row, covariate) that are equal where `at` cannot tell these rows apart."""
        return covariates

    @property
    def tails_are_limited(self) -> bool:
        """Whether `at` damps every tail that the response's transform would magnify."""
        return False

    def decompose(
        self,
        chains: Chains[State, Draw],
        positions: NDArray[np.intp],
        covariates: Covariates,
        u: Floats,
    ) -> xr.Dataset:
        """As `Fit.decompose`, with all chains along `draw` and no coordinates."""
        raise InputError("Only DRBART has trees to decompose. Use fit.importance().")

    # Saving

    @abstractmethod
    def groups(self, chains: Chains[State, Draw]) -> dict[str, xr.Dataset]:
        """The family's groups of a saved fit, which `Model._restore` reads.

        They include `posterior`, with any identified parameters, and `sample_stats`.
        """

    @abstractmethod
    def write_draws(self, draws: Sequence[Sequence[Draw]]) -> dict[str, xr.Dataset]:
        """At least one draw of each chain, as groups of a checkpoint."""

    @abstractmethod
    def read_draws(self, groups: Mapping[str, xr.Dataset]) -> list[list[Draw]]:
        """Undo `write_draws`."""

    @abstractmethod
    def read_state(self, saved: NamedArrays) -> State:
        """Undo `named_arrays` for one chain of a checkpoint."""
