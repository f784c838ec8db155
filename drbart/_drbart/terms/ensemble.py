"""A `Forest` on a table and in a sweep. `treatment.py` and `monotone.py` build on this."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jaxtyping import Bool, Float

from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.state import STATIC, Design, Kernel, Line, Where
from drbart._drbart.terms.base import BoundTerm, Cost
from drbart._drbart.terms.leaf_priors import LeafPrior
from drbart._drbart.terms.scale_prior import (
    LIMITS,
    ScalePrior,
    first_value,
    restricted,
    standardised,
)
from drbart._math import conjugate_step, open_uniform
from drbart._spec.base import filled
from drbart._spec.priors import Prior
from drbart._trees import heap
from drbart._trees.backfit import MoveCounts, backfit
from drbart._trees.evaluate import at_every_latent, at_latent
from drbart._trees.forest import (
    Ensemble,
    Fitted,
    ForestPrior,
    Rows,
    flat_forest,
    split_probabilities,
)
from drbart._trees.heap import NO_SPLIT, ROOT, Heaps, Nodes
from drbart._trees.hyper import MIN_MIXED_CONCENTRATION, GammaConditional
from drbart._trees.soft import Gates, gate
from drbart._trees.soft_backfit import backfit_soft
from drbart._types import Key, Scalar
from drbart._xla import constant, look_up, sums, take

if TYPE_CHECKING:
    from drbart._drbart.terms.forest import Forest  # noqa: F401

_HYPERPARAMETERS = "leaf_precision", "feature_probability", "concentration"

_SOFT_WORK = 2
"""How many moves of a hard tree take as long as the update of a soft one."""

_FAINT = 400
"""Beside soft trees, hard ones start with leaves this many times as small as their prior's.
Otherwise they take a smooth signal first, and a chain seldom hands it over."""

_NODES_A_TREE, _NODE_BYTES, _HEAP_SLOT_BYTES = 4, 9, 7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ForestKernel(Kernel[Ensemble]):
    prior: ForestPrior
    trees: int = field(metadata=STATIC)
    leaf_prior: LeafPrior = field(metadata=STATIC)
    sparse: bool = field(metadata=STATIC)
    """Whether its split probabilities are learned, which `Sparsity` does for all such forests."""
    scale_prior: ScalePrior | None = None
    """The user's prior on the scale of its leaves."""
    stretched: bool = field(default=False, kw_only=True, metadata=STATIC)
    """Whether `StretchForests` moves it."""

    reads_bins = True
    by_tiles = True

    def evaluate(
        self, params: Ensemble, design: Design | None, where: Where
    ) -> Float[Array, "candidate row"]:
        return _evaluate(params.heaps, params.gates, where)

    def predict(
        self, draw: tuple[Nodes, Gates | None], design: Design | None, where: Where
    ) -> Float[Array, "candidate row"]:
        nodes, gates = draw
        max_depth = len(self.prior.split_probability) - 1
        return _evaluate(heap.unpack(nodes, self.trees, max_depth), gates, where)

    def update(
        self, key: Key, params: Ensemble, fitted: Fitted, design: Design | None, rows: Rows
    ) -> tuple[Ensemble, Fitted, MoveCounts]:
        if params.gates is not None:
            return backfit_soft(key, params, fitted, self.prior, rows)
        leaves = self.leaf_prior.leaves(params.leaf_precision)
        return backfit(key, params, fitted, leaves, self.prior, rows)

    def no_counts(self) -> MoveCounts:
        return MoveCounts.none()

    def conditionals(
        self, params: Ensemble, fitted: Fitted, rows: Rows
    ) -> list[GammaConditional[tuple[Ensemble, Fitted]]]:
        return [
            conditional.within(lambda both: both[0], lambda both, forest: (forest, both[1]))
            for conditional in self.leaf_prior.conditionals(params, self.prior)
        ]

    @property
    def has_scale_prior(self) -> bool:
        return self.scale_prior is not None

    def update_scale(
        self, key: Key, params: Ensemble, fitted: Fitted, rows: Rows
    ) -> tuple[Ensemble, Fitted]:
        assert self.scale_prior is not None
        precision = params.leaf_precision
        log_likelihood = self.leaf_prior.log_likelihood(params)
        step = self.scale_prior.step(key, lax.rsqrt(precision), log_likelihood)
        return params._replace(leaf_precision=precision * jnp.exp(-2 * step)), fitted

    def lines(self, key: Key, params: Ensemble, design: Design | None, rows: Rows) -> list[Line]:
        """Its level, and the steps that the roots of its trees make in one random column."""
        heaps, gates = params.heaps, params.gates
        uniform = open_uniform(key, (heaps.trees + 1,), heaps.value.dtype)
        roots = heaps.feature[:, ROOT]
        column = jnp.maximum(take(roots, (uniform[0] * heaps.trees).astype(np.int32)), 0)
        heights = jnp.where((roots == column) & self._is_free(column), 3 * uniform[1:] - 1, 0)
        every = jnp.arange(rows.grid.below.shape[1] - 1).astype(heaps.cut.dtype)

        def add_step(table: Float[Array, "bin"], tree: Array) -> tuple[Array, None]:
            cut = take(heaps.cut[:, ROOT], tree)
            right = (every > cut).astype(table.dtype)
            if gates is not None:
                right = gate(column, cut, take(gates.softness, tree), gates.ordered, every)
            return table + take(heights, tree) * (right - 0.5), None

        each = jnp.arange(heaps.trees, dtype=np.int32)
        table, _ = lax.scan(add_step, jnp.zeros(len(every), heights.dtype), each)
        leaves = heap.is_leaf(heaps).astype(heights.dtype)
        sides = np.array([bin(node)[3:4] == "1" for node in range(leaves.shape[1])], leaves.dtype)
        return [
            Line(jnp.ones(len(rows.live), leaves.dtype), partial(_along, leaves / heaps.trees)),
            Line(
                look_up(table, take(rows.bins, column)),
                partial(_along, leaves * heights[:, None] * (sides - 0.5)),
            ),
        ]

    def _is_free(self, column: Array) -> Bool[Array, ""] | bool:
        """Whether a step in this column may have any height."""
        return True


