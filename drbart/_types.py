"""Names for the arrays that many modules pass around.

Shapes are written as jaxtyping has them: `Float[Array, "draw row"]` is a JAX array, and
`Float[np.ndarray, "draw row"]` a NumPy one. An axis marked `#` may also have a length of one, and
`*` stands for any number of axes. A chain's state and data are typed as JAX's, which they are
inside compiled code, though between calls NumPy holds them.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
"""Users' numbers and our results, in a shape that is free or plain from the context."""

NamedArrays = dict[str, NDArray[Any]]

if TYPE_CHECKING:
    import jax

    Key: TypeAlias = jax.Array
    Scalar: TypeAlias = jax.Array
else:  # Reading a table should not import JAX.
    Key = Scalar = Any
