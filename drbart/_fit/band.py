"""Credible bands from any labelled array of draws."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from drbart._arguments import probability
from drbart._errors import InputError, listing, suggest
from drbart._floats import Floats

_DRAWS = ["chain", "draw"]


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
            for a band that holds the whole curve along it: the envelope of the most central
            share `prob` of the curves.
    """
    if isinstance(draws, xr.Dataset):
        raise InputError(f"A band is of one array. Choose from {listing(draws.data_vars)}.")
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise InputError(
            "A band needs a DataArray with a 'draw' dimension, such as fit.predict(rows).pdf(grid)."
            " A pooled prediction has no draws: leave out pooled()."
        )
    prob = probability("prob", prob)
    values = draws.astype(float)
    if not np.isfinite(values.values).all():
        raise InputError(
            "Some draws are NaN or infinite, so they have no band. Remove those points."
        )
    over = [dim for dim in _DRAWS if dim in draws.dims]
    others = [str(dim) for dim in draws.dims if dim not in over]
    along = list(simultaneous) if isinstance(simultaneous, list | tuple) else [simultaneous]
    along = [dim for dim in along if dim not in (None, False)]
    for dim in along:
        if dim not in others:
            raise InputError(
                f"There is no dimension {dim!r} for a simultaneous band. "
                + suggest(dim, others, "dimensions")
            )

    estimate = values.mean(over)
    apart = [dim for dim in others if dim not in along]
    ordered = values.transpose(*apart, *over, *along)
    shape = [[draws.sizes[dim] for dim in dims] for dims in (apart, over, along)]
    curves = ordered.values.reshape([math.prod(sizes) for sizes in shape])
    limits = np.quantile(curves, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    if along and curves.size:
        for index, group in enumerate(curves):
            central = _most_central(group, prob)
            limits[0, index] = np.minimum(limits[0, index], central.min(0))
            limits[1, index] = np.maximum(limits[1, index], central.max(0))
    lower, upper = (
        xr.Variable(apart + along, limit.reshape(shape[0] + shape[2])).transpose(*others)
        for limit in limits
    )
    return xr.Dataset({"estimate": estimate, "lower": lower, "upper": upper})


def _most_central(curves: Floats, prob: float) -> Floats:
    """By extreme rank length: a curve's most extreme rank anywhere, then its next, and so on."""
    ranks = rankdata(curves, axis=0)
    depths = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    outermost_first = np.lexsort(depths.T[::-1])
    return curves[outermost_first[-math.ceil(prob * len(curves) - 1e-9) :]]
