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
from drbart._distributions.transformed import Transformed
from drbart._errors import InputError, checked_seed, probability, whole_number
from drbart._results import follow_up
from drbart._results.data_checks import has_runaway_moment, warn_of_runaway_tail
from drbart._results.points import Points, labelled, point_dims, with_chain_index, with_point_index
from drbart._results.query import Query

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

    def average(self, weights: ArrayLike | None = None) -> "Prediction":
        """The distribution in the population that the rows make up. Its results have no `row`.

        Args:
            weights: One for each row, by position, such as survey weights. None for equal ones.
        """
        return Prediction(self._query.averaged(weights), for_user=self._for_user)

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

    def quantile(self, level: Points) -> xr.DataArray:
        """The least response that has the probability `level` at or below it."""
        quantiles = self._quantile(level)
        self._check_follow_up("quantile", quantiles)
        return quantiles

    def _quantile(self, level: Points) -> xr.DataArray:
        levels = labelled(level, "level")
        outside = levels.values[(levels.values <= 0) | (levels.values >= 1)]
        if outside.size:
            raise InputError(
                f"A quantile's level must lie strictly between 0 and 1, and {outside[0]:g} does "
                "not. For the 90th percentile, ask for 0.9."
            )
        return self._at(levels, "conditional_quantile", lambda d, points: d.quantile(points))

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """The central interval that holds the response with probability `prob`, along `bound`."""
        tail = (1 - probability("prob", prob)) / 2
        ends = self._quantile(xr.DataArray([tail, 1 - tail], {"bound": _BOUNDS}))
        self._check_follow_up("end of an interval", ends)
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
        after, before = self._quantile(level), baseline._quantile(level)
        if not self._check_follow_up("quantile", after):
            baseline._check_follow_up("quantile", before)
        if before.sizes.get("row") == 1:
            before = before.isel(row=0, drop=True) if "row" in after.dims else before
        elif after.sizes.get("row") == 1 and "row" in before.dims:
            after = after.isel(row=0, drop=True)
        if percent and (before <= 0).any():
            raise InputError(
                "Some of the baseline's quantiles are not above zero, so a percentage of them "
                'means nothing. Ask for the difference, or fit with transform="log".'
            )
        before = before.drop_vars("label", errors="ignore") if "label" in after.coords else before
        effect = 100 * (after / before - 1) if percent else after - before
        first = [dim for dim in ("chain", "draw", "row") if dim in effect.dims]
        name = "percent_effect" if percent else "quantile_effect"
        response = own.training.response_name
        return effect.transpose(*first, ...).rename(name).assign_attrs(response=response)

    def mean(self) -> xr.DataArray:
        """The mean of the response."""
        return self._moment(0, "conditional_mean")

    def std(self) -> xr.DataArray:
        """The standard deviation of the response."""
        return self._moment(1, "conditional_std")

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
        if not result.size or (
            self._for_user and follow_up.check_moment(self._query, which, result.values)
        ):
            return result
        if has_runaway_moment(self._query, which, result.values):
            warn_of_runaway_tail(("mean", "standard deviation")[which], self._query.training)
        return result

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
        if "row" in self._sizes and "row" not in points.dims and query.draw_shares is None:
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
        answer = xr.DataArray(result.reshape([*sizes.values()]), coords, list(sizes), name)
        return with_chain_index(answer)


def query_of(prediction: Prediction) -> Query:
    """The rows and draws behind a prediction, for the other modules of drbart."""
    return prediction._query
