"""The type of the arrays that hold users' numbers and our results."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
