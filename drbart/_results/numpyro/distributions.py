"""The distributions that NumPyro lacks: pieces of normals, responses with atoms, and counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, nn, random
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from numpyro import distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS
from drbart._math import normal_log_mass, truncated_normal
from drbart._results.numpyro.transforms import PiecewiseLinearTransform
from drbart._types import Key

_Batch = Float[Array, "*batch"]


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

    def log_mass(self, start: _Batch, end: _Batch, width: _Batch) -> _Batch:
        """The log probability of an interval, whose width is known more exactly than its ends."""
        first, last = jnp.maximum(start, self.low), jnp.minimum(end, self.high)
        within = (self.low <= start) & (end < self.high)
        width = jnp.where(within, width, last - first)
        lower, upper = ((own - self.loc) / self.scale for own in (first, last))
        part = normal_log_mass(lower, upper, jnp.where(width > 0, width, 1) / self.scale)
        return jnp.where(width > 0, part - normal_log_mass(*self._up_to(self.high)), -jnp.inf)

    def _up_to(self, end: _Batch) -> tuple[_Batch, _Batch, _Batch]:
        """The interval from `low` to `end`, as the z-scores of its two ends and its width."""
        start, stop = ((own - self.loc) / self.scale for own in (self.low, end))
        return start, stop, (end - self.low) / self.scale


class IntervalAndAtoms(constraints.Constraint):  # type: ignore[misc]
    """The values strictly between `low` and `high`, and the atoms, which may lie anywhere.

    NumPyro has no map onto this set, so NUTS refuses a latent site that has it. With a plain
    interval, NUTS would run, and would never visit an atom.
    """

    def __init__(self, low: float, high: float, atoms: tuple[float, ...]) -> None:
        self.low, self.high, self.atoms = low, high, atoms

    def __call__(self, value: ArrayLike) -> Bool[Array, "*batch"]:
        value = _floats(value)
        return self.between(value) | (value[..., None] == self.atoms_like(value)).any(-1)

    def __repr__(self) -> str:
        return f"IntervalAndAtoms(low={self.low}, high={self.high}, atoms={self.atoms})"

    def between(self, value: _Batch) -> Bool[Array, "*batch"]:
        return (self.low < value) & (value < self.high)

    def atoms_like(self, value: _Batch) -> Float[Array, "atom"]:
        """The atoms in this value's precision, so that 0.1 is found in float32 too."""
        return jnp.asarray(self.atoms, value.dtype)

    def feasible_like(self, prototype: ArrayLike) -> _Batch:
        return jnp.full(jnp.shape(prototype), self.atoms[0])

    def tree_flatten(self) -> Any:
        return (), ((), dict(vars(self)))

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, IntervalAndAtoms) and vars(self) == vars(other)


class MixtureWithAtoms(dist.Distribution):  # type: ignore[misc]
    """Some atoms and a continuous part. `log_prob` is a log probability at an atom.

    Attributes:
        continuous: The distribution of a response that is at no atom.
        log_shares: The log probability of each atom, and last that of the continuous part.
        innermost: The least and the greatest value that the continuous part is evaluated at or
            gives, which rounding cannot take for an end of the support.
    """

    pytree_data_fields = ("continuous", "log_shares", "_support")
    pytree_aux_fields = ("innermost",)

    def __init__(
        self,
        continuous: dist.Distribution,
        log_shares: Float[Array, "*batch part"],
        support: IntervalAndAtoms,
        innermost: tuple[float, float],
    ) -> None:
        self.continuous, self.log_shares = continuous, log_shares
        self._support, self.innermost = support, innermost
        super().__init__(batch_shape=continuous.batch_shape)

    @property
    def support(self) -> IntervalAndAtoms:
        return self._support

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> _Batch:
        for_part, for_value = random.split(key)
        part = random.categorical(for_part, self.log_shares, shape=self.shape(sample_shape))
        values = jnp.clip(self.continuous.sample(for_value, sample_shape), *self.innermost)
        atoms = self.support.atoms_like(values)
        return jnp.where(part < len(atoms), jnp.take(atoms, part, mode="clip"), values)

    @validate_sample  # type: ignore[untyped-decorator]
    def log_prob(self, value: ArrayLike) -> _Batch:
        value = _floats(value)
        at = value[..., None] == self.support.atoms_like(value)
        of_atom = jnp.where(at, self.log_shares[..., :-1], -jnp.inf).max(-1)
        density = self.log_shares[..., -1] + self.continuous.log_prob(self._inside(value))
        return jnp.where(self.support.between(value) & ~at.any(-1), density, of_atom)

    def cdf(self, value: ArrayLike) -> _Batch:
        value, shares = _floats(value), jnp.exp(self.log_shares)
        passed = value[..., None] >= self.support.atoms_like(value)
        below = self.continuous.cdf(self._inside(value))
        below = jnp.where(self.support.between(value), below, value >= self.support.high)
        return jnp.minimum(jnp.sum(passed * shares[..., :-1], -1) + shares[..., -1] * below, 1)

    def _inside(self, value: _Batch) -> _Batch:
        """The values, with a stand-in for those at which the continuous part would give NaN."""
        least, most = self.innermost
        stand_in = least / 2 + most / 2 if np.isfinite(most - least) else np.clip(0, least, most)
        return jnp.where(self.support.between(value), jnp.clip(value, least, most), stand_in)


