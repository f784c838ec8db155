"""How long chains run and how many there are: the stages of a run, and the warnings at its end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from drbart._errors import InputError, whole_number
from drbart._results.diagnosis import of_the_pool, pooled_warning
from drbart._results.mixing import MAX_RHAT, MIN_ESS, Mixing
from drbart._results.pool import FIRST_CHAINS, MAX_ERROR, MAX_GAP
from drbart._run.sampler import Lengths

MOST_SWEEPS, MOST_CHAINS = 10**9, 1024

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 2000
"""How many draws all chains together keep, in a run of no fixed length."""

_FEWEST_EACH = 8
_GROWTH, _LEAST_GROWTH = 1.3, 1.1
_WARMUP_SHARE = 0.25

_FIRST_LOOK = 1000
"""A run that may pool is first judged this long after its warm-up, since every further chain must
be as long as the first ones."""

_MOST_WIDENING = 3
"""The most that one stage multiplies the number of chains by. A few chains judge it roughly."""

_OVERRUN = 1.5
"""A pool that misses being stable by less than this factor may spend this many times its budget."""


class Stage(NamedTuple):
    """Chains that have made `end` sweeps, and hold `draws` draws up to and including the last."""

    chains: int
    end: int
    thinning: int
    draws: int


def fixed_stage(now: Stage, num_samples: int, warmup: int) -> Stage:
    """The only stage of a run of `num_samples` more sweeps, which keeps every old draw."""
    draws = whole_number("num_samples", num_samples, 1, MOST_SWEEPS) // now.thinning
    if not draws:
        raise InputError(
            f"num_samples={num_samples} keeps no draw at a thinning of {now.thinning}. "
            f"Ask for at least {now.thinning}."
        )
    end = now.end + draws * now.thinning if now.draws else warmup + int(num_samples)
    return Stage(now.chains, end, now.thinning, now.draws + draws)


@dataclass(frozen=True)
class Plan:
    """The stages of a run of no fixed length. Each follows from the last and its verdict alone."""

    start: Stage
    lengths: Lengths
    may_pool: bool
    is_one_batch: Callable[[int], bool] = lambda _: False
    """Whether so many chains would run at once on a GPU, and so cost about what a few do."""

    def after(self, now: Stage, found: Mixing) -> Stage | None:
        """The next stage, or None if the run should stop."""
        stage, pool = self._within_budget(now, found), found.pool
        if stage is None and pool is not None and MAX_GAP < pool.gap <= _OVERRUN * MAX_GAP:
            lengths = self.lengths._replace(budget=round(_OVERRUN * self.lengths.budget))
            return replace(self, lengths=lengths)._within_budget(now, found)
        return stage

    def _within_budget(self, now: Stage, found: Mixing) -> Stage | None:
        if found.converged:
            return None
        if self._could_converge(now, found):
            return self.longer(now)
        if not self.may_pool or (pool := found.pool) is None:
            return None
        # A run would stop on an estimate that is low by chance, so one standard error is added.
        error = pool.error * (1 + 1 / math.sqrt(2 * (now.chains - 1)))
        if pool.stable and error <= MAX_ERROR:
            return None
        # More chains cannot mend a drift, and longer ones are the last resort for anything else.
        wider = None if pool.drifts else self._wider(now, error)
        worth_it = _LEAST_GROWTH * now.end <= self._cap(now.chains)
        return wider or (self.longer(now) if worth_it and self._has_room(now) else None)

    def longer(self, now: Stage) -> Stage:
        """The same chains, about 30% longer.

        They discard the warm-up and whatever `start` had discarded, or their first quarter if that
        is more. The thinning doubles as needed to bound the draws.
        """
        start, lengths = self.start, self.lengths
        fewest = max(math.ceil(_FEWEST_DRAWS / now.chains), _FEWEST_EACH)
        most = max(_MOST_DRAWS // now.chains, fewest)
        discarded = start.end - start.draws * start.thinning + lengths.warmup
        first_look = min(lengths.first, _FIRST_LOOK) if self.may_pool else lengths.first
        goal = min(max(round(_GROWTH * now.end), first_look + discarded), self._cap(now.chains))
        # A thinning that the user chose may need more sweeps than the first stage, or than the cap.
        span = fewest * now.thinning
        goal = max(goal, math.ceil(span / (1 - _WARMUP_SHARE)), discarded + span)
        first, thinning = max(discarded, round(_WARMUP_SHARE * goal)), now.thinning
        while (goal - first) // thinning > most:
            thinning *= 2
        end = now.end + thinning * max((goal - now.end) // thinning, 1)
        end += thinning * max(fewest - (end - first) // thinning, 0)
        return Stage(now.chains, end, thinning, (end - first) // thinning)

    def _wider(self, now: Stage, error: float) -> Stage | None:
        """As many more chains as should bring the error down, if the budget has room for any."""
        factor = min(max(min(error / MAX_ERROR, _MOST_WIDENING) ** 2, _GROWTH), _MOST_WIDENING)
        affordable = min(self._allowance // now.end, MOST_CHAINS) // FIRST_CHAINS
        chains = FIRST_CHAINS * min(math.ceil(factor * now.chains / FIRST_CHAINS), affordable)
        if chains > now.chains and self.is_one_batch(FIRST_CHAINS * affordable - now.chains):
            chains = FIRST_CHAINS * affordable
        if chains <= now.chains:
            return None
        thinning, draws = now.thinning, now.draws
        while chains * draws > _MOST_DRAWS and draws >= 2 * _FEWEST_EACH:
            thinning, draws = 2 * thinning, draws // 2
        return Stage(chains, now.end, thinning, draws)

    def _could_converge(self, now: Stage, found: Mixing) -> bool:
        """Whether to go on with longer chains, in the hope that they converge within the cap.

        It is given up if they would not, even were their effective draws to grow with their length.
        """
        if not self.may_pool:
            return self._has_room(now)
        needed = now.draws * now.thinning * MIN_ESS / max(found.ess, 1)
        in_reach = needed <= (1 - _WARMUP_SHARE) * self._cap(now.chains)
        return now.chains == FIRST_CHAINS and in_reach and self._has_room(now)

    def _has_room(self, now: Stage) -> bool:
        return now.end + now.thinning <= self._cap(now.chains)

    def _cap(self, chains: int) -> int:
        """The last sweep that this many chains may reach."""
        if self.may_pool:
            return self._allowance // chains
        return self.start.end + self.lengths.warmup + self.lengths.cap

    @property
    def _allowance(self) -> int:
        """The most sweeps of all the chains together. The first ones' warm-up comes on top."""
        start, lengths = self.start, self.lengths
        return start.chains * (start.end + lengths.warmup) + lengths.budget


