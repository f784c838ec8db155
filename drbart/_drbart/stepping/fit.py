"""The `Fit` of draws that each have their own offset.

A new row must bring its offset under every draw, as a column that varies from draw to draw. A
training row has NaN in that column, and its own number in a further column that no term reads. So
whatever evaluates the fit at training rows gets each draw's own offset, and whatever makes up
other rows from them gets an error, and never a fixed offset.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Never

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariate, Covariates
from drbart._data.new_rows import open_new_table
from drbart._data.training import Training
from drbart._distributions.protocol import Conditionals, Distributions
from drbart._drbart.adjustments.adjusted import AdjustedConditionals, Adjustments
from drbart._drbart.draws import Draw
from drbart._drbart.predict import ForestConditionals, decompose
from drbart._drbart.sampler import ForestSampler
from drbart._drbart.state import State
from drbart._drbart.stepping.chain import StepState
from drbart._drbart.stepping.posing import unused_name, with_column
from drbart._errors import InputError, checked_seed, warn
from drbart._files import PathLike
from drbart._results.arrays import to_dataset
from drbart._results.fit import Fit
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._results.scores import scores
from drbart._run.chains import Chains, unstack
from drbart._shards import map_rows
from drbart._tables.sheet import Table
from drbart._types import Floats

_MONITORED_NAMES = {"conditional_quantile", "point", "level"}
"""What `Fit` adds to the group `posterior`."""

_Draws = Int[np.ndarray, "draw"]


def without_rows(state: StepState) -> StepState:
    """The part of a state that a fit needs, which has no array by row but the offset."""
    return map_rows(lambda _: None, state)


def offset_fit(
    sampler: ForestSampler, states: StepState, parameters: Mapping[str, ArrayLike]
) -> "OffsetFit":
    """The fit of states that are stacked as (chain, draw) or (draw)."""
    stacked, own = states.sweeps.shape, {}
    chains, each = (1, *stacked)[-2:]
    for name, values in parameters.items():
        values = np.asarray(values)
        if values.shape[: len(stacked)] != stacked:
            raise InputError(
                f"The parameter {name!r} has the shape {values.shape}, and the states are stacked "
                f"as {stacked}. Give one draw of it for each state."
            )
        own[str(name)] = values.reshape(chains, each, *values.shape[len(stacked) :])
    flat = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(chains * each, *leaf.shape[len(stacked) :]),
        without_rows(states),
    )
    _check_draws(flat, each)
    keep = sampler.keep
    kept = [keep(*pair) for pair in unstack((flat.inner, flat.counts), chains * each)]
    draws = [kept[start : start + each] for start in range(0, len(kept), each)]

    # The limits on the tails are learned with each row at its posterior mean offset.
    covariates = sampler.training.covariates.copy()
    covariates[:, -1] = flat.offset.mean(0, dtype=float)
    training = replace(sampler.training, covariates=covariates)
    adjustments = Adjustments.learn(
        replace(sampler.problem, whole=training, training=training), draws
    )
    posterior = OffsetPosterior(
        replace(sampler, adjustments=adjustments),
        Chains(0, 1, int(flat.sweeps.max()), [], draws),
        flat.offset,
        to_dataset(own, "chain", "draw") if own else xr.Dataset(),
    )
    return OffsetFit(sampler.model, _numbered(training), posterior)


def _check_draws(flat: StepState, each: int) -> None:
    if not np.isfinite(np.asarray(flat.offset)).all():
        raise InputError(
            "A step was given an offset that was NaN or infinite, so the draws from there on mean "
            "nothing. Keep the offset finite, and sample again."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(flat.inner.terms)):
        raise InputError(
            "The bandwidth collapsed while sampling, as it does if the offset fits many rows "
            "exactly. Give the scale a min_bandwidth, or give your own model a tighter prior."
        )
    if not np.all(np.diff(flat.sweeps.reshape(-1, each), prepend=0) > 0):
        raise InputError(
            "Each state of a chain must come from a later step than the one before it. Stack them "
            "as (chain, draw), and not as (draw, chain), and leave out the state from init."
        )


def _numbered(training: Training) -> Training:
    """The rows with NaN for their offsets, and after that a column of their numbers from 1."""
    name = unused_name("training row", set(training.covariate_names))
    numbered = with_column(training, Covariate(name, "unused"), 1.0 + np.arange(len(training)))
    covariates, monitored = numbered.covariates.copy(), numbered.representative_rows.copy()
    covariates[:, -2] = monitored[:, -2] = np.nan
    *others, offset, number = numbered.codebook
    codebook = *others, offset._replace(gaps=True), number
    return replace(numbered, codebook=codebook, covariates=covariates, monitored=monitored)


@dataclass(frozen=True)
class OffsetPosterior:
    """The `Posterior` of an `OffsetFit`. It takes covariates as `_numbered` lays them out."""

    sampler: ForestSampler
    chains: Chains[State, Draw]
    offsets: Float[np.ndarray, "draw row"]
    """The offset of each training row under each draw, counted one chain after another."""
    parameters: xr.Dataset
    """The user's own."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains.shape

    @property
    def device(self) -> None:
        return None

    @property
    def may_pool(self) -> bool:
        return False

    @property
    def tails_are_limited(self) -> bool:
        return self.sampler.tails_are_limited

    def at(self, covariates: Covariates, draws: _Draws) -> Conditionals:
        sample, average = self._sample(covariates, draws)
        if (adjustments := self.sampler.adjustments) is None:
            return sample
        return _Limited(sample, adjustments.of(replace(sample, covariates=average), draws))

    def decompose(self, covariates: Covariates, draws: _Draws, u: Floats) -> xr.Dataset:
        return decompose(self._sample(covariates, draws)[0], u)

    def monitored(self) -> xr.Dataset:
        """The user's parameters too, but for any with an element that is a constant."""
        varying = {
            name: own
            for name, own in self._reported[1].items()
            if np.all(own.max(("chain", "draw")) > own.min(("chain", "draw")))
        }
        return self.sampler.monitored(self.chains).assign(varying)

    def coarsened(self, covariates: Floats) -> Floats:
        return covariates

    def faults(self) -> list[str]:
        return []

    def priors(self) -> dict[str, list[Any]]:
        return self.sampler.priors()

    def extend(self, num_samples: int | None, progress: bool) -> Never:
        raise InputError(
            "Only your own sampler can draw more offsets, so this fit cannot be extended. Run that "
            "sampler for longer, and make a fit of its draws."
        )

    def groups(self) -> dict[str, xr.Dataset]:
        groups, parameters = self._reported
        return groups | {"posterior": groups["posterior"].assign(parameters.data_vars)}

    @cached_property
    def _reported(self) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
        """DR-BART's own groups, and the user's parameters under names that those leave free."""
        written = self.sampler.write_draws(self.chains.draws)
        posterior, parameters = self.sampler.report(written["trees"]), self.parameters
        ours = {*map(str, posterior.variables), *map(str, posterior.dims), *_MONITORED_NAMES}
        for name in sorted(ours & set(map(str, parameters))):
            other = unused_name(name, ours | set(map(str, parameters)))
            warn(f"The fit has its own {name!r}, so your parameter is {other!r}.", UserWarning)
            parameters = parameters.rename({name: other})
        return {"posterior": posterior, "sample_stats": written["sample_stats"]}, parameters

    def _sample(
        self, covariates: Covariates, draws: _Draws
    ) -> tuple[ForestConditionals, Covariates]:
        """The distributions under each draw's own offset, and the rows at their mean offsets."""
        values, position = covariates.values[:, :-1].copy(), covariates.values.shape[1] - 2
        number, varying = covariates.values[:, -1].astype(np.intp), dict(covariates.varying)
        if (offsets := varying.pop(position, None)) is not None:
            if not np.array_equal(draws, np.arange(len(self.offsets))):
                raise _needs_offsets(self.sampler.training.covariate_names[-1], self.shape)
            values[:, position] = offsets.mean(0)
        elif number.all():
            offsets = self.offsets[np.ix_(draws, number - 1)].astype(float)
            values[:, position] = self.offsets[:, number - 1].mean(0, dtype=float)
        elif np.isnan(values[:, position]).any():
            raise _needs_offsets(self.sampler.training.covariate_names[-1], self.shape)
        unseen, donors = (
            None if own is None else own[:, :-1] for own in (covariates.unseen, covariates.donors)
        )
        average = own = Covariates(values, unseen, donors, varying)
        if offsets is not None:
            own = replace(average, varying=varying | {position: offsets})
        return ForestConditionals(self.sampler.problem, self.chains.at(draws), own), average


