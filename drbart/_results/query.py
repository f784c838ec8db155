"""The rows and draws at which a posterior is evaluated, and its evaluation block by block."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from drbart._data.covariates import Covariates, match_covariates
from drbart._data.new_rows import open_new_table, warn_of_extrapolation, warn_of_new_combinations
from drbart._data.training import Training
from drbart._distributions import blocks
from drbart._distributions.atoms import WithAtoms
from drbart._distributions.counts import Counts
from drbart._distributions.protocol import Conditionals, Distributions, Hurdle
from drbart._distributions.transformed import Transformed
from drbart._errors import InputError, listing, whole_number
from drbart._machine import check_memory
from drbart._placement import placed
from drbart._results.grouping import Groups
from drbart._results.pool import FIRST_CHAINS
from drbart._results.posterior import Posterior
from drbart._tables.sheet import Sheet, Table

_BY_DRAW = ("chain", "draw", "row")

Result = TypeVar("Result")
OnBlock = Callable[[Transformed, slice, slice], Result]
"""A function of a block's distributions, and of the slices of draws and of rows that it covers."""


@dataclass(frozen=True)
class Query:
    """A posterior's distributions of the response at some rows, under some of its draws."""

    posterior: Posterior
    training: Training
    covariates: Covariates
    index: pd.Index
    """The labels of the results' rows."""
    shape: tuple[int, int]
    """The numbers of chains and of draws in each, which are taken evenly from the posterior's."""
    shares: Float[np.ndarray, "row"] | None = None
    """Each row's weight within its group, if the rows of each group are mixed."""
    starts: tuple[int, ...] = (0,)
    """The first row of each of those groups, which `index` labels."""
    dim: str | None = "row"
    """The dimension that `index` labels in a result. It is None if all the rows are mixed."""
    table: Sheet | None = None
    """The user's table, if it has just these rows, so that they can be grouped by any column."""
    chosen: Int[np.ndarray, "draw"] | None = None
    """The positions of the draws to use, if they are not to be taken evenly."""
    pooled: bool = False
    """Whether the draws are mixed into the posterior predictive distribution."""
    draw_shares: Float[np.ndarray, "draw row"] | None = None
    """The weights of the draws in that mixture, if each row has its own, as in leave-one-out."""

    @classmethod
    def at(
        cls,
        posterior: Posterior,
        training: Training,
        rows: Float[np.ndarray, "row covariate"],
        draws: int | None = None,
    ) -> Self:
        """A query at rows that are already encoded as `training.covariates` is."""
        shape = _thinned(posterior, draws)
        return cls(posterior, training, Covariates(rows), pd.RangeIndex(len(rows)), shape)

    @classmethod
    def read(
        cls,
        posterior: Posterior,
        training: Training,
        data: Table,
        draws: int | None = None,
        rows: Int[np.ndarray, "row"] | slice = slice(None),
    ) -> Self:
        """A query at these rows of a user's table."""
        shape, varying = _thinned(posterior, draws), _varying_columns(data, training)
        if varying:
            assert isinstance(data, Mapping)
            shape = _common_shape(varying, draws)
            # The first draw stands in for such a column while the table is read and checked.
            first = {name: column[0, 0].squeeze().values for name, column in varying.items()}
            data = {**data, **first}
        sheet = open_new_table(data, training)
        covariates = match_covariates(sheet, training.codebook, training.population, rows)
        warn_of_extrapolation(covariates.values, training)
        warn_of_new_combinations(covariates.values, training)
        by_position = {
            training.covariate_names.index(name): np.broadcast_to(
                column.values.reshape(math.prod(shape), -1), (math.prod(shape), len(sheet))
            )
            for name, column in varying.items()
        }
        covariates = replace(covariates, varying=by_position)
        whole = sheet if isinstance(rows, slice) and rows == slice(None) else None
        return cls(posterior, training, covariates, sheet.index[rows], shape, table=whole)

    def __getstate__(self) -> dict[str, Any]:
        """An open table cannot be pickled, as a prediction is when another process returns it."""
        return self.__dict__ | {"table": None}

    @property
    def draws(self) -> Int[np.ndarray, "draw"]:
        """The positions of the draws among the posterior's, counted one chain after another.

        Positions repeat if the posterior has fewer draws than are wanted.
        """
        if self.chosen is not None:
            return self.chosen
        wanted = math.prod(self.shape)
        return np.arange(wanted) * math.prod(self.posterior.shape) // wanted

    @property
    def coords(self) -> dict[Hashable, Int[np.ndarray, "_"]]:
        """The labels of `chain` and of `draw`, each only if it is the whole of the posterior's.

        A thinned dimension has no labels. Then xarray refuses to combine it with one of another
        length, and does not silently pair unrelated draws.
        """
        if self.shape[0] != self.posterior.shape[0] and self.posterior.may_pool:
            return {}
        sizes = zip(("chain", "draw"), self.shape, self.posterior.shape, strict=True)
        return {dim: np.arange(size) for dim, size, whole in sizes if size == whole}

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions of a result: chain and draw unless pooled, and then rows or groups."""
        sizes: dict[Hashable, int] = {}
        if not self.pooled:
            sizes["chain"], sizes["draw"] = self.shape
        if self.dim is not None:
            sizes[self.dim] = len(self.index)
        return sizes

    def averaged(self, weights: Float[np.ndarray, "row"], groups: Groups | None = None) -> Self:
        """The query for the weighted mixture of each group of rows, or else of them all.

        Equal rows are evaluated once.
        """
        labels, which = groups or (pd.RangeIndex(1), np.zeros(len(weights), np.intp))
        totals = np.bincount(which, weights)
        if not totals.all():
            raise InputError(
                f"Every row of the group {labels.tolist()[totals.argmin()]!r} has a weight of "
                "zero. Leave those rows out."
            )
        used = np.flatnonzero(weights)
        query, alike = replace(self, covariates=self.covariates[used]).distinct()
        pairs, pair = np.unique(which[used] * len(query.index) + alike, return_inverse=True)
        group, row = np.divmod(pairs, len(query.index))
        return replace(
            query,
            covariates=query.covariates[row],
            index=labels,
            shares=np.bincount(pair, weights[used]) / totals[group],
            starts=tuple(np.searchsorted(group, np.arange(len(labels))).tolist()),
            dim=labels.name,
        )

    def distinct(self) -> tuple[Self, Int[np.ndarray, "row"]]:
        """The query at the rows that the model can tell apart, and each row's place among those."""
        assert self.shares is None
        assert self.draw_shares is None
        rows, which = self.covariates.distinct(self.posterior.coarsened(self.covariates.values))
        index = pd.RangeIndex(len(rows.values))
        return replace(self, covariates=rows, index=index, table=None), which

    def result_shape(self, width: int) -> tuple[int, int, int]:
        """The shape (draw, row, width) of a result, which is refused if memory cannot hold it."""
        shape = 1 if self.pooled else math.prod(self.shape), len(self.index), width
        what = "A result for {:,} draws, {:,} rows and {:,} points".format(*shape)
        check_memory(8 * math.prod(shape), what, "Call pooled() first, or take fewer at a time.")
        return shape

    def evaluate(
        self, width: int, compute: OnBlock[Float[np.ndarray, "draw row width"]]
    ) -> Float[np.ndarray, "draw row width"]:
        """An array of `width` values for each distribution, which `compute` gives by blocks."""
        result = np.empty(self.result_shape(width))

        def fill(block: Transformed, draws: slice, rows: slice) -> None:
            result[draws, rows] = compute(block, draws, rows)

        if result.size:
            self.visit(fill)
        return result

    def visit(self, compute: OnBlock[Result]) -> list[Result]:
        """The results of `compute` on each block. It may be called from several threads at once."""

        def on_block(block: blocks.Block) -> Result:
            return compute(self._of_response(block.build()), block.draws, block.rows)

        with placed(self.posterior.device):
            return blocks.visit(on_block, self._blocks())

    def _blocks(self) -> Iterator[blocks.Block]:
        source, draws = self.posterior.at(self.covariates, self.draws), math.prod(self.shape)

        def cover(source: Conditionals, rows: int) -> Iterator[blocks.Block]:
            if self.pooled:
                return blocks.pooled(source, draws, rows, self.draw_shares)
            return blocks.each_draw(source, draws, rows)

        if self.shares is None:
            yield from cover(source, len(self.index))
            return
        for group, (start, end) in enumerate(pairwise([*self.starts, len(self.shares)])):
            for block in cover(blocks.Averaged(source, self.shares[start:end], start), 1):
                yield block._replace(rows=slice(group, group + 1))

    def _of_response(self, modelled: Distributions | Hurdle) -> Transformed:
        """The distributions in the response's own units, and on its support."""
        transform, response = self.training.transform, self.training.response
        if isinstance(modelled, Hurdle):
            return WithAtoms(modelled.continuous, transform, response.atoms, modelled.log_shares)
        return (Counts if response.counts else Transformed)(modelled, transform)


