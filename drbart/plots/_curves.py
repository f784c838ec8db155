"""A curve for each row of a prediction: densities, distribution functions and quantile effects."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from drbart._errors import InputError, counted, probability
from drbart._results.band import band
from drbart._results.prediction import Prediction, query_of, with_groups_as_rows
from drbart.plots._grids import CountGroups, Grid
from drbart.plots._masses import bars, stems, whole_ticks
from drbart.plots._rows import describe_rows
from drbart.plots._style import MOST_CURVES, axes_for, caption, curve, expect, legend, plain

_MOST_BARS, _MOST_STEPS = 80, 200

_CURVE_SLIVER, _BAND_SLIVER = 0.002, 0.02
"""The shares of a plot's width, at an end of the support, in which a density and its band may rise
above the top of the plot."""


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

    An atom is a stem, whose probability is read on the right. Counts are bars of their
    probabilities, or the outlines of those if they would be crowded.

    Args:
        prediction: A prediction at up to 12 rows.
        y: Where to evaluate; None for a grid over most of the probability. The atoms or the counts
            within its range are shown.
        prob: The posterior probability that a band holds.
        simultaneous: Whether a band holds the whole curve, and not only each point.
        labels: A name for each row; None for the covariates in which the rows differ.
        ax: Where to draw.
    """
    prediction, names, prob = _checked(prediction, prob, labels)
    over, training = _band_dimension(simultaneous, "y"), query_of(prediction).training
    if training.response.counts:
        groups = CountGroups.of(prediction, y, _MOST_BARS)
        values, note, ax = groups.probabilities(prediction), groups.note, axes_for(ax)
        bars(ax, groups, values, prob, names, over)
        ax.set(ylabel="probability of each count", xmargin=0.01)
    else:
        grid = Grid.of(prediction, y)
        values, note, ax = prediction.pdf(grid.points), grid.note, axes_for(ax)
        earlier_top = ax.dataLim.y1
        _draw(ax, grid.points, values, prob, names, over)
        ax.set(ylabel="density", xmargin=0)
        if training.response.atoms:
            ends = training.transform.low, training.transform.high
            ax.dataLim.y1 = max(earlier_top, _top_without_spikes(values, ends, prob, ax.dataLim.y1))
            stems(ax, grid, prediction.pmf(grid.atoms), prob)
    _describe(ax, values, prob, over, note)
    ax.set_xlabel(plain(training.response_name))
    # Start the axis at zero without fixing its limits, so that a later, taller curve still fits.
    for line in ax.lines[-1:]:
        line.sticky_edges.y.append(0)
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
    prediction, names, prob = _checked(prediction, prob, labels)
    over, training = _band_dimension(simultaneous, "y"), query_of(prediction).training
    if training.response.counts:
        groups = CountGroups.of(prediction, y, _MOST_STEPS)
        grid = Grid(groups.edges[-1:], groups.first, "")
    else:
        grid = Grid.of(prediction, y)
    # At a jump the curve has two points: its limit from the left, and then its value.
    smooth = grid.points[~np.isin(grid.points, grid.atoms)]
    points = np.concatenate([np.nextafter(grid.atoms, -np.inf), grid.atoms, smooth])
    order = np.argsort(points, kind="stable")
    values, ax = prediction.cdf(points[order]), axes_for(ax)
    _draw(ax, np.concatenate([grid.atoms, grid.atoms, smooth])[order], values, prob, names, over)
    _describe(ax, values, prob, over, grid.note)
    if training.response.counts:
        whole_ticks(ax.xaxis)
    ax.margins(x=0.02 if len(grid.atoms) else 0)
    ax.set(xlabel=plain(training.response_name), ylabel="cumulative probability", ylim=(0, 1.01))
    return ax


