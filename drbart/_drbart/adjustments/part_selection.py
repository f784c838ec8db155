"""From the probabilities of the atoms in a weighted sample to those in its population.

The population's probability of each part, which is an atom or the continuous part, is the sample's
times E[w | x, part], scaled to sum to one. That mean has a regression of the kind that
`selection.py` describes, whose forests see the part in place of the response. `Selection` then
reweights the density within the continuous part, from its rows alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt
from scipy.special import log_softmax

from drbart._drbart.adjustments.pilot import Pilot
from drbart._drbart.adjustments.selection import TREES, by_cell, weight_bins
from drbart._drbart.adjustments.weight_chains import longer_chains, weight_data
from drbart._drbart.hurdles import parts_of
from drbart._jit import fused_jit
from drbart._run.progress import Progress
from drbart._spec.model import MAX_ATOMS
from drbart._trees.heap import Nodes, stack
from drbart._xla import take


@dataclass(frozen=True)
class PartSelection:
    """Posterior draws of the forests that say how the mean weight differs between the parts."""

    pilot: Pilot
    chains: list[list[Nodes]]

    def lengthened(
        self, shape: tuple[int, int], thinning: int, seed: int, progress: Progress
    ) -> Self:
        """The selection, with its old draws and as many chains and draws as `shape` gives."""
        problem, response = self.pilot.problem, self.pilot.problem.whole.response
        parts = parts_of(response)
        data = weight_data(
            self.pilot,
            problem.whole,
            np.arange(len(parts)),
            (parts, parts),
            len(response.atoms) + 1,
        )
        # Another seed keeps these chains independent of those for the continuous part.
        run = shape, thinning, seed ^ 1, progress
        return replace(self, chains=longer_chains(self.chains, data, problem.layout, *run))

    def reweight(
        self,
        log_shares: Float[np.ndarray, "draw row part"],
        draws: Sequence[Nodes],
        covariates: Float[np.ndarray, "#draw row covariate"],
        padded: tuple[int, int],
    ) -> Float[np.ndarray, "draw row part"]:
        """The population's log probabilities, from the sample's."""
        bins, missing = weight_bins(self.pilot, covariates, padded[1]), padded[0] - len(draws)
        bins = np.pad(bins, [(0, missing * (len(bins) > 1)), (0, 0), (0, 0)])
        log_means = _log_means(stack([*draws, *[draws[0]] * missing], 2 * TREES), bins)
        used = tuple(map(slice, log_shares.shape))
        return log_softmax(log_shares + np.asarray(log_means, float).mT[used], -1)


@fused_jit
def _log_means(
    nodes: Nodes, bins: UInt[Array, "#draw column row"]
) -> Float[Array, "draw part row"]:
    """log E[w | x, part] up to a constant for each row, for as many parts as there could be."""

    def one(draw: tuple[Nodes, Array]) -> Float[Array, "part row"]:
        own = take(bins, jnp.minimum(draw[1], len(bins) - 1))
        return jnp.add(*by_cell(draw[0], own, MAX_ATOMS + 1))

    return lax.map(one, (nodes, jnp.arange(len(nodes.value), dtype=np.int32)))
