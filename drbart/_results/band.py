"""Credible bands from any labelled array of draws.

A pointwise band is two quantiles at each point. A simultaneous band widens it. At each point, the
draws beyond an upper and a lower quantile form two tails, each with a start and a length. The band
ends at the same multiple of that length beyond the start, at every point and on both sides. The
multiple is chosen by cross-validation, so that the band holds the wanted share of whole curves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from drbart._distributions.blocks import runs
from drbart._errors import ConvergenceWarning, InputError, listing, probability, suggest, warn

_DRAWS = ["chain", "draw"]
_BLOCK_VALUES = 2**18
_FOLDS = 4
_LARGEST_MULTIPLE = 30

_SIDES = np.array([-1.0, 1.0]).reshape(2, 1, 1, 1)
"""Signs along the axis `end`. The lower tail is treated as the upper tail of the negated draws."""

_TAIL = 0.1
"""The share of the draws at a point that make up each of its tails, for a level of 80% or more."""

_FEWEST_OUTSIDE = 10
"""How many independent draws must fall outside a band for its level to be known well enough."""

_Block = Float[np.ndarray, "curve point draw"]
_Limits = Float[np.ndarray, "end curve point"]
_Distances = Float[np.ndarray, "curve draw"]


def band(
    draws: xr.DataArray,
    prob: float = 0.95,
    *,
    simultaneous: str | Sequence[str] | Literal[False] | None = None,
) -> xr.Dataset:
    """The posterior mean of a quantity as `estimate`, with a credible `lower` and `upper`.

    Args:
        draws: Anything with the dimensions `chain` and `draw`, such as `prediction.pdf(grid)`.
        prob: The posterior probability that the band holds.
        simultaneous: None for equal-tailed intervals at each point. Or a dimension (or several),
            for a band that holds the whole curve along it. Its width is set by
            cross-validation, so that it holds the share `prob` of new draws. A
            `ConvergenceWarning` says if there are too few draws for that.
    """
    if isinstance(draws, xr.Dataset):
        raise InputError(f"A band is of one array. Choose from {listing(draws.data_vars)}.")
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise InputError(
            "A band needs a DataArray with a 'draw' dimension, such as fit.predict(rows).pdf(grid)."
            " A pooled prediction has no draws: leave out pooled()."
        )
    prob = probability("prob", prob)
    over = [dim for dim in _DRAWS if dim in draws.dims]
    if not all(draws.sizes[dim] for dim in over):
        raise InputError("The array has no draws, so it has no band. Select at least one.")
    others = [str(dim) for dim in draws.dims if dim not in over]
    along = list(simultaneous) if isinstance(simultaneous, list | tuple) else [simultaneous]
    along = [dim for dim in along if dim not in (None, False)]
    for dim in along:
        if dim not in others:
            raise InputError(
                f"There is no dimension {dim!r} for a simultaneous band. "
                + suggest(dim, others, "dimensions")
            )

    apart = [dim for dim in others if dim not in along]
    count = math.prod(draws.sizes[dim] for dim in over)
    shape = [[draws.sizes[dim] for dim in dims] for dims in (apart, along)]
    values = draws.transpose(*apart, *along, *over).values
    curves = _Curves(values, math.prod(shape[0]), math.prod(shape[1]), count)
    limits = _pointwise(curves, prob)
    if along and curves.points > 1:
        _widen(limits, curves, prob)
    lower, upper = (
        xr.Variable(apart + along, limit.reshape(shape[0] + shape[1])).transpose(*others)
        for limit in limits
    )
    estimate = draws.mean(over, skipna=False, dtype=float)
    return xr.Dataset({"estimate": estimate, "lower": lower, "upper": upper})


@dataclass(frozen=True)
class _Curves:
    """An array seen as (curve, point, draw), and read in blocks so that it is never copied."""

    values: Shaped[np.ndarray, "..."]
    """Its axes are those that tell curves apart, then those along a curve, then chain and draw."""
    count: int
    """The number of curves."""
    points: int
    draws: int

    def groups(self) -> Iterator[slice]:
        """The curves, as many at a time as fit in one block."""
        return runs(self.count, max(_BLOCK_VALUES // max(self.points * self.draws, 1), 1))

    def blocks(self, group: slice) -> Iterator[tuple[slice, _Block]]:
        """Each slice of the points, with the values there of the curves in `group`."""
        for run in runs(self.points, max(_BLOCK_VALUES // self.draws, 1)):
            first = (group.start * self.points + run.start) * self.draws
            shape = group.stop - group.start, run.stop - run.start, self.draws
            yield (
                run,
                self.values.flat[first : first + math.prod(shape)].astype(float).reshape(shape),
            )


def _pointwise(curves: _Curves, prob: float) -> _Limits:
    """The lower and upper ends of equal-tailed intervals."""
    limits = np.empty((2, curves.count, curves.points))
    for group in curves.groups():
        for run, block in curves.blocks(group):
            if not np.isfinite(block).all():
                raise InputError(
                    "Some draws are NaN or infinite, so they have no band. Remove those points."
                )
            limits[:, group, run] = np.quantile(block, [(1 - prob) / 2, (1 + prob) / 2], axis=-1)
    return limits


def _widen(limits: _Limits, curves: _Curves, prob: float) -> None:
    """Widen pointwise `limits` in place, until they hold the share `prob` of whole new curves."""
    trusted, share = True, max(_TAIL, (1 - prob) / 2)
    for group in curves.groups():
        distances = np.zeros((group.stop - group.start, curves.draws))
        positive, at_most_one = np.ones((2, len(distances), 1), bool)
        for _, block in curves.blocks(group):
            distances = np.maximum(distances, _held_out_distances(block, share))
            positive &= block.min((1, 2))[:, None] >= 0
            at_most_one &= block.max((1, 2))[:, None] <= 1
        multiple, known = _multiple(distances, prob)
        trusted &= bool(known.all())
        for run, block in curves.blocks(group):
            start, length = _tails(block, share)
            lower, upper = _SIDES * (start + multiple[:, None, None] * length)
            # If all the draws are above zero, or are probabilities, the band keeps that range.
            lower = np.maximum(lower[..., 0], np.where(positive, 0, -np.inf))
            upper = np.minimum(upper[..., 0], np.where(positive & at_most_one, 1, np.inf))
            limits[0, group, run] = np.minimum(limits[0, group, run], lower)
            limits[1, group, run] = np.maximum(limits[1, group, run], upper)
    if not trusted:
        warn(
            f"There are too few draws ({curves.draws:,}) to be sure that this simultaneous band "
            f"holds {100 * prob:g}% of curves. It takes {_draws_needed(prob):,} independent draws, "
            "and more if they are autocorrelated or very skewed. Predict with more draws=, run "
            "longer with fit.extend(), or lower prob.",
            ConvergenceWarning,
        )


def _tails(
    block: _Block, share: float
) -> tuple[Float[np.ndarray, "end curve point 1"], Float[np.ndarray, "end curve point 1"]]:
    """Where each point's two tails start, and their lengths. Each holds `share` of the draws.

    A length is the root mean square of the draws' excess over the start. The two tails have their
    own lengths, so a skewed quantity gets a skewed band.
    """
    start = _SIDES * np.quantile(block, [share, 1 - share], axis=-1, keepdims=True)
    excess = np.maximum(_SIDES * block - start, 0)
    # Scale before squaring, since the square of a density far out in a tail would underflow.
    largest = excess.max(-1, keepdims=True)
    excess /= np.where(largest > 0, largest, 1)
    return start, largest * np.sqrt(np.mean(excess**2, -1, keepdims=True))


def _held_out_distances(block: _Block, share: float) -> _Distances:
    """How many tail lengths each draw lies beyond a tail's start, at its most extreme point.

    The tails are measured without the draw's fold. Folds are runs of consecutive draws, since
    a draw's neighbours in its chain are much like it. With four chains, each is one fold.
    """
    draws = block.shape[-1]
    distances = np.zeros((len(block), draws))
    for fold in runs(draws, math.ceil(draws / _FOLDS)) if draws > 1 else ():
        start, length = _tails(np.delete(block, fold, axis=-1), share)
        excess = _SIDES * block[..., fold] - start
        with np.errstate(all="ignore"):
            distances[:, fold] = np.where(excess > 0, excess / length, 0).max((0, 2))
    return distances


def _multiple(
    distances: _Distances, prob: float
) -> tuple[Float[np.ndarray, "curve"], Bool[np.ndarray, "curve"]]:
    """For each curve, the distance that new draws stay within, and whether it is known well."""
    curves, draws = distances.shape
    ordered = np.sort(distances, axis=1)
    effective = _effective_size(distances > ordered[:, [math.ceil(prob * draws) - 1]])
    # Of n independent draws, a new one falls below the k-th with probability k / (n + 1).
    rank = np.minimum(np.ceil(prob * (1 + 1 / effective) * draws), draws).astype(int)
    multiple = ordered[np.arange(curves), rank - 1]
    # A draw lies at most √n lengths out in a tail that it helped to measure. A held-out draw has
    # no such bound: where a few draws dwarf the rest, as far out in a density, the multiple could
    # be enormous. So it is capped, and then counts as not known.
    limit = max(math.sqrt(draws), _LARGEST_MULTIPLE)
    known = (effective >= _draws_needed(prob)) & (multiple <= limit)
    return np.minimum(multiple, limit), known


def _effective_size(outside: Bool[np.ndarray, "curve draw"]) -> Float[np.ndarray, "curve"]:
    """The effective sample size for estimating the share of draws that fall outside the band."""
    from numpyro.diagnostics import effective_sample_size

    draws = outside.shape[1]
    with np.errstate(all="ignore"):
        size = effective_sample_size(outside.T[None].astype(float)) if draws > 3 else np.nan
    # It is NaN where no draw is outside, as when all draws agree.
    return np.broadcast_to(np.where(size > 0, np.minimum(size, draws), draws), len(outside))


def _draws_needed(prob: float) -> int:
    return round(_FEWEST_OUTSIDE / (1 - prob))
