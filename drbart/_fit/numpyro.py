"""Fitted distributions as NumPyro's."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import transforms

from drbart._data.transform import Asinh, Log, Logit, Transform
from drbart._distributions.protocol import Normals


class SinhTransform(transforms.ParameterFreeTransform):  # type: ignore[misc]
    sign = 1

    def __call__(self, x: Array) -> Array:
        return jnp.sinh(x)

    def _inverse(self, y: Array) -> Array:
        return jnp.arcsinh(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> Array:
        return jnp.logaddexp(x, -x) - jnp.log(2.0)


def as_numpyro(normals: Normals, transform: Transform) -> dist.Distribution:
    """The components are along the last axis, and the others are the batch."""
    with np.errstate(divide="ignore"):
        logits = jnp.asarray(np.log(normals.weight))
    components = dist.Normal(jnp.asarray(normals.mean), jnp.asarray(normals.scale))
    if not logits.size:
        # NumPyro's checks and transforms divide by zero on an empty batch, which needs neither.
        return dist.MixtureSameFamily(
            dist.CategoricalLogits(logits, validate_args=False), components
        )
    mixture = dist.MixtureSameFamily(dist.Categorical(logits=logits), components)
    match transform:
        case Log():
            undo = [transforms.ExpTransform()]
        case Asinh():
            undo = [SinhTransform()]
        case Logit(low, high):
            stretch = transforms.AffineTransform(low, high - low, dist.constraints.unit_interval)
            undo = [transforms.SigmoidTransform(), stretch]
        case _:
            return mixture
    return dist.TransformedDistribution(mixture, undo)
