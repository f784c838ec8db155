"""All that touches ArviZ, whose two generations hold a fit in different containers."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import xarray as xr


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        # The old generation announces the new one on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    module: ModuleType = arviz
    return module


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` since."""
    arviz, tree = _arviz(), xr.DataTree.from_dict(dict(groups))
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def rhat_and_ess(draws: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Rank-normalised R-hat and bulk ESS. A lone chain is judged by its two halves."""
    values = draws.drop_vars(["chain", "draw"])
    if values.sizes["chain"] == 1:
        halves = values.squeeze("chain").coarsen(draw=values.sizes["draw"] // 2, boundary="trim")
        values = halves.construct(draw=("chain", "draw")).transpose("chain", "draw", ...)
    arviz, dataset = _arviz(), values.to_dataset(name="draws")
    return arviz.rhat(dataset)["draws"], arviz.ess(dataset, method="bulk")["draws"]
