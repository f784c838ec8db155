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
