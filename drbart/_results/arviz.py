"""Every call of ArviZ, whose interface before version 1.0 differs from the one since."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import softmax

from drbart._errors import warn

FEWEST_LOO_DRAWS = 50


class LeftOut(NamedTuple):
    """The result of leave-one-out cross-validation by Pareto-smoothed importance sampling."""

    log_density: Float[np.ndarray, "row"]
    """Each row's log predictive density, given the other rows."""
    parameters: float
    """The effective number of parameters."""
    unreliable: int
    """How many rows have too high a Pareto k."""


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        # Importing an ArviZ before 1.0 warns that the interface will change.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    module: ModuleType = arviz
    return module


def _is_old() -> bool:
    return _arviz().__version__.startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups as an `InferenceData` before ArviZ 1.0, and a `DataTree` since."""
    tree = xr.DataTree.from_dict(dict(groups))
    return _arviz().from_datatree(tree) if _is_old() else tree


def warn_of_ties_in_old_arviz() -> None:
    """Since version 1.0, ArviZ draws the PIT of a count or an atom within its jump."""
    if _is_old():
        warn(
            "Before version 1.0, ArviZ's loo_pit, plot_loo_pit and plot_bpv are wrong for counts "
            "and atoms. To check this fit's calibration, use drbart.plots.pit or a newer ArviZ.",
            UserWarning,
        )


def rhat_and_ess(draws: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Rank-normalised R-hat and bulk ESS. A lone chain is judged by its two halves."""
    values = draws.drop_vars(["chain", "draw"])
    if values.sizes["chain"] == 1:
        halves = values.squeeze("chain").coarsen(draw=values.sizes["draw"] // 2, boundary="trim")
        values = halves.construct(draw=("chain", "draw")).transpose("chain", "draw", ...)
    arviz, dataset = _arviz(), values.to_dataset(name="draws")
    return arviz.rhat(dataset)["draws"], arviz.ess(dataset, method="bulk")["draws"]


def leave_one_out(posterior: xr.Dataset, log_likelihood: xr.Dataset) -> LeftOut:
    """The result of `az.loo`, without its warnings."""
    likelihood = log_likelihood.map(lambda own: own.copy(data=_untied(own.values, 2)))
    data = inference_data({"posterior": posterior, "log_likelihood": likelihood})
    with warnings.catch_warnings(action="ignore"):
        loo = _arviz().loo(data, pointwise=True)
    pointwise, parameters = (loo.loo_i, loo.p_loo) if _is_old() else (loo.elpd_i, loo.p)
    return LeftOut(pointwise.values, float(parameters), int(np.sum(~(loo.pareto_k <= loo.good_k))))


def leave_out_weights(
    log_likelihood: Float[np.ndarray, "draw row"],
) -> tuple[Float[np.ndarray, "draw row"], Bool[np.ndarray, "row"]]:
    """The importance weights that leave each row out, and the rows whose Pareto k is too high."""
    log_weights = -_untied(log_likelihood, 1).T
    with warnings.catch_warnings(action="ignore"):
        if _is_old():
            log_weights, k = _arviz().psislw(log_weights)
        else:
            from arviz_stats.base import array_stats

            log_weights, k = array_stats.psislw(-log_weights)
    good = min(1 - 1 / np.log10(len(log_likelihood)), 0.7)
    return softmax(log_weights, axis=1).T, ~(k <= good)


def _untied(
    log_likelihood: Float[np.ndarray, "*draw row"], axes: int
) -> Float[np.ndarray, "*draw row"]:
    """The log-likelihood with its ties broken, by a negligible ramp along the `axes` of draws.

    ArviZ cannot fit a Pareto tail to tied values. Ties arise when a chain repeats a draw, and at a
    row on which all the draws agree.
    """
    draws = log_likelihood.shape[:axes]
    ramp = np.linspace(0, 1e-9, int(np.prod(draws))).reshape(*draws, 1)
    return log_likelihood + ramp * (1 + np.abs(log_likelihood))
