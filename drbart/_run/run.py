"""`Run`: the chains of a fit of any family, and the one loop that grows them.

`Model.fit` calls `Run.start`, and that and `Fit.extend` call `Run.extend`. A run is made of stages,
after each of which the chains may be judged. A stage lengthens the chains, or adds more. It is made
of the sampler's rounds, between which it shows progress, writes the checkpoint and hears Ctrl-C.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._data.covariates import Covariates
from drbart._distributions.protocol import Conditionals
from drbart._errors import (
    ConvergenceWarning,
    checked_seed,
    partial_fits,
    warn,
    whole_number,
)
from drbart._files import PathLike
from drbart._placement import Device, checked_device, placed
from drbart._results.data_checks import check_shares
from drbart._results.mixing import Mixing, judge, mixing
from drbart._results.pool import FIRST_CHAINS
from drbart._run.chains import Chains, Draw, State, chain_keys
from drbart._run.checkpoint import Checkpoint, identify
from drbart._run.devices import check_agreement, check_same_states
from drbart._run.progress import Progress
from drbart._run.sampler import Sampler, Schedule
from drbart._run.stopping import (
    MOST_CHAINS,
    MOST_SWEEPS,
    Plan,
    Stage,
    fixed_stage,
    stopped_as_told,
    stopped_unconverged,
)
from drbart._run.tracker import Snapshot, Tracker, snapshot_of
from drbart._types import Floats
from drbart._xla import on_cpu


@dataclass
class Settings:
    """The arguments of `fit` that every family has, checked and as Python's own integers."""

    num_warmup: int | None
    num_samples: int | None
    num_chains: int | None
    thinning: int | None
    seed: int
    progress: bool
    checkpoint: PathLike | None
    device: Device | None = None

    def __post_init__(self) -> None:
        for name, least in ("num_warmup", 0), ("num_samples", 1), ("thinning", 1):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(name, value, least, MOST_SWEEPS))
        if self.num_chains is not None:
            self.num_chains = whole_number("num_chains", self.num_chains, 1, MOST_CHAINS)
        self.seed = checked_seed(self.seed)
        self.device = checked_device(self.device)

    @property
    def first_chains(self) -> int:
        return self.num_chains or FIRST_CHAINS