def falling_cap(cap: int, rows: int) -> int:
    """The cap on sweeps for a table, given the cap for up to 1,000 rows, in whole thousands.

    It falls with the square root of the rows, so that more rows still get more computing.
    """
    return max(round(cap / 1000 / math.sqrt(max(rows, 1000) / 1000)), 1) * 1000


def stopped_unconverged(found: Mixing, sweeps: int) -> str:
    """The warning for a run of no fixed length that did not converge."""
    if found.status == "pooled":
        return pooled_warning(found)
    return (
        f"Sampling stopped at its cap of {sweeps:,} sweeps a chain with {_shortfall(found)} "
        f"{of_the_pool(found)} Run longer with fit.extend(). az.summary(fit.idata) lists each "
        "quantile."
    )


def stopped_as_told(found: Mixing | None) -> str:
    """The warning for a run of a fixed length that did not converge, or is too short to judge."""
    if found is None:
        return "There are too few draws to judge convergence. Run longer with fit.extend()."
    if found.status == "pooled":
        return pooled_warning(found)
    return (
        f"Sampling stopped with {_shortfall(found)} Run longer with fit.extend(), or leave out "
        "num_samples. az.summary(fit.idata) lists each quantile."
    )


def _shortfall(found: Mixing) -> str:
    return (
        f"{found.failing} of the {found.total} monitored {found.noun} not converged. R-hat is up "
        f"to {found.rhat:.3f} ({found.worst}) and should be at most {MAX_RHAT}; bulk ESS is down "
        f"to {found.ess:.0f} and should be at least {MIN_ESS}. Bands may be off, most of all in "
        "the tails."
    )
