"""What the plots share: colours, bands, and the escaping of users' text."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, ScalarFormatter
from numpy.typing import ArrayLike

from drbart._errors import InputError
from drbart._results.band import band

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#6b6b6b"
_DASHES = ("-", "--", "-.", ":")
MOST_CURVES = 12
_LONGEST = 60


class _InFull(ScalarFormatter):
    """Tick labels that write large numbers out, as 1,500,000, and not under a factor of 1e6."""

    def __init__(self) -> None:
        super().__init__(useOffset=False)
        self.set_powerlimits((-5, 13))

    def format_ticks(self, values: list[float]) -> list[str]:
        labels = super().format_ticks(values)
        if np.abs(values).max(initial=0) < 10_000:
            return labels
        return [
            re.sub(r"(?<![.\d])\d{4,}", lambda whole: f"{int(whole[0]):,}", own) for own in labels
        ]


class _Spaced(AutoLocator):
    """Ticks for a horizontal axis, of which there are fewer if their labels are long."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        size = max(abs(vmin), abs(vmax))
        self.set_params(nbins="auto" if size < 1e4 else 5 if size < 1e7 else 3)
        return super().tick_values(vmin, vmax)


def axes_for(ax: Axes | None, height: float = 3.8) -> Axes:
    """The user's axes, or those of a new figure, without their top and right spines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax should be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    for axis in ax.xaxis, ax.yaxis:
        if axis.isDefault_majfmt and type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_InFull())
            axis.isDefault_majfmt = True  # So dates and categories still bring their own.
    if ax.xaxis.isDefault_majloc and type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(_Spaced())
        ax.xaxis.isDefault_majloc = True
    return ax


def expect(value: object, kind: type, example: str) -> None:
    """Refuse an argument of the wrong type. `example` says what to give."""
    if not isinstance(value, kind):
        raise InputError(f"This plot takes {example}, not a {type(value).__name__}.")


def plain(text: object, longest: int = _LONGEST) -> str:
    """Text that matplotlib neither typesets as mathematics nor leaves out of a legend."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def curves_on(ax: Axes) -> int:
    """How many curves the axes have. A row's bars count as one."""
    return sum(artist.get_gid() == "curve" for artist in (*ax.lines, *ax.patches))


def style_of(count: int) -> dict[str, Any]:
    """The colour and dashes of a curve that has this many before it."""
    return {"color": COLOURS[count % len(COLOURS)], "linestyle": _DASHES[count % len(_DASHES)]}


def next_style(ax: Axes) -> dict[str, Any]:
    """The colour and dashes of the next curve, which differ from those already on the axes."""
    return style_of(curves_on(ax))


def curve(
    ax: Axes,
    x: ArrayLike,
    values: xr.DataArray,
    prob: float,
    label: str | None,
    simultaneous: str | None = None,
) -> None:
    """Draw a posterior mean with its band; or only a line, if `values` has no draws."""
    style = next_style(ax)
    if "draw" in values.dims:
        limits = band(values, prob, simultaneous=simultaneous)
        ax.fill_between(x, limits.lower, limits.upper, color=style["color"], alpha=0.18, lw=0)
        values = limits.estimate
    ax.plot(x, values, label=label, gid="curve", **style)


def legend(ax: Axes, **settings: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", title_fontsize="small", **settings)


def caption(ax: Axes, text: str) -> None:
    """Write a small note at the top right, which leaves the title itself free for the user."""
    ax.set_title(text, loc="right", fontsize="x-small", color=GREY)
