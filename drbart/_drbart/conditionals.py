"""Draws of the forests as normal mixtures, with one component for each bin of u."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from drbart._data.covariates import Covariates
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._drbart.draws import Draw
from drbart._drbart.problem import Problem, size_of
from drbart._hazards import Stretches
from drbart._spec.drbart import forests
from drbart._trees.evaluate import at_every_latent
from drbart._trees.packed import Nodes, stack, unpack
from drbart._trees.soft import Gates
from drbart._xla import fused_jit, once, take


@dataclass(frozen=True)
class ForestConditionals:
    problem: Problem
    draws: Sequence[Draw]
    covariates: Covariates

    @property
    def components(self) -> int:
        return self.problem.latent_bins

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> NormalMixtures:
        run, schema = self.draws[draws], self.problem.schema
        filled, parts = [*run, *[run[0]] * (padded[0] - len(run))], forests(self.problem.model)
        nodes = {
            role: stack([draw.forests[role] for draw in filled], size_of(forest)[0])
            for role, forest in parts.items()
        }
        sizes = tuple((role, *size_of(forest)) for role, forest in parts.items())
        variance, widths = (
            np.array([draw.parameters[name] for draw in filled])
            for name in ("base_variance", "log_widths")
        )
        places = None
        if schema.binning.categories:
            places = np.array([draw.parameters["places"] for draw in run])
        bins = self.problem.bins(self.covariates.under(draws, rows), places, padded[1])
        if len(bins) > 1:
            bins = np.pad(bins, [(0, padded[0] - len(bins)), (0, 0), (0, 0)])
        floor = np.asarray((schema.floor / schema.spread) ** 2, variance.dtype)
        gates = None
        if self.problem.model.location.soft:
            gates = self.problem.gates(
                np.array([d.parameters["location_softness"] for d in filled])
            )
        components = _components(nodes, gates, variance, widths, floor, bins, sizes=sizes)
        shape = len(run), rows.stop - rows.start
        return NormalMixtures(components, shape, schema.centre, schema.spread)


@partial(fused_jit, static=["sizes"])
def _components(
    nodes: dict[str, Nodes],
    gates: Gates | None,
    base_variance: Array,
    log_widths: Array,
    floor_variance: Array,
    bins: Array,
    *,
    sizes: tuple[tuple[str, int, int], ...],
) -> Components:
    """`bins` has one draw if all draws have the same."""

    def one(draw: tuple[dict[str, Nodes], Array, Array, Array]) -> Components:
        nodes, base_variance, log_widths, index = draw
        own = take(bins, jnp.minimum(index, len(bins) - 1))
        soft = gates and gates._replace(softness=take(gates.softness, index).astype(float))
        sums = {
            role: at_every_latent(
                unpack(nodes[role], *size),
                own,
                1 if role == "tilt" else len(log_widths),
                gates=soft if role == "location" else None,
            )
            for role, *size in sizes
        }
        mean = sums["location"]
        log_variance = jnp.log(base_variance) + sums.get("scale", jnp.zeros_like(mean))
        inverse_scale = once(lambda v: lax.rsqrt(jnp.exp(v) + floor_variance), log_variance)
        log_weight = log_widths[None]
        if "tilt" in sums:
            rate = jnp.exp(-sums["tilt"].T)
            log_weight = Stretches.of_widths(log_widths).log_probability(rate)
        return Components(jnp.exp(log_weight), mean.T, inverse_scale.T)

    # A fit made in float32 is predicted from in float64 if that is now enabled.
    draws = jax.tree.map(
        lambda a: a.astype(float) if a.dtype.kind == "f" else a, (nodes, base_variance, log_widths)
    )
    return lax.map(one, (*draws, jnp.arange(len(base_variance), dtype=np.int32)))
