"""Plots of a fit as a whole: its calibration, and which covariates matter in it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from drbart._errors import InputError, probability, whole_number
from drbart._results.band import band
from drbart._results.calibration import Calibration, calibration
from drbart._results.fit import Fit
from drbart._tables.sheet import Table
from drbart.plots._style import COLOURS, GREY, axes_for, caption, expect, legend, plain

_HATCHES = ("", "////", "....")


def pit(fit: Fit, data: Table | None = None, *, ax: Axes | None = None) -> Axes:
    """A histogram of where responses fall in their predictive distributions: flat, if calibrated.

    A U means that predictions are too narrow, a hump too wide, and a slope biased.

    Args:
        fit: A fit of any family of models.
        data: Held-out rows. None leaves out each of up to 4,000 training rows in turn.
        ax: Where to draw.
    """
    expect(fit, Fit, "a fit")
    return draw_calibration(calibration(fit, data), fit.model.response, axes_for(ax))


def draw_calibration(found: Calibration, response: str, ax: Axes) -> Axes:
    """The plot of `pit`, from a calibration that has already been computed."""
    bins = int(np.clip(found.rows // 40, 5, 20))
    low, high = np.array(stats.binom.interval(0.95, found.rows, 1 / bins)) * bins / found.rows
    ax.hist(
        found.pit, bins, range=(0, 1), density=True, color=COLOURS[0], alpha=0.75, edgecolor="white"
    )
    ax.axhspan(low, high, color=GREY, alpha=0.2, lw=0, label="95% of bars, if calibrated")
    ax.axhline(1, color="black", lw=0.8)
    ax.set(xlabel=f"predictive probability below the observed {plain(response)} (PIT)")
    ax.set(ylabel="density", xlim=(0, 1), ylim=(0, 1.15 * ax.get_ylim()[1]))
    caption(ax, "held-out rows" if found.held_out else "each row left out in turn")
    legend(ax, loc="upper center")
    return ax


def importance(
    fit: Fit | xr.DataArray, *, count: int = 12, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """How far each covariate moves the location, spread and shape, with credible intervals.

    Args:
        fit: A fit, or the result of its `importance`.
        count: How many covariates to show, from the most important.
        prob: The posterior probability that an interval holds.
        ax: Where to draw.
    """
    count, prob = whole_number("count", count, 1), probability("prob", prob)
    values = fit.importance() if isinstance(fit, Fit) else fit
    expect(values, xr.DataArray, "a fit")
    if not values.sizes.get("covariate") or "aspect" not in values.dims:
        raise InputError("There are no covariates to rank. Give a fit that has some.")
    limits = band(values, prob)
    limits = limits.isel(covariate=np.argsort(-(limits.estimate**2).sum("aspect").values)[:count])
    places = np.arange(limits.sizes["covariate"])
    ax = axes_for(ax, 1.5 + 0.5 * len(places))
    for k, aspect in enumerate(limits.aspect.values):
        own, y = limits.sel(aspect=aspect), places + 0.26 * (k - 1)
        fill: dict[str, Any] = {"color": COLOURS[k], "hatch": _HATCHES[k], "edgecolor": "white"}
        ax.barh(y, own.estimate, 0.24, label=aspect, lw=0, **fill)
        ax.hlines(y, own.lower, own.upper, "black", lw=1)
    ax.set_yticks(places, [plain(name, 30) for name in limits.covariate.values])
    ax.set_ylim(len(places) - 0.5, -0.5)
    ax.set_xlabel(f"typical change in {plain(values.attrs.get('response', 'the response'))}")
    caption(ax, f"{100 * prob:g}% intervals")
    legend(ax, loc="lower right")
    return ax