def _thinned(posterior: Posterior, draws: int | None) -> tuple[int, int]:
    """The numbers of chains and of draws in each that make about `draws` in all.

    A default fit's chains are joined end to end into as many as it began with. Any two default fits
    then give results of one shape, which can be contrasted.
    """
    chains, each = posterior.shape
    if draws is None:
        return chains, each
    if posterior.may_pool:
        chains, each = FIRST_CHAINS, chains * each // FIRST_CHAINS
    return chains, min(math.ceil(whole_number("draws", draws, 1) / chains), each)


def _varying_columns(data: Table, training: Training) -> dict[str, xr.DataArray]:
    """The covariates that differ from draw to draw, each (chain, draw, row)."""
    given: Mapping[str, Any] = data if isinstance(data, Mapping) else {}
    columns = {}
    for name, kind, *_ in training.codebook:
        column = given.get(name)
        if not isinstance(column, xr.DataArray) or "draw" not in column.dims or kind == "unused":
            continue
        if others := [dim for dim in column.dims if dim not in _BY_DRAW]:
            raise InputError(
                f"Column {name!r} has the dimension {listing(others)}, beyond chain, draw and "
                "row. Select along it, or give each row one level with a DataArray along 'row'."
            )
        if kind != "number" or column.dtype.kind not in "biuf":
            raise InputError(
                f"Column {name!r} differs from draw to draw, which only numbers may. "
                "Give it one value a row."
            )
        if not column.size or not np.isfinite(column.values).all():
            raise InputError(f"Column {name!r} is empty, NaN or infinite in some draws. Fix those.")
        absent = [dim for dim in _BY_DRAW if dim not in column.dims]
        columns[name] = column.expand_dims(absent).transpose(*_BY_DRAW).astype(float)
    return columns


def _common_shape(columns: dict[str, xr.DataArray], draws: int | None) -> tuple[int, int]:
    """The numbers of chains and of draws that all these columns have."""
    shapes = {(column.sizes["chain"], column.sizes["draw"]) for column in columns.values()}
    if len(shapes) > 1:
        raise InputError(
            f"The columns {listing(columns)} have different numbers of chains or draws. "
            "Make them from predictions with the same draws=."
        )
    if draws is not None:
        raise InputError(
            f"The draws are those of the column {next(iter(columns))!r}. Leave out draws=, "
            "or pass it where that column is made."
        )
    return shapes.pop()
