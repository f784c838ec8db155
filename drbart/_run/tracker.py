"""Where a run has got to, from which it is checkpointed, resumed or salvaged after Ctrl-C."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import xarray as xr

from drbart._errors import ConvergenceWarning, counted, partial_fits, warn
from drbart._results.arrays import from_dataset, to_dataset
from drbart._run.chains import Chains, Draw, State, named_arrays, stack, unstack
from drbart._run.checkpoint import Checkpoint
from drbart._run.devices import check_agreement, check_same_states, first_process_says
from drbart._run.progress import Progress
from drbart._run.sampler import Sampler
from drbart._run.stopping import Stage

_MAIN, _NEW = "main_", "new_"
"""What the names of a checkpoint's groups begin with, for the run's chains and for newcomers."""


class Snapshot(NamedTuple, Generic[State, Draw]):
    """A point from which chains could go on. Nothing is copied unless it is fetched."""

    chains: Chains[State, Draw]
    """Its states are out of date, and its lists of draws go on growing."""
    kept: int
    """How many draws each chain had at this point."""
    states: Callable[[], list[State]]

    def fetch(self) -> Chains[State, Draw]:
        draws = [own[: self.kept] for own in self.chains.draws]
        return replace(self.chains, states=self.states(), draws=draws)


def snapshot_of(chains: Chains[State, Draw]) -> Snapshot[State, Draw]:
    return Snapshot(chains, chains.shape[1], lambda: chains.states)


@dataclass
class Tracker(Generic[State, Draw]):
    """The progress bar, checkpoint and latest snapshots of one call of `Run.extend`."""

    sampler: Sampler[State, Draw]
    progress: Progress
    checkpoint: Checkpoint | None
    goal: Stage
    """The stage that is under way, or the last one."""
    latest: Snapshot[State, Draw] | None = None
    newcomers: Snapshot[State, Draw] | None = None
    """Any chains that are still catching up with the others."""

    def agreed_stage(self, stage: Stage | None) -> Stage | None:
        """A decision that every process of the run will follow."""
        if not self.sampler.multi_process:
            return stage
        agreed = Stage(*first_process_says(stage or Stage(0, 0, 0, 0)))
        return agreed if agreed.chains else None

    def note(self, snapshot: Snapshot[State, Draw]) -> None:
        # Processes that round differently are found out at once, and not after a long stage.
        if self.latest is None and self.sampler.multi_process:
            check_same_states(snapshot.states())
        self.latest, self.newcomers = snapshot, None
        self._save_if_due()

    def note_newcomers(self, snapshot: Snapshot[State, Draw]) -> None:
        self.newcomers = snapshot
        self._save_if_due()

    def _save_if_due(self) -> None:
        if self.checkpoint is None:
            return
        due = self.checkpoint.due
        if first_process_says([due])[0] if self.sampler.multi_process else due:
            self.save()

    def save(self) -> None:
        if self.checkpoint is None or self.latest is None:
            return
        groups = {"goal": to_dataset(self.goal._asdict())}
        for prefix, snapshot in (_MAIN, self.latest), (_NEW, self.newcomers):
            if snapshot is not None:
                groups |= {prefix + k: own for k, own in self._written(snapshot.fetch()).items()}
        self.checkpoint.write(groups)

    def _written(self, chains: Chains[State, Draw]) -> dict[str, xr.Dataset]:
        groups = self.sampler.write_draws(chains.draws) if chains.shape[1] else {}
        groups["state"] = to_dataset(stack([named_arrays(own) for own in chains.states]), "chain")
        counts = {"chains": chains.shape[0], "sweeps": chains.sweeps, "thinning": chains.thinning}
        return groups | {"run": to_dataset(counts)}

    def resume(self, chains: Chains[State, Draw]) -> Chains[State, Draw]:
        """These chains as the checkpoint has them, or as they are if there is none."""
        groups = None if self.checkpoint is None else self.checkpoint.read()
        if self.sampler.multi_process:
            place = groups and [own.to_dict() for k, own in groups.items() if k.endswith("run")]
            check_agreement("checkpoint. Copy one process's file over the others'", place)
        if groups is None:
            return chains
        self.goal = Stage(*(int(groups["goal"][name]) for name in Stage._fields))
        if _NEW + "run" in groups:
            self.newcomers = snapshot_of(self._read(groups, _NEW, chains))
        self.latest = snapshot_of(self._read(groups, _MAIN, chains))
        return self.latest.chains

    def _read(
        self, every: Mapping[str, xr.Dataset], prefix: str, like: Chains[State, Draw]
    ) -> Chains[State, Draw]:
        groups = {k.removeprefix(prefix): own for k, own in every.items() if k.startswith(prefix)}
        count, thinning, sweeps = (int(groups["run"][k]) for k in ("chains", "thinning", "sweeps"))
        states = list(map(self.sampler.read_state, unstack(from_dataset(groups["state"]), count)))
        has_draws = set(groups) != {"state", "run"}
        draws = self.sampler.read_draws(groups) if has_draws else [[] for _ in states]
        return replace(like, thinning=thinning, sweeps=sweeps, states=states, draws=draws)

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
