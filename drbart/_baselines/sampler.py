"""The `Sampler` of every baseline: its standardised rows, its predictions and its saved form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Int, Key
from numpy.typing import NDArray

from drbart._baselines.design import FARTHEST, Arrays, Data, Design, Scaling
from drbart._data.covariates import Covariates
from drbart._data.training import Training, read_training
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._errors import DataWarning, InputError, counted, listing, warn
from drbart._machine import check_memory
from drbart._results.arrays import from_dataset, to_dataset
from drbart._run import stepwise
from drbart._run.chains import Chains, stack, unstack
from drbart._run.progress import Progress
from drbart._run.run import Run
from drbart._run.sampler import Lengths, Round, Sampler, Schedule
from drbart._run.stepwise import Record
from drbart._run.stopping import falling_cap
from drbart._stored import Stored
from drbart._tables.sheet import Table
from drbart._types import NamedArrays

if TYPE_CHECKING:
    from drbart._baselines.base import Baseline

MAX_COLUMNS = 300


@dataclass(frozen=True)
class BaselineSampler(Sampler[NamedArrays, Record]):
    _model: Baseline
    _training: Training
    scaling: Scaling
    fixed: Arrays
    """The model's `_constants`."""
    warmup: int
    """The sweeps during which a chain may adapt."""

    judges_fixed_lengths = True

    @classmethod
    def bind(cls, model: Baseline, data: Table, warmup: int | None) -> Self:
        training = read_training(data, model)
        _refuse_missing_values(model, training)
        scaling = Scaling.learn(training)
        _refuse_width(model, training, scaling)
        model = training.complete(model)._resolved(len(scaling.used))
        x, y = scaling.design(training.covariates), scaling.response(training.modelled)
        if wild := np.count_nonzero(np.abs(y) == FARTHEST):
            warn(
                f"Column {model.response!r} has {counted(wild, 'value')} more than {FARTHEST:g} "
                "standard deviations from the rest, fitted as if at that distance. Correct them, "
                'or use transform="asinh".',
                DataWarning,
            )
        # As arrays, which is how a file gives them back, so that both use one compiled program.
        fixed = jax.tree.map(np.asarray, model._constants(x, y))
        warmup = model._lengths.warmup if warmup is None else warmup
        return cls(model, training, scaling, fixed, warmup)

    @property
    def model(self) -> Baseline:
        return self._model

    @property
    def training(self) -> Training:
        return self._training

    @property
    def lengths(self) -> Lengths:
        usual = self.model._lengths
        cells = len(self.training) * max(len(self.scaling.used), 1)
        return Lengths(self.warmup, usual.first, falling_cap(usual.cap, cells))

    @cached_property
    def settings(self) -> Baseline:
        """The model without its columns' names, so that what is compiled serves other tables."""
        unnamed = dict.fromkeys(("covariates", "categorical", "transform", "bounds"))
        return self.model._replace(response="y", **unnamed)

    @cached_property
    def data(self) -> Data:
        y = cast(Array, self.scaling.response(self.training.modelled))
        return Data(self.scaling.design(self.training.covariates), y, self.fixed)

    def check_room(self, chains: int, draws: int) -> None:
        """The estimate errs low, so that a run which would fit is not refused."""
        kept = chains * draws * self.model._draw_size(self.data.x)
        working = 4 * len(self.training) * self.model._mixture_size()
        remedy = "Use fewer rows, or a smaller mixture."
        if kept > working:
            remedy = (
                f"It would keep {chains * draws:,} draws. Raise thinning, or lower num_samples."
            )
        check_memory(4 * (kept + working), "This run", remedy)

    def start(self, seed: int, chains: int, warmup: int, progress: Progress) -> list[NamedArrays]:
        """Empty states, since `stepwise.rounds` starts each chain on its own thread."""
        return [{} for _ in range(chains)]

    def rounds(
        self, keys: Sequence[Key[Array, ""]], states: Sequence[NamedArrays], schedule: Schedule
    ) -> Iterator[Round[NamedArrays, Record]]:
        stepper = self.settings._stepper(self.data, self.warmup)
        return stepwise.rounds(stepper, keys, states, schedule)

    def check_finite(self, chains: Chains[NamedArrays, Record]) -> None:
        if not all(np.isfinite(own).all() for own in _stacked(chains.draws).values.values()):
            raise InputError(
                f"Sampling {self.model.response!r} overflowed. This happens when columns are exact "
                "functions of each other, or a prior is extreme. Drop such columns, go back to the "
                "default priors, or enable float64 with numpyro.enable_x64()."
            )

    def faults(self, chains: Chains[NamedArrays, Record]) -> list[str]:
        values, stats = _stacked(chains.draws)
        faults = []
        if (diverging := stats.get("diverging", np.zeros(0))).any():
            faults.append(
                f"NUTS diverged in {diverging.sum():,} of the {diverging.size:,} draws, so it may "
                "have missed a part of the posterior. If that is more than a few, raise "
                "num_warmup, or transform a response that has outliers. idata.sample_stats marks "
                "each."
            )
        if complaint := self.model._complaint(values):
            faults.append(complaint)
        return faults

    def at(
        self,
        chains: Chains[NamedArrays, Record],
        positions: NDArray[np.intp],
        covariates: Covariates,
    ) -> BaselineConditionals:
        return BaselineConditionals(self, chains.at(positions), covariates)

    def write_draws(self, draws: Sequence[Sequence[Record]]) -> dict[str, xr.Dataset]:
        values, stats = _stacked(draws)
        return {
            "sample_stats": to_dataset(stats, "chain", "draw"),
            "parameters": to_dataset(values, "chain", "draw"),
        }

    def read_draws(self, groups: Mapping[str, xr.Dataset]) -> list[list[Record]]:
        sizes = groups["parameters"].sizes
        every = Record(from_dataset(groups["parameters"]), from_dataset(groups["sample_stats"]))
        return [unstack(chain, sizes["draw"]) for chain in unstack(every, sizes["chain"])]

    def read_state(self, saved: NamedArrays) -> NamedArrays:
        return saved

    def groups(self, chains: Chains[NamedArrays, Record]) -> dict[str, xr.Dataset]:
        """The saved `warmup` counts every sweep that was discarded before the draws began."""
        draws = self.write_draws(chains.draws)
        warmup = chains.sweeps - chains.shape[1] * chains.thinning
        run = {"seed": np.uint64(chains.seed), "warmup": warmup, "thinning": chains.thinning}
        return {
            "posterior": self._hyperparameters(from_dataset(draws["parameters"])),
            **draws,
            "chain_state": to_dataset(stack(chains.states), "chain"),
            "run": to_dataset(run),
            "schema": to_dataset(self.scaling._asdict()),
            "prior_constants": to_dataset(self.fixed),
        }

    def _hyperparameters(self, draws: NamedArrays) -> xr.Dataset:
        scaling, names = self.scaling, self.training.covariate_names
        learned = xr.Dataset(
            {
                name: (("chain", "draw", "covariate")[: values.ndim], values.astype(float))
                for name, values in self.model._summaries(draws, scaling.spread[-1]).items()
                if values.size
            }
        )
        if "covariate" not in learned.dims:
            return learned
        labels = np.array([names[position] for position in scaling.used], str)
        return learned.assign_coords(covariate=labels).isel(covariate=np.argsort(scaling.used))