@dataclass(frozen=True)
class _Limited:
    """Distributions whose tails are damped beyond limits that move with each draw's offset."""

    sample: ForestConditionals
    average: AdjustedConditionals
    """The same rows at their mean offsets, where the limits are found once for all draws."""

    @property
    def components(self) -> int:
        return self.sample.components

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Distributions:
        limits = self.average.adjustments.limits
        assert limits is not None
        own, mean = (
            side.covariates.under(draws, rows) for side in (self.sample, self.average.sample)
        )
        moved = self.average.from_pilot(limits, mean, rows) + (own[..., -1:] - mean[..., -1:])
        mixtures = self.sample.block(draws, rows, padded)
        return limits.damp(mixtures, self.sample.with_new_groups(moved, mixtures, draws, rows))


class OffsetFit(Fit):
    """A `Fit` that is told the offset of any new row under each of its draws."""

    def predict(self, data: Table, *, draws: int | None = None) -> Prediction:
        self._check_new_rows(data)
        return super().predict(data, draws=draws)

    def score(self, data: Table, *, seed: int = 0) -> pd.DataFrame:
        self._check_new_rows(data)
        assert isinstance(data, Mapping)
        query = Query.read(self._posterior, self._training, data)
        # Any one value stands in for a column of draws while the responses are read.
        drawn = {self._training.covariate_names[position] for position in query.covariates.varying}
        sheet = open_new_table({**data, **dict.fromkeys(drawn, 0.0)}, self._training)
        rows, response = self._responses_in(sheet)
        query = replace(query, covariates=query.covariates[rows], index=query.index[rows])
        return scores(query, response, checked_seed(seed))

    def decompose(
        self, data: Table, u: ArrayLike | None = None, *, draws: int | None = None
    ) -> xr.Dataset:
        self._check_new_rows(data)
        return super().decompose(data, u, draws=draws)

    def importance(self, *, rows: int = 256, draws: int | None = 100, seed: int = 0) -> Never:
        raise InputError(
            "This fit does not know how your offset depends on the covariates, so it has no "
            "importance and no report. Compare predictions at rows of your choice."
        )

    def save(self, path: PathLike) -> Never:
        raise InputError(
            "A saved fit cannot hold your model of the offset. Keep the draws that this fit was "
            "made from, or for ArviZ alone, write fit.idata.to_netcdf(path)."
        )

    def _check_new_rows(self, data: Table | None) -> None:
        """Refuse any offset but one for each of the fit's draws, or a single number."""
        name = self._training.covariate_names[-2]
        given = data.get(name) if isinstance(data, Mapping) else None
        if isinstance(given, Real) and math.isfinite(given):
            return
        sizes = given.sizes if isinstance(given, xr.DataArray) else {}
        if (sizes.get("chain", 1), sizes.get("draw")) != self._shape:
            raise _needs_offsets(name, self._shape)

    @cached_property
    def _groups(self) -> Mapping[str, xr.Dataset]:
        """The last two covariates hold no data, so ArviZ is not shown them."""
        groups = super()._groups
        constant = groups["constant_data"].isel(covariate=slice(-2))
        return {**groups, "constant_data": constant}


def _needs_offsets(name: str, shape: tuple[int, int]) -> InputError:
    return InputError(
        f"Each draw of this fit has its own offset, so give a dict of columns in which {name!r} is "
        f"a DataArray (chain, draw, row) with all {shape[0]} × {shape[1]:,} draws. From NumPyro, "
        f"that is {{**rows, {name!r}: kernel.offset(mcmc, ...)}}. For DR-BART's part alone, give "
        f"{name!r} as 0, which in a plot is at={{{name!r}: 0}}."
    )
