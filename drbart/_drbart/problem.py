"""A resolved DR-BART model and its training rows, as the arrays that the sampler takes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import NDArray

from drbart._data.bins import LEVEL_BINS
from drbart._data.linear import LeastSquares
from drbart._data.schema import Schema
from drbart._data.training import Training
from drbart._drbart.reading import FARTHEST, too_far_out
from drbart._errors import InputError
from drbart._sampler.state import (
    Categories,
    Coarsening,
    ForestPrior,
    LatentUpdate,
    Plan,
    Prior,
    Rows,
)
from drbart._spec.base import filled
from drbart._spec.drbart import DRBARTSpec, forests, has_latent, learns_bandwidth
from drbart._spec.parts import Forest
from drbart._trees.heap import LATENT
from drbart._trees.soft import Gates
from drbart._types import Floats

_COLUMN_STEP = 16
_FEWEST_LEVEL_SLOTS = 32
"""So a few levels, whose many rows hold them in place anyway, are redrawn in only a few sweeps."""

_MOVES, _SOFT_MOVES, _MOST_PASSES = 300, 50, 3
"""Location moves between updates of u. Hard trees mix more slowly than u, and cost less; a second
pass over soft trees costs more than it gains."""

_BANDWIDTH_RANGE = (1e-7, 1e4)
"""In units of the response's range: what float32 can work with."""


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that tables of about the same length share compiled code."""
    steps = 2 if rows <= 2**14 else 8
    size = 2 ** (math.ceil(steps * math.log2(max(rows, 256))) / steps)
    unit = 64 if size <= 1024 else 512
    return unit * math.ceil(size / unit - 1e-9)


def size_of(forest: Forest) -> tuple[int, int]:
    """A resolved forest's number of trees and greatest depth."""
    return filled(forest.trees), filled(forest.max_depth)


