"""Partial dependence: how a quantile changes along one covariate, on average over the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from drbart._errors import counted, probability, whole_number
from drbart._results.fit import Fit, FitInternals
from drbart._results.follow_up import check_answers
from drbart._results.prediction import Prediction
from drbart._tables.sheet import Table
from drbart.plots._rows import Axis
from drbart.plots._slices import checked_levels, draw_quantiles, label_axes, shade_hidden
from drbart.plots._style import GREY, axes_for, expect

_POINTS, _DRAWS = 24, 200


def partial_dependence(
    fit: Fit,
    covariate: str | None = None,
    levels: ArrayLike = (0.1, 0.5, 0.9),
    *,
    data: Table | None = None,
    population: bool = False,
    rows: int = 256,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each row's quantiles with a covariate set to each value, averaged over the rows.

    The other covariates keep each row's own values, and the average follows any survey weights.
    Ticks along the bottom mark the deciles of the covariate in the training rows.

    Args:
        fit: A fit of any family of models.
        covariate: The one to plot along; None if the fit has only one.
        levels: The levels of the quantiles, between 0 and 1.
        data: The rows to average over; None for the training rows.
        population: Average the rows' distributions first, as `Fit.effect` does, and so show the
            quantiles of the whole population.
        rows: The most rows to use. More are sampled, and the bands do not allow for that.
        prob: The posterior probability that a pointwise band holds.
        ax: Where to draw.
    """
    expect(fit, Fit, "a fit")
    internals, rows = FitInternals(fit), whole_number("rows", rows, 1)
    along, levels = Axis.along(internals.training, covariate, _POINTS), checked_levels(levels)
    prob, everyone = (
        probability("prob", prob),
        internals.population(along.covariate.name, data, _DRAWS),
    )
    weights = everyone.weights / everyone.weights.sum()
    note = "quantiles of the population" if population else "averaged over the rows"
    if (count := np.count_nonzero(weights)) > rows:
        weights, note = _sampled(weights, rows), f"{note}; {counted(rows, 'row')} of {count:,}"

    def at(value: float) -> xr.DataArray:
        query = everyone.at(value).averaged(weights)
        if population:
            return Prediction(query).quantile(levels)
        assert query.shares is not None
        index = pd.RangeIndex(len(query.shares))
        each = Prediction(replace(query, shares=None, dim="row", index=index))
        return each.quantile(levels).dot(xr.DataArray(query.shares, dims="row"))

    values = xr.concat([at(value) for value in along.values], "row").transpose("chain", "draw", ...)
    check_answers(internals.training, "quantile", values)
    ax = axes_for(ax)
    draw_quantiles(ax, along, values, prob, internals.training.response if population else None)
    if not along.discrete:
        deciles = along.place(np.nanquantile(along.observed, np.arange(1, 10) / 10))
        ax.vlines(deciles, 0, 0.025, GREY, lw=0.8, transform=ax.get_xaxis_transform())
    shade_hidden(ax, internals.training)
    return label_axes(ax, fit, along, f"{100 * prob:g}% pointwise bands", note)


def _sampled(weights: Float[np.ndarray, "row"], size: int) -> Float[np.ndarray, "row"]:
    """How often each row is in a systematic sample, with chances in proportion to the weights."""
    order = np.random.default_rng(0).permutation(len(weights))
    chosen = np.searchsorted(weights[order].cumsum(), (np.arange(size) + 0.5) / size)
    return np.bincount(order[chosen], minlength=len(weights)).astype(float)
