"""Columns as numbers that arithmetic is safe with."""

import numpy as np

from drbart._tables.sheet import Sheet
from drbart._types import Floats

_LARGEST = 1e150
"""Squares of larger values overflow."""


def checked(sheet: Sheet, name: str, values: Floats) -> Floats:
    """The values of this column, each of which is missing or finite and not vast."""
    sheet.refuse(name, np.isinf(values), "infinite", "Correct them, or leave those cells empty.")
    sheet.refuse(name, np.abs(values) > _LARGEST, "beyond ±1e150", "Correct or rescale them.")
    return values
