"""The distribution of y given x under one draw of any baseline."""

import math

import jax.numpy as jnp
from jax import Array, nn, random
from jaxtyping import Float, Key
from numpyro.distributions import Distribution, constraints


class Mixture(Distribution):  # type: ignore[misc]
    """A normal mixture at each row. The arguments broadcast to (component, row).

    NumPyro's own mixtures have components last, which a CPU vectorises far less well.
    """

    support = constraints.real
    pytree_data_fields = ("log_weight", "loc", "scale")

    def __init__(
        self,
        log_weight: Float[Array, "#component #row"],
        loc: Float[Array, "component row"],
        scale: Float[Array, "#component #row"],
    ) -> None:
        """The weights must sum to one."""
        self.log_weight, self.loc, self.scale = log_weight, loc, scale
        super().__init__(batch_shape=loc.shape[1:])

    def log_prob(self, value: Float[Array, "*sample #row"]) -> Float[Array, "*sample row"]:
        distance = (value[..., None, :] - self.loc) * (1 / self.scale)
        log_height = self.log_weight - jnp.log(math.sqrt(2 * math.pi) * self.scale)
        return nn.logsumexp(log_height - distance**2 / 2, axis=-2)

    def sample(
        self, key: Key[Array, ""], sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "*sample row"]:
        choice_key, noise_key = random.split(key)
        shape = (*sample_shape, *self.loc.shape)
        chosen = random.categorical(choice_key, jnp.broadcast_to(self.log_weight, shape), axis=-2)
        values = self.loc + self.scale * random.normal(noise_key, shape)
        return jnp.take_along_axis(values, chosen[..., None, :], axis=-2)[..., 0, :]
