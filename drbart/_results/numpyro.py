"""Fitted distributions as NumPyro's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from drbart._data.transform import Asinh, Log, Logit, Transform
from drbart._data.wild import Warped
from drbart._distributions.protocol import Normals
from drbart._math import normal_log_mass, truncated_normal


class SinhTransform(transforms.ParameterFreeTransform):  # type: ignore[misc]
    sign = 1

    def __call__(self, x: Array) -> Array:
        return jnp.sinh(x)

    def _inverse(self, y: Array) -> Array:
        return jnp.arcsinh(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return jnp.logaddexp(x, -x) - jnp.log(2.0)


class PiecewiseLinearTransform(transforms.Transform):  # type: ignore[misc]
    """The increasing map through the points (knots, images), with its outer pieces extended."""

    sign = 1

    def __init__(self, knots: Array, images: Array) -> None:
        self.knots, self.images = knots, images

    def __call__(self, x: Array) -> Array:
        return jnp.interp(x, self.knots, self.images, "extrapolate", "extrapolate")

    def _inverse(self, y: Array) -> Array:
        return jnp.interp(y, self.images, self.knots, "extrapolate", "extrapolate")

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        slopes = jnp.diff(self.images) / jnp.diff(self.knots)
        return jnp.log(slopes)[jnp.searchsorted(self.knots[1:-1], x)]

    def tree_flatten(self) -> Any:
        return (self.knots, self.images), (("knots", "images"), {})


class NormalPiece(dist.Distribution):  # type: ignore[misc]
    """A normal restricted to an interval, whose density is zero elsewhere on the real line.

    NumPyro's own truncated normal cannot be a mixture's component, since its support varies.
    """

    support = constraints.real
    pytree_data_fields = ("loc", "scale", "low", "high")

    def __init__(self, loc: Array, scale: Array, low: Array, high: Array) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        super().__init__(batch_shape=loc.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, least = sample_shape + self.batch_shape, jnp.finfo(self.loc.dtype).eps
        score = truncated_normal(random.uniform(key, shape, minval=least), *self._up_to(self.high))
        return jnp.clip(self.loc + self.scale * score, self.low, self.high)

    def log_prob(self, value: Array) -> Array:
        whole = dist.Normal(self.loc, self.scale).log_prob(value)
        inside = (self.low <= value) & (value < self.high)
        return jnp.where(inside, whole - normal_log_mass(*self._up_to(self.high)), -jnp.inf)

    def cdf(self, value: Array) -> Array:
        part = normal_log_mass(*self._up_to(jnp.clip(value, self.low, self.high)))
        share = jnp.exp(jnp.minimum(part - normal_log_mass(*self._up_to(self.high)), 0))
        return jnp.where(value > self.low, share, 0)

    def _up_to(self, end: Array) -> tuple[Array, Array, Array]:
        """The standard scores of the lower end and of this one, and their difference."""
        start, stop = ((own - self.loc) / self.scale for own in (self.low, end))
        return start, stop, (end - self.low) / self.scale


def as_numpyro(normals: Normals, transform: Transform) -> dist.Distribution:
    """The components are along the last axis, and the others are the batch."""
    # NumPyro refuses a weight of zero, so such a component becomes a negligible standard normal.
    filler = np.finfo(float).tiny, 0, 1, -np.inf, np.inf
    pairs = zip(normals, filler, strict=True)
    normals = Normals(*(np.where(normals.weight > 0, array, fill) for array, fill in pairs))
    logits = jnp.asarray(np.log(normals.weight))
    mean, scale, lower, upper = map(jnp.asarray, normals[1:])
    if np.isfinite(normals.lower).any() or np.isfinite(normals.upper).any():
        components = NormalPiece(mean, scale, lower, upper)
    else:
        components = dist.Normal(mean, scale)
    if not logits.size:
        # NumPyro's checks and transforms divide by zero on an empty batch, which needs neither.
        return dist.MixtureSameFamily(
            dist.CategoricalLogits(logits, validate_args=False), components
        )
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=logits), components)
    undo = _undoing(transform)
    return dist.TransformedDistribution(mixture, undo) if undo else mixture


def _undoing(transform: Transform) -> list[transforms.Transform]:
    match transform:
        case Warped(inner=inner, before=before, after=after):
            unwarp = PiecewiseLinearTransform(jnp.asarray(after), jnp.asarray(before))
            return [unwarp, *_undoing(inner)]
        case Log():
            return [transforms.ExpTransform()]
        case Asinh():
            return [SinhTransform()]
        case Logit(low, high):
            stretch = transforms.AffineTransform(low, high - low, constraints.unit_interval)
            return [transforms.SigmoidTransform(), stretch]
    return []
