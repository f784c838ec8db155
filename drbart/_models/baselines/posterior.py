"""The chains of a baseline's fit: running them on, and saving and restoring them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._baselines.chains import Chains, rounds
from drbart._baselines.method import Plan
from drbart._data.covariates import Covariates
from drbart._data.training import Training
from drbart._errors import InputError
from drbart._models.baselines.checks import check_finite, check_room, warn_of_faults
from drbart._models.baselines.conditionals import BaselineConditionals
from drbart._models.baselines.problem import Problem
from drbart._models.baselines.watch import Watch, watched
from drbart._results.arrays import from_dataset, to_dataset
from drbart._run.checkpoint import Checkpoint
from drbart._run.stopping import Stage, fixed_stage
from drbart._spec.baselines import BaselineSpec


@dataclass(frozen=True)
class BaselinePosterior:
    problem: Problem
    seed: int
    warmup: int
    thinning: int
    chains: Chains

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains.shape

    def extend(
        self, num_samples: int | None, progress: bool, checkpoint: Checkpoint | None = None
    ) -> Self:
        """Chains that have no draws yet are warmed up first."""
        problem, (count, kept) = self.problem, self.shape
        draws = problem.method.lengths.draws
        if num_samples is not None:
            draws = fixed_stage(Stage(0, self.thinning, 0), num_samples, 0).draws
        check_room(problem, count, kept + draws)
        result: Self = watched(partial(self._reach, kept + draws), progress, checkpoint)
        check_finite(problem, result.chains)
        if result.shape[1] == kept + draws:
            warn_of_faults(problem, result.chains, result)
        return result

    def _reach(self, draws: int, watch: Watch[Self]) -> Self:
        def holding(fetch: Callable[[], Chains]) -> Any:
            return replace(self, chains=fetch())

        problem, old = self.problem, watch.resume(self).chains
        plan, count = Plan(problem.settings, self.warmup, self.thinning), self.shape[0]
        watch.progress.expect(count * (self.warmup + draws * self.thinning - old.steps))
        latest: Callable[[], Self] = partial(replace, self, chains=old)
        for fetch in rounds(problem.method.sampler, plan, problem.data, self.seed, old, draws):
            watch.progress.report(count * plan.stride)
            if fetch is not None:
                watch.offer(latest := partial(holding, fetch))
        return latest()

    def paused(self) -> dict[str, xr.Dataset]:
        parts = {name: to_dataset(getattr(self.chains, name)) for name in Chains._fields[:3]}
        return {**parts, "run": xr.Dataset({"steps": self.chains.steps})}

    def resumed(self, groups: Mapping[str, xr.Dataset]) -> Self:
        draws, stats, state = (from_dataset(groups[name]) for name in Chains._fields[:3])
        return replace(self, chains=Chains(draws, stats, state, int(groups["run"]["steps"])))

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> BaselineConditionals:
        where = np.divmod(draws, self.shape[1])
        chosen = {name: values[where] for name, values in self.chains.draws.items()}
        return BaselineConditionals(self.problem, chosen, covariates)

    @property
    def tails_are_limited(self) -> bool:
        return False

    def monitored(self) -> xr.Dataset:
        return xr.Dataset()

    def decompose(self, *_: Any, **__: Any) -> xr.Dataset:
        raise InputError("Only DRBART has trees to decompose. Use fit.importance().")

    def groups(self) -> dict[str, xr.Dataset]:
        run = {"seed": np.uint64(self.seed), "warmup": self.warmup, "thinning": self.thinning}
        return {
            "posterior": self._hyperparameters(),
            "sample_stats": to_dataset(self.chains.stats, "chain", "draw"),
            "parameters": to_dataset(self.chains.draws, "chain", "draw"),
            "chain_state": to_dataset(self.chains.state, "chain"),
            "run": to_dataset(run),
            **self.problem.groups(),
        }

    @classmethod
    def restore(
        cls, model: BaselineSpec, training: Training, groups: Mapping[str, xr.Dataset]
    ) -> Self:
        seed, warmup, thinning = (int(groups["run"][key]) for key in ("seed", "warmup", "thinning"))
        parts = (from_dataset(groups[key]) for key in ("parameters", "sample_stats", "chain_state"))
        draws, stats, state = parts
        chains = Chains(draws, stats, state, warmup + groups["parameters"].sizes["draw"] * thinning)
        return cls(Problem.restore(model, training, groups), seed, warmup, thinning, chains)

    def _hyperparameters(self) -> xr.Dataset:
        scaling, names = self.problem.scaling, self.problem.training.covariate_names
        summaries = self.problem.method.summaries(self.chains.draws, scaling.spread[-1])
        learned = xr.Dataset(
            {
                name: (("chain", "draw", "covariate")[: values.ndim], values.astype(float))
                for name, values in summaries.items()
                if values.size
            }
        )
        if "covariate" not in learned.dims:
            return learned
        labels = np.array([names[position] for position in scaling.used], str)
        return learned.assign_coords(covariate=labels).isel(covariate=np.argsort(scaling.used))
