"""How the distribution changes along one covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from numpy.typing import ArrayLike

from drbart._data.response import Response
from drbart._data.training import Training
from drbart._errors import InputError, probability, whole_number
from drbart._results.band import band
from drbart._results.fit import Fit, FitInternals
from drbart._results.points import labelled
from drbart.plots._grids import CountGroups, Grid
from drbart.plots._masses import make_room, outline, whole_ticks, write_probability
from drbart.plots._rows import Axis, Slice
from drbart.plots._style import (
    COLOURS,
    GREY,
    MOST_CURVES,
    axes_for,
    caption,
    legend,
    next_style,
    plain,
)

_POINTS = 64
_MOST_DOTS = 3000
_MOST_COUNTS = 80

_STRIP = 0.05
"""The thickness of an atom's strip in a heat map, as a share of the range that is shown."""


def quantiles(
    fit: Fit,
    covariate: str | None = None,
    levels: ArrayLike = (0.1, 0.5, 0.9),
    *,
    at: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    dots: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Quantile curves along a covariate, with pointwise bands.

    With atoms or counts a curve is the posterior median, and not the mean, so that it stays on
    the support.

    Args:
        fit: A fit of any family of models.
        covariate: The one to plot along; None if the fit has only one. For a category, the 12
            commonest levels are shown.
        levels: The levels of the quantiles, between 0 and 1.
        at: Values for other covariates. The rest are at their median or commonest level.
        prob: The posterior probability that a band holds.
        dots: Whether to show up to 3,000 uncensored training rows. With `at`, only rows that have
            its values are shown, or for a continuous covariate, values near them.
        ax: Where to draw.
    """
    along, prob = Slice.of(fit, covariate, at, _POINTS), probability("prob", prob)
    values, ax = along.prediction.quantile(checked_levels(levels)), axes_for(ax)
    draw_quantiles(ax, along, values, prob, FitInternals(fit).training.response)
    if dots:
        _dots(ax, fit, along)
    shade_hidden(ax, FitInternals(fit).training)
    return _label(ax, fit, along, f"{100 * prob:g}% pointwise bands")


def checked_levels(levels: ArrayLike) -> Float[np.ndarray, "level"]:
    """The distinct levels, from the highest down, as their curves lie."""
    levels = np.unique(labelled(levels, "level").values)[::-1]
    if not 1 <= len(levels) <= MOST_CURVES:
        raise InputError(f"Give 1 to {MOST_CURVES} levels, or use plots.heatmap.")
    return levels


def draw_quantiles(
    ax: Axes, along: Axis, values: xr.DataArray, prob: float, support: Response | None
) -> None:
    """Draw a curve and a band for each level. With a `support`, the curves keep to it."""
    x, levels = along.place(along.values), values.level.values
    counts = support is not None and support.counts
    jumps = counts or bool(support and support.atoms)
    # Quantiles can then coincide, so their marks differ in length.
    lengths = np.linspace(36, 16, len(levels)) if jumps else np.full(len(levels), 22)
    for level, length in zip(levels, lengths, strict=True):
        own, label, style = values.sel(level=level), f"{100 * level:g}%", next_style(ax)
        limits, colour = band(own, prob), style["color"]
        middle = limits.estimate
        if jumps:
            middle = own.quantile(0.5, ("chain", "draw"), method="lower")
        if along.discrete:
            ax.vlines(x, limits.lower, limits.upper, colour, lw=7, alpha=0.35)
            ax.plot(x, middle, "_", color=colour, ms=length, mew=2, label=label, gid="curve")
        else:
            step, joins = ("mid", "steps-mid") if counts else (None, "default")
            fill: dict[str, Any] = {"color": colour, "alpha": 0.18, "lw": 0, "step": step}
            ax.fill_between(x, limits.lower, limits.upper, **fill)
            ax.plot(x, middle, label=label, gid="curve", drawstyle=joins, **style)
    legend(ax, title="quantile", loc="center left", bbox_to_anchor=(1, 0.5))


def shade_hidden(ax: Axes, training: Training) -> None:
    """Shade any heights of the plot at which censoring hides the response."""
    (bottom, top), (low, high) = ax.get_ylim(), training.visible_range
    for start, end in (bottom, min(low, top)), (max(high, bottom), top):
        if start < end:
            ax.axhspan(start, end, color=GREY, alpha=0.12, lw=0, zorder=0, gid="hidden")
            words: dict[str, Any] = {
                "ha": "right",
                "va": "top",
                "fontsize": "x-small",
                "color": GREY,
            }
            ax.text(0.99, end, "hidden by censoring", transform=ax.get_yaxis_transform(), **words)
            ax.set_ylim(bottom, top)


def heatmap(
    fit: Fit,
    covariate: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predictive density as colour, along a covariate. The arguments are as in `quantiles`.

    For counts the colour is a probability. An atom is a strip, with a scale of its own.
    """
    along = Slice.of(fit, covariate, at, _POINTS)
    x, pooled, ax = along.place(along.values), along.prediction.pooled(), axes_for(ax)
    if FitInternals(fit).training.response.counts:
        groups = CountGroups.of(along.prediction, None, _MOST_COUNTS)
        middles = groups.first + (groups.width - 1) / 2
        _shade(ax, x, middles, groups.probabilities(pooled).values.T, "probability")
        return _label(ax, fit, along, groups.note)
    grid = Grid.of(along.prediction, size=128)
    _shade(ax, x, grid.points, pooled.pdf(grid.points).values.T, "density")
    if len(grid.atoms):
        _strips(ax, x, grid, pooled.pmf(grid.atoms).values.T)
    return _label(ax, fit, along, grid.note)


def ridges(
    fit: Fit,
    covariate: str | None = None,
    *,
    count: int = 8,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Predictive densities on one scale, stacked at up to `count` values of a covariate.

    Counts are bars, and an atom is a stem with its probability written beside it. The other
    arguments are as in `quantiles`.
    """
    along = Slice.of(fit, covariate, at, whole_number("count", count, 2, 50))
    pooled, ax = along.prediction.pooled(), axes_for(ax)
    if FitInternals(fit).training.response.counts:
        groups = CountGroups.of(along.prediction, None, _MOST_COUNTS)
        grid = Grid(outline(groups.edges), np.zeros(0), groups.note)
        # Bars that overlapped would hide one another, since most rows peak at the same count.
        heights, tallest = groups.probabilities(pooled).values.repeat(2, -1), 0.9
        whole_ticks(ax.xaxis)
    else:
        grid = Grid.of(along.prediction)
        heights, tallest = pooled.pdf(grid.points).values, 1.9
    for base, ridge in reversed(list(enumerate(tallest * heights / heights.max()))):
        ax.fill_between(grid.points, base, base + ridge, color="#bcd9ea", alpha=0.9, lw=0, zorder=2)
        ax.plot(grid.points, base + ridge, color=COLOURS[0], lw=1, zorder=2)
    for (base, k), chance in np.ndenumerate(pooled.pmf(grid.atoms).values):
        atom, top = grid.atoms[k], base + 0.9 * chance
        stem: dict[str, Any] = {"color": COLOURS[1], "ms": 4, "markevery": [1], "gid": "stem"}
        ax.plot([atom, atom], [base, top], "o-", zorder=3, **stem)
        write_probability(ax, (atom, top), chance, grid.sides[k], COLOURS[1])
    ax.set_yticks(range(len(heights)), [plain(name, 24) for name in along.names])
    ax.set(xlabel=plain(fit.model.response), ylabel=plain(along.covariate.name))
    ax.margins(x=0)
    if len(grid.atoms):
        make_room(ax, grid, 4, written=True)
    notes = "● probability of a point mass" * bool(len(grid.atoms)), grid.note, along.note
    caption(ax, plain("; ".join(filter(None, notes)), 80))
    return ax


def _shade(
    ax: Axes, x: Any, y: Float[np.ndarray, "y"], heights: Float[np.ndarray, "y x"], label: str
) -> None:
    # On a square-root scale, one sharp peak does not wash out the rest.
    colours: dict[str, Any] = {"cmap": "Blues", "norm": PowerNorm(0.5, vmin=0), "rasterized": True}
    mesh = ax.pcolormesh(x, y, heights, shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label=label).outline.set_visible(False)


def _strips(ax: Axes, x: Any, grid: Grid, chances: Float[np.ndarray, "atom x"]) -> None:
    """Draw each atom's probability as a strip, which at an end lies beside the density."""
    thickness = _STRIP * np.ptp(grid.points)
    colours: dict[str, Any] = {"cmap": "Oranges", "vmin": 0, "vmax": chances.max()}
    for atom, own in zip(grid.atoms, chances, strict=True):
        outward = int(atom >= grid.points[-1]) - int(atom <= grid.points[0])
        halves = atom + thickness * (outward / 2 + np.array([-0.25, 0.25]))
        mesh = ax.pcolormesh(x, halves, [own, own], shading="nearest", rasterized=True, **colours)
    below: dict[str, Any] = {"location": "bottom", "aspect": 40}
    bar = ax.figure.colorbar(mesh, ax=ax, label="probability of a point mass", **below)
    bar.outline.set_visible(False)


def _dots(ax: Axes, fit: Fit, along: Slice) -> None:
    """Draw training rows behind the curves, but not outliers that would squash the curves."""
    response, rng = FitInternals(fit).training.response, np.random.default_rng(0)
    rows = rng.permutation(np.flatnonzero(along.matching & ~response.censored))[:_MOST_DOTS]
    (low, high), x, y = ax.dataLim.intervaly, along.observed[rows], response.lower[rows]
    # A point mass can hold nearly all the rows, so it does not count in their spread.
    spread = y[~np.isin(y, (0,) if response.counts else response.atoms)]
    reach = 2 * max(high - low, np.ptp(np.quantile(spread, [0.1, 0.9])) if len(spread) else 0)
    reach = max(reach, 3 * response.counts)
    shown = (
        (y >= low - reach) & (y <= high + reach) & (x >= along.values[0]) & (x <= along.values[-1])
    )
    x = along.place(x[shown])
    if along.discrete:
        x = x + rng.uniform(-0.25, 0.25, len(x))
    y = y[shown] + rng.uniform(-0.2, 0.2, len(x)) if response.counts else y[shown]
    alpha = float(np.clip(200 / max(len(x), 1), 0.15, 0.5))
    ax.scatter(x, y, s=7, color=GREY, alpha=alpha, lw=0, zorder=0, rasterized=True)


def _label(ax: Axes, fit: Fit, along: Slice, *notes: str) -> Axes:
    if fit.model.support == "counts":
        whole_ticks(ax.yaxis)
    return label_axes(ax, fit, along, *notes, along.note)


def label_axes(ax: Axes, fit: Fit, along: Axis, *notes: str) -> Axes:
    """Label the axes and their ticks, and write the notes as a caption."""
    unit = " (seconds)" * (along.covariate.kind == "duration")
    ax.set(xlabel=plain(along.covariate.name) + unit, ylabel=plain(fit.model.response))
    if along.discrete:
        names = [plain(name, 24) for name in along.names]
        crowded = len(names) * max(map(len, names)) > 48
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(names)), names, **slant)
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif along.covariate.kind == "date":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    caption(ax, plain("; ".join(filter(None, notes)), 100))
    return ax
