"""`Run`: the chains of a fit of any family, and the one loop that lengthens them.

`Model.fit` calls `Run.start`, and that and `Fit.extend` call `Run.extend`. A run is made of stages,
after each of which the chains may be judged. `Run._reach` makes a stage out of the sampler's
rounds, and between two rounds it shows progress, writes the checkpoint and hears Ctrl-C.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._distributions.protocol import Conditionals
from drbart._errors import (
    ConvergenceWarning,
    checked_seed,
    counted,
    partial_fits,
    warn,
    whole_number,
)
from drbart._files import PathLike
from drbart._results.arrays import from_dataset, to_dataset
from drbart._results.data_checks import check_shares
from drbart._results.mixing import Mixing, judge, mixing
from drbart._run.chains import Chains, Draw, State, chain_keys, named_arrays, stack, unstack
from drbart._run.checkpoint import Checkpoint, identify
from drbart._run.devices import check_agreement, check_same_states, first_process_says
from drbart._run.progress import Progress
from drbart._run.sampler import Sampler, Schedule
from drbart._run.stopping import (
    MOST_SWEEPS,
    Stage,
    fixed_stage,
    growing_stages,
    stopped_as_told,
    stopped_at_cap,
)
from drbart._types import Floats


@dataclass
class Settings:
    """The arguments of `fit` that every family has, checked and as Python's own integers."""

    num_warmup: int | None
    num_samples: int | None
    num_chains: int
    thinning: int | None
    seed: int
    progress: bool
    checkpoint: PathLike | None

    def __post_init__(self) -> None:
        for name, least in ("num_warmup", 0), ("num_samples", 1), ("thinning", 1):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(name, value, least, MOST_SWEEPS))
        self.num_chains = whole_number("num_chains", self.num_chains, 1, 1024)
        self.seed = checked_seed(self.seed)


