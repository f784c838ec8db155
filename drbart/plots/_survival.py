"""The survival curve of a fit, beside the estimate that the same rows give without a model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariate, describe_value
from drbart._data.new_rows import open_new_table
from drbart._data.response import Response
from drbart._data.survival import kaplan_meier, turnbull, with_strict_lower_bounds
from drbart._data.weights import read_weights
from drbart._errors import InputError, probability, suggest
from drbart._results.fit import Fit, FitInternals
from drbart._results.follow_up import check_points
from drbart._results.points import labelled
from drbart._results.prediction import Prediction
from drbart._results.query import Query
from drbart._tables.sheet import Table
from drbart.plots._style import COLOURS, GREY, axes_for, caption, curve, expect, legend, plain

_DRAWS, _POINTS = 400, 80
_MOST_ROWS = 2000
"""The most rows that one pair of curves is computed from."""

_Positions = Int[np.ndarray, "chosen"]


class _Sample(NamedTuple):
    """The rows to draw."""

    query: Query
    response: Response | None
    """None if the table has only covariates."""
    weights: Float[np.ndarray, "row"]
    groups: dict[str | None, _Positions]
    """The rows of each pair of curves, under its label."""


def survival(
    fit: Fit,
    data: Table | None = None,
    *,
    by: str | None = None,
    y: ArrayLike | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The survival curve averaged over rows, with the Kaplan-Meier curve of the same rows.

    Both have pointwise bands, and follow the model's survey weights. With left- or
    interval-censored rows, Turnbull's estimate takes the place of Kaplan-Meier, and has no band.

    Args:
        fit: A fit of any family of models.
        data: The rows; None for the training rows. Without the response, only the model is drawn.
            A group of more than 2,000 rows is represented by a random 2,000, in both curves.
        by: A column with up to 6 values, for a pair of curves at each. It must be a covariate
            unless `data` is given.
        y: Where to evaluate the model; None for a grid up to each group's last follow-up.
        prob: The probability of both bands.
        ax: Where to draw.
    """
    expect(fit, Fit, "a fit")
    if by is not None:
        expect(by, str, "the name of one column as by=")
    prob, internals = probability("prob", prob), FitInternals(fit)
    given = None if y is None else np.sort(labelled(y, "y").values.ravel())
    sample = _training_rows(internals, by) if data is None else _new_rows(fit, data, by)
    if given is not None:
        if not given.size:
            raise InputError("y has no values. Give some, or leave it out.")
        check_points(internals.training, given)
    ax, rng, estimators = axes_for(ax), np.random.default_rng(0), set()
    followed = with_strict_lower_bounds(sample.response or internals.training.response)
    for label, rows in sample.groups.items():
        rows = rng.permutation(rows)[:_MOST_ROWS]
        own = None if sample.response is None else followed[rows]
        grid = _grid(followed, own or followed) if given is None else given
        query = replace(
            sample.query, covariates=sample.query.covariates[rows], index=sample.query.index[rows]
        )
        curve(ax, grid, Prediction(query).average(sample.weights[rows]).sf(grid), prob, label)
        if own is not None:
            colour = "black" if by is None else str(ax.lines[-1].get_color())
            estimators.add(_draw_estimate(ax, own, sample.weights[rows], prob, colour))
    for name in sorted(estimators):
        ax.plot([], [], color="black" if by is None else GREY, lw=0.9, label=name)
    ax.set(xlabel=plain(fit.model.response), ylabel="survival probability", ylim=(0, 1.01))
    ax.margins(x=0)
    thinned = max(map(len, sample.groups.values())) > _MOST_ROWS
    note = f"; a random {_MOST_ROWS:,} rows for each curve" * thinned
    caption(ax, f"{100 * prob:g}% pointwise bands{note}")
    legend(ax, loc="best")
    return ax


