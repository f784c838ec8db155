"""Intercepts and slopes that vary between groups, in the location or in the log variance.

Each group has a vector of effects, which is normal about zero. Its spreads and correlations are
learned. In the location the effects are integrated out while those are drawn, so they mix however
much or little each group's rows say. In the log variance they cannot be, so the spreads are drawn
twice: given the effects, and given their standard scores (Yu and Meng 2011).

The effects could also trade off with other terms, as their mean does with a forest's level.
`steps/groups.py` moves those together.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax, random
from jaxtyping import Bool, Float, Int
from pydantic import Field, model_validator
from scipy import stats
from scipy.special import ndtri

from drbart import _covariance as small
from drbart._covariance import Triangle, Vector
from drbart._data.labels import hashed, number_of, uniform_from
from drbart._data.linear import has_orderings, level_codes, level_count
from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.state import Design, Kernel, Where
from drbart._drbart.terms.base import BoundTerm, Cost, Slot, Term, Wording
from drbart._drbart.terms.numeric import NumericColumn
from drbart._drbart.terms.scale_prior import (
    LIMITS,
    SLICE_WIDTH,
    ScalePrior,
    describe_prior,
    first_value,
    restricted,
)
from drbart._errors import DataWarning, InputError, listing, warn
from drbart._math import normal_from, open_uniform, slice_step
from drbart._results.arrays import storable_text
from drbart._spec.base import OneOrMore
from drbart._spec.priors import Prior, PriorSetting
from drbart._trees.forest import Fitted, Rows
from drbart._types import Key, Scalar
from drbart._xla import add_at, constant, look_up, once, sums

MAX_SLOPES = 4

_FEWEST_SLOTS = 32
"""The groups are padded to a power of two that is at least this, to share compiled code."""

_WALKS = 2
"""How many steps of a random walk the effects on the log variance take in a sweep."""

_GREATEST_ANGLE = 6.0
"""The limit on a correlation's parameter. Its prior has less than 1e-10 beyond that."""


class Group(Term):
    """An intercept for each group, and any slopes, drawn from a population whose spread is learned.

    For a column "school", `fit.idata.posterior` has `school_spread` and `school_effect`, and with
    slopes `school_correlation`. In the scale their names begin with `scale_`. A group that the fit
    never saw gets a new effect from the population. Add several terms for several factors, whether
    they are nested or crossed.

    Attributes:
        column: The column of the groups' labels, which no other kind of term sees. With a list,
            each combination is a group, as for classes that are numbered within each school.
        slopes: Up to four columns of numbers whose slopes vary between groups too. The intercept
            is that at their means. Their average slope is left to a forest or a `Linear` term.
        prior: For each spread, a NumPyro distribution such as `HalfNormal(2)`, in units of the
            response after any transform, and for a slope per unit of its column. None is
            half-normal, with a scale of half the response's range, or of 1 in the log variance.
    """

    kind: Literal["group"] = "group"
    column: Annotated[OneOrMore, Field(min_length=1)]
    slopes: OneOrMore = ()
    prior: PriorSetting | None = None

    _unnamed = "column"

    def __init__(self, column: str | Sequence[str] | None = None, **settings: Any) -> None:
        super().__init__(**(settings if column is None else {"column": column, **settings}))

    @model_validator(mode="after")
    def _check_slopes(self) -> Self:
        if len(self.slopes) > MAX_SLOPES:
            raise InputError(f"A Group has at most {MAX_SLOPES} slopes. Keep those that vary most.")
        return self

    def _columns(self) -> tuple[str, ...]:
        return self.column + self.slopes

    def _taken_columns(self) -> tuple[str, ...]:
        return self.column

    def _grouping_columns(self) -> tuple[str, ...]:
        return self.column

    def _used_columns(self) -> tuple[str, ...]:
        return self.slopes

    def _reserved_columns(self) -> dict[str, str]:
        reason = "holds the labels of groups. To use it in another way too, copy it to a new name"
        return dict.fromkeys(self.column, reason)

    def _result_stem(self, slot: Slot) -> str:
        """In the location it is the column's name, unless that could be taken for another sum's."""
        own = _stem(self.column)
        plain = slot.role == "location" and not own.startswith(("location_", "scale_", "atom_"))
        return own if plain else f"{slot.stem}_{own}"

    def _for_an_atom(self) -> Term:
        return Group(self.column)

    def _joined(self, other: Term) -> None:
        if isinstance(other, Group) and _stem(other.column) == _stem(self.column):
            raise InputError(
                f"Two Group terms of one sum are for {listing(self.column)}, or have names that "
                "look alike. Make one with all the slopes, or rename a column."
            )

    def _symbol(self, slot: Slot) -> str:
        slopes = f"·(1, {', '.join(self.slopes)})" * bool(self.slopes)
        return f"{self._letter(slot)}[{':'.join(self.column)}]{slopes}"

    def _letter(self, slot: Slot) -> str:
        return slot.numbered({"location": "b", "scale": "w"}.get(slot.role, "g"))

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        width = f"{wording.range} / 2" if slot.role == "location" else "1"
        spread = (
            f"s ~ HalfNormal({width})" if self.prior is None else describe_prior("s", self.prior)
        )
        lines = [f"{self._letter(slot)} ~ Normal(0, s²) for each group,  {spread}"]
        if self.slopes:
            lines = [
                f"{self._letter(slot)} ~ Normal(0, diag(s)·R·diag(s)) for each group,"
                f"  R ~ LKJ({small.LKJ_SHAPE}),  columns centred",
                f"    {spread}" + ", for a slope over twice its column's sd" * (self.prior is None),
            ]
        linear = "    a forest's columns that barely vary within groups have a linear effect too"
        return lines + [linear] * (slot.role == "location")

    def _bind(self, slot: Slot, training: Training) -> "BoundGroup":
        bound = BoundGroup(self, slot, training)
        bound.design(training.covariates[:1])
        return bound