@dataclass(frozen=True)
class Run(Generic[State, Draw]):
    """A sampler and its chains. This is the `Posterior` that a `Fit` holds."""

    sampler: Sampler[State, Draw]
    chains: Chains[State, Draw]
    finish_pending: bool = False
    """Whether Ctrl-C cut `Sampler.finish` short, so that it is made when it is first needed."""

    @classmethod
    def start(cls, sampler: Sampler[State, Draw], settings: Settings) -> Self:
        """Run new chains, or those in the checkpoint, for as long as the settings say."""
        warmup = sampler.lengths.warmup if settings.num_warmup is None else settings.num_warmup
        seed, thinning = sampler.training.seed_for(settings.seed), settings.thinning or 1
        checkpoint = _checkpoint_for(
            sampler, replace(settings, num_warmup=warmup, thinning=thinning)
        )
        run = cls(sampler, Chains(seed, thinning, 0, [], [[] for _ in range(settings.num_chains)]))
        return run.extend(settings.num_samples, settings.progress, warmup, checkpoint)

    def extend(
        self,
        num_samples: int | None,
        progress: bool,
        warmup: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> Self:
        """A longer run, as `Fit.extend` describes. The last two arguments are for new chains."""
        sampler, (count, kept) = self.sampler, self.shape
        now = Stage(self.chains.sweeps, self.chains.thinning, kept)
        if num_samples is None:
            sampler = sampler.unfinished()
            stages = list(growing_stages(now, count, sampler.lengths._replace(warmup=warmup)))
        else:
            stages = [fixed_stage(now, num_samples, warmup)]
        sampler.check_room(count, stages[0].draws)

        tracker = _Tracker(sampler, Progress(progress), checkpoint)
        try:
            with tracker.progress:
                chains = tracker.resume(self.chains)
                if not chains.sweeps:
                    states = sampler.start(chains.seed, count, warmup, tracker.progress)
                    chains = replace(chains, states=states)
                run = type(self)(sampler, chains)
                if num_samples is None:
                    run = run._until_converged(stages, tracker)
                else:
                    run = run._reach(stages[0], tracker)
            tracker.save()
        except KeyboardInterrupt:
            if (salvaged := tracker.salvage()) is None:
                raise
            run = type(self)(sampler, salvaged)
        else:
            run._warn_of_faults(fixed_length=num_samples is not None)
        # Weights that were checked before are not checked again while their model is kept.
        return run._finish(progress, num_samples is None or not kept or self.finish_pending)

    def _until_converged(self, stages: Sequence[Stage], tracker: "_Tracker[State, Draw]") -> Self:
        """Run stage by stage until the chains agree. A resumed run skips the stages it has made."""
        run = self
        for stage in stages:
            if stage.end < run.chains.sweeps:
                continue
            judged = run = run._reach(stage, tracker)
            found = judged._judge(tracker.progress)
            # Survey weights move the quantiles, so the chains must also agree once those are
            # applied. That takes time, and is tried only when they agree without the weights.
            if run.sampler.training.weights is not None and tracker.agreed(found.converged):
                judged = replace(run, sampler=run.sampler.finish(run.chains, tracker.progress))
                found = judged._judge(tracker.progress)
            if tracker.agreed(found.converged):
                return judged
        warn(stopped_at_cap(found, run.chains.sweeps), ConvergenceWarning)
        return judged

    def _reach(self, stage: Stage, tracker: "_Tracker[State, Draw]") -> Self:
        """Sample to the end of a stage, whose thinning is a multiple of the present one.

        Old draws are thinned, and the oldest dropped, as far as the stage has no place for them.
        """
        old, count = self.chains, self.shape[0]
        added = min((stage.end - old.sweeps) // stage.thinning, stage.draws)
        skip = stage.end - old.sweeps - added * stage.thinning
        schedule = Schedule(old.sweeps, skip, added, stage.thinning)
        every = stage.thinning // old.thinning
        draws = [own[::-every][: stage.draws - added][::-1] for own in old.draws]
        chains = replace(old, thinning=stage.thinning, draws=draws)
        latest = _Snapshot(chains, len(draws[0]), lambda: old.states)

        tracker.progress.expect(count * schedule.sweeps)
        for made in self.sampler.rounds(chain_keys(old.seed, count), old.states, schedule):
            chains = replace(chains, sweeps=chains.sweeps + made.sweeps)
            for own, new in zip(draws, made.draws, strict=True):
                own += new
            tracker.progress.report(count * made.sweeps)
            if made.states is not None:
                latest = _Snapshot(chains, len(draws[0]), made.states)
                tracker.note(latest)

        chains = latest.fetch()
        self.sampler.check_finite(chains)
        if self.sampler.multi_process:
            check_same_states(chains.states)
        return replace(self, chains=chains)

    def _judge(self, progress: Progress) -> Mixing:
        found = judge(self, self.sampler.training)
        progress.remark(f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}")
        return found

    def _warn_of_faults(self, fixed_length: bool) -> None:
        faults = self.sampler.faults(self.chains)
        if fixed_length and self.sampler.judges_fixed_lengths:
            found = mixing(self, self.sampler.training)
            if found is None or not found.converged:
                faults.append(stopped_as_told(found))
        for fault in faults:
            warn(fault, ConvergenceWarning)

    def _finish(self, progress: bool, check_weights: bool) -> Self:
        """The run after its sampler's last step. Ctrl-C during that step loses no draws."""
        run = replace(self, finish_pending=True)
        try:
            with Progress(progress) as bar:
                run = replace(self, sampler=self.sampler.finish(self.chains, bar))
            if check_weights:
                check_shares(run, run.sampler.training)
        except KeyboardInterrupt:
            if self.sampler.multi_process or not partial_fits.get():
                raise
            warn(
                "The fit was interrupted in its last step, which is fitting the weights and the "
                "tails. No draws were lost, and that step will be made when the fit is first used.",
                UserWarning,
            )
        return run

    # The rest of the `Posterior` protocol, which the sampler answers.

    @cached_property
    def _finished(self) -> Sampler[State, Draw]:
        if self.finish_pending:
            return self.sampler.finish(self.chains, Progress(False))
        return self.sampler

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains.shape

    @property
    def tails_are_limited(self) -> bool:
        return self._finished.tails_are_limited

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> Conditionals:
        return self._finished.at(self.chains, draws, covariates)

    def decompose(self, covariates: Covariates, draws: NDArray[np.intp], u: Floats) -> xr.Dataset:
        return self._finished.decompose(self.chains, draws, covariates, u)

    def monitored(self) -> xr.Dataset:
        return self._finished.monitored(self.chains)

    def priors(self) -> dict[str, list[Any]]:
        return self.sampler.priors()

    def groups(self) -> dict[str, xr.Dataset]:
        return self._finished.groups(self.chains)


class _Snapshot(NamedTuple, Generic[State, Draw]):
    """A point from which a run could go on. Nothing is copied unless it is fetched."""

    chains: Chains[State, Draw]
    """Its states are out of date, and its lists of draws go on growing."""
    kept: int
    """How many draws each chain had at this point."""
    states: Callable[[], list[State]]

    def fetch(self) -> Chains[State, Draw]:
        draws = [own[: self.kept] for own in self.chains.draws]
        return replace(self.chains, states=self.states(), draws=draws)


@dataclass
class _Tracker(Generic[State, Draw]):
    """The progress bar, checkpoint and latest snapshot of one call of `Run.extend`."""

    sampler: Sampler[State, Draw]
    progress: Progress
    checkpoint: Checkpoint | None
    latest: _Snapshot[State, Draw] | None = None

    def agreed(self, decision: bool) -> bool:
        """A decision that every process of the run will follow."""
        return first_process_says(decision) if self.sampler.multi_process else decision

    def note(self, snapshot: _Snapshot[State, Draw]) -> None:
        # Processes that round differently are found out at once, and not after a long stage.
        if self.latest is None and self.sampler.multi_process:
            check_same_states(snapshot.states())
        self.latest = snapshot
        if self.checkpoint is not None and self.agreed(self.checkpoint.due):
            self.save()

    def save(self) -> None:
        if self.checkpoint is None or self.latest is None:
            return
        chains = self.latest.fetch()
        groups = self.sampler.write_draws(chains.draws) if chains.shape[1] else {}
        groups["state"] = to_dataset(stack([named_arrays(own) for own in chains.states]), "chain")
        counts = {"sweeps": chains.sweeps, "thinning": chains.thinning}
        self.checkpoint.write(groups | {"run": to_dataset(counts)})

    def resume(self, chains: Chains[State, Draw]) -> Chains[State, Draw]:
        """These chains as the checkpoint has them, or as they are if there is none."""
        groups = None if self.checkpoint is None else self.checkpoint.read()
        if self.sampler.multi_process:
            place = None if groups is None else groups["run"].to_dict()
            check_agreement("checkpoint. Copy one process's file over the others'", place)
        return chains if groups is None else self._read(groups, chains)

    def _read(
        self, groups: Mapping[str, xr.Dataset], chains: Chains[State, Draw]
    ) -> Chains[State, Draw]:
        saved, run = unstack(from_dataset(groups["state"]), chains.shape[0]), groups["run"]
        states = [self.sampler.read_state(own) for own in saved]
        has_draws = set(groups) != {"state", "run"}
        draws = self.sampler.read_draws(groups) if has_draws else chains.draws
        return Chains(chains.seed, int(run["thinning"]), int(run["sweeps"]), states, draws)

    def salvage(self) -> Chains[State, Draw] | None:
        """After Ctrl-C, the chains so far, with a warning. None if they cannot make a fit."""
        if self.sampler.multi_process or self.latest is None:
            return None
        self.save()
        if not self.latest.kept or not partial_fits.get():
            return None
        chains = self.latest.fetch()
        self.sampler.check_finite(chains)
        again = ", or repeat the call to finish it from its checkpoint" * bool(self.checkpoint)
        warn(
            f"Sampling was interrupted. This fit has the {counted(self.latest.kept, 'draw')} a "
            f"chain made so far, which may not have converged. Go on with fit.extend(){again}.",
            ConvergenceWarning,
        )
        return chains


def _checkpoint_for(sampler: Sampler[State, Draw], settings: Settings) -> Checkpoint | None:
    """The checkpoint, if one is asked for. All processes must also have made the same call."""
    if settings.checkpoint is None and not sampler.multi_process:
        return None
    names = "num_warmup", "thinning", "num_samples", "num_chains", "seed"
    given = {name: getattr(settings, name) for name in names} | sampler.options
    identity = identify(sampler.model, sampler.training, given)
    if sampler.multi_process:
        call = identity, settings.checkpoint is None
        check_agreement("data, model and settings. Give each the same call", call)
    return None if settings.checkpoint is None else Checkpoint(settings.checkpoint, identity)
