"""Watching over a run: its progress bar, its checkpoint, and what an interrupt leaves of it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import xarray as xr
from jax.experimental import multihost_utils

from drbart._errors import ConvergenceWarning, InputError, counted, partial_fits, warn
from drbart._run.checkpoint import Checkpoint
from drbart._run.progress import Progress


class Resumable(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def paused(self) -> dict[str, xr.Dataset]:
        """All that has changed since the run's start."""

    def resumed(self, groups: Mapping[str, xr.Dataset]) -> Self:
        """Undo `paused`, from the run's start."""


Run = TypeVar("Run", bound=Resumable)


@dataclass
class Watch(Generic[Run]):
    progress: Progress
    checkpoint: Checkpoint | None = None
    together: bool = False
    """Whether other processes make the same run, so that all must fetch its state at once."""
    latest: Callable[[], Run] | None = None

    def resume(self, start: Run) -> Run:
        saved = None if self.checkpoint is None else self.checkpoint.read()
        if self.together:
            place = None if saved is None else saved["run"].to_dict()
            check_agreement("checkpoint. Copy one process's file over the others'", place)
        return start if saved is None else start.resumed(saved)

    def offer(self, run: Callable[[], Run]) -> None:
        """Note a point from which the run could go on. It is fetched only if it is needed."""
        self.latest = run
        if self.checkpoint is not None and self.agreed(self.checkpoint.due):
            self.save()

    def save(self) -> None:
        if self.checkpoint is not None and self.latest is not None:
            self.checkpoint.write(self.latest().paused())

    def agreed(self, decision: bool) -> bool:
        """The first process's, which all must follow."""
        return bool(multihost_utils.broadcast_one_to_all(decision)) if self.together else decision


def watched(
    work: Callable[[Watch[Run]], Run],
    progress: bool,
    checkpoint: Checkpoint | None = None,
    together: bool = False,
) -> Run:
    """The run that `work` ends with, or after Ctrl-C the draws so far, with a warning."""
    watch: Watch[Run] = Watch(Progress(progress), checkpoint, together)
    try:
        with watch.progress:
            run = work(watch)
        watch.save()
        return run
    except KeyboardInterrupt:
        if together or watch.latest is None:
            raise
        watch.save()
        run = watch.latest()
        if not run.shape[1] or not partial_fits.get():
            raise
    again = "" if checkpoint is None else ", or repeat the call to finish it from its checkpoint"
    warn(
        f"Sampling was interrupted. This fit has the {counted(run.shape[1], 'draw')} a chain made "
        f"so far, which may not have converged. Go on with fit.extend(){again}.",
        ConvergenceWarning,
    )
    return run


def check_agreement(what: str, value: Any) -> None:
    """Processes that began differently would wait for each other for ever, or mix two runs."""
    digest = np.frombuffer(hashlib.sha256(json.dumps(value).encode()).digest(), np.uint8)
    if (multihost_utils.process_allgather(digest) != digest).any():
        raise InputError(f"The processes do not all have the same {what}.")