def _stem(columns: Sequence[str]) -> str:
    """The start of the names of a term's results, which netCDF and ArviZ can take."""
    return re.sub(r"\W+", "_", "_".join(columns)).strip("_") or "group"


class Effects(NamedTuple):
    values: Float[Array, "term group"]
    """The intercepts, and then each slope. They are zero where a group is only padding."""
    covariance: Float[Array, "parameter"]
    """As `_covariance.py` describes."""

    @property
    def factor(self) -> Triangle:
        return small.factor(list(self.covariance), len(self.values))

    @property
    def scores(self) -> Vector:
        """The effects as independent standard normals."""
        return small.solve(self.factor, list(self.values))


class Regressors(NamedTuple):
    """A term's design, as each row's group and the numbers that its group's effects multiply."""

    group: Int[Array, "row"]
    columns: Vector

    @classmethod
    def of(cls, design: Design | None) -> "Regressors":
        assert design is not None
        return cls(design[0].astype(np.int32), [jnp.ones_like(design[0]), *design[1:]])

    def times(self, values: Vector) -> Float[Array, "row"]:
        """The value at each row, if the groups had these effects."""
        found: Array = small.dot(self.columns, [look_up(own, self.group) for own in values])
        return found

    def totals(self, groups: int, rows: Rows, terms: Any) -> Any:
        """Each group's sums over its live rows, for lists of arrays (row,), all in one pass."""
        leaves, structure = jax.tree.flatten(terms)
        table = jnp.where(rows.live[:, None], jnp.stack(leaves, 1), 0)
        found = add_at(jnp.zeros((groups, len(leaves)), table.dtype), self.group, table)
        return jax.tree.unflatten(structure, list(rows.shards.total(found).T))

    def products(self, weight: Array | float) -> Triangle:
        columns = self.columns
        return [[weight * a * b for b in columns[: i + 1]] for i, a in enumerate(columns)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupKernel(Kernel[Effects]):
    """Its design has each row's group, and then the standardised column of each slope."""

    used: Bool[Array, "group"]
    """False for the groups that are only padding."""
    priors: tuple[ScalePrior, ...]
    parents: dict[str, Int[Array, "group"]] = field(default_factory=dict)
    """For each term of its sum whose groups hold its own, the one that holds each of them."""

    has_update = False

    def evaluate(self, params: Effects, design: Design | None, where: Where) -> Float[Array, "row"]:
        return Regressors.of(design).times(list(params.values))

    def predict(self, draw: None, design: Design | None, where: Where) -> Float[Array, "row"]:
        """`BoundGroup.design_under` has done the work."""
        assert design is not None
        return design

    def update(
        self, key: Key, params: Effects, fitted: Fitted, design: Design | None, rows: Rows
    ) -> tuple[Effects, Fitted, None]:
        if self.role == "scale":
            return *self._in_log_variance(key, params, fitted, Regressors.of(design), rows), None
        return *self.in_location(key, params, fitted, design, rows, [])[:2], None

    def in_location(
        self,
        key: Key,
        params: Effects,
        fitted: Fitted,
        design: Design | None,
        rows: Rows,
        others: Sequence[Float[Array, "row"]],
    ) -> tuple[Effects, Fitted, list[Vector]]:
        """The covariance with the effects integrated out, and then the effects.

        The last result has, for each of the `others`, the change in the effects' standard scores
        that would best stand in for adding that column to the location.
        """
        (residual, weight), own, size = fitted, Regressors.of(design), len(params.values)
        crossed = [[weight * z * other for z in own.columns] for other in (residual, *others)]
        sums_of = own.products(weight), crossed
        information, (pull, *crossed) = own.totals(len(self.used), rows, sums_of)

        def posterior(covariance: Array) -> tuple[Triangle, Triangle, Vector, Vector]:
            """Measured from the present effects, none of these is large where the fit is good."""
            factor = small.factor(list(covariance), size)
            root = small.posterior_factor(factor, information)
            scores = small.solve(factor, list(params.values))
            slope = [
                a - b for a, b in zip(small.transposed_times(factor, pull), scores, strict=True)
            ]
            return factor, root, scores, small.solve(root, slope)

        def log_evidence(covariance: Array) -> Float[Array, "group"]:
            _, root, scores, step = posterior(covariance)
            misfit = small.dot(scores, scores) - small.dot(step, step)
            found: Array = -misfit / 2 - small.total(jnp.log(row[-1]) for row in root)
            return found

        covariance_key, key = random.split(key)
        covariance = self._draw_covariance(covariance_key, params.covariance, log_evidence)
        factor, root, _, step = once(posterior, covariance)
        noisy = [a + b for a, b in zip(step, self._normals(key, params), strict=True)]
        change = once(lambda: jnp.stack(small.times(factor, small.transposed_solve(root, noisy))))
        stand_ins = [
            small.transposed_solve(root, small.solve(root, small.transposed_times(factor, column)))
            for column in crossed
        ]
        fitted = fitted._replace(residual=residual - own.times(list(change)))
        return Effects(params.values + change, covariance), fitted, stand_ins

    def _in_log_variance(
        self, key: Key, params: Effects, fitted: Fitted, own: Regressors, rows: Rows
    ) -> tuple[Effects, Fitted]:
        size, groups = params.values.shape
        walk_key, centred_key, scaled_key = random.split(key, 3)
        squares = jnp.where(rows.live, fitted.residual**2, 0)

        def log_likelihood(precision: Array, change: Array) -> Float[Array, "row"]:
            found = -(change + precision * squares * jnp.expm1(-change)) / 2
            return jnp.where(rows.live, found, 0)

        factor = params.factor
        root = once(small.posterior_factor, factor, own.totals(groups, rows, own.products(0.5)))

        def walk(turn: Array, carry: tuple[Effects, Array]) -> tuple[Effects, Array]:
            """Each group takes its own step, whose size follows its expected information."""
            (params, precision), (step_key, key) = (
                carry,
                random.split(random.fold_in(walk_key, turn)),
            )
            noise = 2.4 / math.sqrt(size) * self._normals(step_key, params)
            step = once(small.transposed_solve, root, list(noise))
            change = once(lambda: jnp.stack(small.times(factor, step)))
            by_row = once(own.times, list(change))
            gain = own.totals(groups, rows, log_likelihood(precision, by_row))
            gain -= small.dot(step, params.scores) + small.dot(step, step) / 2
            accepted = once(jnp.greater, gain, jnp.log(open_uniform(key, (groups,), gain.dtype)))
            precision *= jnp.exp(-jnp.where(look_up(accepted, own.group), by_row, 0))
            return params._replace(values=params.values + jnp.where(accepted, change, 0)), precision

        start = params, fitted.precision
        params, precision = lax.fori_loop(np.int32(0), np.int32(_WALKS), walk, start)

        def log_density(covariance: Array) -> Float[Array, "group"]:
            moved = Effects(params.values, covariance)
            volume = small.total(jnp.log(row[-1]) for row in moved.factor)
            return jnp.where(self.used, -small.dot(moved.scores, moved.scores) / 2 - volume, 0)

        covariance = self._draw_covariance(centred_key, params.covariance, log_density)

        # Given the standard scores, a spread stretches its own row of the effects.
        values = list(params.values)
        for k, (prior, key) in enumerate(
            zip(self.priors, random.split(scaled_key, size), strict=True)
        ):
            column = once(lambda z, b: z * look_up(b, own.group), own.columns[k], values[k])

            def of_step(
                step: Scalar, precision: Array = precision, column: Array = column
            ) -> Scalar:
                return rows.shards.total(sums(log_likelihood(precision, jnp.expm1(step) * column)))[
                    0
                ]

            step = prior.step(key, jnp.exp(covariance[k]), of_step)
            precision, values[k] = (
                precision * jnp.exp(-jnp.expm1(step) * column),
                values[k] * jnp.exp(step),
            )
            covariance += step * (np.arange(len(covariance)) == k)
        return Effects(jnp.stack(values), covariance), fitted._replace(precision=precision)

    def _draw_covariance(
        self, key: Key, start: Float[Array, "parameter"], by_group: Callable[[Array], Array]
    ) -> Float[Array, "parameter"]:
        """Slice each parameter in turn. `by_group` gives each group's log likelihood for them."""
        size = len(self.priors)

        def one(index: Array, current: Array) -> Array:
            axis = (np.arange(len(current), dtype=np.int32) == index).astype(current.dtype)
            before = once(by_group, current)

            def log_ratio(step: Scalar) -> Scalar:
                steps = step * axis
                (gain,) = sums(by_group(current + steps) - before)
                for k, prior in enumerate(self.priors):
                    gain += prior.log_ratio(jnp.exp(current[k]), steps[k])
                gain += small.log_prior_of_correlations(current + steps, size)
                gain -= small.log_prior_of_correlations(current, size)
                for angle in (current + steps)[size:]:
                    gain = jnp.where(jnp.abs(angle) < _GREATEST_ANGLE, gain, -jnp.inf)
                return gain

            width = jnp.asarray(SLICE_WIDTH, current.dtype)
            return current + axis * slice_step(random.fold_in(key, index), log_ratio, width)

        found: Array = lax.fori_loop(np.int32(0), np.int32(len(start)), one, start)
        return found

    def _normals(self, key: Key, like: Effects) -> Float[Array, "term group"]:
        uniform = open_uniform(key, like.values.shape, like.values.dtype)
        return once(lambda: jnp.where(self.used, normal_from(uniform), 0))


class BoundGroup(BoundTerm[Group]):
    @cached_property
    def slopes(self) -> list[NumericColumn]:
        return [
            NumericColumn.of(self.training, name, "a Group's slope") for name in self.term.slopes
        ]

    @cached_property
    def groups(self) -> Float[np.ndarray, "group column"]:
        """The codes of each group that has training rows."""
        return np.unique(self.training.covariates[:, self._positions], axis=0)

    def index(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Int[np.ndarray, "*draw row"]:
        """The position of each row's group among `groups`, or -1 if it is new."""
        keys = self._keys(covariates)
        return self._known.get_indexer(keys.ravel()).reshape(keys.shape)

    def design(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw column row"]:
        slopes = (column.standardised(covariates) for column in self.slopes)
        return np.stack([self.index(covariates).clip(0), *slopes], -2)

    def design_under(
        self,
        draws: Sequence[Draw],
        covariates: Float[np.ndarray, "#draw row covariate"],
        layout: Layout,
    ) -> Float[np.ndarray, "draw row"]:
        """Its value, which here is zero for a new group."""
        index = self.index(covariates[0])
        effects = np.stack([self._kept(draw)[0][:, index] for draw in draws], 1)
        return self._value(effects * (index >= 0), covariates)

    def of_new_groups(
        self,
        draws: Sequence[Draw],
        covariates: Float[np.ndarray, "#draw row covariate"],
        layout: Layout,
    ) -> Float[np.ndarray, "draw row"] | None:
        """A new group's effects depend only on its labels and on the draw."""
        if not (new := self.index(covariates[0]) < 0).any():
            return None
        covariances = np.array([self._kept(draw)[1] for draw in draws], float)
        # The bits of a draw's own spread tell it from every other draw.
        draw, term = covariances[:, :1].view(np.uint64), np.arange(self._size)[:, None, None]
        uniform = uniform_from(number_of(self.slot.name), self._keys(covariates[0]), draw, term)
        factor = small.factor(list(covariances.T[..., None]), self._size, np)
        return self._value(np.array(small.times(factor, list(ndtri(uniform)))) * new, covariates)

    def _value(
        self,
        effects: Float[np.ndarray, "term draw row"],
        covariates: Float[np.ndarray, "#draw row covariate"],
    ) -> Float[np.ndarray, "draw row"]:
        columns = [1, *(column.standardised(covariates) for column in self.slopes)]
        return np.asarray(small.dot(columns, list(effects)))

    def kernel(self, layout: Layout) -> GroupKernel:
        each = zip(self._spread_priors(layout), self._units(layout), strict=True)
        self._restricted(layout)  # This refuses a prior that is out of all proportion.
        priors = tuple(ScalePrior.of(prior, unit, layout) for prior, unit in each)
        used = constant(np.arange(self._slots) < len(self.groups), bool)
        return GroupKernel(self.slot.name, self.slot.role, used, priors)

    def beside(self, kernel: Kernel[Any], others: Sequence[BoundTerm[Any]]) -> Kernel[Any]:
        assert isinstance(kernel, GroupKernel)
        own, parents = self.index(self.training.covariates), {}
        for other in others:
            if isinstance(other, BoundGroup) and len(other.groups) < len(self.groups):
                theirs, parent = (
                    other.index(self.training.covariates),
                    np.zeros(len(kernel.used), int),
                )
                parent[own] = theirs
                if np.array_equal(parent[own], theirs):
                    parents[other.slot.name] = constant(parent, np.int32)
        return replace(kernel, parents=parents)

    def start(self, layout: Layout) -> Effects:
        each = zip(self._restricted(layout), self._units(layout), strict=True)
        spreads = [first_value(prior, unit, 0.1) for prior, unit in each]
        covariance = np.append(np.log(spreads), np.zeros(len(small.pairs(self._size))))
        return self._padded(np.zeros((self._size, len(self.groups))), covariance, layout)

    def keep(self, params: Effects, counts: None) -> Draw:
        name, values = self.slot.name, np.array(params.values[:, : len(self.groups)])
        kept = {f"{name}_effects": values, f"{name}_covariance": np.array(params.covariance)}
        return Draw({}, kept, {})

    def dimensions(self) -> dict[str, list[str]]:
        name = self.slot.name
        return {
            f"{name}_effects": [f"{name}_term", f"{name}_level"],
            f"{name}_covariance": [f"{name}_parameter"],
        }

    def restore(self, draw: Draw, layout: Layout) -> Effects:
        return self._padded(*self._kept(draw), layout)

    def stack(self, draws: Sequence[Draw], layout: Layout) -> None:
        return None

    def monitored(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        """The spreads and correlations. The effects may be many, and are left to the quantiles."""
        stem, size, terms = self._stem, self._size, self._terms
        covariance = np.moveaxis(saved[f"{self.slot.name}_covariance"].values.astype(float), -1, 0)
        spreads = np.moveaxis(np.exp(covariance[:size]), 0, -1) * self._units(layout)
        if not self.slopes:
            return xr.Dataset({f"{stem}_spread": (("chain", "draw"), spreads[..., 0])})
        rows = small.factor([0] * size + list(covariance[size:]), size, np)
        correlations = np.stack([small.dot(rows[i], rows[j]) for i, j in small.pairs(size)], -1)
        pairs = [f"{terms[j]}, {terms[i]}" for i, j in small.pairs(size)]
        return xr.Dataset(
            {
                f"{stem}_spread": (("chain", "draw", f"{stem}_term"), spreads),
                f"{stem}_correlation": (("chain", "draw", f"{stem}_pair"), correlations),
            },
            {f"{stem}_term": storable_text(terms), f"{stem}_pair": storable_text(pairs)},
        )

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        stem, found = self._stem, self.monitored(saved, layout)
        effects = saved[f"{self.slot.name}_effects"].values.swapaxes(-1, -2) * self._units(layout)
        dims = "chain", "draw", f"{stem}_level", f"{stem}_term"
        found[f"{stem}_effect"] = (dims, effects) if self.slopes else (dims[:-1], effects[..., 0])
        levels = [self.training.codebook[j].levels for j in self._positions]
        labels = [
            ":".join(own[code] for own, code in zip(levels, codes, strict=True))
            for codes in self.groups.astype(int)
        ]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels):
            return found.assign_coords({dims[2]: [*map(int, labels)]}).sortby(dims[2])
        return found.assign_coords({dims[2]: storable_text(labels)})

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        """Several correlations are not independent, so only a lone one is given."""
        found = {f"{self._stem}_spread": self._restricted(layout)}
        if self._size == 2:
            shape = small.LKJ_SHAPE
            found[f"{self._stem}_correlation"] = [stats.beta(shape, shape, -1, 2)]
        return found

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        drawn = np.array([prior.rvs(random_state=rng) for prior in self._restricted(layout)])
        spreads = np.clip(drawn / self._units(layout), *LIMITS)
        covariance = np.append(np.log(spreads), small.draw_correlations(rng, self._size))
        normals = rng.standard_normal((self._size, len(self.groups)))
        values = small.times(small.factor(list(covariance), self._size, np), list(normals))
        return self.keep(self._padded(np.array(values), covariance, layout), None)

    def cost(self, layout: Layout, rows: int) -> Cost:
        size, real = self._size, layout.real.itemsize
        return Cost(
            5 * size, size * rows * real, draw_bytes=size * len(self.groups) * (2 * real + 8)
        )

    @property
    def _size(self) -> int:
        return 1 + len(self.term.slopes)

    @property
    def _slots(self) -> int:
        return max(1 << (len(self.groups) - 1).bit_length(), _FEWEST_SLOTS)

    @property
    def _terms(self) -> list[str]:
        return [
            "(intercept)" if "intercept" in self.term.slopes else "intercept",
            *self.term.slopes,
        ]

    @property
    def _stem(self) -> str:
        return self.term._result_stem(self.slot)

    @property
    def _positions(self) -> list[int]:
        return [self.training.covariate_names.index(name) for name in self.term.column]

    @cached_property
    def _known(self) -> pd.Index:
        return pd.Index(hashed(*self.groups.T))

    def _keys(self, covariates: Float[np.ndarray, "*draw row covariate"]) -> np.ndarray:
        return hashed(*(covariates[..., j] for j in self._positions))

    def _kept(
        self, draw: Draw
    ) -> tuple[Float[np.ndarray, "term group"], Float[np.ndarray, "parameter"]]:
        name = self.slot.name
        return draw.parameters[f"{name}_effects"], draw.parameters[f"{name}_covariance"]

    def _padded(
        self,
        values: Float[np.ndarray, "term group"],
        covariance: Float[np.ndarray, "parameter"],
        layout: Layout,
    ) -> Effects:
        return Effects(layout.padded(values, self._slots), layout.as_real(covariance))

    def _units(self, layout: Layout) -> Float[np.ndarray, "term"]:
        """What an effect of 1 in the sampler is in the user's units."""
        unit = layout.schema.spread if self.slot.role == "location" else 1
        return unit / np.array([1, *(column.unit for column in self.slopes)])

    def _spread_priors(self, layout: Layout) -> list[Prior]:
        scale = 0.5 if self.slot.role == "location" else 1
        usual = (Prior("HalfNormal", (float(scale * unit),)) for unit in self._units(layout))
        return [self.term.prior or own for own in usual]

    def _restricted(self, layout: Layout) -> list[Any]:
        names = ["spread of intercepts", *(f"spread of slopes in {k!r}" for k in self.term.slopes)]
        return [*map(restricted, names, self._spread_priors(layout), self._units(layout))]

    def check(self) -> None:
        """Warn where the rows cannot tell the groups' spread from other things."""
        names, count = listing(self.term.column), len(self.groups)
        if count < 2:
            raise InputError(
                f"Every row, apart from any at atoms, is in the same group of {names}. Leave out "
                "that Group."
            )
        if count == len(self.training):
            warn(
                f"Every group of {names} has one row, so only the priors tell the groups' effects "
                "from the noise. Leave out that Group, or check the column.",
                DataWarning,
            )
        own = self.index(self.training.covariates)
        for covariate, values in zip(
            self.training.codebook, self.training.covariates.T, strict=True
        ):
            if has_orderings(covariate) and level_count(covariate) == count:
                codes = level_codes(covariate, values)
                if len(np.unique(own * count + codes)) == count == len(np.unique(codes)):
                    warn(
                        f"Column {covariate.name!r} names the same groups as {names}, so it can "
                        "take the place of their effects, and hide their spread. Leave it out of "
                        "the covariates.",
                        DataWarning,
                    )
