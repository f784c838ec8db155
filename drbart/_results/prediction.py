"""Conditional distributions of the response at some rows, as labelled arrays."""

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from drbart._distributions import blocks
from drbart._distributions.functionals import highest_density, response_quantile
from drbart._distributions.protocol import Normals
from drbart._distributions.transformed import Transformed
from drbart._errors import InputError, checked_seed, probability, whole_number
from drbart._machine import check_memory
from drbart._results.points import Points, labelled, point_dims, with_point_index
from drbart._results.query import Query
from drbart._results.runaway import capped_at_the_data, warn_of_runaway_tail
from drbart._types import Floats

Result = TypeVar("Result")

_BOUNDS = ["lower", "upper"]


class Prediction:
    """The distribution of the response at each row, under each posterior draw.

    Results have the dimensions (chain, draw, row), without the first two once `pooled`, and then
    those of the argument. A scalar adds none, a list is crossed with the rows, and a DataArray
    broadcasts by name, which is how to give one value for each row. `row` counts by position,
    and the coordinate `label` holds the index of the table.
    """

    def __init__(self, target: Query, pooled: bool = False) -> None:
        self._target, self._pooled, self._index = target, pooled, target.index
        self._draws = 1 if pooled else math.prod(target.shape)
        self._sizes: dict[Hashable, int] = {}
        if not pooled:
            self._sizes["chain"], self._sizes["draw"] = target.shape
        if target.shares is None:
            self._sizes["row"] = len(target.index)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {size}" for name, size in self._sizes.items())
        return f"<drbart.Prediction ({sizes})>"

    def pooled(self) -> "Prediction":
        """The posterior predictive: at each row, the mixture of all the draws' distributions."""
        return Prediction(self._target, pooled=True)

    def average(self, weights: ArrayLike | None = None) -> "Prediction":
        """The distribution in the population that the rows make up. Its results have no `row`.

        Args:
            weights: One for each row, by position, such as survey weights. None for equal ones.
        """
        return Prediction(self._target.averaged(weights), self._pooled)

    def pdf(self, y: Points) -> xr.DataArray:
        """The density at `y`."""
        return self._at(labelled(y, "y"), "pdf", lambda d, points: np.exp(d.logpdf(points)))

    def logpdf(self, y: Points) -> xr.DataArray:
        """The log density at `y`, which stays finite far into the tails."""
        return self._at(labelled(y, "y"), "logpdf", lambda d, points: d.logpdf(points))

    def cdf(self, y: Points) -> xr.DataArray:
        """The probability of a response of at most `y`."""
        return self._at(labelled(y, "y"), "cdf", lambda d, points: d.tails(points).below)

    def sf(self, y: Points) -> xr.DataArray:
        """The probability of a response above `y`, which stays accurate far into the tail."""
        return self._at(labelled(y, "y"), "sf", lambda d, points: d.tails(points).above)

    def quantile(self, level: Points) -> xr.DataArray:
        """The response below which lies the probability `level`."""
        levels = labelled(level, "level")
        outside = levels.values[(levels.values <= 0) | (levels.values >= 1)]
        if outside.size:
            raise InputError(
                f"A quantile's level must lie strictly between 0 and 1, and {outside[0]:g} does "
                "not. For the 90th percentile, ask for 0.9."
            )
        return self._at(levels, "conditional_quantile", response_quantile)

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """The central interval that holds the response with probability `prob`, along `bound`."""
        tail = (1 - probability("prob", prob)) / 2
        return self.quantile(xr.DataArray([tail, 1 - tail], {"bound": _BOUNDS})).rename("interval")

    def hdr(self, prob: float = 0.9) -> xr.DataArray:
        """The shortest set of intervals that holds the response with probability `prob`.

        The intervals are in order along `piece`, with their ends along `bound`. A distribution
        with fewer pieces than another has NaN in place of the rest.
        """
        prob = probability("prob", prob)
        parts = self._visit(lambda block, *at: (at, highest_density(block, prob)))
        pieces = max((part.shape[2] for _, part in parts), default=1)
        result = np.full((self._draws, len(self._index), pieces, 2), np.nan)
        for at, part in parts:
            result[*at, : part.shape[2]] = part
        layout = xr.DataArray(np.zeros((pieces, 2)), {"piece": range(pieces), "bound": _BOUNDS})
        return self._label(result, layout, "hdr")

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
        if self._pooled != baseline._pooled or (
            not self._pooled and self._target.shape != baseline._target.shape
        ):
            raise InputError(
                f"{self} and its baseline {baseline} have different draws. Pool both or neither, "
                "and predict both with the same draws=."
            )
        if len({len(self._index), len(baseline._index)} - {1}) > 1:
            raise InputError(
                f"The prediction has {len(self._index):,} rows and its baseline has "
                f"{len(baseline._index):,}. Give both the same number, or one of them a single row."
            )
        after, before = self.quantile(level), baseline.quantile(level)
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
        response = self._target.training.response_name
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

        result = np.empty(self._shape_for(size))
        seeds = rng.integers(2**53, size=result.shape[:2])

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            # Blocks are worked on in any order, so each takes the seed of its first distribution.
            own = np.random.default_rng(seeds[draws.start, rows.start])
            for run in blocks.runs(size, max(blocks.SAMPLES // seeds[draws, rows].size, 1)):
                part = result[draws, rows, run]
                draw, row, _ = np.indices(part.shape)
                part[:] = block.sample(own, draw.ravel(), row.ravel()).reshape(part.shape)

        self._visit(fill)
        return self._label(result, xr.DataArray(0).expand_dims(replicate=size), "simulated")

    def to_numpyro(self) -> Any:
        """These distributions as one of NumPyro's, whose batch has this prediction's dimensions.

        It is a `MixtureSameFamily` of normals, inside a `TransformedDistribution` if the model has
        a transform or the data had wild values. Under log or asinh, the normals are cut into pieces
        at the limits on the tails. Pooled, it has every draw's components, so `predict(draws=)`
        makes it cheaper.
        """
        from drbart._results.numpyro import as_numpyro

        target = self._target
        rows = len(target.covariates.values)
        components = target.posterior.at(target.covariates, target.draws).components
        check_memory(
            80 * math.prod(target.shape) * rows * components,
            "A NumPyro distribution of every draw at every row",
            "Predict with fewer rows, or fewer draws=.",
        )
        parts = self._visit(lambda block, *at: (at, block.modelled.normals()))
        count = max((normals.weight.shape[-1] for _, normals in parts), default=1)
        fields = len(Normals._fields)
        arrays = np.zeros((fields, self._draws, len(self._index), count))
        for at, normals in parts:
            arrays[:, *at, : normals.weight.shape[-1]] = normals
        normals = Normals(*arrays.reshape(fields, *self._sizes.values(), count))
        return as_numpyro(normals, target.training.transform)

    def _moment(self, which: int, name: str) -> xr.DataArray:
        result = self._at(xr.DataArray(0.0), name, lambda d, _: d.moments()[which][..., None])
        training = self._target.training
        if result.size and (np.isinf(result).any() or self._runs_away(which, result)):
            warn_of_runaway_tail(("mean", "standard deviation")[which], training)
        return result

    def _runs_away(self, which: int, moment: xr.DataArray) -> bool:
        """Whether the moment at some row hangs on the part of a tail that lies beyond the data."""
        capped = capped_at_the_data(self._target.posterior, self._target.training)
        if capped is None:
            return False
        both = self._by_block(2, lambda block, *_: np.dstack(block.modelled.moments(capped)))
        mean, spread = both.mean(0).T
        found = moment.values.reshape(len(both), -1).mean(0)
        if which == 1:
            return bool(np.any(found > 2 * spread))
        # A mean near zero is judged against the spread, where the response has either sign.
        size = np.maximum(np.abs(mean), spread if np.isfinite(capped.ends[0]) else 0)
        return bool(np.any(np.abs(found - mean) > size / 4))

    def _by_block(
        self, width: int, compute: Callable[[Transformed, slice, slice], Floats]
    ) -> Floats:
        """(draw, row, width), from `compute` on each block with its draws and its rows."""
        result = np.empty(self._shape_for(width))

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            result[draws, rows] = compute(block, draws, rows)

        if result.size:
            self._visit(fill)
        return result

    def _visit(self, compute: Callable[[Transformed, slice, slice], Result]) -> list[Result]:
        target = self._target

        def on_block(block: blocks.Block) -> Result:
            draws, rows, modelled = block
            return compute(Transformed(modelled, target.training.transform), draws, rows)

        through = blocks.pooled if self._pooled else blocks.each_draw
        sizes = math.prod(target.shape), len(self._index)
        return blocks.visit(on_block, through(target.conditionals(), *sizes))

    def _shape_for(self, width: int) -> tuple[int, int, int]:
        shape = self._draws, len(self._index), width
        what = "A result for {:,} draws, {:,} rows and {:,} points".format(*shape)
        check_memory(8 * math.prod(shape), what, "Call pooled() first, or take fewer at a time.")
        return shape

    def _at(
        self, points: xr.DataArray, name: str, compute: Callable[[Transformed, Floats], Floats]
    ) -> xr.DataArray:
        """Call `compute` on every block. It sees the extra dimensions of `points` as one axis."""
        for dim, size in self._sizes.items():
            if points.sizes.get(dim, size) != size:
                raise InputError(
                    f"The argument has {points.sizes[dim]} entries along {dim!r}, but the "
                    f"prediction has {size}. Match them, or rename that dimension to cross them."
                )
        extra = {dim: size for dim, size in points.sizes.items() if dim not in self._sizes}
        sizes = {**self._sizes, **extra}
        width = math.prod(extra.values())
        grid = points.variable.set_dims(sizes).values.reshape(self._shape_for(width))
        result = np.empty(grid.shape)

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            for run in blocks.runs(width, blocks.POINTS):
                result[draws, rows, run] = compute(block, grid[draws, rows, run])

        if result.size:
            self._visit(fill)
        guarded = [dim for dim in point_dims(points) if dim in extra]
        return with_point_index(self._label(result, points, name), *guarded)

    def _label(self, result: Floats, points: xr.DataArray, name: str) -> xr.DataArray:
        """With our dimensions, and then the others of `points`."""
        sizes = {**self._sizes, **points.sizes}
        coords: dict[Hashable, Any] = {
            key: coord.variable
            for key, coord in points.coords.items()
            if not set(coord.dims) & set(self._sizes) and key not in self._sizes
        }
        if not self._pooled:
            coords |= self._target.coords
        if "row" in self._sizes:
            coords["label"] = ("row", self._index.to_numpy())
        return xr.DataArray(result.reshape([*sizes.values()]), coords, list(sizes), name)
