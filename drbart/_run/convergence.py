"""Lengthen a run until its monitored quantiles can be trusted, or until a cap."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from drbart._data.training import Training
from drbart._errors import ConvergenceWarning, warn
from drbart._results.arviz import rhat_and_ess
from drbart._results.mixing import MAX_RHAT, MIN_ESS, monitored_quantiles, unconverged
from drbart._results.posterior import Posterior
from drbart._run.watch import Watch

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 2000
_FIRST_SWEEPS = 4000
_GROWTH = 1.3
_WARMUP_SHARE = 0.25


class Stage(NamedTuple):
    """Chains that have made `end` sweeps, and hold `draws` draws up to and including the last."""

    end: int
    thinning: int
    draws: int


class Growing(Posterior, Protocol):
    @property
    def sweeps(self) -> int:
        """Made so far by each chain."""

    def reach(self, stage: Stage, watch: Watch[Self]) -> Self:
        """The stage's thinning is a multiple of the present one."""


Run = TypeVar("Run", bound=Growing)


def sweep_cap(rows: int) -> int:
    """For each chain. It falls slowly enough that more rows still get more computing."""
    return max(round(80 / math.sqrt(max(rows, 1000) / 1000)), 1) * 1000


def growing_stages(now: Stage, chains: int, warmup: int, allowance: int) -> Iterator[Stage]:
    """At least one. Each discards `warmup` more sweeps than `now`, or its first quarter if more."""
    fewest = max(math.ceil(_FEWEST_DRAWS / chains), 8)
    most = max(_MOST_DRAWS // chains, fewest)
    discarded, span = now.end - now.draws * now.thinning + warmup, fewest * now.thinning
    # A thinning that the user chose may need more sweeps than the first stage, or than the cap.
    least = max(math.ceil(span / (1 - _WARMUP_SHARE)), discarded + span)
    goal, cap = -1, now.end + warmup + allowance
    while goal < cap:
        goal = max(min(max(round(_GROWTH * now.end), _FIRST_SWEEPS + discarded), cap), least)
        first, thinning = max(discarded, round(_WARMUP_SHARE * goal)), now.thinning
        while (goal - first) // thinning > most:
            thinning *= 2
        end = now.end + thinning * max((goal - now.end) // thinning, 1)
        end += thinning * max(fewest - (end - first) // thinning, 0)
        yield (now := Stage(end, thinning, (end - first) // thinning))


def run_until_converged(
    run: Run,
    stages: Iterable[Stage],
    training: Training,
    watch: Watch[Run],
    finish: Callable[[Run], Run] | None = None,
) -> Run:
    """Run stage by stage until the chains agree. A resumed run skips the stages that it has made.

    `finish` is a last step that can change the monitored quantiles, such as applying weights. It is
    made only once the chains agree, and they must then agree after it too.
    """

    def judge(run: Run) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
        rhat, ess = rhat_and_ess(monitored_quantiles(run, training))
        watch.progress.remark(f"R-hat {float(rhat.max()):.3f}, ESS {float(ess.min()):.0f}")
        return unconverged(rhat, ess), rhat, ess

    for stage in stages:
        if stage.end < run.sweeps:
            continue
        result = run = run.reach(stage, watch)
        failing, rhat, ess = judge(run)
        if finish is not None and watch.agreed(not failing.any()):
            failing, rhat, ess = judge(result := finish(run))
        if watch.agreed(not failing.any()):
            return result
    warn(_explain(run.sweeps, failing, rhat, ess), ConvergenceWarning)
    return result


def _explain(sweeps: int, failing: xr.DataArray, rhat: xr.DataArray, ess: xr.DataArray) -> str:
    worst = rhat[rhat.fillna(np.inf).argmax(...)]
    longer = math.ceil(3 * sweeps / 1000)
    return (
        f"Sampling stopped at its cap of {sweeps:,} sweeps a chain with {int(failing.sum())} of "
        f"the {failing.size} monitored quantiles not converged. R-hat is up to {float(worst):.3f} "
        f"(the {float(worst.level):.0%} quantile at point {int(worst.point)}) and should be at "
        f"most {MAX_RHAT}; bulk ESS is down to {float(ess.min()):.0f} and should be at least "
        f"{MIN_ESS}. Bands may be off, most of all in the tails. Run longer with fit.extend() or "
        f"with num_samples={1000 * longer} and thinning={2 * longer}. az.summary(fit.idata) lists "
        "each quantile."
    )
