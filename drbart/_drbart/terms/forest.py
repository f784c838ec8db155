"""A sum of regression trees, hard or soft, as a term of the location, the scale or the tilt."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_serializer, model_validator

from drbart._data.training import Training
from drbart._drbart.presets import ATOM, BY, SOFT, Preset
from drbart._drbart.terms.base import Slot, Slotted, Term, Wording
from drbart._drbart.terms.ensemble import BoundForest
from drbart._drbart.terms.leaf_priors import (
    LeafPrior,
    NormalLeafPrior,
    ProbitLeafPrior,
    TiltLeafPrior,
    VarianceLeafPrior,
)
from drbart._drbart.terms.monotone import BoundMonotone, Monotone
from drbart._drbart.terms.noise import (
    BANDWIDTH_SETTINGS,
    Floor,
    bandwidth_defaults,
    check_bandwidth,
)
from drbart._drbart.terms.scale_prior import describe_prior
from drbart._drbart.terms.treatment import BoundTreatment, describe_constant
from drbart._errors import InputError
from drbart._spec.base import Columns, Count, Moderate, Number, Softness, filled
from drbart._spec.priors import Prior, ScaleSetting
from drbart._trees.hyper import MIN_MIXED_CONCENTRATION, SPARSITY
from drbart._trees.soft import describe_gates

_SYMBOLS = {"location": "f", "scale": "v", "tilt": "t", "atom": "h"}
_OF_THE_BANDWIDTH = (*BANDWIDTH_SETTINGS, "learn_bandwidth")
_OF_THE_LEAVES = "shrinkage", "learn_leaf_scale", "log_variance_precision"
_NEW_IN_FORMAT_2 = "by", "monotone", "leaf_scale", "soft_trees"


class Forest(Term):
    """A sum of regression trees, for the location, the log variance or the tilt of u.

    The model's preset fills every setting that is left at None.

    Attributes:
        trees: How many trees. If this is given, there are no `soft_trees` unless they are too.
        soft_trees: Location only. How many soft trees are added to the hard ones; 0 for none. The
            two kinds share their other settings, and each learns the scale of its own leaves.
        latent: Whether trees may split on the latent u, which is what shapes the density.
            A tilt never does.
        covariates: The covariates that trees may split on; None for all of the model's, except
            the columns of any `Linear`, `Offset` or `by` in the same sum. A tilt leaves out those
            of the location's `Linear`.
        by: Location only. A treatment or any numeric column, which the forest multiplies. The
            forest is then that column's effect, and its prior shrinks toward one constant effect.
        monotone: Location only. For some columns, "increasing" or "decreasing", as in
            `{"age": "increasing"}`. Every quantile then is so, in every draw. No other term sees
            those columns.
        max_depth: The greatest depth of a leaf; the root is at depth 0.
        split_probability: The prior probability that the root splits (the paper's α).
        depth_penalty: At depth d that probability is divided by (1 + d) to this power (β).
        min_leaf_rows: The least expected number of rows in a leaf.
        sparse: Whether to learn how often each variable is split on, under a Dirichlet prior.
        soft: Location only. Whether all the trees are soft. Their splits share each row between
            the sides by a logistic gate, which makes the forest smooth. Categories and missing
            values still split hard.
        softness: With `soft` or `soft_trees`. The prior mean of each tree's bandwidths, as a
            fraction of a variable's ranks.
        shrinkage: Location and tilt (k). The location's prior standard deviation is the
            response's range over twice this, and the tilt's is one over this.
        learn_leaf_scale: Location and tilt. Whether that is instead the scale of a half-Cauchy.
        leaf_scale: The standard deviation of one leaf, in place of `shrinkage` or
            `log_variance_precision`: a number, or a NumPyro distribution as its prior. In the
            location it is in the response's units. Elsewhere it is at most 1.
        log_variance_precision: Scale only (a0). The prior precision of the forest.
        bandwidth: Scale only (σ0). The base standard deviation, in the response's units: a number,
            or a NumPyro distribution as its prior.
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
    bandwidth: ScaleSetting | None = None
    bandwidth_fraction: Moderate | None = None
    learn_bandwidth: bool | None = None
    bandwidth_df: Moderate | None = None
    min_bandwidth: Floor | None = None
    by: str | None = None
    monotone: Monotone | None = None
    leaf_scale: ScaleSetting | None = None
    soft_trees: Annotated[Count, Field(ge=0, le=10_000)] | None = None

    _can_hold_bandwidth = True

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        if self.softness is not None and not (self.soft or self.soft_trees):
            raise InputError(
                "'softness' is a setting of soft trees. Add soft=True or soft_trees, or remove it."
            )
        if self.soft_trees and (self.soft or self.by is not None or self.monotone):
            raise InputError(
                "'soft_trees' adds soft trees to a plain, hard forest. With soft, by or monotone, "
                "leave it out, and set soft=True if all the trees should be soft."
            )
        if self.by is not None and self.monotone:
            raise InputError("A forest takes by or monotone, and not both. Make two forests.")
        for name in _OF_THE_LEAVES if self.leaf_scale is not None else ():
            if getattr(self, name) is not None:
                raise InputError(f"'leaf_scale' and {name!r} both set the leaves' prior. Keep one.")
        check_bandwidth(self)
        return self

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Any) -> Any:
        """A forest that needs nothing new is saved so that the first release can read it."""
        return {k: v for k, v in dump(self).items() if v is not None or k not in _NEW_IN_FORMAT_2}

    def _format_version(self) -> int:
        new = any(getattr(self, name) is not None for name in _NEW_IN_FORMAT_2)
        return 2 if new or isinstance(self.bandwidth, Prior) else 1

    def _columns(self) -> tuple[str, ...]:
        return tuple(self.monotone or ()) if self.by is None else (self.by,)

    def _used_columns(self) -> tuple[str, ...]:
        return (*self._columns(), *(self.covariates or ()))

    def _reserved_columns(self) -> dict[str, str]:
        reason = "is monotone, and another term could undo that. Leave it to the monotone forest"
        return dict.fromkeys(self.monotone or (), reason)

    def _has_soft_trees(self) -> bool:
        return bool(self.soft or self.soft_trees) and self.by is None

    def _for_an_atom(self) -> Term | None:
        if self.by is None:
            return None
        settings = ATOM | BY | {"shrinkage": 4 * ATOM["shrinkage"]}
        return Forest(**settings, by=self.by, covariates=self.covariates, latent=False)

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
        if (self.soft or self.soft_trees) and role != "location":
            raise InputError(f"The {role} forest cannot be soft. Set soft=True on location.")
        if self.by is not None and role != "location":
            raise InputError(
                f"The {role} forest cannot have by. In the location such a forest changes the "
                f"spread too, through its splits on u. For a slope in the log variance, add "
                f"Linear({self.by!r}) to the scale."
            )
        if self.monotone and role != "location":
            raise InputError(f"The {role} forest cannot be monotone. Set that on location.")
        if (
            isinstance(self.leaf_scale, float)
            and self.leaf_scale > self._leaf_prior(slot)[0].widest
        ):
            raise InputError(f"In the {role}, leaf_scale is on a log scale. Give one of at most 1.")

    def _resolved(self, slot: Slot, preset: Preset) -> Self:
        defaults = getattr(preset, slot.role) | (SOFT if self.soft else {})
        if self.soft_trees or self._is_left_to(preset, slot):
            defaults |= {"softness": SOFT["softness"]} | preset.mixed
        defaults |= BY if self.by is not None else {}
        if slot.holds_bandwidth:
            usual = preset.bandwidth | {"learn_bandwidth": preset.learn_bandwidth}
            defaults |= bandwidth_defaults(self.bandwidth, usual)
        return self._filled(defaults)

    def _is_left_to(self, preset: Preset, slot: Slot) -> bool:
        """Whether nothing was said of its kind of trees, so that the preset may add soft ones."""
        said = self.trees, self.soft_trees, self.by, self.monotone, self.leaf_scale
        return (
            bool(preset.mixed)
            and slot.role == "location"
            and not slot.has_soft_trees
            and all(setting is None for setting in said)
            and self.learn_leaf_scale is not False
            and self.covariates != ()
        )

    def _parts(self, slot: Slot) -> list[Slotted]:
        if not self.soft_trees:
            return [Slotted(self, slot)]
        slot = slot._replace(mixed=True)
        hard = self._replace(soft_trees=None, softness=None)
        soft = self._replace(soft_trees=None, soft=True, trees=self.soft_trees)
        return [Slotted(hard, slot), Slotted(soft, slot._replace(name=f"{slot.name}_soft"))]

    def _filled(self, defaults: Mapping[str, Any]) -> Self:
        unused = _OF_THE_LEAVES if self.leaf_scale is not None else ()
        return super()._filled({k: v for k, v in defaults.items() if k not in unused})

    def _name(self, stem: str) -> str:
        return stem if self.by is None else f"{stem}_by"

    def _letter(self, slot: Slot) -> str:
        own = _SYMBOLS[slot.role]
        return slot.numbered(own if self.by is None else "e" if own == "f" else "k")

    def _symbol(self, slot: Slot) -> str:
        arguments = ["x"] * bool(self.covariates != () or self.monotone) + ["u"] * self.latent
        return (
            f"{self.by}·" * (self.by is not None) + f"{self._letter(slot)}({', '.join(arguments)})"
        )

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        monotone = dict(self.monotone or {})
        listed = dict.fromkeys([*(self.covariates or ()), *monotone])
        which = f", x limited to ({', '.join(listed)})" if listed else ""
        if self.covariates is None:
            left_out = ", ".join(name for name in slot.taken if name not in monotone)
            which = left_out and f", x without ({left_out})"
        (leaves, setting), trees = self._leaf_prior(slot), filled(self.trees)
        count, kinds, sparsity = str(trees), f"{trees} {'soft ' * self.soft}trees", SPARSITY
        if self.soft_trees:
            sparsity += f",  α ≥ {MIN_MIXED_CONCENTRATION}"
            count, kinds = "m", f"{trees} hard and {self.soft_trees} soft trees"
        scale = leaves.describe(setting, count, wording.range)
        if self.leaf_scale is not None:
            scale = f"{leaves.law},  {describe_prior(leaves.symbol, self.leaf_scale)}"
            scale += ", at most 1" * (isinstance(self.leaf_scale, Prior) and leaves.widest == 1)
        scale += " for each kind's m trees" * bool(self.soft_trees and self.leaf_scale is None)
        return [
            f"{self._letter(slot)} = sum of {kinds}{which}",
            *([] if self.by is None else describe_constant(self.by, slot, wording)),
            *(f"    {direction} in {name}" for name, direction in monotone.items()),
            f"    P(split at depth d) = {self.split_probability:g}·(1 + d)^-{self.depth_penalty:g},"
            f"  depth ≤ {self.max_depth},  at least {self.min_leaf_rows} rows a leaf",
            *[sparsity] * bool(self.sparse),
            *([describe_gates(self.softness)] if self.softness else []),
            f"    {scale}",
        ]

    def _sees(self, column: str, slot: Slot) -> bool:
        if column in (self.monotone or ()):
            return True
        return column not in slot.taken if self.covariates is None else column in self.covariates

    def _leaf_prior(self, slot: Slot) -> tuple[LeafPrior, float]:
        """The prior on its leaves, and that prior's setting, which `leaf_scale` leaves unused."""
        if slot.role == "scale":
            return VarianceLeafPrior(), self.log_variance_precision or 1
        kind = {"location": NormalLeafPrior, "tilt": TiltLeafPrior, "atom": ProbitLeafPrior}
        return kind[slot.role](bool(self.learn_leaf_scale)), self.shrinkage or 2

    def _bind(self, slot: Slot, training: Training) -> BoundForest:
        if self.by is not None:
            return BoundTreatment.checked(self, slot, training)
        if self.monotone:
            return BoundMonotone.checked(self, slot, training)
        return BoundForest(self, slot, training)
