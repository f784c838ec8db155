"""The adjustments that a fit has, and its distributions after they are applied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from drbart._data.covariates import Covariates
from drbart._data.training import Training
from drbart._distributions.protocol import Distributions
from drbart._distributions.reweighted import Stepped
from drbart._drbart.adjustments.part_selection import PartSelection
from drbart._drbart.adjustments.pilot import Pilot
from drbart._drbart.adjustments.selection import Selection, chains_from_dataset, chains_to_dataset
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
    parts: PartSelection | None

    @classmethod
    def learn(cls, problem: Problem, chains: Sequence[Sequence[Draw]]) -> Self | None:
        """The adjustments that a fit needs, or None. `covering` then fits the weights' model."""
        training, length = problem.training, len(chains[0])
        limited = any(training.transform.explodes) and problem.structure.limits_tails
        if not _is_weighted(problem.whole) and not limited:
            return None
        pilot, has_atoms = Pilot.of(problem, chains, length), problem.has_atoms
        return cls(
            length,
            Selection.unfitted(pilot) if _is_weighted(training) else None,
            TailLimits.learn(pilot) if limited else None,
            PartSelection(pilot, []) if has_atoms and _is_weighted(problem.whole) else None,
        )

    def covering(
        self, shape: tuple[int, int], thinning: int, seed: int, progress: Progress
    ) -> Self:
        """These adjustments, with a draw of the weights' model for each chain and draw."""
        selection, parts = self.selection, self.parts
        if selection is not None and sum(map(len, selection.chains)) != math.prod(shape):
            selection = lengthened(selection, shape, thinning, seed, progress)
        if parts is not None and sum(map(len, parts.chains)) != math.prod(shape):
            parts = parts.lengthened(shape, thinning, seed, progress)
        return replace(self, selection=selection, parts=parts)

    def of(
        self, sample: ForestConditionals, draws: Int[np.ndarray, "draw"]
    ) -> "AdjustedConditionals":
        """The adjusted form of some distributions.

        `draws` are the positions of their draws in the fit, counted one chain after another.
        """

        def chosen(part: Selection | PartSelection | None) -> list[Nodes]:
            every = [] if part is None else [draw for chain in part.chains for draw in chain]
            return [every[index] for index in draws] if every else []

        return AdjustedConditionals(sample, self, chosen(self.selection), chosen(self.parts))

    def groups(self) -> dict[str, xr.Dataset]:
        """The adjustments as groups of a saved fit."""
        parts = {"selection": self.selection, "tail_limits": self.limits}
        groups = {name: part.to_dataset() for name, part in parts.items() if part is not None}
        if self.parts is not None:
            groups["part_selection"] = chains_to_dataset(self.parts.chains)
        return {name: own.assign(pilot_length=self.pilot_length) for name, own in groups.items()}

    @classmethod
    def restore(
        cls, problem: Problem, chains: Sequence[Sequence[Draw]], groups: Mapping[str, xr.Dataset]
    ) -> Self | None:
        """Undo `groups`. The result is None if the fit was saved with no adjustment."""
        saved = [groups.get(name) for name in ("selection", "tail_limits", "part_selection")]
        if (first := next((group for group in saved if group is not None), None)) is None:
            return None
        (selection, limits, parts), length = saved, int(first["pilot_length"])
        pilot = Pilot.of(problem, chains, length)
        return cls(
            length,
            None if selection is None else Selection.from_dataset(pilot, selection, len(chains)),
            None if limits is None else TailLimits.from_dataset(pilot, limits),
            None
            if parts is None
            else PartSelection(pilot, chains_from_dataset(parts, len(chains))),
        )


def _is_weighted(training: Training) -> bool:
    return training.weights is not None and bool(np.ptp(training.weights) > 0)


@dataclass(frozen=True)
class AdjustedConditionals:
    """The distributions of the modelled response at some rows, reweighted and then damped."""

    sample: ForestConditionals
    """The distributions as the chains gave them, which describe the sample."""
    adjustments: Adjustments
    weight_draws: Sequence[Nodes]
    """The trees of the weights' model for each of the sample's draws, if there are weights."""
    part_draws: Sequence[Nodes]
    """Those of the model of the parts' weights, if there are atoms too."""
    _shared: dict[tuple[str, int, int], Float[np.ndarray, "1 row value"]] = field(
        default_factory=dict
    )
    """A cache of `from_pilot`, for slices of rows whose covariates no draw changes."""

    @property
    def components(self) -> int:
        return self.sample.components

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Distributions:
        mixtures = self.sample.block(draws, rows, padded)
        covariates, steps = self.sample.covariates.under(draws, rows), None
        if (selection := self.adjustments.selection) is not None:
            moments = self.from_pilot(selection, covariates, rows)
            own = self.weight_draws[draws]
            mixtures, steps = selection.reweight(mixtures, own, covariates, moments)
        smooth: Distributions = mixtures
        if (limits := self.adjustments.limits) is not None:
            usual = self.from_pilot(limits, covariates, rows)
            smooth = limits.damp(
                mixtures, self.sample.with_new_groups(usual, mixtures, draws, rows)
            )
        return smooth if steps is None else Stepped(smooth, *steps)

    def log_shares(
        self, draws: slice, rows: slice, padded: tuple[int, int]
    ) -> Float[np.ndarray, "draw row part"]:
        """The log probability of each atom, and last that of the continuous part."""
        shares = self.sample.log_shares(draws, rows, padded)
        if (parts := self.adjustments.parts) is None:
            return shares
        covariates = self.sample.covariates.under(draws, rows)
        return parts.reweight(shares, self.part_draws[draws], covariates, padded)

    def from_pilot(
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
