"""The chains of a DR-BART fit: starting them, running them on, and saving and restoring them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr
from jax.sharding import Mesh
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._data.schema import Schema
from drbart._data.training import Training
from drbart._distributions.protocol import Conditionals
from drbart._drbart import format1
from drbart._drbart.adjustments import Adjustments
from drbart._drbart.conditionals import ForestConditionals
from drbart._drbart.decomposition import decompose
from drbart._drbart.draws import Draw, from_groups, to_groups
from drbart._drbart.last_state import by_row, last_state
from drbart._drbart.limits import check_room
from drbart._drbart.problem import Problem, size_of
from drbart._drbart.running import check_finite, runner_for
from drbart._drbart.start import start_state
from drbart._drbart.warm import warm_states
from drbart._errors import DataWarning, partial_fits, warn
from drbart._models.settings import draws_in
from drbart._results.arrays import from_dataset, to_dataset
from drbart._results.data_checks import check_weighted_shares
from drbart._run.checkpoint import Checkpoint
from drbart._run.convergence import Stage, growing_stages, run_until_converged, sweep_cap
from drbart._run.keys import chain_keys
from drbart._run.progress import Progress
from drbart._run.runner import ChainMethod, Schedule
from drbart._run.states import named_arrays, refilled, stack
from drbart._run.watch import Watch, check_agreement, watched
from drbart._sampler.state import LatentUpdate, State
from drbart._spec.drbart import DRBARTSpec, forests
from drbart._types import Floats


@dataclass(frozen=True)
class ForestPosterior:
    """A chain's last draw, if it has any, is of its current state."""

    problem: Problem
    latent_update: LatentUpdate
    seed: int
    states: list[State]
    chains: list[list[Draw]]
    thinning: int
    sweeps: int = 0
    """Made so far by each chain, warm-up included."""
    method: ChainMethod | Mesh | None = None
    """None for what suits the device."""
    adjustable: bool = True
    """False for a fit that was made in format 1, which goes on without `adjustments`."""
    running: bool = True
    """While the chains run, they are judged on their draws as they are, with no `adjustments`."""
    learned: Adjustments | None = None
    """The adjustments so far, which may be those of fewer draws."""

    @classmethod
    def start(
        cls, problem: Problem, latent_update: LatentUpdate, seed: int, chains: int, thinning: int
    ) -> Self:
        states = [
            start_state(problem, np.random.default_rng([seed, chain, 1])) for chain in range(chains)
        ]
        return cls(problem, latent_update, seed, states, [[] for _ in states], thinning)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chains), len(self.chains[0])

    @property
    def together(self) -> bool:
        """Whether several processes share the run."""
        return isinstance(self.method, Mesh) and self.method.is_multi_process

    def extend(
        self,
        num_samples: int | None,
        progress: bool,
        warmup: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> Self:
        """`warmup` and `checkpoint` are for chains that have made no sweeps."""
        (chains, kept), training = self.shape, self.problem.training
        now = Stage(self.sweeps, self.thinning, kept)
        goal = None if num_samples is None else self._stage_after(num_samples, warmup)

        def work(watch: Watch[Self]) -> Self:
            # Running until convergence drops old draws, which may be those of the pilot.
            learned = None if goal is None else self.learned
            run = watch.resume(replace(self, running=True, learned=learned))
            if not run.sweeps:
                given = self.problem, self.latent_update, self.method, self.seed, self.states
                run = replace(run, states=warm_states(*given, warmup, watch.progress))
            if goal is not None:
                return run.reach(goal, watch)
            stages = growing_stages(now, chains, warmup, sweep_cap(len(training)))
            finish = partial(type(self)._finished, progress=watch.progress)
            weighted = training.weights is not None
            return run_until_converged(run, stages, training, watch, finish if weighted else None)

        run: Self = watched(work, progress, checkpoint, self.together)
        try:
            with Progress(progress) as bar:
                run = run._finished(bar)
            check_weighted_shares(run, training)
            return run
        except KeyboardInterrupt:
            if self.together or not partial_fits.get():
                raise
        warn(
            "The fit was interrupted in its last step, which is fitting the weights and the tails. "
            "No draws were lost, and that step will be made when the fit is first used.",
            UserWarning,
        )
        return replace(run, running=False)

    @cached_property
    def adjustments(self) -> Adjustments | None:
        return None if self.running else self._finished(Progress(False)).learned

    def _finished(self, progress: Progress) -> Self:
        """With adjustments for all its draws, if it needs any."""
        learned = self.learned
        if learned is None and self.adjustable:
            learned = Adjustments.learn(self.problem, self.chains)
        if learned is not None:
            learned = learned.covering(self.shape, self.thinning, self.seed, progress)
        return replace(self, running=False, learned=learned)

    def _stage_after(self, num_samples: int, warmup: int) -> Stage:
        draws = draws_in(num_samples, self.thinning)
        chains, kept = self.shape
        check_room(self.problem, chains, kept + draws)
        end = self.sweeps + draws * self.thinning if kept else warmup + num_samples
        return Stage(end, self.thinning, kept + draws)

    def reach(self, stage: Stage, watch: Watch[Self]) -> Self:
        """Old draws are thinned and dropped as far as the stage has no place for them."""
        added = min((stage.end - self.sweeps) // stage.thinning, stage.draws)
        skip = stage.end - self.sweeps - added * stage.thinning
        every, old = stage.thinning // self.thinning, stage.draws - added
        chains, sweeps = [chain[::-every][:old][::-1] for chain in self.chains], self.sweeps

        def snapshot(fetch: Callable[[], list[State]], sweeps: int, draws: int) -> Any:
            kept = [chain[:draws] for chain in chains]
            return replace(
                self, states=fetch(), chains=kept, thinning=stage.thinning, sweeps=sweeps
            )

        latest = partial(snapshot, lambda: self.states, sweeps, old)
        runner = runner_for(self.problem, self.latent_update, self.method)
        schedule = Schedule(sweeps, skip, added, stage.thinning)
        watch.progress.expect(schedule.steps * len(chains))
        for made in runner.rounds(chain_keys(self.seed, len(chains)), self.states, schedule):
            sweeps += made.steps
            for chain, draws in zip(chains, made.draws, strict=True):
                chain += draws
            watch.progress.report(made.steps * len(chains))
            if made.states is not None:
                watch.offer(latest := partial(snapshot, made.states, sweeps, len(chains[0])))
                if self.together and sweeps == made.steps:
                    latest()._check_replicas()
        run: Self = latest()
        check_finite(run.states, self.problem)
        run._check_replicas()
        return run

    def _check_replicas(self) -> None:
        if self.together:
            trees = [np.asarray(state.location.heaps.value).tolist() for state in self.states]
            check_agreement("draws, as they round differently. Use machines of one kind", trees)

    def paused(self) -> dict[str, xr.Dataset]:
        return {
            **(to_groups(self.chains) if self.shape[1] else {}),
            "state": to_dataset(named_arrays(stack(self.states)), "chain"),
            "run": to_dataset({"sweeps": self.sweeps, "thinning": self.thinning}),
        }

    def resumed(self, groups: Mapping[str, xr.Dataset]) -> Self:
        saved, run = from_dataset(groups["state"]), groups["run"]
        return replace(
            self,
            states=[refilled(state, saved, chain) for chain, state in enumerate(self.states)],
            chains=from_groups(groups) if "trees" in groups else self.chains,
            sweeps=int(run["sweeps"]),
            thinning=int(run["thinning"]),
        )

    @property
    def tails_are_limited(self) -> bool:
        limits = None if self.adjustments is None else self.adjustments.limits
        return limits is not None and limits.closed

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> Conditionals:
        sample = self._in_sample(covariates, draws)
        return sample if self.adjustments is None else self.adjustments.of(sample, draws)

    def _in_sample(self, covariates: Covariates, draws: NDArray[np.intp]) -> ForestConditionals:
        every = [draw for chain in self.chains for draw in chain]
        return ForestConditionals(self.problem, [every[index] for index in draws], covariates)

    def decompose(self, covariates: Covariates, draws: NDArray[np.intp], u: Floats) -> xr.Dataset:
        if self.adjustments and self.adjustments.selection:
            warn(
                "These trees describe the sample, before its survey weights are applied. Use "
                "fit.importance() or fit.predict() for the population.",
                DataWarning,
            )
        return decompose(self._in_sample(covariates, draws), u)

    def groups(self) -> dict[str, xr.Dataset]:
        groups = to_groups(self.chains)
        return {
            **groups,
            "posterior": self._hyperparameters(groups["trees"]),
            "schema": xr.Dataset(self.problem.schema.to_variables()),
            "chain_state": self._chain_state(),
            **(self.adjustments.groups() if self.adjustments else {}),
        }

    @classmethod
    def restore(
        cls, model: DRBARTSpec, training: Training, groups: Mapping[str, xr.Dataset]
    ) -> Self:
        arrays = {str(name): array.values for name, array in groups["schema"].items()}
        adjustable = bool(groups["chain_state"].get("adjustable", False))
        if not adjustable:
            training = format1.repeated_rows(training)
            arrays["residual_spread"] = np.array(format1.residual_spread(model, training))
        problem = Problem(model, training, Schema.from_arrays(training.codebook, arrays))
        chains = from_groups(groups)
        saved = groups["chain_state"]
        states = [
            last_state(problem, chain[-1], saved.isel(chain=index))
            for index, chain in enumerate(chains)
        ]
        seed, sweeps, thinning = (int(saved[name]) for name in ("seed", "sweeps", "thinning"))
        run = cls(problem, saved.attrs["latent_update"], seed, states, chains, thinning, sweeps)
        learned = Adjustments.restore(problem, chains, groups)
        return replace(run, adjustable=adjustable, running=False, learned=learned)

    def _hyperparameters(self, trees: xr.Dataset) -> xr.Dataset:
        """Those that are learned, in the modelled response's units."""
        plan, learned = self.problem.plan(self.latent_update), xr.Dataset()
        spread = self.problem.schema.spread
        if plan.learn_base_variance:
            learned["bandwidth"] = spread * trees["base_variance"].astype(float) ** 0.5
        if plan.learn_leaf_scale:
            learned["leaf_scale"] = spread * trees["location_leaf_precision"].astype(float) ** -0.5
        if plan.learn_tilt_scale:
            count, _ = size_of(forests(self.problem.model)["tilt"])
            learned["tilt_scale"] = (count / trees["tilt_leaf_precision"].astype(float)) ** 0.5
        for role in plan.sparse:
            learned[f"{role}_concentration"] = trees[f"{role}_concentration"].astype(float)
        return learned

    def _chain_state(self) -> xr.Dataset:
        """What the last draw does not hold of the last state."""
        count = len(self.problem.training)
        rows = [by_row(state) for state in self.states]
        variables: dict[str, Any] = {
            name: (("chain", "row"), np.stack([chain[name][:count] for chain in rows]))
            for name in rows[0]
        }
        variables |= {
            "seed": np.uint64(self.seed),
            "sweeps": self.sweeps,
            "thinning": self.thinning,
            "adjustable": np.uint8(self.adjustable),
        }
        return xr.Dataset(variables, attrs={"latent_update": self.latent_update})
