"""Conditional distributions of the response at some rows, as labelled arrays."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from drbart._distributions import blocks
from drbart._distributions.protocol import AtPoints
from drbart._distributions.quadrature import Function
from drbart._distributions.transformed import Transformed
from drbart._errors import InputError, checked_seed, listing, probability, readable, whole_number
from drbart._results import expectation, follow_up
from drbart._results.data_checks import has_runaway_moment, warn_of_runaway_tail
from drbart._results.grouping import Groups, row_weights
from drbart._results.points import Points, labelled, point_dims, with_chain_index, with_point_index
from drbart._results.query import Query
from drbart._results.unseen import check_sign, check_unseen_part, seen_range

_BOUNDS = ["lower", "upper"]


class Prediction:
    """The distribution of the response at each row, under each posterior draw.

    Results have the dimensions (chain, draw, row), without the first two once `pooled`, and then
    those of the argument. A scalar adds none, a list is crossed with the rows, and a DataArray
    broadcasts by name, which is how to give one value for each row. `row` counts by position,
    and the coordinate `label` holds the index of the table.
    """

    def __init__(self, query: Query, *, for_user: bool = False) -> None:
        # Only answers that reach the user warn when censoring hides them.
        self._query, self._sizes, self._for_user = query, query.sizes, for_user

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {size}" for name, size in self._sizes.items())
        return f"<drbart.Prediction ({sizes})>"

    def pooled(self) -> "Prediction":
        """The posterior predictive: at each row, the mixture of all the draws' distributions."""
        return Prediction(replace(self._query, pooled=True), for_user=self._for_user)

    def average(
        self, weights: str | ArrayLike | None = None, *, by: str | ArrayLike | None = None
    ) -> "Prediction":
        """The distribution in the population that the rows make up. Its results have no `row`.

        Args:
            weights: A column of the table, or one for each row by position. None for equal ones.
            by: A column of the table, or a label for each row, for one distribution in each group.
                Results then have a dimension of that column's name, or else "group". Rows with no
                label are a group too.
        """
        query = self._query
        if query.shares is not None or not len(query.index):
            raise InputError("There are no rows to average over. Predict at a table with some.")
        groups = None if by is None else Groups.read(by, query.table, query.index)
        averaged = query.averaged(row_weights(weights, query.table, query.index), groups)
        return Prediction(averaged, for_user=self._for_user)

    def pdf(self, y: Points) -> xr.DataArray:
        """The density at `y`. With atoms it integrates to the probability that they leave."""
        return self._at_responses(y, "pdf", lambda d, points: np.exp(d.logpdf(points)))

    def logpdf(self, y: Points) -> xr.DataArray:
        """The log density at `y`, which stays finite far into the tails."""
        return self._at_responses(y, "logpdf", lambda d, points: d.logpdf(points))

    def pmf(self, y: Points) -> xr.DataArray:
        """The probability of exactly `y`: that of a count or an atom, and zero elsewhere."""
        return self._at_responses(y, "pmf", lambda d, points: np.exp(d.log_pmf(points)))

    def cdf(self, y: Points) -> xr.DataArray:
        """The probability of a response of at most `y`."""
        return self._at_responses(y, "cdf", lambda d, points: d.tails(points).below)

    def sf(self, y: Points) -> xr.DataArray:
        """The probability of a response above `y`, which stays accurate far into the tail."""
        return self._at_responses(y, "sf", lambda d, points: d.tails(points).above)

    def hazard(self, y: Points) -> xr.DataArray:
        """The rate of events at `y` among those that have lasted until then: `pdf` over `sf`.

        At a count or an atom it is a probability, P(Y = y | Y ≥ y).
        """
        result = self._at_responses(y, "hazard", lambda d, points: d.hazard(points))
        if (spent := result.isnull()).any():
            first = labelled(y, "y").variable.set_dims(result.sizes).values[spent.values].min()
            raise InputError(
                f"Next to no probability is left at {self._query.training.response_name!r} = "
                f"{readable(first)}, so it has no hazard. Ask for lower values."
            )
        return result

    def quantile(self, level: Points) -> xr.DataArray:
        """The least response that has the probability `level` at or below it."""
        quantiles = self._quantile(level)
        self._check_quantiles("quantile", quantiles)
        return quantiles

    def _quantile(self, level: Points) -> xr.DataArray:
        return self._at(_levels(level), "conditional_quantile", lambda d, own: d.quantile(own))

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """The central interval that holds the response with probability `prob`, along `bound`."""
        tail = (1 - probability("prob", prob)) / 2
        ends = self._quantile(xr.DataArray([tail, 1 - tail], {"bound": _BOUNDS}))
        self._check_quantiles("end of an interval", ends)
        return ends.rename("interval")

    def hdr(self, prob: float = 0.9) -> xr.DataArray:
        """The shortest set of intervals that holds the response with probability `prob`.

        The intervals are in order along `piece`, with their ends along `bound`. A distribution
        with fewer pieces than another has NaN in place of the rest. Both ends belong to a piece,
        so an atom or a lone count is a piece whose ends are equal. With those, the set may hold
        more than `prob`.
        """
        prob = probability("prob", prob)
        parts = self._query.visit(lambda block, *at: (at, block.highest_density(prob)))
        pieces = max((part.shape[2] for _, part in parts), default=1)
        result = np.full((*self._query.result_shape(pieces), 2), np.nan)
        for at, part in parts:
            result[*at, : part.shape[2]] = part
        layout = xr.DataArray(np.zeros((pieces, 2)), {"piece": range(pieces), "bound": _BOUNDS})
        regions = self._label(result, layout, "hdr")
        self._check_follow_up("end of a region", regions.min("piece"), regions.max("piece"))
        return regions

    def quantile_effect(
        self, baseline: "Prediction", level: Points, *, percent: bool = False
    ) -> xr.DataArray:
        """These quantiles less those of `baseline`, draw by draw and row by row.

        Args:
            baseline: At other covariates. Either prediction may have one row for all the other's.
            level: As in `quantile`.
            percent: Give the change as a percentage of the baseline's quantile.
        """
        if not isinstance(baseline, Prediction):
            raise InputError("The baseline should be a prediction, such as fit.predict(rows).")
        own, other = self._query, baseline._query
        if own.pooled != other.pooled or (not own.pooled and own.shape != other.shape):
            raise InputError(
                f"{self} and its baseline {baseline} have different draws. Pool both or neither, "
                "and predict both with the same draws=."
            )
        if len({len(own.index), len(other.index)} - {1}) > 1:
            raise InputError(
                f"The prediction has {len(own.index):,} rows and its baseline has "
                f"{len(other.index):,}. Give both the same number, or one of them a single row."
            )
        grouped = {own.dim, other.dim} - {"row", None}
        alike = own.dim == other.dim and own.index.equals(other.index)
        if grouped and not alike and min(len(own.index), len(other.index)) > 1:
            raise InputError(
                f"{self} and its baseline {baseline} have different groups. Average both with the "
                "same by=."
            )
        after, before = self._quantile(level), baseline._quantile(level)
        if not self._check_follow_up("quantile", after):
            baseline._check_follow_up("quantile", before)
        if other.dim and own.dim and len(other.index) == 1:
            before = before.isel({other.dim: 0}, drop=True)
        elif other.dim and own.dim and len(own.index) == 1:
            after = after.isel({own.dim: 0}, drop=True)
        if percent and (before <= 0).any():
            raise InputError(
                "Some of the baseline's quantiles are not above zero, so a percentage of them "
                'means nothing. Ask for the difference, or fit with transform="log".'
            )
        before = before.drop_vars("label", errors="ignore") if "label" in after.coords else before
        effect = 100 * (after / before - 1) if percent else after - before
        first = [dim for dim in ("chain", "draw", "row", *grouped) if dim in effect.dims]
        name = "percent_effect" if percent else "quantile_effect"
        response = own.training.response_name
        return effect.transpose(*first, ...).rename(name).assign_attrs(response=response)

    def mean(self) -> xr.DataArray:
        """The mean of the response."""
        return self._moment(0, "conditional_mean")

    def std(self) -> xr.DataArray:
        """The standard deviation of the response."""
        return self._moment(1, "conditional_std")

    def restricted_mean(self, limit: Points) -> xr.DataArray:
        """The mean of min(Y, limit). For times, it is the area under `sf` from zero to `limit`."""
        limits = labelled(limit, "limit")
        if np.isinf(limits.values).any():
            raise InputError("A restricted mean needs a finite limit. For no limit, use mean().")
        result = self._at(limits, "restricted_mean", lambda d, own: d.restricted_mean(own))
        if self._for_user and result.size:
            follow_up.check_restricted_mean(self._query, limits.values)
        return result

    def tail_mean(self, level: Points, *, lower: bool = False) -> xr.DataArray:
        """The expected shortfall: the mean of the quantiles from `level` to 1.

        That is the mean of the highest responses, which make up the share 1 - `level`. Where that
        share ends within a count or an atom, only part of its probability is included.

        Args:
            level: Where the tail begins.
            lower: Give the mean of the lowest responses instead, from level 0 to `level`.
        """
        levels, query = _levels(level), self._query
        result = self._at(levels, "tail_mean", lambda d, own: d.tail_mean(own, lower))
        if not self._for_user or not result.size or np.isinf(edges := seen_range(query)).all():
            return result
        quantiles, side = self._quantile(levels), 0 if lower else 1
        if self._check_follow_up("quantile", quantiles) or np.isinf(edges[side]):
            return result
        edge = xr.DataArray(edges[side])
        if lower:
            unseen = self._at(edge, "shortfall", lambda d, own: d.shortfall(own)) / levels
        else:
            unseen = self._at(edge, "excess", lambda d, own: d.excess(own)) / (1 - levels)
        check_unseen_part(query, "tail mean", unseen, result - quantiles, side)
        return result

    def gini(self) -> xr.DataArray:
        """The Gini coefficient: the mean gap between two responses, over twice their mean.

        It is from 0 to 1 if no response is negative, and can otherwise be greater. The mean must be
        above zero.
        """

        def both(block: Transformed, _: AtPoints) -> AtPoints:
            mean = block.moments()[0]
            if not np.all((mean > 0) & np.isfinite(mean)):
                raise InputError(
                    f"The mean of {self._query.training.response_name!r} is {readable(mean.min())} "
                    f"to {readable(mean.max())} in some draws, and a Gini coefficient needs a "
                    'finite one above zero. Use std(), or fit with transform="log".'
                )
            return np.dstack([block.mean_difference(mean) / (2 * mean), mean])

        gini, mean = self._several(2, "gini", both)
        self._check_moment(0, mean, "Gini coefficient")
        return gini

    def expect(self, g: Callable[[np.ndarray], ArrayLike]) -> xr.DataArray:
        """The mean of g(Y), by adaptive quadrature.

        It is good to a thousandth of the spread of g(Y), or it warns. For the probability of a
        narrow range of values, which quadrature could miss, use `cdf`.

        Args:
            g: A function that takes a NumPy array of responses and gives one number for each, such
                as `np.log` or `lambda y: np.maximum(y - 100, 0)`. It may have kinks and jumps.
        """

        def under(function: Function) -> expectation.Found:
            found = self._several(4, "expectation", lambda d, _: np.dstack(d.expect(function)))
            return expectation.Found(*found)

        return expectation.expectation(self._query, expectation.vectorised(g), under)

    def sample(self, size: int = 1, seed: int | None = None) -> xr.DataArray:
        """`size` random responses from each distribution, along the dimension `replicate`."""
        size = whole_number("size", size, 1)
        rng = np.random.default_rng(None if seed is None else checked_seed(seed))

        result = np.empty(self._query.result_shape(size))
        seeds = rng.integers(2**53, size=result.shape[:2])

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            # Blocks are worked on in any order, so each takes the seed of its first distribution.
            own = np.random.default_rng(seeds[draws.start, rows.start])
            for run in blocks.runs(size, max(blocks.SAMPLES // seeds[draws, rows].size, 1)):
                part = result[draws, rows, run]
                draw, row, _ = np.indices(part.shape)
                part[:] = block.sample(own, draw.ravel(), row.ravel()).reshape(part.shape)

        self._query.visit(fill)
        return self._label(result, xr.DataArray(0).expand_dims(replicate=size), "simulated")

    def to_numpyro(self) -> Any:
        """These distributions as one of NumPyro's, whose batch has this prediction's dimensions.

        It is a `MixtureSameFamily` of normals, inside a `TransformedDistribution` if the model has
        a transform or the data had extreme outliers. Under log or asinh, the normals are cut into
        pieces at the limits on the tails. A pooled prediction has every draw's components, so
        `predict(draws=)` makes it cheaper. With atoms or counts, that distribution is inside one
        whose `log_prob` is the log probability of an atom or a count, as in `Fit.score`.
        """
        from drbart._results.numpyro import exported

        return exported(self._query)

    def _moment(self, which: int, name: str) -> xr.DataArray:
        """The mean if `which` is 0, or the standard deviation if it is 1."""
        result = self._at(xr.DataArray(0.0), name, lambda d, _: d.moments()[which][..., None])
        self._check_moment(which, result, ("mean", "standard deviation")[which])
        return result

    def _check_moment(self, which: int, moment: xr.DataArray, what: str) -> None:
        """Warn of an answer that rests on a moment, if much of that comes from beyond the data."""
        query, values = self._query, moment.values
        if not values.size or (
            self._for_user and follow_up.check_moment(query, which, values, what)
        ):
            return
        if has_runaway_moment(query, which, values):
            warn_of_runaway_tail(what, query.training)

    def _several(
        self, count: int, name: str, compute: Callable[[Transformed, AtPoints], AtPoints]
    ) -> list[xr.DataArray]:
        """As `_at`, for a few numbers that each distribution gives together, and at no points."""
        result = self._at(xr.DataArray(np.zeros(count), dims="_part"), name, compute)
        return [result.isel(_part=k).copy() for k in range(count)]

    def _check_quantiles(self, what: str, answers: xr.DataArray) -> None:
        """Warn of quantiles that censoring hides, or that have a sign which the data never have."""
        if self._for_user and not self._check_follow_up(what, answers):
            check_sign(self._query, what, answers)

    def _check_follow_up(self, what: str, *answers: xr.DataArray) -> bool:
        """Warn of answers that censoring hides, and return whether there was a warning."""
        return self._for_user and follow_up.check_answers(self._query.training, what, *answers)

    def _at_responses(
        self, y: Points, name: str, compute: Callable[[Transformed, AtPoints], AtPoints]
    ) -> xr.DataArray:
        """As `_at`, for values of the response, with a warning if censoring hides any of them."""
        points = labelled(y, "y")
        result = self._at(points, name, compute)
        if self._for_user:
            follow_up.check_points(self._query.training, points.values)
        return result

    def _at(
        self, points: xr.DataArray, name: str, compute: Callable[[Transformed, AtPoints], AtPoints]
    ) -> xr.DataArray:
        """A labelled result, from `compute` on every block of distributions and its points.

        The dimensions of `points` that the prediction lacks are flattened into one axis for it.
        """
        for dim, size in self._sizes.items():
            if points.sizes.get(dim, size) != size:
                raise InputError(
                    f"The argument has {points.sizes[dim]} entries along {dim!r}, but the "
                    f"prediction has {size}. Match them, or rename that dimension to cross them."
                )
        extra = {dim: size for dim, size in points.sizes.items() if dim not in self._sizes}
        sizes = {**self._sizes, **extra}
        width = math.prod(extra.values())
        grid = points.variable.set_dims(sizes).values.reshape(self._query.result_shape(width))
        query, which = self._query, None
        if query.shares is None and query.draw_shares is None and "row" not in points.dims:
            query, which = query.distinct()
        result = np.empty(query.result_shape(width))

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            for run in blocks.runs(width, blocks.POINTS):
                result[draws, rows, run] = compute(block, grid[draws, rows, run])

        if result.size:
            query.visit(fill)
        if which is not None:
            result = result[:, which]
        along = [dim for dim in point_dims(points) if dim in extra]
        return with_point_index(self._label(result, points, name), *along)

    def _label(
        self, result: Float[np.ndarray, "draw row *point"], points: xr.DataArray, name: str
    ) -> xr.DataArray:
        """The result with the prediction's dimensions, and then the other ones of `points`."""
        sizes = {**self._sizes, **points.sizes}
        coords: dict[Hashable, Any] = {
            key: coord.variable
            for key, coord in points.coords.items()
            if not set(coord.dims) & set(self._sizes) and key not in self._sizes
        }
        if not self._query.pooled:
            coords |= self._query.coords
        if "row" in self._sizes:
            coords["label"] = ("row", self._query.index.to_numpy())
        elif (dim := self._query.dim) is not None:
            if dim in points.indexes and not points.indexes[dim].equals(self._query.index):
                raise InputError(
                    f"The argument has other groups along {dim!r} than the prediction, or has them "
                    f"in another order. Give it these: {listing(self._query.index.tolist())}."
                )
            coords[dim] = self._query.index
        answer = xr.DataArray(result.reshape([*sizes.values()]), coords, list(sizes), name)
        return with_chain_index(answer)


def _levels(level: Points) -> xr.DataArray:
    levels = labelled(level, "level")
    outside = levels.values[(levels.values <= 0) | (levels.values >= 1)]
    if outside.size:
        raise InputError(
            f"A quantile's level must lie strictly between 0 and 1, and {outside[0]:g} does "
            "not. For the 90th percentile, ask for 0.9."
        )
    return levels


def query_of(prediction: Prediction) -> Query:
    """The rows and draws behind a prediction, for the other modules of drbart."""
    return prediction._query


def with_groups_as_rows(prediction: Prediction) -> Prediction:
    """The same prediction, whose results have any groups along the dimension `row`."""
    query = prediction._query
    return Prediction(replace(query, dim=query.dim and "row"), for_user=prediction._for_user)
