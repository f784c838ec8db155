"""How the distribution changes along one covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from numpy.typing import ArrayLike

from drbart._errors import InputError, probability, whole_number
from drbart._results.band import band
from drbart._results.fit import Fit, FitInternals
from drbart._results.points import labelled
from drbart.plots._rows import Slice, response_grid
from drbart.plots._style import (
    COLOURS,
    GREY,
    MOST_CURVES,
    axes_for,
    caption,
    curve,
    legend,
    next_style,
    plain,
)

_POINTS = 64
_MOST_DOTS = 3000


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
    levels = np.unique(labelled(levels, "level").values)[::-1]
    if not 1 <= len(levels) <= MOST_CURVES:
        raise InputError(f"Give 1 to {MOST_CURVES} levels, or use plots.heatmap.")
    values, ax = along.prediction.quantile(levels), axes_for(ax)
    x = along.place(along.values)
    for level in levels:
        own, label = values.sel(level=level), f"{100 * level:g}%"
        if along.discrete:
            limits, colour = band(own, prob), next_style(ax)["color"]
            ax.vlines(x, limits.lower, limits.upper, colour, lw=7, alpha=0.35)
            ax.plot(x, limits.estimate, "_", color=colour, ms=22, mew=2, label=label, gid="curve")
        else:
            curve(ax, x, own, prob, label)
    if dots:
        _dots(ax, fit, along)
    legend(ax, title="quantile", loc="center left", bbox_to_anchor=(1, 0.5))
    return _label(ax, fit, along, f"{100 * prob:g}% pointwise bands")


def heatmap(
    fit: Fit,
    covariate: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predictive density as colour, along a covariate. The arguments are as in `quantiles`."""
    along = Slice.of(fit, covariate, at, _POINTS)
    grid, ax = response_grid(along.prediction, 128), axes_for(ax)
    heights = along.prediction.pooled().pdf(grid).values.T
    # On a square-root scale, one sharp peak does not wash out the rest.
    colours: dict[str, Any] = {"cmap": "Blues", "norm": PowerNorm(0.5, vmin=0), "rasterized": True}
    mesh = ax.pcolormesh(along.place(along.values), grid, heights, shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label="density").outline.set_visible(False)
    return _label(ax, fit, along)


def ridges(
    fit: Fit,
    covariate: str | None = None,
    *,
    count: int = 8,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Predictive densities on one scale, stacked at up to `count` values of a covariate.

    The other arguments are as in `quantiles`.
    """
    along = Slice.of(fit, covariate, at, whole_number("count", count, 2, 50))
    grid, ax = response_grid(along.prediction), axes_for(ax)
    heights = along.prediction.pooled().pdf(grid).values
    for base, ridge in reversed(list(enumerate(1.9 * heights / heights.max()))):
        ax.fill_between(grid, base, base + ridge, color="#bcd9ea", alpha=0.9, lw=0, zorder=2)
        ax.plot(grid, base + ridge, color=COLOURS[0], lw=1, zorder=2)
    ax.set_yticks(range(len(heights)), [plain(name, 24) for name in along.names])
    ax.set(xlabel=plain(fit.model.response), ylabel=plain(along.covariate.name))
    ax.margins(x=0)
    caption(ax, plain(along.note, 80))
    return ax


def _dots(ax: Axes, fit: Fit, along: Slice) -> None:
    """Draw training rows behind the curves, but not outliers that would squash the curves."""
    response, rng = FitInternals(fit).training.response, np.random.default_rng(0)
    rows = rng.permutation(np.flatnonzero(along.matching & ~response.censored))[:_MOST_DOTS]
    (low, high), x, y = ax.dataLim.intervaly, along.observed[rows], response.lower[rows]
    reach = 2 * max(high - low, np.ptp(np.quantile(y, [0.1, 0.9])) if len(y) else 0)
    shown = (
        (y >= low - reach) & (y <= high + reach) & (x >= along.values[0]) & (x <= along.values[-1])
    )
    x = along.place(x[shown])
    if along.discrete:
        x = x + rng.uniform(-0.25, 0.25, len(x))
    alpha = float(np.clip(200 / max(len(x), 1), 0.15, 0.5))
    ax.scatter(x, y[shown], s=7, color=GREY, alpha=alpha, lw=0, zorder=0, rasterized=True)


def _label(ax: Axes, fit: Fit, along: Slice, *notes: str) -> Axes:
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
    caption(ax, plain("; ".join(filter(None, [*notes, along.note])), 100))
    return ax
