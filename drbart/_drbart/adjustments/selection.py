"""From the distribution in a weighted sample to that in its population.

The population's density is the sample's times E[w | x, y], scaled to integrate to one (Pfeffermann
and Sverchkov 1999). The sample's density is an ordinary fit. The log of E[w | x, y] is a sum of
three forests. All see the covariates; the second also sees the response's standardised residual,
and the third the response itself. The first is constant in y, so predictions do not need it. It is
there so that the other two can shrink to nothing when the weights say nothing more of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from numpy.typing import NDArray

from drbart._distributions.mixture import Components, NormalMixtures
from drbart._distributions.pooled import Pooled
from drbart._distributions.reweighted import large_steps, reweighted
from drbart._drbart.adjustments.pilot import Pilot
from drbart._trees.evaluate import at_every_latent
from drbart._trees.heap import LATENT, Heaps, Nodes, join, split, stack, unpack
from drbart._types import Floats
from drbart._xla import fused_jit, take

TREES, MAX_DEPTH = 20, 5
"""Of each forest."""

CELLS = 32
"""The bins of the residual, and those of the response."""

Steps = tuple[Floats, Floats]
"""The knots and the jumps of `Stepped`."""


@dataclass(frozen=True)
class Selection:
    """Posterior draws of the two forests that vary with the response."""

    pilot: Pilot
    residual_cuts: Floats
    response_cuts: Floats
    """Each (CELLS - 1,). The second is on the modelled scale."""
    chains: list[list[Nodes]]
    """A draw has the residual's trees, and then the response's."""

    def at(self, covariates: Floats) -> Floats:
        """(row, 2): the centre and the spread that standardise each row's residual."""
        return self.pilot.describe(covariates, _centre_and_spread)

    def bins(self, covariates: Floats, rows: int) -> NDArray[Any]:
        """(draw, column, row), padded, from covariates (draw, row, covariate).

        The first column is left for the residual and the last for the response. The levels of a
        category keep the order that they have in the pilot's first draw.
        """
        places = self.pilot.draws[0].parameters.get("places")
        bins = self.pilot.problem.layout.bins(
            covariates, None if places is None else places[None], rows
        )
        return np.pad(bins, [(0, 0), (0, 1), (0, 0)])

    def reweight(
        self, sample: NormalMixtures, draws: Sequence[Nodes], covariates: Floats, frame: Floats
    ) -> tuple[NormalMixtures, Steps | None]:
        """The population's mixtures, but for the large steps in the weights, and those steps.

        `frame` is from `at`. It and `covariates` have a first axis of one draw, or of each.
        """
        count, rows, _ = sample.components.mean.shape
        # The residual is taken from each draw's own mean. With the pilot's, the weights would pin
        # the population to the pilot, and bands would leave out the doubt about its location.
        centre, spread = sample.moments()[0][..., None], frame[..., 1:]
        both = np.broadcast_arrays(centre + spread * self.residual_cuts, self.response_cuts)
        edges = sample.standardise(np.concatenate(both, -1))
        order = np.argsort(edges, -1, kind="stable")
        # Between two neighbouring edges, both the residual's bin and the response's are constant.
        residual_bin = np.pad(np.cumsum(order < CELLS - 1, -1), [(0, 0), (0, 0), (1, 0)])

        def padded(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
            widths = [(0, count - len(array)), (0, 0), (0, rows - array.shape[2])]
            return np.pad(array, widths).astype(dtype)

        bins = self.bins(covariates, rows)
        components, *steps = _population(
            sample.components,
            stack([*draws, *[draws[0]] * (count - len(draws))], 2 * TREES),
            padded(bins, bins.dtype) if len(bins) > 1 else bins,
            padded(np.take_along_axis(edges, order, -1).mT, sample.components.mean.dtype),
            padded(residual_bin.mT, np.int32),
        )
        knots, jumps = (np.asarray(own, float).mT[: len(draws), : frame.shape[1]] for own in steps)
        knots = np.where(jumps != 0, sample.unstandardise(knots), np.inf)
        order = np.argsort(knots, -1)
        knots, jumps = (np.take_along_axis(own, order, -1) for own in (knots, jumps))
        return replace(sample, components=components), (knots, jumps) if jumps.any() else None

    def to_dataset(self) -> xr.Dataset:
        nodes = join([draw for chain in self.chains for draw in chain])
        variables = {name: ("node", values) for name, values in nodes._asdict().items()}
        cuts = {"residual_cuts": self.residual_cuts, "response_cuts": self.response_cuts}
        return xr.Dataset(variables | {name: ("edge", values) for name, values in cuts.items()})

    @classmethod
    def from_dataset(cls, pilot: Pilot, saved: xr.Dataset, chains: int) -> Self:
        draws = split(Nodes(*(saved[name].values for name in Nodes._fields)), 2 * TREES)
        length = len(draws) // chains
        by_chain = [draws[chain * length : (chain + 1) * length] for chain in range(chains)]
        return cls(pilot, saved["residual_cuts"].values, saved["response_cuts"].values, by_chain)


def _centre_and_spread(pooled: Pooled, _: slice) -> Floats:
    return np.stack(pooled.moments(), -1)


@fused_jit
def _population(
    sample: Components, nodes: Nodes, bins: Array, edges: Array, residual_bin: Array
) -> tuple[Components, Array, Array]:
    """`bins` has one draw if all draws have the same."""

    def one(draw: tuple[Components, Nodes, Array, Array, Array]) -> tuple[Components, Array, Array]:
        mixture, nodes, edges, residual_bin, index = draw
        own = take(bins, jnp.minimum(index, len(bins) - 1))
        heaps = unpack(nodes._replace(value=nodes.value.astype(float)), 2 * TREES, MAX_DEPTH)
        by_residual, by_response = (
            at_every_latent(Heaps(*(array[trees] for array in heaps)), own, CELLS, False, at)
            for trees, at in [(slice(TREES), LATENT), (slice(TREES, None), bins.shape[1] - 1)]
        )
        cell = jnp.arange(2 * CELLS - 1, dtype=np.int32)[:, None]
        log_mean = jnp.take_along_axis(by_residual, residual_bin, 0)
        log_mean += jnp.take_along_axis(by_response, cell - residual_bin, 0)
        log_mean, knots, jumps = large_steps(edges, log_mean)
        heights = jnp.exp(jnp.maximum(log_mean - log_mean.max(0), -50))
        return reweighted(mixture, edges, heights), knots, jumps

    indices = jnp.arange(len(sample.mean), dtype=np.int32)
    return lax.map(one, (sample, nodes, edges, residual_bin, indices))