def restore(
    model: Baseline, training: Training, groups: Mapping[str, xr.Dataset]
) -> Run[NamedArrays, Record]:
    """Undo `BaselineSampler.groups`."""
    seed, warmup, thinning = (int(groups["run"][name]) for name in ("seed", "warmup", "thinning"))
    scaling = Scaling(**from_dataset(groups["schema"]))
    fixed = from_dataset(groups["prior_constants"])
    sampler = BaselineSampler(model, training, scaling, fixed, warmup)
    draws = sampler.read_draws(groups)
    saved = unstack(from_dataset(groups["chain_state"]), len(draws))
    states = [
        model._upgraded(state, own[-1].values) for state, own in zip(saved, draws, strict=True)
    ]
    return Run(sampler, Chains(seed, thinning, warmup + len(draws[0]) * thinning, states, draws))


@dataclass(frozen=True)
class BaselineConditionals:
    """Draws of a baseline as normal mixtures, at some rows."""

    sampler: BaselineSampler
    draws: Sequence[Record]
    covariates: Covariates

    @property
    def components(self) -> int:
        return self.sampler.model._mixture_size()

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> NormalMixtures:
        scaling, values = self.sampler.scaling, self.covariates.under(draws, rows)
        # Padding repeats the last draw and the last row.
        draw_index, row_index = map(np.arange, padded)
        values = values.take(row_index, axis=1, mode="clip")
        if len(values) > 1:
            values = values.take(draw_index, axis=0, mode="clip")
        run = {
            name: own[draws].take(draw_index, 0, mode="clip") for name, own in self._values.items()
        }
        x = scaling.design(values)
        components = _components(self.sampler.settings, run, x, self.sampler.fixed)
        shape = draws.stop - draws.start, rows.stop - rows.start
        return NormalMixtures(components, shape, scaling.centre[-1], scaling.spread[-1])

    @cached_property
    def _values(self) -> NamedArrays:
        return stack([draw.values for draw in self.draws])


