"""Drawing probabilities where there is no density: stems for atoms, and bars for counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from drbart._results.band import band
from drbart.plots._grids import CountGroups, Grid
from drbart.plots._style import curve, curves_on, next_style, style_of

_STEM_GAP = 5
"""The distance in points between the stems of two rows at one atom."""

_LABEL_ROOM = 34
"""The room in points that a written probability needs beside its stem."""

_MOST_BARS, _MOST_SIDE_BY_SIDE = 100, 6
"""With more bars than this in all, or more rows, each row is drawn as the outline of its bars."""


def stems(ax: Axes, grid: Grid, chances: xr.DataArray, prob: float) -> None:
    """Draw the atoms, along `y`, of the rows whose curves were drawn last.

    Their scale is on the right, where the height of the axes is a probability of one. The first
    row's stem is at the atom, and the others stand beside it, away from the densities.
    """
    rows = chances.sizes.get("row", 1)
    earlier = curves_on(ax) - rows
    for row in range(rows):
        own = chances.isel(row=row, missing_dims="ignore")
        limits = band(own, prob) if "draw" in own.dims else xr.Dataset({"estimate": own})
        colour = style_of(earlier + row)["color"]
        for k, (atom, side) in enumerate(zip(grid.atoms, grid.sides, strict=True)):
            height, shift = limits.estimate.values[k], side * (earlier + row) * _STEM_GAP / 72
            place = ax.get_xaxis_transform() + ScaledTranslation(
                shift, 0, ax.figure.dpi_scale_trans
            )
            style: dict[str, Any] = {"color": colour, "transform": place, "solid_capstyle": "butt"}
            # Unlike `plot`, `add_artist` leaves the limits of the density's axis alone.
            stem = Line2D([atom] * 2, [0, height], marker="o", ms=5, markevery=[1], **style)
            ax.add_artist(stem).set(gid="stem", zorder=3)
            if "lower" in limits:
                ends = [limits.lower.values[k], limits.upper.values[k]]
                ax.add_artist(Line2D([atom] * 2, ends, lw=_STEM_GAP, alpha=0.35, **style))
            if rows == 1:
                write_probability(ax, (atom, height), height, side, colour, place)
    if len(grid.atoms):
        make_room(ax, grid, (earlier + rows) * _STEM_GAP + 4, written=rows == 1)
        _probability_scale(ax)


def make_room(ax: Axes, grid: Grid, points: float, written: bool) -> None:
    """Widen the x axis by about this many points beyond each atom, and more if text is written."""
    width = ax.bbox.width * 72 / ax.figure.dpi
    share = min((points + _LABEL_ROOM * written) / width, 0.25)
    room = share / (1 - 2 * share) * np.ptp([*grid.atoms, grid.points[0], grid.points[-1]])
    ax.update_datalim([(x, 0) for x in grid.atoms + grid.sides * room], updatey=False)
    ax.autoscale_view()


def write_probability(
    ax: Axes, top: tuple[float, float], value: float, side: int, colour: str, place: Any = "data"
) -> None:
    """Write a probability to the left (-1) or the right (1) of the top of a stem."""
    ax.annotate(
        f"{value:.2f}" if value >= 0.01 else f"{value:.3f}",
        top,
        (6 * side, 1),
        xycoords=place,
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        color=colour,
        fontsize="small",
        annotation_clip=False,
        zorder=4,
    )


def bars(
    ax: Axes,
    groups: CountGroups,
    chances: xr.DataArray,
    prob: float,
    labels: Sequence[str | None],
    simultaneous: str | None,
) -> None:
    """Draw each row's probabilities of counts. Over an earlier plot they are outlines."""
    rows, edges = len(labels), groups.edges
    crowded = rows > _MOST_SIDE_BY_SIDE or rows * len(groups.first) > _MOST_BARS or curves_on(ax)
    width = 0.85 * groups.width / rows
    for row, label in enumerate(labels):
        own = chances.isel(row=row, missing_dims="ignore")
        if crowded:
            twice = own.drop_vars("y", errors="ignore").isel(y=np.arange(len(edges) - 1).repeat(2))
            curve(ax, outline(edges), twice, prob, label, simultaneous)
            continue
        x = edges[:-1] + groups.width / 2 + width * (row - (rows - 1) / 2)
        if "draw" in own.dims:
            limits = band(own, prob, simultaneous=simultaneous)
            ax.vlines(x, limits.lower, limits.upper, "black", lw=min(0.9, 30 / len(x)), zorder=3)
            own = limits.estimate
        colour = next_style(ax)["color"]
        ax.bar(x, own, width, color=colour, alpha=0.8, lw=0, label=label)[0].set_gid("curve")
    whole_ticks(ax.xaxis)


def outline(edges: Float[np.ndarray, "bar+1"]) -> Float[np.ndarray, "2*bar"]:
    """The left and the right edge of each bar in turn."""
    return edges.repeat(2)[1:-1]


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _probability_scale(ax: Axes) -> None:
    """An axis from 0 to 1 on the right, unless an earlier plot has put one there."""
    if any(child.get_gid() == "probability" for child in ax.get_children()):
        return
    scale = ax.inset_axes((1, 0, 1e-6, 1), gid="probability", xticks=[], ylim=(0, 1))
    scale.yaxis.tick_right()
    scale.yaxis.set_label_position("right")
    scale.set_ylabel("probability of a point mass (●)")
