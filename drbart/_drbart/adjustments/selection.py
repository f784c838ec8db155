"""From the distribution in a weighted sample to that in its population.

The population's density is the sample's times E[w | x, y], scaled to integrate to one (Pfeffermann
and Sverchkov 1999). The sample's density is an ordinary fit. The log of E[w | x, y] is a sum of
three forests. All see the covariates; the second also sees the response's standardised residual,
and the third the response itself. The first is constant in y, so predictions do not need it. It is
there so that the other two can shrink to nothing when the weights say nothing more of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Float, Int, Shaped, UInt
from numpy.typing import DTypeLike

from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._distributions.reweighted import large_steps, reweighted
from drbart._drbart.adjustments.pilot import Pilot
from drbart._jit import fused_jit
from drbart._trees.evaluate import at_every_latent
from drbart._trees.heap import LATENT, Heaps, Nodes, join, split, stack, unpack
from drbart._xla import take

TREES, MAX_DEPTH = 20, 5
"""The number of trees in each forest, and their greatest depth."""

CELLS = 32
"""The number of bins of the residual, and also of the response."""

Steps: TypeAlias = tuple[Float[np.ndarray, "draw row step"], Float[np.ndarray, "draw row step"]]
"""The responses at which the mean weight has a large step, and the steps, as `Stepped` takes."""


@dataclass(frozen=True)
class Selection:
    """Posterior draws of the two forests that vary with the response."""

    pilot: Pilot
    residual_cuts: Float[np.ndarray, "cut"]
    """The `CELLS - 1` cut points of the standardised residual."""
    response_cuts: Float[np.ndarray, "cut"]
    """As many cut points of the modelled response."""
    chains: list[list[Nodes]]
    """The draws of each chain. A draw has the residual's trees, and then the response's."""

    @classmethod
    def unfitted(cls, pilot: Pilot) -> Self:
        """A selection with no cut points and no draws, which `lengthened` gives it."""
        return cls(pilot, np.zeros(0), np.zeros(0), [])

    def at(self, covariates: Float[np.ndarray, "row covariate"]) -> Float[np.ndarray, "row 2"]:
        """The pilot's mean and standard deviation, which standardise each row's residual."""
        return self.pilot.describe(covariates, _centre_and_spread)

    def reweight(
        self,
        sample: NormalMixtures,
        draws: Sequence[Nodes],
        covariates: Float[np.ndarray, "#draw row covariate"],
        moments: Float[np.ndarray, "#draw row 2"],
    ) -> tuple[NormalMixtures, Steps | None]:
        """The population's distributions, as normal mixtures and any steps to multiply them by.

        The mixtures take up the gentle changes of the mean weight with the response. Its large
        steps are returned apart, to be applied exactly. `moments` is from `at`.
        """
        count, rows, _ = sample.components.mean.shape
        # The residual is taken from each draw's own mean. With the pilot's, the weights would pin
        # the population to the pilot, and bands would omit the uncertainty of its location.
        centre, spread = sample.moments()[0][..., None], moments[..., 1:]
        both = np.broadcast_arrays(centre + spread * self.residual_cuts, self.response_cuts)
        edges = sample.standardise(np.concatenate(both, -1))
        order = np.argsort(edges, -1, kind="stable")
        # Between two neighbouring edges, both the residual's bin and the response's are constant.
        residual_bin = np.pad(np.cumsum(order < CELLS - 1, -1), [(0, 0), (0, 0), (1, 0)])

        def padded(
            array: Shaped[np.ndarray, "draw k row"], dtype: DTypeLike
        ) -> Shaped[np.ndarray, "padded_draw k padded_row"]:
            widths = [(0, count - len(array)), (0, 0), (0, rows - array.shape[2])]
            return np.pad(array, widths).astype(dtype)

        bins = weight_bins(self.pilot, covariates, rows)
        components, *steps = _population(
            sample.components,
            stack([*draws, *[draws[0]] * (count - len(draws))], 2 * TREES),
            padded(bins, bins.dtype) if len(bins) > 1 else bins,
            padded(np.take_along_axis(edges, order, -1).mT, sample.components.mean.dtype),
            padded(residual_bin.mT, np.int32),
        )
        knots, jumps = (
            np.asarray(own, float).mT[: len(draws), : moments.shape[1]] for own in steps
        )
        knots = np.where(jumps != 0, sample.unstandardise(knots), np.inf)
        order = np.argsort(knots, -1)
        knots, jumps = (np.take_along_axis(own, order, -1) for own in (knots, jumps))
        return replace(sample, components=components), (knots, jumps) if jumps.any() else None

    def to_dataset(self) -> xr.Dataset:
        cuts = {"residual_cuts": self.residual_cuts, "response_cuts": self.response_cuts}
        return chains_to_dataset(self.chains).assign({k: ("edge", own) for k, own in cuts.items()})

    @classmethod
    def from_dataset(cls, pilot: Pilot, saved: xr.Dataset, chains: int) -> Self:
        by_chain = chains_from_dataset(saved, chains)
        return cls(pilot, saved["residual_cuts"].values, saved["response_cuts"].values, by_chain)


def weight_bins(
    pilot: Pilot, covariates: Float[np.ndarray, "#draw row covariate"], rows: int
) -> UInt[np.ndarray, "#draw column padded_row"]:
    """The bins that the weights' trees split on, padded to this many rows.

    The first column is left for the residual and the last for the response. The levels of a
    category keep the order that they have in the pilot's first draw.
    """
    places = pilot.draws[0].parameters.get("places")
    bins = pilot.problem.layout.bins(covariates, None if places is None else places[None], rows)
    return np.pad(bins, [(0, 0), (0, 1), (0, 0)])


def by_cell(
    nodes: Nodes, bins: UInt[Array, "column row"], cells: int
) -> list[Float[Array, "cell row"]]:
    """One draw's two forests: at each bin of the first column, and at each bin of the last.

    Each is right only up to a constant for each row.
    """
    heaps = unpack(nodes._replace(value=nodes.value.astype(float)), 2 * TREES, MAX_DEPTH)
    return [
        at_every_latent(Heaps(*(array[trees] for array in heaps)), bins, cells, False, at)
        for trees, at in [(slice(TREES), LATENT), (slice(TREES, None), len(bins) - 1)]
    ]


def chains_to_dataset(chains: Sequence[Sequence[Nodes]]) -> xr.Dataset:
    nodes = join([draw for chain in chains for draw in chain])
    return xr.Dataset({name: ("node", values) for name, values in nodes._asdict().items()})


def chains_from_dataset(saved: xr.Dataset, chains: int) -> list[list[Nodes]]:
    draws = split(Nodes(*(saved[name].values for name in Nodes._fields)), 2 * TREES)
    length = len(draws) // chains
    return [draws[chain * length : (chain + 1) * length] for chain in range(chains)]


def _centre_and_spread(pooled: Pooled, _: slice) -> Float[np.ndarray, "1 row 2"]:
    return np.stack(pooled.moments(), -1)


@fused_jit
def _population(
    sample: Components,
    nodes: Nodes,
    bins: UInt[Array, "#draw column row"],
    edges: Float[Array, "draw edge row"],
    residual_bin: Int[Array, "draw cell row"],
) -> tuple[Components, Float[Array, "draw step row"], Float[Array, "draw step row"]]:
    """The reweighted components under each draw, and the places and sizes of the large steps.

    `edges` are the cut points of both the residual and the response, in order, on the scale of the
    components. They divide the line into cells, and `residual_bin` is each cell's.
    """

    def one(draw: tuple[Components, Nodes, Array, Array, Array]) -> tuple[Components, Array, Array]:
        mixture, nodes, edges, residual_bin, index = draw
        own = take(bins, jnp.minimum(index, len(bins) - 1))
        by_residual, by_response = by_cell(nodes, own, CELLS)
        cell = jnp.arange(2 * CELLS - 1, dtype=np.int32)[:, None]
        log_mean = jnp.take_along_axis(by_residual, residual_bin, 0)
        log_mean += jnp.take_along_axis(by_response, cell - residual_bin, 0)
        log_mean, knots, jumps = large_steps(edges, log_mean)
        heights = jnp.exp(jnp.maximum(log_mean - log_mean.max(0), -50))
        return reweighted(mixture, edges, heights), knots, jumps

    indices = jnp.arange(len(sample.mean), dtype=np.int32)
    return lax.map(one, (sample, nodes, edges, residual_bin, indices))
