"""The adjustments that a fit has, and its distributions after they are applied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from drbart._data.covariates import Covariates
from drbart._distributions.protocol import Distributions
from drbart._distributions.reweighted import Stepped
from drbart._drbart.adjustments.pilot import Pilot
from drbart._drbart.adjustments.selection import Selection
from drbart._drbart.adjustments.tail_limits import TailLimits
from drbart._drbart.adjustments.weight_chains import lengthened
from drbart._drbart.draws import Draw
from drbart._drbart.predict import ForestConditionals
from drbart._drbart.problem import Problem
from drbart._run.progress import Progress
from drbart._trees.heap import Nodes


@dataclass(frozen=True)
class Adjustments:
    """A fit's model of its survey weights, its limits on the tails, or both."""

    pilot_length: int
    """How many draws each chain had when the pilot was chosen from them."""
    selection: Selection | None
    limits: TailLimits | None

    @classmethod
    def learn(cls, problem: Problem, chains: Sequence[Sequence[Draw]]) -> Self | None:
        """The adjustments that a fit needs, or None. `covering` then fits the weights' model."""
        training, length = problem.training, len(chains[0])
        weighted = training.weights is not None and np.ptp(training.weights) > 0
        limited = any(training.transform.explodes) and problem.structure.limits_tails
        if not weighted and not limited:
            return None
        pilot = Pilot.of(problem, chains, length)
        return cls(
            length,
            Selection.unfitted(pilot) if weighted else None,
            TailLimits.learn(pilot) if limited else None,
        )

    def covering(
        self, shape: tuple[int, int], thinning: int, seed: int, progress: Progress
    ) -> Self:
        """These adjustments, with a draw of the weights' model for each chain and draw."""
        if self.selection is None or sum(map(len, self.selection.chains)) == math.prod(shape):
            return self
        selection = lengthened(self.selection, shape, thinning, seed, progress)
        return type(self)(self.pilot_length, selection, self.limits)

    def of(
        self, sample: ForestConditionals, draws: Int[np.ndarray, "draw"]
    ) -> "AdjustedConditionals":
        """The adjusted form of some distributions.

        `draws` are the positions of their draws in the fit, counted one chain after another.
        """
        if self.selection is None:
            return AdjustedConditionals(sample, self, [])
        every = [draw for chain in self.selection.chains for draw in chain]
        return AdjustedConditionals(sample, self, [every[index] for index in draws])

    def groups(self) -> dict[str, xr.Dataset]:
        """The adjustments as groups of a saved fit."""
        parts = {"selection": self.selection, "tail_limits": self.limits}
        return {
            name: part.to_dataset().assign(pilot_length=self.pilot_length)
            for name, part in parts.items()
            if part is not None
        }

    @classmethod
    def restore(
        cls, problem: Problem, chains: Sequence[Sequence[Draw]], groups: Mapping[str, xr.Dataset]
    ) -> Self | None:
        """Undo `groups`. The result is None if the fit was saved with no adjustment."""
        selection, limits = groups.get("selection"), groups.get("tail_limits")
        if (either := limits if selection is None else selection) is None:
            return None
        length = int(either["pilot_length"])
        pilot = Pilot.of(problem, chains, length)
        return cls(
            length,
            None if selection is None else Selection.from_dataset(pilot, selection, len(chains)),
            None if limits is None else TailLimits.from_dataset(pilot, limits),
        )


@dataclass(frozen=True)
class AdjustedConditionals:
    """The distributions of the modelled response at some rows, reweighted and then damped."""

    sample: ForestConditionals
    """The distributions as the chains gave them, which describe the sample."""
    adjustments: Adjustments
    weight_draws: Sequence[Nodes]
    """The trees of the weights' model for each of the sample's draws, if there are weights."""
    _shared: dict[tuple[str, int, int], Float[np.ndarray, "1 row value"]] = field(
        default_factory=dict
    )
    """A cache of `_from_pilot`, for slices of rows whose covariates no draw changes."""

    @property
    def components(self) -> int:
        return self.sample.components

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Distributions:
        mixtures = self.sample.block(draws, rows, padded)
        covariates, steps = self.sample.covariates.under(draws, rows), None
        if (selection := self.adjustments.selection) is not None:
            moments = self._from_pilot(selection, covariates, rows)
            own = self.weight_draws[draws]
            mixtures, steps = selection.reweight(mixtures, own, covariates, moments)
        smooth: Distributions = mixtures
        if (limits := self.adjustments.limits) is not None:
            smooth = limits.damp(mixtures, self._from_pilot(limits, covariates, rows))
        return smooth if steps is None else Stepped(smooth, *steps)

    def _from_pilot(
        self,
        part: Selection | TailLimits,
        covariates: Float[np.ndarray, "#draw row covariate"],
        rows: slice,
    ) -> Float[np.ndarray, "#draw row value"]:
        """The values of `part.at`, with each distinct row of covariates evaluated only once."""
        source, (draws, count, width) = self.sample.covariates, covariates.shape
        if source.varying or (source.unseen is not None and source.unseen[rows].any()):
            distinct, which = Covariates(covariates.reshape(draws * count, width)).distinct()
            return part.at(distinct.values)[which].reshape(draws, count, -1)
        key = type(part).__name__, rows.start, rows.stop
        if key not in self._shared:
            self._shared[key] = part.at(covariates[0])[None]
        return self._shared[key]
