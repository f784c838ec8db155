"""A sum of regression trees, hard or soft, as a term of the location, the scale or the tilt."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import jax
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import Float
from pydantic import Field, model_validator

from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.presets import SOFT, Preset
from drbart._drbart.state import STATIC, Design, Kernel, Role, Where
from drbart._drbart.terms.base import BoundTerm, Cost, Slot, Term, Wording
from drbart._drbart.terms.leaf_priors import (
    LeafPrior,
    NormalLeafPrior,
    TiltLeafPrior,
    VarianceLeafPrior,
)
from drbart._drbart.terms.noise import BANDWIDTH_SETTINGS, Floor
from drbart._errors import InputError
from drbart._spec.base import Columns, Count, Moderate, Number, Positive, Softness, filled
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
from drbart._trees.heap import NO_SPLIT, Heaps, Nodes
from drbart._trees.hyper import SPARSITY, GammaConditional
from drbart._trees.soft import Gates, describe_gates
from drbart._trees.soft_backfit import backfit_soft
from drbart._types import Key
from drbart._xla import constant

_SYMBOLS = {"location": "f", "scale": "v", "tilt": "t", "atom": "h"}
_OF_THE_BANDWIDTH = (*BANDWIDTH_SETTINGS, "learn_bandwidth")
_HYPERPARAMETERS = "leaf_precision", "feature_probability", "concentration"

_SOFT_WORK = 6
"""How many moves of a hard tree take as long as the update of a soft one."""

_NODES_A_TREE, _NODE_BYTES, _HEAP_SLOT_BYTES = 4, 9, 7


class Forest(Term):
    """A sum of regression trees, for the location, the log variance or the tilt of u.

    The model's preset fills every setting that is left at None.

    Attributes:
        trees: How many trees.
        latent: Whether trees may split on the latent u, which is what shapes the density.
            A tilt never does.
        covariates: The covariates that trees may split on; None for all of the model's, except
            the columns of any `Linear` or `Offset` in the same sum. A tilt leaves out those of the
            location's `Linear`.
        max_depth: The greatest depth of a leaf; the root is at depth 0.
        split_probability: The prior probability that the root splits (the paper's α).
        depth_penalty: At depth d that probability is divided by (1 + d) to this power (β).
        min_leaf_rows: The least expected number of rows in a leaf.
        sparse: Whether to learn how often each variable is split on, under a Dirichlet prior.
        soft: Location only. Whether a split shares each row between its sides by a logistic gate,
            which makes the forest smooth. Categories and missing values still split hard.
        softness: With `soft`. The prior mean of each tree's bandwidths, as a fraction of a
            variable's ranks.
        shrinkage: Location and tilt (k). The location's prior standard deviation is the
            response's range over twice this, and the tilt's is one over this.
        learn_leaf_scale: Location and tilt. Whether that is instead the scale of a half-Cauchy.
        log_variance_precision: Scale only (a0). The prior precision of the forest.
        bandwidth: Scale only (σ0). The base standard deviation, in the response's units.
        bandwidth_fraction: Scale only. Without `bandwidth`, σ0 is this fraction of the standard
            deviation of least-squares residuals.
        learn_bandwidth: Scale only. Whether σ0 is instead the guess in an inverse gamma prior.
        bandwidth_df: Scale only (ν). That prior's degrees of freedom.
        min_bandwidth: Scale only. A floor, in the response's units, whose square is added to
            every variance; "auto" finds it from ties and rounding, and is zero without them.

    The settings of the bandwidth belong to the first forest or `Constant` of the scale.
    Under a transform, "the response's units" are those of the transformed response.
    """

    kind: Literal["forest"] = "forest"
    trees: Annotated[Count, Field(ge=1, le=10_000)] | None = None
    latent: bool = True
    covariates: Columns | None = None
    max_depth: Annotated[Count, Field(ge=1, le=10)] | None = None
    split_probability: Annotated[Number, Field(ge=1e-6, le=0.999999)] | None = None
    depth_penalty: Annotated[Number, Field(ge=0, le=20)] | None = None
    min_leaf_rows: Annotated[Count, Field(ge=0, le=10**9)] | None = None
    sparse: bool | None = None
    soft: bool = False
    softness: Softness | None = None
    shrinkage: Moderate | None = None
    learn_leaf_scale: bool | None = None
    log_variance_precision: Moderate | None = None
    bandwidth: Positive | None = None
    bandwidth_fraction: Moderate | None = None
    learn_bandwidth: bool | None = None
    bandwidth_df: Moderate | None = None
    min_bandwidth: Floor | None = None

    _can_hold_bandwidth = True

    @model_validator(mode="after")
    def _check_softness(self) -> Self:
        if self.softness is not None and not self.soft:
            raise InputError("'softness' is a setting of soft trees. Add soft=True, or remove it.")
        return self

    def _check(self, slot: Slot) -> None:
        role, other, misplaced = slot.role, "scale", ["log_variance_precision", *_OF_THE_BANDWIDTH]
        if role == "scale":
            other, misplaced = "location", ["shrinkage", "learn_leaf_scale"]
        for name in misplaced:
            if getattr(self, name) is not None:
                raise InputError(f"{name!r} is not a setting of {role}. Set it on {other}.")
        for name in _OF_THE_BANDWIDTH:
            if getattr(self, name) is not None and not slot.holds_bandwidth:
                raise InputError(
                    f"{name!r} belongs to the first Forest or Constant of the scale. Set it there."
                )
        if self.soft and role != "location":
            raise InputError(f"The {role} forest cannot be soft. Set soft=True on location.")

    def _resolved(self, slot: Slot, preset: Preset) -> Self:
        defaults = getattr(preset, slot.role) | (SOFT if self.soft else {})
        if slot.holds_bandwidth:
            defaults |= preset.bandwidth | {"learn_bandwidth": preset.learn_bandwidth}
        return self._filled(defaults)

    def _name(self, role: Role) -> str:
        return role

    def _symbol(self, slot: Slot) -> str:
        arguments = ["x"] * (self.covariates != ()) + ["u"] * self.latent
        return f"{slot.numbered(_SYMBOLS[slot.role])}({', '.join(arguments)})"

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        which = f", x limited to ({', '.join(self.covariates)})" if self.covariates else ""
        if self.covariates is None and slot.taken:
            which = f", x without ({', '.join(slot.taken)})"
        name, (leaf_prior, setting) = slot.numbered(_SYMBOLS[slot.role]), self._leaf_prior(slot)
        return [
            f"{name} = sum of {self.trees} {'soft ' * self.soft}trees{which}",
            f"    P(split at depth d) = {self.split_probability:g}·(1 + d)^-{self.depth_penalty:g},"
            f"  depth ≤ {self.max_depth},  at least {self.min_leaf_rows} rows a leaf",
            *[SPARSITY] * bool(self.sparse),
            *([describe_gates(self.softness)] if self.softness else []),
            f"    {leaf_prior.describe(setting, filled(self.trees), wording.range)}",
        ]

    def _sees(self, column: str, slot: Slot) -> bool:
        return column not in slot.taken if self.covariates is None else column in self.covariates

    def _leaf_prior(self, slot: Slot) -> tuple[LeafPrior, float]:
        """The prior on its leaves, and that prior's setting."""
        if slot.role == "scale":
            return VarianceLeafPrior(), filled(self.log_variance_precision)
        kind = NormalLeafPrior if slot.role == "location" else TiltLeafPrior
        return kind(filled(self.learn_leaf_scale)), filled(self.shrinkage)

    def _bind(self, slot: Slot, training: Training) -> "BoundForest":
        return BoundForest(self, slot, training)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ForestKernel(Kernel[Ensemble]):
    prior: ForestPrior
    trees: int = field(metadata=STATIC)
    leaf_prior: LeafPrior = field(metadata=STATIC)
    sparse: bool = field(metadata=STATIC)
    """Whether its split probabilities are learned, which `Sparsity` does for all such forests."""

    reads_bins = True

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


def _evaluate(heaps: Heaps, gates: Gates | None, where: Where) -> Float[Array, "candidate row"]:
    bins, column, count, candidates, whole = where
    if candidates is None:
        return at_every_latent(heaps, bins, count, whole, column, gates)
    return at_latent(heaps, bins, candidates, whole, column, gates, count)


class BoundForest(BoundTerm[Forest]):
    @property
    def trees(self) -> int:
        return filled(self.term.trees)

    def kernel(self, layout: Layout) -> ForestKernel:
        forest, (leaf_prior, setting) = self.term, self.term._leaf_prior(self.slot)
        names, usable = self.training.covariate_names, layout.last_bin > 0
        seen = [forest._sees(name, self.slot) for name in names]
        allowed = [forest.latent, *(seen[j] for j in layout.schema.binning.owners)]
        usable[: len(allowed)] &= allowed
        shape = filled(forest.split_probability), filled(forest.depth_penalty)
        prior = ForestPrior(
            split_probability=layout.as_real(split_probabilities(*shape, filled(forest.max_depth))),
            usable=constant(usable, bool),
            min_leaf_rows=layout.as_real(filled(forest.min_leaf_rows)),
            leaf_precision=layout.as_real(leaf_prior.precision(setting, self.trees)),
            softness=layout.as_real(filled(forest.softness)) if forest.soft else None,
        )
        sparse = bool(forest.sparse and usable.any())
        return ForestKernel(self.slot.name, self.slot.role, prior, self.trees, leaf_prior, sparse)

    def start(self, layout: Layout) -> Ensemble:
        gates = None
        if self.term.soft:
            gates = _gates(np.full((self.trees, 2), self.term.softness), layout)
        return flat_forest(self.trees, self.kernel(layout).prior, layout.bin_type, gates)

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
            f"{name}_softness": ["tree" if self.slot.number == 1 else f"{name}_tree", "gate"],
            f"{name}_acceptance_rate": ["move"],
        }

    def restore(self, draw: Draw, layout: Layout) -> Ensemble:
        name, nodes = self.slot.name, draw.forests[self.slot.name]
        nodes = nodes._replace(value=nodes.value.astype(layout.real))
        splits = np.bincount(nodes.feature[nodes.feature != NO_SPLIT], minlength=layout.columns)
        return Ensemble(
            heaps=jax.device_get(heap.unpack(nodes, self.trees, filled(self.term.max_depth))),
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
        name, kernel = self.slot.name, self.kernel(layout)
        precision = saved[f"{name}_leaf_precision"].astype(float)
        scales = kernel.leaf_prior.report(precision, self.trees, layout.schema.spread)
        prefix = f"{name}_" * (self.slot.number > 1)
        learned = xr.Dataset({prefix + own: scale for own, scale in scales.items()})
        if kernel.sparse:
            learned[f"{name}_concentration"] = saved[f"{name}_concentration"].astype(float)
        return learned

    @property
    def monitored(self) -> bool:
        """Its hyperparameters mix slowly, and matter only through the quantiles."""
        return False

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        nodes, (leaf_prior, setting) = (
            draw.forests[self.slot.name],
            self.term._leaf_prior(self.slot),
        )
        leaves = leaf_prior.draw(rng, leaf_prior.precision(setting, self.trees), len(nodes.value))
        values = np.where(nodes.feature == NO_SPLIT, leaves, 0).astype(layout.real)
        return Draw({self.slot.name: nodes._replace(value=values)}, {}, {})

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
