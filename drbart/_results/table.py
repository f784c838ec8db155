"""Posterior draws as a table of estimates and intervals, ready for a paper."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from drbart._errors import InputError
from drbart._results.band import band

_COLUMNS = ["estimate", "lower", "upper"]


def table(
    draws: xr.DataArray | ArrayLike | Mapping[Any, xr.DataArray | ArrayLike],
    prob: float = 0.95,
    *,
    simultaneous: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The posterior mean as `estimate`, with an equal-tailed interval from `lower` to `upper`.

    Args:
        draws: An array with the dimension `draw`, such as `fit.effect("treated")`, or a flat list
            of the draws of one number. A dict or a `Dataset` of those gives one table of them all.
        prob: The posterior probability that an interval holds.
        simultaneous: As in `band`.

    Returns:
        A line for each combination of the other dimensions, which make up the index. Rows of a
        prediction have the labels of their table. A single number has one line, under its name.
    """
    if isinstance(draws, Mapping):
        parts = [_named(name, _as_array(own), prob, simultaneous) for name, own in draws.items()]
        return pd.concat(parts) if parts else pd.DataFrame(columns=_COLUMNS, dtype=float)
    draws = _as_array(draws)
    dims = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    limits = band(draws.reset_coords(drop=True), prob, simultaneous=simultaneous)
    axes = [pd.Index(draws[_labels_of(draws, dim)].values, name=dim) for dim in dims]
    if len(axes) > 1:
        index = pd.MultiIndex.from_product(axes)
    else:
        index = axes[0] if axes else pd.Index(["value" if draws.name is None else draws.name])
    return pd.DataFrame({name: limits[name].values.ravel() for name in _COLUMNS}, index)


def _labels_of(draws: xr.DataArray, dim: Hashable) -> Hashable:
    """The coordinate that labels a dimension."""
    labelled = dim == "row" and "label" in draws.coords and draws["label"].dims == (dim,)
    return "label" if labelled else dim


def _named(
    name: Hashable, draws: xr.DataArray, prob: float, simultaneous: str | Sequence[str] | None
) -> pd.DataFrame:
    """The table of one of several arrays, with lines that are named as ArviZ names them."""
    lines = table(draws.rename(name), prob, simultaneous=simultaneous)
    if set(draws.dims) <= {"chain", "draw"}:
        return lines
    labels = lines.index.to_frame().itertuples(index=False)
    return lines.set_axis([f"{name}[{', '.join(map(str, own))}]" for own in labels])


def _as_array(draws: xr.DataArray | ArrayLike) -> xr.DataArray:
    """The draws, along the dimension `draw`. ArviZ's `extract` puts them along `sample`."""
    if isinstance(draws, xr.DataArray):
        if "sample" in draws.dims and "draw" not in draws.dims:
            stacked = [name for name, own in draws.coords.items() if "sample" in own.dims]
            return draws.drop_vars(stacked).rename(sample="draw")
        if "draw" not in draws.dims:
            raise InputError(
                "This array has no posterior draws, so it has no intervals. Leave out pooled(), or "
                "for a table of its values alone, call its to_dataframe()."
            )
        return draws
    values = np.asarray(draws)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise InputError(
            "A table is made from draws, such as fit.predict(rows).mean(). Give a DataArray with "
            "the dimension 'draw', or a flat list of numbers."
        )
    return xr.DataArray(values, dims="draw", name=getattr(draws, "name", None))
