"""A curve for each row of a prediction: densities, distribution functions and quantile effects."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from drbart._errors import InputError, counted, probability
from drbart._results.points import labelled
from drbart._results.prediction import Prediction, query_of
from drbart.plots._rows import describe_rows, response_grid
from drbart.plots._style import MOST_CURVES, axes_for, caption, curve, expect, legend, plain


def density(
    prediction: Prediction,
    y: ArrayLike | None = None,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density at each row, with a band unless the prediction is pooled.

    Args:
        prediction: A prediction at up to 12 rows.
        y: Where to evaluate; None for a grid over most of the probability.
        prob: The posterior probability that a band holds.
        simultaneous: Whether a band holds the whole curve, and not only each point.
        labels: A name for each row; None for the covariates in which the rows differ.
        ax: Where to draw.
    """
    ax = _by_row(prediction, Prediction.pdf, y, prob, simultaneous, labels, ax)
    ax.set_ylabel("density")
    # Start the axis at zero without fixing its limits, so that a later, taller curve still fits.
    ax.lines[-1].sticky_edges.y.append(0)
    ax.update_datalim([(ax.dataLim.x0, 0)])
    ax.autoscale_view()
    return ax


def cdf(
    prediction: Prediction,
    y: ArrayLike | None = None,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The distribution function at each row. The arguments are those of `density`."""
    ax = _by_row(prediction, Prediction.cdf, y, prob, simultaneous, labels, ax)
    ax.set(ylabel="cumulative probability", ylim=(0, 1.01))
    return ax


def effect(
    effects: xr.DataArray,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantile effect against its level, with a curve for each row.

    Args:
        effects: The result of `Prediction.quantile_effect`, or any array along `level`.
        prob: The posterior probability that a band holds.
        simultaneous: Whether a band holds the whole curve, and not only each point.
        labels: A name for each row; None for the rows' index.
        ax: Where to draw.
    """
    expect(effects, xr.DataArray, "prediction.quantile_effect(baseline, levels)")
    if set(effects.dims) - {"chain", "draw", "row"} != {"level"}:
        raise InputError(
            f"The effects have the dimensions {effects.dims}, and need 'level' with at most "
            "chain, draw and row. Ask quantile_effect for a list of levels."
        )
    rows = effects.sizes.get("row", 1)
    index = effects.label.values if "label" in effects.coords else range(rows)
    names = _names(labels, rows, lambda: [f"{i}" if rows > 1 else None for i in pd.Index(index)])
    prob, ax = probability("prob", prob), axes_for(ax)
    _draw(ax, effects.sortby("level"), "level", prob, simultaneous, names)
    ax.axhline(0, color="black", lw=0.6, zorder=0)
    unit = " (%)" if effects.name == "percent_effect" else ""
    response = plain(effects.attrs.get("response", "the quantile"))
    ax.set(xlabel="quantile level", ylabel=f"change in {response}{unit}", xlim=(0, 1))
    return ax


def _by_row(
    prediction: Prediction,
    function: Callable[[Prediction, xr.DataArray], xr.DataArray],
    y: ArrayLike | None,
    prob: float,
    simultaneous: bool,
    labels: Sequence[str] | None,
    ax: Axes | None,
) -> Axes:
    """Draw `function` of the prediction against y, as a curve for each row."""
    expect(prediction, Prediction, "fit.predict(rows)")
    query, prob = query_of(prediction), probability("prob", prob)
    names = _names(labels, len(query.index), lambda: describe_rows(query))
    grid = response_grid(prediction) if y is None else np.sort(labelled(y, "y").values.ravel())
    values, ax = function(prediction, labelled(grid, "y")), axes_for(ax)
    _draw(ax, values, "y", prob, simultaneous, names)
    ax.set_xlabel(plain(query.training.response_name))
    ax.margins(x=0)
    return ax


def _names(
    given: Sequence[str] | None, rows: int, default: Callable[[], Sequence[str | None]]
) -> Sequence[str | None]:
    """The curves' labels, once the number of rows has been checked."""
    if not 1 <= rows <= MOST_CURVES:
        raise InputError(
            f"There are {rows:,} rows, and this plot shows 1 to {MOST_CURVES}. Choose a few, "
            "call average() first, or use plots.ridges or plots.heatmap."
        )
    names = default() if given is None else [given] if isinstance(given, str) else list(given)
    if len(names) != rows:
        raise InputError(f"Give {counted(rows, 'label')}, one for each row, not {len(names)}.")
    return names


def _draw(
    ax: Axes,
    values: xr.DataArray,
    along: str,
    prob: float,
    simultaneous: bool,
    names: Sequence[str | None],
) -> None:
    if simultaneous not in (True, False, None, along):
        raise InputError(
            f"This plot's bands hold one curve each. Give simultaneous=True, not {simultaneous!r}."
        )
    for row, name in enumerate(names):
        own = values.isel(row=row, missing_dims="ignore")
        label = None if name is None else plain(name)
        curve(ax, values[along], own, prob, label, along if simultaneous else None)
    if "draw" in values.dims:
        caption(ax, f"{100 * prob:g}% {'simultaneous' if simultaneous else 'pointwise'} bands")
    legend(ax)