def effect(
    effects: xr.DataArray,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantile effect against its level, with a curve for each row or group.

    Args:
        effects: From `Fit.effect` or `Prediction.quantile_effect`, or any array along `level`.
        prob: The posterior probability that a band holds.
        simultaneous: Whether a band holds the whole curve, and not only each point.
        labels: A name for each row; None for the rows' index.
        ax: Where to draw.
    """
    expect(effects, xr.DataArray, "prediction.quantile_effect(baseline, levels)")
    if "statistic" in effects.dims:
        effects = effects.drop_sel(statistic="mean", errors="ignore").rename(statistic="level")
        effects["level"] = [float(name.removeprefix("q")) for name in effects.level.values]
    others = [dim for dim in effects.dims if dim not in ("chain", "draw", "level")]
    if "level" not in effects.dims or len(others) > 1:
        raise InputError(
            f"The effects have the dimensions {effects.dims}, and need 'level' with at most "
            "chain, draw and one other. Ask quantile_effect for a list of levels."
        )
    for dim in set(others) - {"row"}:
        groups = [f"{dim} = {group}" for group in effects.get_index(dim)]
        effects = effects.rename({dim: "row"}).assign_coords(label=("row", groups))
    rows = effects.sizes.get("row", 1)
    index = effects.label.values if "label" in effects.coords else range(rows)
    names = _names(labels, rows, lambda: [f"{i}" if rows > 1 else None for i in pd.Index(index)])
    prob, ax = probability("prob", prob), axes_for(ax)
    effects, over = effects.sortby("level"), _band_dimension(simultaneous, "level")
    _draw(ax, effects.level.values, effects, prob, names, over)
    _describe(ax, effects, prob, over)
    ax.axhline(0, color="black", lw=0.6, zorder=0)
    unit = " (%)" if effects.name == "percent_effect" else ""
    response = plain(effects.attrs.get("response", "the quantile"))
    contrast = f"\nwith {plain(effects.attrs['contrast'])}" if "contrast" in effects.attrs else ""
    ax.set(xlabel="quantile level", ylabel=f"change in {response}{unit}{contrast}", xlim=(0, 1))
    return ax


def _checked(
    prediction: Prediction, prob: float, labels: Sequence[str] | None
) -> tuple[Prediction, list[str | None], float]:
    """The prediction with any groups as rows, each curve's label, and its band's probability."""
    expect(prediction, Prediction, "fit.predict(rows)")
    query, prob = query_of(prediction), probability("prob", prob)
    names = _names(labels, len(query.index), lambda: describe_rows(query))
    return with_groups_as_rows(prediction), names, prob


def _names(
    given: Sequence[str] | None, rows: int, default: Callable[[], Sequence[str | None]]
) -> list[str | None]:
    """The curves' labels as plain text, once the number of rows has been checked."""
    if not 1 <= rows <= MOST_CURVES:
        raise InputError(
            f"There are {rows:,} rows, and this plot shows 1 to {MOST_CURVES}. Choose a few, "
            "call average() first, or use plots.ridges or plots.heatmap."
        )
    names = default() if given is None else [given] if isinstance(given, str) else list(given)
    if len(names) != rows:
        raise InputError(f"Give {counted(rows, 'label')}, one for each row, not {len(names)}.")
    return [None if name is None else plain(name) for name in names]


def _band_dimension(simultaneous: bool | str | None, along: str) -> str | None:
    """The dimension along which a band holds the whole curve, or None if it is pointwise."""
    if simultaneous not in (True, False, None, along):
        raise InputError(
            f"This plot's bands hold one curve each. Give simultaneous=True, not {simultaneous!r}."
        )
    return along if simultaneous else None


def _draw(
    ax: Axes,
    x: Float[np.ndarray, "point"],
    values: xr.DataArray,
    prob: float,
    names: Sequence[str | None],
    over: str | None,
) -> None:
    for row, name in enumerate(names):
        curve(ax, x, values.isel(row=row, missing_dims="ignore"), prob, name, over)


def _describe(
    ax: Axes, values: xr.DataArray, prob: float, over: str | None, note: str = ""
) -> None:
    """Write the caption and the legend."""
    bands = f"{100 * prob:g}% {'simultaneous' if over else 'pointwise'} bands"
    if notes := [bands] * ("draw" in values.dims) + [note] * bool(note):
        caption(ax, "; ".join(notes))
    legend(ax)


def _top_without_spikes(
    densities: xr.DataArray, ends: tuple[float, float], prob: float, top: float
) -> float:
    """The height that a plot needs: `top`, unless a narrow spike at an end of the support set it.

    Beside an atom that ends the support, a density can rise steeply over a sliver that holds next
    to no probability, and its band more steeply still.
    """
    y = densities.y.values
    finite = y[np.isfinite(y)]
    if len(np.unique(finite)) < 2:
        return top
    depth = np.minimum(finite - ends[0], ends[1] - finite) / np.ptp(finite)
    curves = bands = densities.isel(y=np.isfinite(y))
    if "draw" in densities.dims:
        limits = band(curves, prob)
        curves, bands = limits.estimate, limits.upper
    needed = max(
        curves.isel(y=depth > _CURVE_SLIVER).values.max(initial=0),
        bands.isel(y=depth > _BAND_SLIVER).values.max(initial=0),
    )
    return min(top, 1.25 * needed) if needed > 0 else top
