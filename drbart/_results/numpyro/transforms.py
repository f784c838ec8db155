"""drbart's transforms of a response as NumPyro's, which lead the other way: to the response."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints, transforms

from drbart._data.taper import Tapered
from drbart._data.transform import Asinh, Log, Logit, Transform
from drbart._data.wild import Warped

_Batch = Float[Array, "*batch"]


def undoing(transform: Transform) -> list[transforms.Transform]:
    """NumPyro's transforms that lead from the modelled scale back to the response, in order."""
    match transform:
        case Warped(inner=inner, before=before, after=after):
            unwarp = PiecewiseLinearTransform(jnp.asarray(after), jnp.asarray(before))
            return [unwarp, *undoing(inner)]
        case Tapered(inner=inner, tapers=tapers):
            return [TaperTransform(tuple(tapers)), *undoing(inner)]
        case Log():
            return [transforms.ExpTransform()]
        case Asinh():
            return [SinhTransform()]
        case Logit(low, high):
            stretch = transforms.AffineTransform(low, high - low, constraints.unit_interval)
            return [transforms.SigmoidTransform(), stretch]
    return []


class SinhTransform(transforms.ParameterFreeTransform):  # type: ignore[misc]
    """The hyperbolic sine, which undoes the asinh transform of a response."""

    sign = 1

    def __call__(self, x: _Batch) -> _Batch:
        return jnp.sinh(x)

    def _inverse(self, y: _Batch) -> _Batch:
        return jnp.arcsinh(y)

    def log_abs_det_jacobian(self, x: _Batch, y: _Batch, intermediates: None = None) -> _Batch:
        return jnp.logaddexp(x, -x) - jnp.log(2.0)


class PiecewiseLinearTransform(transforms.Transform):  # type: ignore[misc]
    """The increasing map through the points (knots, images), with its outer pieces extended."""

    sign = 1

    def __init__(self, knots: Float[Array, "knot"], images: Float[Array, "knot"]) -> None:
        self.knots, self.images = knots, images

    def __call__(self, x: _Batch) -> _Batch:
        return jnp.interp(x, self.knots, self.images, "extrapolate", "extrapolate")

    def _inverse(self, y: _Batch) -> _Batch:
        return jnp.interp(y, self.images, self.knots, "extrapolate", "extrapolate")

    def log_abs_det_jacobian(self, x: _Batch, y: _Batch, intermediates: None = None) -> _Batch:
        slopes = jnp.diff(self.images) / jnp.diff(self.knots)
        return jnp.log(slopes)[jnp.searchsorted(self.knots[1:-1], x)]

    def inverse_width(self, start: _Batch, width: _Batch) -> _Batch:
        """The length of the interval that is mapped onto this one, without cancellation."""
        ends = self.images.at[0].set(-jnp.inf).at[-1].set(jnp.inf)
        overlaps = jnp.diff(jnp.clip(ends - start[..., None], 0, width[..., None]))
        return jnp.sum(overlaps * jnp.diff(self.knots) / jnp.diff(self.images), -1)

    def tree_flatten(self) -> Any:
        return (self.knots, self.images), (("knots", "images"), {})


class TaperTransform(transforms.Transform):  # type: ignore[misc]
    """The identity, except that it nears each end exponentially. `tapers` is as in `Tapered`."""

    sign = 1

    def __init__(self, tapers: tuple[tuple[int, float, float], ...]) -> None:
        self.tapers = tapers

    @property
    def codomain(self) -> constraints.Constraint:
        (sign, end, _), *others = self.tapers
        if others:
            return constraints.open_interval(end, others[0][1])
        return constraints.greater_than(end) if sign > 0 else constraints.less_than(end)

    def __call__(self, x: _Batch) -> _Batch:
        y = x
        for sign, end, length in self.tapers:
            depth = sign * (x - end) / length
            y = jnp.where(depth < 1, end + sign * length * jnp.exp(jnp.minimum(depth, 1) - 1), y)
        return y

    def _inverse(self, y: _Batch) -> _Batch:
        x, precision = y, jnp.finfo(jnp.result_type(float, y))
        for sign, end, length in self.tapers:
            # Another transform's rounding can put a value on the end, or just beyond it.
            least = max(float(precision.tiny), float(precision.eps) * abs(end) / 4)
            distance = jnp.maximum(sign * (y - end), least)
            depth = 1 + jnp.log(distance) - math.log(length)
            x = jnp.where(distance < length, end + sign * length * depth, x)
        return x

    def log_abs_det_jacobian(self, x: _Batch, y: _Batch, intermediates: None = None) -> _Batch:
        depths = [sign * (x - end) / length for sign, end, length in self.tapers]
        return jnp.minimum(jnp.stack(depths) - 1, 0).sum(0)

    def tree_flatten(self) -> Any:
        return (), ((), {"tapers": self.tapers})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, TaperTransform) and self.tapers == other.tapers