class RoundedCounts(dist.Distribution):  # type: ignore[misc]
    """The distribution of a positive number, rounded to a whole one as in `Counts`.

    Attributes:
        mixture: The distribution of the modelled response. Its components are `NormalPiece`s.
        unwarp: The map from that to the log of the number, which may be the identity.
    """

    support = constraints.nonnegative_integer
    pytree_data_fields = ("mixture", "unwarp")

    def __init__(self, mixture: dist.MixtureSameFamily, unwarp: PiecewiseLinearTransform) -> None:
        self.mixture, self.unwarp = mixture, unwarp
        super().__init__(batch_shape=mixture.batch_shape)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*batch"]:
        for_value, for_threshold = random.split(key)
        unrounded = jnp.exp(self.unwarp(self.mixture.sample(for_value, sample_shape)))
        threshold = random.choice(for_threshold, THRESHOLDS, unrounded.shape, p=THRESHOLD_CHANCES)
        return jnp.where(unrounded > threshold, jnp.round(unrounded).clip(1), 0).astype(int)

    @validate_sample  # type: ignore[untyped-decorator]
    def log_prob(self, value: ArrayLike) -> _Batch:
        value = _floats(value)
        possible = self.support(value)
        # The formula for a count above one is given a stand-in for any other value.
        count = jnp.where(possible & (value > 1), value, 2)
        of_many = self._log_mass(count - 0.5, jnp.ones_like(count))
        of_zero, of_one = self._of_zero_and_one()
        found = jnp.where(value == 0, of_zero, jnp.where(value == 1, of_one, of_many))
        return jnp.where(possible, jnp.minimum(found, 0), -jnp.inf)

    def cdf(self, value: ArrayLike) -> _Batch:
        value = _floats(value)
        top = jnp.floor(jnp.clip(value, 1, jnp.finfo(value.dtype).max)) + 0.5
        below = self.mixture.cdf(self.unwarp.inv(jnp.log(top)))
        below = jnp.where(value < 1, jnp.exp(self._of_zero_and_one()[0]), below)
        return jnp.where(value < 0, 0, jnp.minimum(below, 1))

    def _of_zero_and_one(self) -> Float[Array, "2 *batch"]:
        """Their log probabilities, which are means over the threshold between them."""
        batch = (..., *[None] * len(self.batch_shape))
        starts = jnp.asarray(np.stack([np.zeros_like(THRESHOLDS), THRESHOLDS]))
        widths = jnp.asarray(np.stack([THRESHOLDS, 1.5 - THRESHOLDS]))
        each = self._log_mass(starts[batch], widths[batch])
        return nn.logsumexp(each + jnp.log(THRESHOLD_CHANCES)[batch], 1)

    def _log_mass(self, start: _Batch, width: _Batch) -> _Batch:
        """The log probability of an interval of the unrounded number. It may start at zero."""
        start, width, bounded = start[..., None], width[..., None], start[..., None] > 0
        first, last = jnp.log(jnp.where(bounded, start, 1)), jnp.log(start + width)
        length = self.unwarp.inverse_width(first, jnp.log1p(width / jnp.where(bounded, start, 1)))
        masses = self.mixture.component_distribution.log_mass(
            jnp.where(bounded, self.unwarp.inv(first), -jnp.inf),
            self.unwarp.inv(last),
            jnp.where(bounded, length, jnp.inf),
        )
        return nn.logsumexp(nn.log_softmax(self.mixture.mixing_distribution.logits) + masses, -1)


def _floats(value: ArrayLike) -> _Batch:
    return jnp.asarray(value, jnp.result_type(float, value))
