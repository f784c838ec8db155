"""What can go wrong in a baseline's run: too little memory before it, and poor draws after."""

import numpy as np

from drbart._baselines.chains import Chains
from drbart._errors import ConvergenceWarning, InputError, warn
from drbart._machine import check_memory
from drbart._models.baselines.problem import Problem
from drbart._results.mixing import MAX_RHAT, MIN_ESS, mixing
from drbart._results.posterior import Posterior


def check_room(problem: Problem, chains: int, draws: int) -> None:
    """The estimate errs low, so that a run which would fit is not refused."""
    method, settings, x = problem.method, problem.settings, problem.data.x
    kept = chains * draws * method.size(x, settings)
    working = 4 * len(x.numbers) * method.components(settings)
    remedy = "Use fewer rows, or a smaller mixture."
    if kept > working:
        remedy = f"It would keep {chains * draws:,} draws. Raise thinning, or lower num_samples."
    check_memory(4 * (kept + working), "This run", remedy)


def check_finite(problem: Problem, chains: Chains) -> None:
    if not all(np.isfinite(values).all() for values in chains.draws.values()):
        raise InputError(
            f"Sampling {problem.model.response!r} overflowed. This happens when columns are exact "
            "functions of each other, or a prior is extreme. Drop such columns, go back to the "
            "default priors, or enable float64 with numpyro.enable_x64()."
        )


def warn_of_faults(problem: Problem, chains: Chains, posterior: Posterior) -> None:
    faults = (
        _divergences(chains),
        _poor_mixing(problem, posterior),
        problem.method.complaint(chains.draws, problem.settings),
    )
    for fault in filter(None, faults):
        warn(fault, ConvergenceWarning)


def _divergences(chains: Chains) -> str | None:
    diverging = chains.stats.get("diverging", np.zeros(0))
    if not diverging.any():
        return None
    return (
        f"NUTS diverged in {diverging.sum():,} of the {diverging.size:,} draws, so it may have "
        "missed a part of the posterior. If that is more than a few, raise num_warmup, or "
        "transform a response that has outliers. idata.sample_stats marks each."
    )


def _poor_mixing(problem: Problem, posterior: Posterior) -> str | None:
    worst = mixing(posterior, problem.training)
    if worst is None:
        return "There are too few draws to judge convergence. Run longer with fit.extend()."
    if worst.converged:
        return None
    return (
        f"The monitored quantiles have not all converged. R-hat is up to {worst.rhat:.3f} and "
        f"should be at most {MAX_RHAT}; bulk ESS is down to {worst.ess:.0f} and should be at least "
        f"{MIN_ESS}. Bands may be off, most of all in the tails. Run longer with fit.extend(), or "
        "fit again with a larger num_warmup and num_samples. az.summary(fit.idata) lists each "
        "quantile."
    )
