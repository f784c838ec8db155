"""A fit's diagnostics in plain words."""

from typing import Literal, NamedTuple

from drbart._results.calibration import Calibration
from drbart._results.diagnosis import HEADLINES, RUN_LONGER, TOO_SHORT, account
from drbart._results.fit import Fit, FitInternals

_SIGNIFICANCE = 0.01
_NEGLIGIBLE = 0.02
"""A Kolmogorov-Smirnov distance that very many rows can detect, but that changes no decision."""

_MOST_UNRELIABLE = 0.1
"""The greatest share of rows with a high Pareto k at which leave-one-out is still trusted."""

_FEWEST_ROWS = 30

_State = Literal["good", "bad", "unknown"]
_STATES: dict[str, _State] = {"converged": "good", "pooled": "unknown", "unsettled": "bad"}


class Verdict(NamedTuple):
    state: _State
    headline: str
    detail: str


def on_convergence(fit: Fit) -> Verdict:
    internals = FitInternals(fit)
    if (found := internals.mixing) is None:
        return Verdict("bad", TOO_SHORT, RUN_LONGER)
    figures = " ".join(account(found))
    if diverged := _divergences(internals):
        detail = f"{diverged:,} draws diverged, so estimates may be biased. Try a longer warm-up."
        return Verdict("bad", "The sampler ran into trouble.", f"{detail} {figures}")
    return Verdict(_STATES[found.status], HEADLINES[found.status], figures)


def on_calibration(found: Calibration | None, jumps: bool = False) -> Verdict:
    """`jumps` says whether the distribution functions have any, as with atoms or counts."""
    unknown, remedy = "Calibration cannot be judged.", "Give held-out rows as data= or --data."
    if found is None:
        return Verdict("unknown", unknown, f"There are too few draws to leave rows out. {remedy}")
    if found.rows < _FEWEST_ROWS:
        return Verdict("unknown", unknown, f"It takes {_FEWEST_ROWS} rows, and has {found.rows}.")
    if found.unreliable > _MOST_UNRELIABLE:
        reason = f"{found.unreliable:.0%} of the rows sway the fit too much to be left out of it."
        return Verdict("unknown", unknown, f"{reason} {remedy}")
    rows = "On held-out rows" if found.held_out else "With each row left out in turn"
    rows += ", and each point mass shared out evenly over the levels that it spans" * jumps
    figures = (
        f"{rows}, 50% intervals hold {found.coverage(0.5):.0%} of the responses and 90% intervals "
        f"hold {found.coverage(0.9):.0%}. No quantile's level is off by more than "
        f"{100 * found.distance:.1f} percentage points"
    )
    if found.p_value >= _SIGNIFICANCE:
        return Verdict("good", "Predictions are calibrated.", f"{figures}, as chance would allow.")
    if found.distance <= _NEGLIGIBLE:
        return Verdict("good", "Predictions are calibrated.", f"{figures}, too little to matter.")
    advice = "Try a transform or a more flexible model, and check that the rows are alike."
    return Verdict(
        "bad", "Predictions are not calibrated.", f"{figures}, which is more than chance. {advice}"
    )


def _divergences(fit: FitInternals) -> int:
    stats = fit.posterior.groups()["sample_stats"]
    return int(stats["diverging"].sum()) if "diverging" in stats else 0