def _training_rows(internals: FitInternals, by: str | None) -> _Sample:
    training = internals.training
    groups: dict[str | None, _Positions] = {"model": np.arange(len(training))}
    if by is not None:
        if by not in (names := training.used_names):
            raise InputError(
                f"The fit uses no covariate {by!r}. {suggest(by, names, 'covariates')} To group "
                "by another column, give its table as data=."
            )
        position = training.covariate_names.index(by)
        groups = dict(_groups(training.codebook[position], training.covariates[:, position]))
    weights = np.ones(len(training)) if training.weights is None else training.weights
    query = internals.query(training.covariates, _DRAWS)
    return _Sample(query, training.response, weights, groups)


def _new_rows(fit: Fit, data: Table, by: str | None) -> _Sample:
    internals, model = FitInternals(fit), fit.model
    training, sheet = internals.training, open_new_table(data, internals.training)
    rows, response = np.arange(len(sheet)), None
    if {model.response, *(name for _, name in model.censoring or ())} & set(sheet.names):
        rows, response = internals.responses_in(sheet)
    weights = np.ones(len(rows))
    if model.weights is not None and model.weights in sheet.names:
        weights = read_weights(sheet, model.weights, np.isin(np.arange(len(sheet)), rows))[rows]
    if not weights.any():
        raise InputError("The table has no rows with any weight. Give some, or leave it out.")
    used = weights > 0
    rows, weights, response = rows[used], weights[used], response and response[used]
    groups: dict[str | None, _Positions] = {"model": np.arange(len(rows))}
    if by is not None:
        column = sheet.read(by)
        groups = dict(_groups(Covariate(by, column.kind, column.levels), column.values[rows]))
    query = Query.read(internals.posterior, training, sheet, _DRAWS, rows)
    return _Sample(query, response, weights, groups)


def _groups(
    column: Covariate, values: Float[np.ndarray, "row"]
) -> Iterator[tuple[str, _Positions]]:
    """A label and the rows for each value of a column. Missing values are a group too."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) > len(COLOURS):
        raise InputError(
            f"Column {column.name!r} has {len(distinct):,} values, and this plot shows up to "
            f"{len(COLOURS)} groups. Make a column of fewer, as pd.cut does, and give its table "
            "as data=."
        )
    for group, value in enumerate(distinct):
        label = f"{plain(column.name, 24)} = {plain(describe_value(column, value), 34)}"
        yield label, np.flatnonzero(which == group)


def _finite_ends(response: Response) -> Float[np.ndarray, "end"]:
    ends = np.concatenate([response.lower, response.upper])
    return ends[np.isfinite(ends)]


def _grid(everyone: Response, group: Response) -> Float[np.ndarray, "point"]:
    """Values from the start of follow-up to the group's last, with both sides of every jump."""
    first, last = _finite_ends(everyone).min(), _finite_ends(group).max()
    first = 0 if 0 < first < last / 4 or everyone.counts else first
    # Skewed times change fastest near the start, so half of the points follow the data.
    levels = np.linspace(0, 1, _POINTS // 2)
    grid = np.append(first + levels * (last - first), np.quantile(_finite_ends(group), levels))
    jumps = np.unique(np.floor(grid)) if everyone.counts else np.array(everyone.atoms)
    jumps = jumps[(jumps >= first) & (jumps <= last)]
    sides = [jumps, np.nextafter(jumps, -np.inf)]
    return np.unique(np.concatenate(sides if everyone.counts else [grid, *sides]))


def _draw_estimate(
    ax: Axes, response: Response, weights: Float[np.ndarray, "row"], prob: float, colour: str
) -> str:
    """Draw the rows' own survival curve, and return its name in the legend."""
    if (response.censored & np.isfinite(response.upper)).any():
        corners, heights = turnbull(response, weights)
        shown = np.isfinite(corners)
        ax.plot(corners[shown], heights[shown], color=colour, lw=0.9, gid="estimate")
        return "Turnbull's estimate"
    found = kaplan_meier(response.lower, ~response.censored, weights)
    times, heights = np.append(found.times[0], found.times), np.append(1, found.survival)
    ax.step(times, heights, where="post", color=colour, lw=0.9, gid="estimate")
    for limit in found.band(prob):
        ax.step(found.times, limit, ":", where="post", color=colour, lw=0.7, gid="limit")
    return "Kaplan-Meier, with dotted band"