def _along(
    direction: Float[Array, "tree node"],
    key: Key,
    forest: Ensemble,
    information: Scalar,
    score: Scalar,
) -> tuple[Ensemble, Scalar]:
    """`Line.move` for normal leaves."""
    values, prior = forest.heaps.value, forest.leaf_precision
    length, pull = sums(direction.ravel() ** 2, (direction * values).ravel())
    step = conjugate_step(key, information + prior * length, score - prior * pull)
    return forest._replace(heaps=forest.heaps._replace(value=values + step * direction)), step


def _evaluate(heaps: Heaps, gates: Gates | None, where: Where) -> Float[Array, "candidate row"]:
    bins, column, count, candidates, whole = where
    if candidates is None:
        return at_every_latent(heaps, bins, count, whole, column, gates)
    return at_latent(heaps, bins, candidates, whole, column, gates, count)


class BoundForest(BoundTerm["Forest"]):
    @property
    def trees(self) -> int:
        return filled(self.term.trees)

    def kernel(self, layout: Layout) -> ForestKernel:
        forest, given = self.term, self.term.leaf_scale
        names, usable = self.training.covariate_names, layout.last_bin > 0
        seen = [forest._sees(name, self.slot) for name in names]
        allowed = [forest.latent, *(seen[j] for j in layout.schema.binning.owners)]
        usable[: len(allowed)] &= allowed
        shape = filled(forest.split_probability), filled(forest.depth_penalty)
        least: float = filled(forest.min_leaf_rows)
        if self.slot.role == "atom":
            # The sizes of leaves are judged in rows of the continuous part.
            least *= len(self.training.continuous) / len(self.training)
        prior = ForestPrior(
            split_probability=layout.as_real(split_probabilities(*shape, filled(forest.max_depth))),
            usable=constant(usable, bool),
            min_leaf_rows=layout.as_real(least),
            leaf_precision=layout.as_real(self._leaf_precision(layout)),
            softness=layout.as_real(filled(forest.softness)) if forest.soft else None,
            min_concentration=layout.as_real(MIN_MIXED_CONCENTRATION * self.slot.mixed),
        )
        sparse = bool(forest.sparse and usable.any())
        own = ScalePrior.of(given, self._unit(layout), layout) if isinstance(given, Prior) else None
        (role, name, *_), leaves = self.slot, self._leaf_prior
        stretched = self._shares_the_signal
        return ForestKernel(name, role, prior, self.trees, leaves, sparse, own, stretched=stretched)

    @property
    def _shares_the_signal(self) -> bool:
        """Whether it is a hard forest that learns how much of the signal to leave to a soft one."""
        forest = self.term
        plain = not (forest.soft or forest.monotone) and forest.by is None
        return plain and self.slot.has_soft_trees and bool(forest.learn_leaf_scale)

    @property
    def _leaf_prior(self) -> LeafPrior:
        return self.term._leaf_prior(self.slot)[0]

    def _unit(self, layout: Layout) -> float:
        """What a leaf of 1 is in the user's units."""
        return layout.schema.spread if self.slot.role == "location" else 1

    def _leaf_precision(self, layout: Layout) -> float:
        """`ForestPrior.leaf_precision`. Under the user's prior, it is where the chains start."""
        given, unit = self.term.leaf_scale, self._unit(layout)
        if isinstance(given, float):
            return standardised("leaf_scale", given, unit) ** -2
        leaves, setting = self.term._leaf_prior(self.slot)
        usual = leaves.precision(setting, self.trees)
        return usual if given is None else first_value(self._given(layout), unit, usual**-0.5) ** -2

    def _given(self, layout: Layout) -> Any:
        """The user's prior on the scale of the leaves."""
        assert isinstance(self.term.leaf_scale, Prior)
        unit, widest = self._unit(layout), self._leaf_prior.widest
        return restricted("leaf_scale", self.term.leaf_scale, unit, widest)

    def start(self, layout: Layout) -> Ensemble:
        gates = None
        if self.term.soft:
            gates = _gates(np.full((self.trees, 2), self.term.softness), layout)
        forest = flat_forest(self.trees, self.kernel(layout).prior, layout.bin_type, gates)
        if not self._shares_the_signal:
            return forest
        return forest._replace(leaf_precision=layout.as_real(forest.leaf_precision * _FAINT**2))

    def keep(self, params: Ensemble, counts: MoveCounts) -> Draw:
        name, nodes = self.slot.name, heap.pack(params.heaps)
        # Copies, so that a draw does not hold on to the buffers of a whole state.
        parameters = {f"{name}_{own}": np.array(getattr(params, own)) for own in _HYPERPARAMETERS}
        if params.gates is not None:
            parameters[f"{name}_softness"] = np.array(params.gates.softness)
        stats = {
            f"{name}_acceptance_rate": np.asarray(counts.accepted / np.maximum(counts.proposed, 1)),
            f"{name}_leaves": np.asarray(np.sum(nodes.feature == NO_SPLIT) / self.trees),
            f"{name}_depth": np.asarray(int(nodes.position.max()).bit_length() - 1),
        }
        return Draw({name: nodes}, parameters, stats)

    def dimensions(self) -> dict[str, list[str]]:
        name = self.slot.name
        return {
            f"{name}_feature_probability": ["column"],
            f"{name}_softness": ["tree" if name == "location" else f"{name}_tree", "gate"],
            f"{name}_acceptance_rate": ["move"],
        }

    def restore(self, draw: Draw, layout: Layout) -> Ensemble:
        name, nodes = self.slot.name, draw.forests[self.slot.name]
        nodes = nodes._replace(value=nodes.value.astype(layout.real))
        splits = np.bincount(nodes.feature[nodes.feature != NO_SPLIT], minlength=layout.columns)
        return Ensemble(
            heaps=heap.restore(nodes, self.trees, filled(self.term.max_depth)),
            splits=constant(splits, np.int32),
            gates=_gates(draw.parameters[f"{name}_softness"], layout) if self.term.soft else None,
            **{own: layout.as_real(draw.parameters[f"{name}_{own}"]) for own in _HYPERPARAMETERS},
        )

    def stack(self, draws: Sequence[Draw], layout: Layout) -> tuple[Nodes, Gates | None]:
        """The trees stay packed until `predict`, since their heaps are many times as large."""
        name, gates = self.slot.name, None
        if self.term.soft:
            gates = _gates(np.array([d.parameters[f"{name}_softness"] for d in draws]), layout)
        return heap.stack([draw.forests[name] for draw in draws], self.trees), gates

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        name, unit = self.slot.name, self._unit(layout)
        precision = saved[f"{name}_leaf_precision"].astype(float)
        scales = self._leaf_prior.report(precision, self.trees, unit)
        if isinstance(self.term.leaf_scale, Prior):
            scales = {"leaf_scale": unit * precision**-0.5}
        learned = xr.Dataset({self._reported(own): scale for own, scale in scales.items()})
        if self.kernel(layout).sparse:
            learned[f"{name}_concentration"] = saved[f"{name}_concentration"].astype(float)
        return learned

    def _reported(self, scale: str) -> str:
        """The name of a learned scale. The first forest of a sum does not need to add its own."""
        name, role = self.slot.name, self.slot.role
        return (
            scale
            if name == role and (scale != "leaf_scale" or role == "location")
            else f"{name}_{scale}"
        )

    def monitored(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        """Its hyperparameters mix slowly, and matter only through the quantiles."""
        return xr.Dataset()

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        found = self._leaf_prior.prior(self._leaf_precision(layout), self.trees, self._unit(layout))
        if isinstance(self.term.leaf_scale, Prior):
            found = {"leaf_scale": self._given(layout)}
        return {self._reported(name): [prior] for name, prior in found.items()}

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        nodes = draw.forests[self.slot.name]
        leaves = self._leaf_prior.draw(rng, self._draw_precision(rng, layout), len(nodes.value))
        values = np.where(nodes.feature == NO_SPLIT, leaves, 0).astype(layout.real)
        return Draw({self.slot.name: nodes._replace(value=values)}, {}, {})

    def _draw_precision(self, rng: np.random.Generator, layout: Layout) -> float:
        """A draw under the user's prior. `LeafPrior.draw` makes the draw under a half-Cauchy."""
        if not isinstance(self.term.leaf_scale, Prior):
            return self._leaf_precision(layout)
        drawn = self._given(layout).rvs(random_state=rng) / self._unit(layout)
        return float(np.clip(drawn, *LIMITS) ** -2)

    def cost(self, layout: Layout, rows: int) -> Cost:
        nodes, soft = 2 ** (filled(self.term.max_depth) + 1), self.term.soft
        # A chain's heaps are on the host, on the device, and in the making.
        heaps = 3 * self.trees * nodes * _HEAP_SLOT_BYTES
        return Cost(
            work=self.trees * (_SOFT_WORK if soft else 1),
            chain_bytes=heaps + soft * nodes // 2 * (rows + nodes) * layout.real.itemsize,
            draw_bytes=self.trees * _NODES_A_TREE * _NODE_BYTES + 4 * layout.columns,
        )


def _gates(softness: Float[np.ndarray, "*draw tree 2"], layout: Layout) -> Gates:
    ordered = np.broadcast_to(layout.ordered, (*softness.shape[:-2], layout.columns, 2))
    return Gates(layout.as_real(softness), constant(ordered, np.int32))
