"""Random numbers that depend only on a label, for the levels and groups that a fit never saw.

Rows with the same new label must be treated alike, in one table or in two, and rows with different
labels must be treated independently.
"""

import hashlib

import numpy as np
from jaxtyping import Float, UInt64
from numpy.typing import ArrayLike

_Hashes = UInt64[np.ndarray, "..."]


def number_of(label: str) -> int:
    """A number below 2**48, which a float holds exactly, and which no other label will share."""
    digest = hashlib.blake2b(label.encode(errors="surrogatepass"), digest_size=6).digest()
    return int.from_bytes(digest, "little")


def hashed(*parts: ArrayLike) -> _Hashes:
    """One hash of several arrays of whole numbers, which broadcast. It is that of SplitMix64."""
    state: _Hashes = np.zeros(1, np.uint64)
    for part in parts:
        state = (state ^ np.asarray(part).astype(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return state


def uniform_from(*parts: ArrayLike) -> Float[np.ndarray, "..."]:
    """A uniform variate on the open unit interval, for each combination of these whole numbers."""
    return ((hashed(*parts) >> 12) + 0.5) / 2.0**52
