"""Draws of DR-BART as normal mixtures, with one component for each bin of u."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Float, UInt
from numpy.typing import ArrayLike

from drbart._data.covariates import Covariates
from drbart._distributions import blocks
from drbart._distributions.mixture import Components, NormalMixtures
from drbart._drbart.draws import Draw
from drbart._drbart.hurdles import log_shares
from drbart._drbart.problem import Problem
from drbart._drbart.state import Kernel, Role, Where, known_key
from drbart._drbart.steps.tilt import HazardBins
from drbart._drbart.sums import add_up, map_draws
from drbart._jit import fused_jit
from drbart._machine import check_memory
from drbart._trees.heap import LATENT, ROOT, Nodes
from drbart._types import Scalar
from drbart._xla import once

_LOG_VARIANCE_LIMIT = 80
"""Beyond this, a standardised variance or its inverse would overflow float32."""

_MOST_STACKED = 4096
"""The most draws that are kept stacked, since that doubles their memory."""


@dataclass(frozen=True)
class ForestConditionals:
    """The distributions of the modelled response at some rows, under some draws."""

    problem: Problem
    draws: Sequence[Draw]
    covariates: Covariates
    draws_new_groups: bool = True
    """If false, a group that the fit never saw has effects of zero."""
    _stacked: dict[tuple[int, ...], dict[str, Any]] = field(default_factory=dict, init=False)
    """The draws of each block as compiled code takes them, which serve for every slice of rows."""

    @property
    def components(self) -> int:
        return self.problem.layout.latent_bins

    def block(self, draws: slice, rows: slice, padded: tuple[int, int]) -> NormalMixtures:
        problem, layout, schema = self.problem, self.problem.layout, self.problem.schema
        covariates = self.covariates.under(draws, rows)
        kernels, stacked, bins, designs = self._inputs(draws, covariates, padded, of_atoms=False)
        log_widths = [draw.parameters["log_widths"] for draw in self._filled(draws, padded[0])]
        floor_variance = layout.as_real((schema.floor / schema.spread) ** 2)
        components = _components(
            kernels, stacked, np.array(log_widths), floor_variance, bins, designs
        )
        shift = problem.known_location(covariates)
        centre = schema.centre if shift is None else schema.centre + shift
        shape = draws.stop - draws.start, rows.stop - rows.start
        return NormalMixtures(components, shape, centre, schema.spread)

    def log_shares(
        self, draws: slice, rows: slice, padded: tuple[int, int]
    ) -> Float[np.ndarray, "draw row part"]:
        """The log probability of each atom, and last that of the continuous part."""
        inputs = self._inputs(draws, self.covariates.under(draws, rows), padded, of_atoms=True)
        shares = log_shares(self.problem.atom_intercepts, *inputs)
        return shares[: draws.stop - draws.start, : rows.stop - rows.start]

    def with_new_groups(
        self,
        limits: Float[np.ndarray, "#draw row side"],
        mixtures: NormalMixtures,
        draws: slice,
        rows: slice,
    ) -> Float[np.ndarray, "#draw row side"]:
        """Limits on the tails, shifted and widened by the effects that any new groups have."""
        problem, covariates = self.problem, self.covariates.under(draws, rows)
        for role in "location", "scale":
            for term in (term for term in problem.sampled if term.slot.role == role):
                new = term.of_new_groups(self.draws[draws], covariates, problem.layout)
                if new is not None and role == "location":
                    limits = limits + problem.schema.spread * new[..., None]
                elif new is not None:
                    centre = mixtures.moments()[0][..., None]
                    limits = centre + (limits - centre) * np.exp(new.clip(0)[..., None] / 2)
        return limits

    def _filled(self, draws: slice, padded: int) -> list[Draw]:
        run = self.draws[draws]
        return [*run, *[run[0]] * (padded - len(run))]

    def _inputs(
        self,
        draws: slice,
        covariates: Float[np.ndarray, "#draw row covariate"],
        padded: tuple[int, int],
        of_atoms: bool,
    ) -> tuple[tuple[Kernel[Any], ...], dict[str, Any], np.ndarray, dict[str, np.ndarray]]:
        """The kernels, draws, bins and designs of a block, filled out to the padded shape."""
        problem, layout, run, places = self.problem, self.problem.layout, self.draws[draws], None
        if layout.schema.binning.categories:
            places = np.array([draw.parameters["places"] for draw in run])
        bins = _for_every_draw(layout.bins(covariates, places, padded[1]), padded[0])
        terms = [term for term in problem.sampled if (term.slot.role == "atom") == of_atoms]
        key = draws.start, draws.stop, padded[0], of_atoms
        if (stacked := self._stacked.get(key)) is None:
            filled = self._filled(draws, padded[0])
            stacked = {term.slot.name: term.stack(filled, layout) for term in terms}
            if draws.stop <= _MOST_STACKED:
                self._stacked[key] = stacked
        found = {term.slot.name: term.design_under(run, covariates, layout) for term in terms}
        for term in terms if self.draws_new_groups else ():
            if (new := term.of_new_groups(run, covariates, layout)) is not None:
                found[term.slot.name] = new + found[term.slot.name]
        designs = problem.padded_designs(found, covariates, padded[1])
        kernels = tuple(kernel for kernel in problem.kernels if kernel.name in stacked)
        return (
            kernels,
            stacked,
            bins,
            {k: _for_every_draw(own, padded[0]) for k, own in designs.items()},
        )


def _for_every_draw(array: ArrayLike, draws: int) -> np.ndarray:
    """The array, padded to this many draws. One with a single draw stands for all, and is not."""
    missing = draws - np.shape(array)[0] if np.shape(array)[0] > 1 else 0
    return np.pad(array, [(0, missing), *[(0, 0)] * (np.ndim(array) - 1)])


@fused_jit
def _components(
    terms: tuple[Kernel[Any], ...],
    stacked: dict[str, Any],
    log_widths: Float[Array, "draw bin"],
    floor_variance: Scalar,
    bins: UInt[Array, "#draw column row"],
    designs: dict[str, Float[Array, "#draw *column row"]],
) -> Components:
    """`stacked` has what `BoundTerm.stack` gave for each term."""

    def one(
        draw: tuple[dict[str, Any], Array], own_bins: Array, own: dict[str, Array]
    ) -> Components:
        params, log_widths = draw

        def sum_of(role: Role, count: int) -> Float[Array, "bin row"] | None:
            where = Where(own_bins, LATENT, count)
            values = (
                term.predict(params[term.name], own.get(term.name), where)
                for term in terms
                if term.role == role
            )
            result = add_up([*values, own.get(known_key(role))])
            return None if result is None else jnp.broadcast_to(result, (count, bins.shape[-1]))

        mean, log_variance = sum_of("location", len(log_widths)), sum_of("scale", len(log_widths))
        assert mean is not None
        assert log_variance is not None
        log_variance = log_variance.clip(-_LOG_VARIANCE_LIMIT, _LOG_VARIANCE_LIMIT)
        inverse_scale = once(lambda v: lax.rsqrt(jnp.exp(v) + floor_variance), log_variance)
        weight = jnp.exp(log_widths)[:, None]
        if (tilt := sum_of("tilt", 1)) is not None:
            hazards = HazardBins(*(own[:, None] for own in HazardBins.of_widths(log_widths)))
            weight = once(HazardBins.probability, hazards, once(jnp.exp, -tilt))
        # Each is stored first, since XLA does not vectorise what it fuses with a transposition.
        return Components(weight.T, once(lambda: mean).T, inverse_scale.T)

    return map_draws(one, (stacked, log_widths), bins, designs)


def decompose(source: ForestConditionals, u: Float[np.ndarray, "u"]) -> xr.Dataset:
    """The location as the sum of its trees on x alone, on x and u, and on u alone.

    The intercept, trees with no split and all terms but forests count as parts on x. Each part runs
    along `draw`, which is one chain after another.
    """
    sizes = len(source.draws), len(source.covariates.values), len(u)
    check_memory(
        8 * math.prod(sizes), "This decomposition", "Take fewer rows, draws or values of u."
    )
    treeless, first_row = _part(source, None, u[:1]), source.covariates[np.arange(1)]
    of_u = _part(replace(source, covariates=first_row), "u", u) - treeless[:, :1]
    return xr.Dataset(
        {
            "f_x": (("draw", "row"), _part(source, "x", u[:1])[..., 0]),
            "f_xu": (("draw", "row", "u"), _part(source, "xu", u) - treeless),
            "f_u": (("draw", "u"), of_u[:, 0]),
        }
    )


def _part(
    source: ForestConditionals, kind: str | None, u: Float[np.ndarray, "u"]
) -> Float[np.ndarray, "draw row u"]:
    """The location, if the trees of this kind were its only trees."""
    forests = {own.slot.name: own.term.by is not None for own in source.problem.forests("location")}

    def reduced(draw: Draw) -> Draw:
        kept = {name: _only(draw.forests[name], kind, by) for name, by in forests.items()}
        return draw._replace(forests=draw.forests | kept)

    source = replace(source, draws=[reduced(draw) for draw in source.draws])
    result = np.empty((len(source.draws), len(source.covariates.values), len(u)))
    ends = np.exp([draw.parameters["log_widths"] for draw in source.draws]).cumsum(-1)
    bin_of_u = np.sum(ends[:, None, None, :-1] <= u[:, None], axis=-1)
    for draws, rows, build in blocks.each_draw(source, *result.shape[:2]):
        block = build()
        assert isinstance(block, NormalMixtures)
        result[draws, rows] = np.take_along_axis(block.normals().mean, bin_of_u[draws], axis=-1)
    return result


def _only(nodes: Nodes, kind: str | None, by: bool) -> Nodes:
    """The forest, with the leaves of every tree of another kind at zero.

    If it is multiplied `by` a column, every tree depends on x.
    """
    tree = np.cumsum(nodes.position == ROOT) - 1
    on_u, on_x = (
        np.bincount(tree, w) > 0 for w in (nodes.feature == LATENT, nodes.feature > LATENT)
    )
    on_x |= by
    kept = {"x": ~on_u, "xu": on_u & on_x, "u": on_u & ~on_x, None: on_u & False}[kind]
    return nodes._replace(value=nodes.value * kept[tree])
