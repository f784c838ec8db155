"""Named arrays of any shapes as a group of a saved fit, and back."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from drbart._types import NamedArrays


def to_dataset(arrays: Mapping[str, Any], *shared: str) -> xr.Dataset:
    """A group whose arrays begin with the dimensions `shared`. Others get ArviZ's usual names."""
    variables = {}
    for name, array in arrays.items():
        own = (f"{name}_dim_{axis}" for axis in range(np.ndim(array) - len(shared)))
        variables[name] = (*shared, *own), array
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in shared})


def from_dataset(dataset: xr.Dataset) -> NamedArrays:
    """Undo `to_dataset`."""
    return {str(name): array.values for name, array in dataset.items()}


def storable_text(labels: Iterable[object]) -> NDArray[np.str_]:
    """The labels as text, with the characters that netCDF cannot hold written as escapes."""
    texts = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", "\\x00") for text in texts], dtype=str)
