"""How a table is laid out for compiled code: the matrix of bins, its padding, and its precision."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt
from numpy.typing import ArrayLike

from drbart._data.schema import Schema
from drbart._xla import constant

_COLUMN_STEP = 16


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that tables of about the same length share compiled code."""
    steps = 2 if rows <= 2**14 else 8
    size = 2 ** (math.ceil(steps * math.log2(max(rows, 256))) / steps)
    unit = 64 if size <= 1024 else 512
    return unit * math.ceil(size / unit - 1e-9)


@dataclass(frozen=True)
class Layout:
    schema: Schema
    latent_bins: int
    """The number of bins of u, which is 1 if no forest splits on it."""
    max_cuts: int

    @cached_property
    def real(self) -> np.dtype[Any]:
        """The precision that JAX had when this was first asked for."""
        return np.dtype(jax.dtypes.canonicalize_dtype(float))

    def as_real(self, value: ArrayLike) -> Array:
        return constant(value, self.real)

    @property
    def most_bins(self) -> int:
        """The number of bins that any one column has room for."""
        needed = self.schema.binning.last_bins.max(initial=0) + 1
        return max(self.max_cuts + 1, self.latent_bins, int(needed))

    @property
    def bin_type(self) -> np.dtype[Any]:
        return np.min_scalar_type(self.most_bins - 1)

    @property
    def columns(self) -> int:
        """The number of columns of the bins: u, the covariates, and padding to a multiple of 16."""
        return _COLUMN_STEP * (len(self.schema.binning.owners) // _COLUMN_STEP + 1)

    @property
    def last_bin(self) -> Int[np.ndarray, "column"]:
        used = [self.latent_bins - 1, *self.schema.binning.last_bins]
        return np.pad(np.array(used, np.int32), (0, self.columns - len(used)))

    @property
    def ordered(self) -> Int[np.ndarray, "column 2"]:
        """The first and the last of the bins that lie on a scale, as soft trees need them."""
        used = [[0, self.latent_bins - 1], *self.schema.binning.ordered]
        return np.pad(np.array(used, np.int32), [(0, self.columns - len(used)), (0, 0)])

    def bins(
        self,
        covariates: Float[np.ndarray, "#draw row covariate"],
        places: UInt[np.ndarray, "#draw ordering level"] | None,
        rows: int,
    ) -> UInt[np.ndarray, "#draw column padded_row"]:
        """As `Binning.bin`, with room for u in the first column, and padded to this many rows."""
        bins = self.schema.binning.bin(covariates, places, self.bin_type)
        return np.pad(
            bins, [(0, 0), (1, self.columns - bins.shape[1] - 1), (0, rows - bins.shape[2])]
        )

    def padded(self, by_row: Float[np.ndarray, "*any row"], rows: int) -> Array:
        """Values for each row, in the working precision and padded with zeros to this many rows."""
        widths = [(0, 0)] * (by_row.ndim - 1) + [(0, rows - by_row.shape[-1])]
        return self.as_real(np.pad(np.asarray(by_row, self.real), widths))