@partial(Stored, static=("settings",))
def _components(settings: Baseline, draws: Arrays, x: Design, fixed: Arrays) -> Components:
    """Each draw's mixture. The first axis of `x` has one entry if all draws have the same rows."""

    def one(index: Int[Array, ""]) -> Components:
        draw, own = jax.tree.map(lambda a: a[jnp.minimum(index, len(a) - 1)], (draws, x))
        found = settings._mixture(draw, own, fixed)
        parts = jnp.broadcast_arrays(jnp.exp(found.log_weight), found.loc, 1 / found.scale)
        return Components(*(part.T for part in parts))

    # A fit made in float32 is predicted from in float64 if that is now enabled.
    draws = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, draws)
    with jax.default_matmul_precision("highest"):
        return lax.map(one, jnp.arange(len(next(iter(draws.values())))))


def _stacked(draws: Sequence[Sequence[Record]]) -> Record:
    """All draws as arrays (chain, draw, ...).

    An old fit's first draws may be from another sampler. A statistic that a draw lacks is NaN, or
    False if it is a flag.
    """
    every = draws[0][0].stats | draws[0][-1].stats
    blank = {name: np.array(False if own.dtype == bool else np.nan) for name, own in every.items()}
    return stack([stack([Record(values, blank | own) for values, own in chain]) for chain in draws])


def _refuse_missing_values(model: Baseline, training: Training) -> None:
    if names := [c.name for c in training.codebook if c.gaps and c.kind != "category"]:
        raise InputError(
            f"{model.family.upper()} does not support gaps in numeric covariates, and there are "
            f"some in {listing(names)}. Fill them, drop those rows, or use DRBART, which does."
        )


def _refuse_width(model: Baseline, training: Training, scaling: Scaling) -> None:
    columns = len(scaling.numbers) + scaling.levels.sum()
    if columns <= MAX_COLUMNS:
        return
    remedy = "List fewer covariates"
    if scaling.levels.sum() > len(scaling.numbers):
        widest = training.covariate_names[scaling.categories[scaling.levels.argmax()]]
        remedy = f"Merge the rare levels of {widest!r}, list fewer covariates"
    raise InputError(
        f"The covariates make {columns:,} columns, counting each level of a category, and "
        f"{model.family.upper()} takes at most {MAX_COLUMNS}. {remedy}, or use DRBART."
    )