@dataclass(frozen=True)
class Run(Generic[State, Draw]):
    """A sampler and its chains. This is the `Posterior` that a `Fit` holds."""

    sampler: Sampler[State, Draw]
    chains: Chains[State, Draw]
    finish_pending: bool = False
    """Whether Ctrl-C cut `Sampler.finish` short, so that it is made when it is first needed."""
    device: Device | None = None
    """The user's choice. Without one, each stage runs where it should be quickest."""

    @classmethod
    def start(cls, sampler: Sampler[State, Draw], settings: Settings) -> Self:
        """Run new chains, or those in the checkpoint, for as long as the settings say."""
        warmup = sampler.lengths.warmup if settings.num_warmup is None else settings.num_warmup
        seed, thinning = sampler.training.seed_for(settings.seed), settings.thinning or 1
        checkpoint = _checkpoint_for(
            sampler, replace(settings, num_warmup=warmup, thinning=thinning)
        )
        left_open = settings.num_chains is None and settings.num_samples is None
        draws: list[list[Draw]] = [[] for _ in range(settings.first_chains)]
        chains = Chains[State, Draw](
            seed, thinning, 0, [], draws, left_open and sampler.lengths.budget > 0
        )
        return cls(sampler, chains, device=settings.device).extend(
            settings.num_samples, settings.progress, warmup, checkpoint
        )

    def extend(
        self,
        num_samples: int | None,
        progress: bool,
        warmup: int = 0,
        checkpoint: Checkpoint | None = None,
    ) -> Self:
        """A longer run, as `Fit.extend` describes. The last two arguments are for new chains."""
        sampler, now = self.sampler, self._stage
        if num_samples is None:
            sampler = sampler.unfinished()
            lengths = sampler.lengths._replace(warmup=warmup)
            plan = Plan(now, lengths, self.chains.may_pool, self._is_one_batch)
            # A pool that is not yet stable goes on as it would have with a larger budget.
            found = mixing(self, sampler.training) if plan.may_pool else None
            first = (None if found is None else plan.after(now, found)) or plan.longer(now)
        else:
            first = fixed_stage(now, num_samples, warmup)
        sampler.check_room(first.chains, first.draws)

        tracker = Tracker(sampler, Progress(progress), checkpoint, first)
        try:
            with tracker.progress:
                chains = tracker.resume(self.chains)
                if not chains.sweeps:
                    with self._placed(now.chains, tracker.progress):
                        states = sampler.start(chains.seed, now.chains, warmup, tracker.progress)
                    chains = replace(chains, states=states)
                run = type(self)(sampler, chains, device=self.device)._reach(tracker.goal, tracker)
                if num_samples is None:
                    run = run._until_settled(plan, tracker)
            tracker.save()
        except KeyboardInterrupt:
            if (salvaged := tracker.salvage()) is None:
                raise
            run = type(self)(sampler, salvaged, device=self.device)
        else:
            run._warn_of_faults(fixed_length=num_samples is not None)
        # Weights that were checked before are not checked again while their model is kept.
        return run._finish(progress, num_samples is None or not now.draws or self.finish_pending)

    def _until_settled(self, plan: Plan, tracker: Tracker[State, Draw]) -> Self:
        """Go on stage by stage, until the plan has no more."""
        run = self
        while True:
            if (stage := run._next_stage(plan, tracker)) is None:
                # Survey weights and limits on the tails move the quantiles, so the chains must also
                # pass once those are applied. That takes time, and is tried only now.
                sampler = run._finished_sampler(tracker.progress)
                finished = run if sampler is run.sampler else replace(run, sampler=sampler)
                if (stage := finished._next_stage(plan, tracker)) is None:
                    return finished
            run = run._reach(stage, tracker)

    def _next_stage(self, plan: Plan, tracker: Tracker[State, Draw]) -> Stage | None:
        found, now = self._mixing, self._stage
        remark = f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}"
        if plan.may_pool and found.pool is not None and now.chains > FIRST_CHAINS:
            remark = f"pooling {now.chains} chains, error {found.pool.error:.2f}"
        tracker.progress.remark(remark)
        return tracker.agreed_stage(plan.after(now, found))

    def _reach(self, stage: Stage, tracker: Tracker[State, Draw]) -> Self:
        """The run at the end of a stage, which either lengthens its chains or adds new ones."""
        old, progress, present = self.chains, tracker.progress, self.shape[0]
        tracker.goal = stage
        if stage.chains == present:
            return replace(self, chains=self._sample(old, 0, stage, progress, tracker.note))
        self.sampler.check_room(stage.chains, stage.draws)
        tracker.latest = snapshot_of(old)
        new = (
            self._newcomers(stage, progress)
            if tracker.newcomers is None
            else tracker.newcomers.fetch()
        )
        new = self._sample(new, present, stage, progress, tracker.note_newcomers)
        draws = old.last_draws(stage.thinning, stage.draws) + new.draws
        chains = replace(new, states=old.states + new.states, draws=draws)
        tracker.note(snapshot_of(chains))
        return replace(self, chains=chains)

    def _newcomers(self, stage: Stage, progress: Progress) -> Chains[State, Draw]:
        """The chains that a stage adds, before their first sweep."""
        old, present = self.chains, self.shape[0]
        seed = int(np.random.SeedSequence([old.seed, present]).generate_state(1)[0])
        warmup = stage.end - stage.draws * stage.thinning
        with self._placed(stage.chains - present, progress):
            states = self.sampler.start(seed, stage.chains - present, warmup, progress)
        return replace(old, sweeps=0, states=states, draws=[[] for _ in states])

    def _sample(
        self,
        old: Chains[State, Draw],
        first: int,
        stage: Stage,
        progress: Progress,
        note: Callable[[Snapshot[State, Draw]], None],
    ) -> Chains[State, Draw]:
        """Take the chains from number `first` on to the end of a stage.

        Its thinning is a multiple of theirs. Old draws are thinned, and the oldest dropped, as far
        as it has no place for them.
        """
        added = min((stage.end - old.sweeps) // stage.thinning, stage.draws)
        skip = stage.end - old.sweeps - added * stage.thinning
        schedule = Schedule(old.sweeps, skip, added, stage.thinning)
        draws = old.last_draws(stage.thinning, stage.draws - added)
        chains = replace(old, thinning=stage.thinning, draws=draws)
        latest = snapshot_of(chains)
        with self._placed(stage.chains - first, progress):
            keys = chain_keys(old.seed, stage.chains)[first:]
            progress.expect(len(keys) * schedule.sweeps)
            for made in self.sampler.rounds(keys, old.states, schedule):
                chains = replace(chains, sweeps=chains.sweeps + made.sweeps)
                for own, new in zip(draws, made.draws, strict=True):
                    own += new
                progress.report(len(keys) * made.sweeps)
                if made.states is not None:
                    note(latest := Snapshot(chains, len(draws[0]), made.states))

        chains = latest.fetch()
        self.sampler.check_finite(chains)
        if self.sampler.multi_process:
            check_same_states(chains.states)
        return chains

    @contextmanager
    def _placed(self, chains: int, progress: Progress | None = None) -> Iterator[None]:
        """A context in which this many chains run on their device, which the progress names."""
        with placed(self.device, self.sampler.better_device(chains)):
            if progress is not None:
                progress.describe(f"Sampling on the {'CPU' if on_cpu() else 'GPU'}")
            yield

    def _is_one_batch(self, chains: int) -> bool:
        with self._placed(chains):
            return not on_cpu()

    def _finished_sampler(self, progress: Progress) -> Sampler[State, Draw]:
        with placed(self.device):
            return self.sampler.finish(self.chains, progress)

    @property
    def _stage(self) -> Stage:
        return Stage(self.shape[0], self.chains.sweeps, self.chains.thinning, self.shape[1])

    @cached_property
    def _mixing(self) -> Mixing:
        return judge(self, self.sampler.training)

    def _warn_of_faults(self, fixed_length: bool) -> None:
        faults = self.faults()
        if not fixed_length and not self._mixing.converged:
            faults.append(stopped_unconverged(self._mixing, self.chains.sweeps))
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
                run = replace(self, sampler=self._finished_sampler(bar))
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
            return self._finished_sampler(Progress(False))
        return self.sampler

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains.shape

    @property
    def may_pool(self) -> bool:
        return self.chains.may_pool

    @property
    def tails_are_limited(self) -> bool:
        return self._finished.tails_are_limited

    def at(self, covariates: Covariates, draws: NDArray[np.intp]) -> Conditionals:
        return self._finished.at(self.chains, draws, covariates)

    def coarsened(self, covariates: Floats) -> Floats:
        return self.sampler.coarsened(covariates)

    def decompose(self, covariates: Covariates, draws: NDArray[np.intp], u: Floats) -> xr.Dataset:
        with placed(self.device):
            return self._finished.decompose(self.chains, draws, covariates, u)

    def monitored(self) -> xr.Dataset:
        return self._finished.monitored(self.chains)

    def faults(self) -> list[str]:
        return self.sampler.faults(self.chains)

    def priors(self) -> dict[str, list[Any]]:
        return self.sampler.priors()

    def groups(self) -> dict[str, xr.Dataset]:
        return self._finished.groups(self.chains)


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