@dataclass(frozen=True)
class Problem:
    """Arrays are NumPy, in the precision that JAX had when they were first asked for."""

    model: DRBARTSpec
    training: Training
    schema: Schema
    shards: int = 1
    """How many devices share the rows."""

    @classmethod
    def pose(cls, model: DRBARTSpec, training: Training, shards: int = 1) -> Self:
        model = training.complete(model)._resolved()
        trimmed, floor = model.response_range == "trimmed", filled(model.scale.min_bandwidth)
        schema = Schema.learn(training, filled(model.max_cuts), trimmed, floor)
        return cls(model, training, schema, shards)

    @cached_property
    def real(self) -> np.dtype[Any]:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))

    @property
    def bin_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.most_bins - 1)

    @property
    def latent_bins(self) -> int:
        return filled(self.model.latent_cuts) + 1 if has_latent(self.model) else 1

    @property
    def most_bins(self) -> int:
        needed = self.schema.binning.last_bins.max(initial=0) + 1
        return max(filled(self.model.max_cuts) + 1, self.latent_bins, int(needed))

    @property
    def columns(self) -> int:
        """Of the bins, with u and padding."""
        return _COLUMN_STEP * (len(self.schema.binning.owners) // _COLUMN_STEP + 1)

    def bins(self, covariates: Floats, places: NDArray[Any] | None, rows: int) -> NDArray[Any]:
        """As `Binning.bin`, padded, and with room for u in the first column."""
        bins = self.schema.binning.bin(covariates, places, self.bin_type)
        return np.pad(
            bins, [(0, 0), (1, self.columns - bins.shape[1] - 1), (0, rows - bins.shape[2])]
        )

    def gates(self, softness: NDArray[Any]) -> Gates:
        ordered = np.zeros((self.columns, 2), np.int32)
        used = [[0, self.latent_bins - 1], *self.schema.binning.ordered]
        ordered[: len(used)] = used
        return Gates(self.as_real(softness), ordered)

    def plan(self, latent_update: LatentUpdate) -> Plan:
        model, latent = self.model, has_latent(self.model)
        moves = _SOFT_MOVES if model.location.soft else _MOVES
        return Plan(
            latent_update=latent_update if latent else None,
            learn_base_variance=learns_bandwidth(model),
            learn_leaf_scale=bool(model.location.learn_leaf_scale),
            learn_tilt_scale=isinstance(model.tilt, Forest) and bool(model.tilt.learn_leaf_scale),
            learn_widths=latent and model.latent_grid == "random",
            passes=min(max(moves // filled(model.location.trees), 1), _MOST_PASSES),
            has_floor=bool(model.scale.min_bandwidth),
            coarsening=self._coarsening(),
            level_bins=LEVEL_BINS,
            sparse=tuple(
                role
                for role, forest in forests(model).items()
                if forest.sparse and getattr(self.prior, role).usable.any()
            ),
        )

    @cached_property
    def rows(self) -> Rows:
        count, bins, binning = len(self.training), self.training_bins, self.schema.binning
        last_bin = np.zeros(len(bins), np.int32)
        last_bin[: len(binning.owners) + 1] = [self.latent_bins - 1, *binning.last_bins]
        width = self.most_bins
        shares = np.stack([np.bincount(column[:count], minlength=width) / count for column in bins])
        for learned in LATENT, *(binning.ordering_columns.ravel() + 1):
            shares[learned] = (np.arange(width) <= last_bin[learned]) / (last_bin[learned] + 1)
        lower, upper = map(self.training.transform.forward, self.training.response.interval())
        return Rows(
            lower=self.by_row(lower),
            upper=self.by_row(upper),
            live=np.arange(bins.shape[1]) < count,
            size=self.as_real(count),
            below=np.pad(shares.cumsum(1), ((0, 0), (1, 0))).astype(self.real),
            last_bin=last_bin,
            categories=self._categories(),
        )

    @cached_property
    def prior(self) -> Prior:
        location, scale = self.model.location, self.model.scale
        precision = 4 * filled(location.shrinkage) ** 2 * filled(location.trees)
        mixture = None
        if isinstance(scale, Forest):
            shape = filled(scale.log_variance_precision) * filled(scale.trees)
            mixture = self._forest_prior(scale, shape)
        tilt = None
        if isinstance(forest := self.model.tilt, Forest):
            tilt = self._forest_prior(forest, filled(forest.shrinkage) ** 2 * filled(forest.trees))
        return Prior(
            location=self._forest_prior(location, precision),
            scale=mixture,
            tilt=tilt,
            base_variance=self.as_real(self._bandwidth() ** 2),
            base_variance_df=self.as_real(scale.bandwidth_df),
            floor_variance=self.as_real(
                self._in_proportion("min_bandwidth", self.schema.floor, 0) ** 2
            ),
        )

    @cached_property
    def training_bins(self) -> NDArray[Any]:
        """The columns that are learned are left at zero."""
        rows = self.shards * padded_rows(math.ceil(len(self.training) / self.shards))
        return self.bins(self.training.covariates[None], None, rows)[0]

    @cached_property
    def least_squares(self) -> LeastSquares:
        return self.training.linear_fit(self.model.response_range == "trimmed")

    def as_real(self, value: Any) -> Any:
        return np.asarray(value, self.real)

    def by_row(self, modelled: Floats) -> NDArray[Any]:
        """Values of the modelled response, standardised and padded."""
        values = self.schema.standardise(modelled)
        for row in np.flatnonzero(np.isfinite(values) & (np.abs(values) > FARTHEST)):
            raise too_far_out(self.training, row, modelled[row])
        return self.as_real(np.pad(values, (0, self.training_bins.shape[1] - len(values))))

    def _coarsening(self) -> Coarsening | None:
        if self.training.response.censored.any():
            return "censored"
        return None if self.training.response.resolution is None else "rounded"

    def _categories(self) -> Categories | None:
        binning, padding = self.schema.binning, self.training_bins.shape[1] - len(self.training)
        if not binning.categories:
            return None
        owner = np.repeat(np.arange(len(binning.categories)), binning.level_counts)
        slots = max(1 << (len(owner) - 1).bit_length(), _FEWEST_LEVEL_SLOTS)
        arrays = (
            np.pad(binning.levels(self.training.covariates), [(0, 0), (0, padding)], "edge"),
            np.pad(owner, (0, slots - len(owner)), constant_values=-1),
            binning.ordering_columns + 1,
        )
        return Categories(*(array.astype(np.int32) for array in arrays))

    def _bandwidth(self) -> float:
        """σ0, or the prior's guess at it, for the standardised response."""
        scale = self.model.scale
        given = scale.bandwidth or filled(scale.bandwidth_fraction) * self.schema.residual_spread
        least = _BANDWIDTH_RANGE[0] * self.schema.spread
        return self._in_proportion(
            "bandwidth", given if scale.bandwidth else max(given, least), least
        )

    def _in_proportion(self, name: str, value: float, least: float) -> float:
        most = _BANDWIDTH_RANGE[1] * self.schema.spread
        if not least <= value <= most:
            raise InputError(
                f"A {name} of {value:g} is out of all proportion to the response. "
                f"Give one from {least:.2g} to {most:.2g}, in the response's units."
            )
        return value / self.schema.spread

    def _forest_prior(self, forest: Forest, leaf_precision: float) -> ForestPrior:
        depth = np.arange(filled(forest.max_depth) + 1)
        split = filled(forest.split_probability) / (1 + depth) ** filled(forest.depth_penalty)
        names = self.training.covariate_names
        chosen = set(names if forest.covariates is None else forest.covariates)
        usable = self.rows.last_bin > 0
        allowed = [forest.latent, *(names[j] in chosen for j in self.schema.binning.owners)]
        usable[: len(allowed)] &= allowed
        return ForestPrior(
            split_probability=self.as_real(split * (depth < depth[-1])),
            usable=usable,
            min_leaf_rows=self.as_real(forest.min_leaf_rows),
            leaf_precision=self.as_real(leaf_precision),
            softness=self.as_real(forest.softness) if forest.soft else None,
        )
