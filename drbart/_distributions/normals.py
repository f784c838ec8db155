"""Mixtures written out component by component, for what needs more than densities and tails."""

from typing import NamedTuple, Self

import numpy as np

from drbart._data.transform import Transform
from drbart._truncated import Truncated
from drbart._types import Floats


class Normals(NamedTuple):
    """Arrays (draw, row, component). A component is a normal, restricted to `lower, upper`."""

    weight: Floats
    mean: Floats
    scale: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def unbounded(cls, weight: Floats, mean: Floats, scale: Floats) -> Self:
        return cls(weight, *Truncated.of(mean, scale).arrays)

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """The mean and standard deviation once the transform is undone, each (draw, row)."""
        used, (means, variances) = self.weight > 0, np.zeros((2, *self.mean.shape))
        means[used], variances[used] = transform.moments(Truncated(*self[1:])[used])
        mean = np.sum(self.weight * means, -1)
        squares = variances + (means - mean[..., None]) ** 2
        return mean, np.sqrt(np.sum(self.weight * squares, -1))

    def draw(self, which: Floats, where: Floats) -> Floats:
        """A value from each mixture, given two uniform variates (draw, row, 1) for each."""
        component = np.sum(self.weight.cumsum(-1)[..., :-1] < which, -1, keepdims=True)
        chosen = (np.take_along_axis(array, component, -1) for array in self[1:])
        return Truncated(*chosen).quantile(where)
