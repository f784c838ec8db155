"""Fitted distributions as NumPyro distributions, with the transforms that NumPyro lacks."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from drbart._data.transform import Asinh, Log, Logit, Transform
from drbart._data.wild import Warped
from drbart._distributions.protocol import Normals
from drbart._machine import check_memory
from drbart._math import normal_log_mass, truncated_normal
from drbart._results.query import Query

_Batch = Float[Array, "*batch"]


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

    def tree_flatten(self) -> Any:
        return (self.knots, self.images), (("knots", "images"), {})


class NormalPiece(dist.Distribution):  # type: ignore[misc]
    """A normal truncated to an interval, whose density is zero elsewhere on the real line.

    NumPyro's own truncated normal cannot be a mixture's component, since its support varies.
    """

    support = constraints.real
    pytree_data_fields = ("loc", "scale", "low", "high")

    def __init__(self, loc: _Batch, scale: _Batch, low: _Batch, high: _Batch) -> None:
        self.loc, self.scale, self.low, self.high = loc, scale, low, high
        super().__init__(batch_shape=loc.shape)

    def sample(self, key: _Batch, sample_shape: tuple[int, ...] = ()) -> _Batch:
        shape, least = sample_shape + self.batch_shape, jnp.finfo(self.loc.dtype).eps
        score = truncated_normal(random.uniform(key, shape, minval=least), *self._up_to(self.high))
        return jnp.clip(self.loc + self.scale * score, self.low, self.high)

    def log_prob(self, value: _Batch) -> _Batch:
        whole = dist.Normal(self.loc, self.scale).log_prob(value)
        inside = (self.low <= value) & (value < self.high)
        return jnp.where(inside, whole - normal_log_mass(*self._up_to(self.high)), -jnp.inf)

    def cdf(self, value: _Batch) -> _Batch:
        part = normal_log_mass(*self._up_to(jnp.clip(value, self.low, self.high)))
        share = jnp.exp(jnp.minimum(part - normal_log_mass(*self._up_to(self.high)), 0))
        return jnp.where(value > self.low, share, 0)

    def _up_to(self, end: _Batch) -> tuple[_Batch, _Batch, _Batch]:
        """The interval from `low` to `end`, as the z-scores of its two ends and its width."""
        start, stop = ((own - self.loc) / self.scale for own in (self.low, end))
        return start, stop, (end - self.low) / self.scale


def exported(query: Query) -> dist.Distribution:
    """The result of `Prediction.to_numpyro`."""
    rows = len(query.covariates.values)
    components = query.posterior.at(query.covariates, query.draws).components
    check_memory(
        80 * math.prod(query.shape) * rows * components,
        "A NumPyro distribution of every draw at every row",
        "Predict with fewer rows, or fewer draws=.",
    )
    parts = query.visit(lambda block, *at: (at, block.modelled.normals()))
    count = max((normals.weight.shape[-1] for _, normals in parts), default=1)
    fields = len(Normals._fields)
    arrays = np.zeros((fields, *query.result_shape(count)))
    for at, normals in parts:
        arrays[:, *at, : normals.weight.shape[-1]] = normals
    normals = Normals(*arrays.reshape(fields, *query.sizes.values(), count))
    return as_numpyro(normals, query.training.transform)


def as_numpyro(normals: Normals, transform: Transform) -> dist.Distribution:
    """The response's distributions. Every axis of `normals` but the last becomes a batch axis."""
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
    """NumPyro's transforms that lead from the modelled scale back to the response, in order."""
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
