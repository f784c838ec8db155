"""Draws of the forests as normal mixtures, with one component for each bin of u."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from drbart._data.columns import Floats
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._models.draws import Draw
from drbart._models.problem import Problem
from drbart._spec.drbart import forests
from drbart._trees.evaluate import at_every_latent
from drbart._trees.heap import Heaps
from drbart._trees.packed import unpack
from drbart._xla import kernel


@dataclass(frozen=True)
class ForestConditionals:
    problem: Problem
    draws: Sequence[Draw]
    covariates: Floats

    @property
    def components(self) -> int:
        return self.problem.latent_bins

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> NormalMixtures:
        run, schema = self.draws[draws], self.problem.schema
        heaps = {
            role: unpack([draw.forests[role] for draw in run], padded[0], forest.max_depth)
            for role, forest in forests(self.problem.model).items()
        }
        filled = [*run, *[run[0]] * (padded[0] - len(run))]
        variance, widths = (
            np.array([draw.parameters[name] for draw in filled])
            for name in ("base_variance", "log_widths")
        )
        bins = self.problem.bins(self.covariates[rows], padded[1])
        components = _components(heaps, variance, widths, bins)
        shape = len(run), rows.stop - rows.start
        return NormalMixtures(components, shape, padded, schema.centre, schema.spread)


@kernel
def _components(
    heaps: dict[str, Heaps], base_variance: Array, log_widths: Array, bins: Array
) -> Components:
    def one(draw: tuple[dict[str, Heaps], Array, Array]) -> Components:
        heaps, base_variance, log_widths = draw
        sums = {role: at_every_latent(h, bins, len(log_widths)).T for role, h in heaps.items()}
        mean = sums["location"]
        log_variance = jnp.log(base_variance) + sums.get("scale", jnp.zeros_like(mean))
        weight = jnp.broadcast_to(jnp.exp(log_widths), mean.shape)
        return Components(weight, mean, jnp.exp(-log_variance / 2))

    # A fit made in float32 is predicted from in float64 if that is now enabled.
    draws = jax.tree.map(
        lambda a: a.astype(float) if a.dtype.kind == "f" else a, (heaps, base_variance, log_widths)
    )
    return Components(*(a.reshape(-1, a.shape[-1]) for a in lax.map(one, draws)))
