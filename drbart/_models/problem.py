"""A resolved DR-BART model and its training rows, as the arrays that the sampler takes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from drbart._data.columns import Floats
from drbart._data.schema import Schema
from drbart._data.training import Training
from drbart._errors import InputError
from drbart._sampler.state import (
    Ensemble,
    Fitted,
    ForestPrior,
    LatentUpdate,
    Plan,
    Prior,
    Rows,
    State,
)
from drbart._spec.drbart import DRBARTSpec, forests, has_latent
from drbart._spec.parts import Constant, Forest
from drbart._trees.heap import LATENT, stumps

_COLUMN_STEP = 16
_BANDWIDTH_RANGE = (1e-7, 1e4)
"""As a share of the response's range: what float32 can work with."""


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that tables of about the same length share compiled code."""
    steps = 2 if rows <= 2**14 else 8
    size = 2 ** (math.ceil(steps * math.log2(max(rows, 256))) / steps)
    unit = 64 if size <= 1024 else 512
    return unit * math.ceil(size / unit - 1e-9)


def padded_columns(covariates: int) -> int:
    return _COLUMN_STEP * (covariates // _COLUMN_STEP + 1)


@dataclass(frozen=True)
class Problem:
    """Arrays are NumPy, in the precision that JAX had when they were first asked for."""

    model: DRBARTSpec
    training: Training
    schema: Schema

    @cached_property
    def real(self) -> np.dtype[Any]:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))

    @property
    def bin_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.model.max_cuts)

    @property
    def latent_bins(self) -> int:
        return self.model.max_cuts + 1 if has_latent(self.model) else 1

    def bins(self, covariates: Floats, rows: int) -> NDArray[Any]:
        """(column, row), padded, with room for u in the first column."""
        bins = np.zeros((padded_columns(covariates.shape[1]), rows), self.bin_type)
        bins[1 : covariates.shape[1] + 1, : len(covariates)] = self.schema.bin(
            covariates, bins.dtype
        )
        return bins

    def plan(self, latent_update: LatentUpdate) -> Plan:
        return Plan(
            latent_update=latent_update if has_latent(self.model) else None,
            learn_base_variance=isinstance(self.model.scale, Constant),
        )

    @cached_property
    def rows(self) -> Rows:
        count, bins = len(self.training.response), self._training_bins
        response = np.zeros(bins.shape[1], self.real)
        response[:count] = self.schema.standardise(self.training.response)
        last_bin = np.zeros(len(bins), np.int32)
        last_bin[: len(self.schema.cuts) + 1] = [self.latent_bins - 1, *map(len, self.schema.cuts)]
        width = self.model.max_cuts + 1
        shares = np.stack([np.bincount(column[:count], minlength=width) / count for column in bins])
        shares[LATENT] = (np.arange(width) < self.latent_bins) / self.latent_bins
        below = np.pad(shares.cumsum(1), ((0, 0), (1, 0))).astype(self.real)
        return Rows(response, np.arange(len(response)) < count, self._real(count), below, last_bin)

    @cached_property
    def prior(self) -> Prior:
        location, scale = self.model.location, self.model.scale
        normal = self._forest_prior(location, 4 * location.shrinkage**2 * location.trees)
        variance = self._real(self._bandwidth() ** 2)
        if isinstance(scale, Constant):
            return Prior(normal, None, variance, self._real(scale.bandwidth_df))
        mixture = self._forest_prior(scale, scale.log_variance_precision * scale.trees)
        return Prior(normal, mixture, variance, self._real(0))

    def start(self, rng: np.random.Generator) -> State:
        """Trees of one leaf at zero, and every u uniform."""
        prior, response = self.prior, self.rows.response
        ensembles = {
            role: self._stumps(forest, getattr(prior, role))
            for role, forest in forests(self.model).items()
        }
        bins = self._training_bins.copy()
        bins[LATENT] = rng.integers(self.latent_bins, size=len(response))
        return State(
            location=ensembles["location"],
            scale=ensembles.get("scale"),
            base_variance=prior.base_variance,
            log_widths=np.full(self.latent_bins, -math.log(self.latent_bins), self.real),
            bins=bins,
            fitted=Fitted(response, np.full_like(response, 1 / prior.base_variance)),
        )

    @cached_property
    def _training_bins(self) -> NDArray[Any]:
        return self.bins(self.training.covariates, padded_rows(len(self.training.response)))

    def _real(self, value: Any) -> Any:
        return np.asarray(value, self.real)

    def _bandwidth(self) -> float:
        """σ0, or the prior's guess at it, for the standardised response."""
        scale = self.model.scale
        given = scale.bandwidth or scale.bandwidth_fraction * self.training.residual_spread()
        least, most = (limit * self.schema.spread for limit in _BANDWIDTH_RANGE)
        if scale.bandwidth and not least <= given <= most:
            raise InputError(
                f"A bandwidth of {given:g} is out of all proportion to the response. "
                f"Give one from {least:.2g} to {most:.2g}, in the response's units."
            )
        return max(given, least) / self.schema.spread

    def _forest_prior(self, forest: Forest, leaf_precision: float) -> ForestPrior:
        depth = np.arange(forest.max_depth + 1)
        split = forest.split_probability / (1 + depth) ** forest.depth_penalty
        names = self.training.covariate_names
        chosen = set(names if forest.covariates is None else forest.covariates)
        usable = self.rows.last_bin > 0
        usable[: len(names) + 1] &= [forest.latent, *(name in chosen for name in names)]
        return ForestPrior(
            split_probability=self._real(split * (depth < forest.max_depth)),
            usable=usable,
            min_leaf_rows=self._real(forest.min_leaf_rows),
            leaf_precision=self._real(leaf_precision),
        )

    def _stumps(self, forest: Forest, prior: ForestPrior) -> Ensemble:
        columns = max(int(prior.usable.sum()), 1)
        return Ensemble(
            heaps=stumps(forest.trees, forest.max_depth, self.bin_type, self.real),
            leaf_precision=prior.leaf_precision,
            feature_probability=self._real(prior.usable / columns),
            concentration=self._real(columns),
            splits=np.zeros(len(prior.usable), np.int32),
        )
