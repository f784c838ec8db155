"""The interface between a family of models and everything that is computed from its posterior."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from drbart._data.transform import IDENTITY, Transform
from drbart._truncated import Truncated

AtPoints = Float[np.ndarray, "#draw #row point"]
"""Values of the response at which distributions are evaluated, or the results there."""

PerDistribution = Float[np.ndarray, "draw row"]
"""One number for each distribution, such as its mean."""

Picks = Int[np.ndarray, "sample"]
"""The draw, or the row, of the distribution that each random value is to come from."""


class Tails(NamedTuple):
    """The probability on each side of some points, and the density at them.

    Both probabilities are kept, since one minus the larger would lose the digits of the smaller.
    """

    below: AtPoints
    above: AtPoints
    density: AtPoints


class Normals(NamedTuple):
    """Mixtures of truncated normals, written out component by component in float64.

    This form serves what densities and tails cannot: moments under a transform, and export.
    """

    weight: Float[np.ndarray, "*mixture component"]
    mean: Float[np.ndarray, "*mixture component"]
    scale: Float[np.ndarray, "*mixture component"]
    lower: Float[np.ndarray, "*mixture component"]
    upper: Float[np.ndarray, "*mixture component"]

    @classmethod
    def unbounded(
        cls,
        weight: Float[np.ndarray, "*mixture component"],
        mean: Float[np.ndarray, "*mixture component"],
        scale: Float[np.ndarray, "*mixture component"],
    ) -> Self:
        """Mixtures whose components are not truncated."""
        return cls(weight, *Truncated.of(mean, scale).arrays)

    @property
    def truncated(self) -> Truncated:
        """The components, without their weights."""
        return Truncated(self.mean, self.scale, self.lower, self.upper)

    def moments(self, transform: Transform) -> tuple[PerDistribution, PerDistribution]:
        """Each mixture's mean and standard deviation, once the transform is undone."""
        used, (means, variances) = self.weight > 0, np.zeros((2, *self.mean.shape))
        means[used], variances[used] = transform.moments(self.truncated[used])
        mean = np.sum(self.weight * means, -1)
        squares = variances + (means - mean[..., None]) ** 2
        return mean, np.sqrt(np.sum(self.weight * squares, -1))

    def draw(
        self, which: Float[np.ndarray, "*mixture 1"], where: Float[np.ndarray, "*mixture 1"]
    ) -> Float[np.ndarray, "*mixture 1"]:
        """A random value from each mixture, made from two uniform variates.

        `which` chooses the component, and `where` is the level of the quantile within it.
        """
        component = np.sum(self.weight.cumsum(-1)[..., :-1] < which, -1, keepdims=True)
        chosen = (np.take_along_axis(array, component, -1) for array in self.truncated.arrays)
        return Truncated(*chosen).quantile(where)


class Distributions(Protocol):
    """A grid of continuous distributions: one for each of some posterior draws and some rows."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of draws and of rows."""

    def logpdf(self, points: AtPoints) -> AtPoints: ...

    def tails(self, points: AtPoints) -> Tails: ...

    def log_mass(self, lower: AtPoints, upper: AtPoints) -> AtPoints:
        """The log probability of each interval, however narrow or far out. Ends may be infinite."""

    def resolution(self, points: AtPoints) -> AtPoints:
        """The smallest change in each point that `tails` does not lose to rounding."""

    def moments(self, transform: Transform = IDENTITY) -> tuple[PerDistribution, PerDistribution]:
        """The mean and the standard deviation, once the transform is undone."""

    def rough_moments(self) -> tuple[PerDistribution, PerDistribution]:
        """A centre and a spread that are cheap to compute, from which to start a search.

        The root mean square distance from that centre is at most twice that spread.
        """

    def normals(self) -> Normals:
        """The same distributions, written out as arrays (draw, row, component)."""

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        """One random value from the distribution at each pair of indices."""


class Hurdle(NamedTuple):
    """A grid of distributions with atoms: the probability of each part, and the continuous one."""

    log_shares: Float[np.ndarray, "draw row part"]
    """The log probability of each atom, and last that of the continuous part."""
    continuous: Distributions


class Conditionals(Protocol):
    """A posterior's distributions at some rows. They are built in blocks, to bound memory."""

    @property
    def components(self) -> int:
        """The number of mixture components in one distribution, which sets the size of a block."""

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> Distributions | Hurdle:
        """The distributions of these draws at these rows.

        `padded` is the shape (draws, rows) to compute at, so that few shapes are compiled.
        """


def choose(
    rng: np.random.Generator, weights: Float[np.ndarray, "mixture option"], mixture: Picks
) -> Picks:
    """For each of some mixtures, which may repeat, one option drawn in proportion to its weight."""
    # Mixture k's cumulative weights are moved to (k, k + 1], so that one search serves all.
    cumulative = np.cumsum(weights, axis=1, dtype=float)
    cumulative = cumulative / cumulative[:, -1:] + np.arange(len(weights))[:, None]
    found = np.searchsorted(cumulative.ravel(), mixture + rng.random(len(mixture)), side="right")
    return np.minimum(found - mixture * weights.shape[1], weights.shape[1] - 1)
