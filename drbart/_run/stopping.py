"""How long chains run: the stages of a run, and the warnings for one that stopped too soon."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from drbart._errors import InputError, whole_number
from drbart._results.mixing import MAX_RHAT, MIN_ESS, Mixing
from drbart._run.sampler import Lengths

MOST_SWEEPS = 10**9

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 2000
"""How many draws all chains together keep, in a run of no fixed length."""

_GROWTH = 1.3
_WARMUP_SHARE = 0.25


class Stage(NamedTuple):
    """Chains that have made `end` sweeps, and hold `draws` draws up to and including the last."""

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
    return Stage(end, now.thinning, now.draws + draws)


def growing_stages(now: Stage, chains: int, lengths: Lengths) -> Iterator[Stage]:
    """The stages of a run of no fixed length, up to its cap. There is at least one.

    Each is about 30% longer than the last. It discards `lengths.warmup` more sweeps than `now`
    did, or its first quarter if that is more, and doubles the thinning to bound its draws.
    """
    fewest = max(math.ceil(_FEWEST_DRAWS / chains), 8)
    most = max(_MOST_DRAWS // chains, fewest)
    discarded, span = now.end - now.draws * now.thinning + lengths.warmup, fewest * now.thinning
    # A thinning that the user chose may need more sweeps than the first stage, or than the cap.
    least = max(math.ceil(span / (1 - _WARMUP_SHARE)), discarded + span)
    goal, cap = -1, now.end + lengths.warmup + lengths.cap
    while goal < cap:
        goal = max(min(max(round(_GROWTH * now.end), lengths.first + discarded), cap), least)
        first, thinning = max(discarded, round(_WARMUP_SHARE * goal)), now.thinning
        while (goal - first) // thinning > most:
            thinning *= 2
        end = now.end + thinning * max((goal - now.end) // thinning, 1)
        end += thinning * max(fewest - (end - first) // thinning, 0)
        yield (now := Stage(end, thinning, (end - first) // thinning))


def falling_cap(cap: int, rows: int) -> int:
    """The cap on sweeps for a table, given the cap for up to 1,000 rows, in whole thousands.

    It falls with the square root of the rows, so that more rows still get more computing.
    """
    return max(round(cap / 1000 / math.sqrt(max(rows, 1000) / 1000)), 1) * 1000


def stopped_at_cap(found: Mixing, sweeps: int) -> str:
    """The warning for a run of no fixed length that did not converge."""
    longer = math.ceil(3 * sweeps / 1000)
    return (
        f"Sampling stopped at its cap of {sweeps:,} sweeps a chain with {_shortfall(found)} Run "
        f"longer with fit.extend() or with num_samples={1000 * longer} and thinning={2 * longer}. "
        "az.summary(fit.idata) lists each quantile."
    )


def stopped_as_told(found: Mixing | None) -> str:
    """The warning for a run of a fixed length that did not converge, or is too short to judge."""
    if found is None:
        return "There are too few draws to judge convergence. Run longer with fit.extend()."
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
