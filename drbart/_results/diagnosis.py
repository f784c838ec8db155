"""The verdict on a fit's chains, in the words that warnings, reports and `Fit.diagnose` share."""

import textwrap
from dataclasses import dataclass
from html import escape

from drbart._errors import counted
from drbart._results.mixing import MAX_RHAT, MIN_ESS, Mixing, Status
from drbart._results.pool import MAX_GAP
from drbart._spec.spelling import printable

HEADLINES: dict[Status, str] = {
    "converged": "The chains have converged.",
    "pooled": "The chains did not mix, but their pool is stable.",
    "unsettled": "The chains have not converged.",
}
TOO_SHORT, RUN_LONGER = "The chains are too short to judge.", "Run longer, with fit.extend()."

_TRUST = (
    "Estimates and bands from all the chains together will change little with the seed, but they "
    "are not the exact posterior, and no single chain should be used alone."
)


@dataclass(frozen=True)
class Diagnosis:
    """Whether a fit's chains can be trusted. Print it for the figures, and for what to do."""

    status: Status
    """One of "converged", "pooled" and "unsettled"."""
    _headline: str
    _detail: tuple[str, ...]

    def __repr__(self) -> str:
        paragraphs = f"{self.status}: {self._headline}", *self._detail
        return "\n".join(textwrap.fill(printable(own), 100) for own in paragraphs)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def diagnosis(found: Mixing | None, faults: list[str]) -> Diagnosis:
    """`faults` are the sampler's own warnings, such as of divergences."""
    if found is None:
        return Diagnosis("unsettled", TOO_SHORT, (RUN_LONGER, *faults))
    return Diagnosis(found.status, HEADLINES[found.status], (*account(found), *faults))


def account(found: Mixing) -> list[str]:
    """The paragraphs that follow the headline."""
    figures = (
        f"Among the {found.total} monitored {found.noun}, R-hat is up to {found.rhat:.3f} (it "
        f"should be at most {MAX_RHAT}), and the fewest effective draws are {found.ess:,.0f} "
        f"(there should be at least {MIN_ESS})."
    )
    if found.converged:
        return [figures]
    advice = f"Bands may be off, most of all in the tails. {RUN_LONGER}"
    return [figures, of_the_pool(found), _TRUST if found.status == "pooled" else advice]


def of_the_pool(found: Mixing) -> str:
    if (pool := found.pool) is None:
        return f"A pool of {counted(found.chains, 'chain')} is too small to judge."
    return (
        f"Two halves of the {found.chains} chains differ by {pool.halves:.2f} of a 95% band's "
        f"width, and early and late draws by {pool.drift:.2f} (each should be at most {MAX_GAP}). "
        f"The Monte Carlo error is {pool.error:.2f} of the posterior's spread."
    )


def pooled_warning(found: Mixing) -> str:
    return (
        f"The {found.chains} chains did not mix (R-hat is up to {found.rhat:.3f}), but their pool "
        f"is stable. {_TRUST}"
    )
