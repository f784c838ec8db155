"""Columns with a coefficient each, as a term of the location or of the log variance.

The coefficients are a rough robust estimate, which is fixed before sampling, plus a sampled
departure from it. That is only a change of variables, and it buys three things. The forests' priors
take their scale from what the trend leaves. A steep trend costs no accuracy in float32. And the
departure is measured along directions that are nearly independent a posteriori, so it mixes well
when it is updated one direction at a time, which needs no matrix product. The columns are centred,
so that they do not trade off with the forest's intercept.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax, random
from jaxtyping import Float
from pydantic import Field, field_validator

from drbart._data.covariates import Covariate
from drbart._data.linear import centred, has_effects, level_codes, level_count, robust_regression
from drbart._data.response import Response
from drbart._data.training import Training
from drbart._data.transform import IDENTITY
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.state import STATIC, Design, Kernel, Line, Where
from drbart._drbart.terms.base import BoundTerm, Cost, Slot, Term, Wording
from drbart._drbart.terms.numeric import DAY, FARTHEST, is_flat
from drbart._errors import DataWarning, InputError, listing, warn
from drbart._math import normal_from, open_uniform, slice_step
from drbart._results.arrays import storable_text
from drbart._spec.base import OneOrMore
from drbart._spec.priors import Prior, PriorSetting, standard_log_ratio
from drbart._tiles import Tile
from drbart._trees.forest import Fitted, Rows
from drbart._types import Key, NamedArrays, Scalar
from drbart._xla import once, sums, take

MAX_COEFFICIENTS = 1000

_DEFAULT_SCALE = 2.5
"""The default prior's standard deviation, in standard deviations of the response for each one of
the column. In the scale, it is in units of log variance for each standard deviation."""

_RELAXATION = -0.8
"""The correlation between a direction's standard scores before and after a conjugate update."""

_SLICE_WIDTH = 20
"""The width of a slice sampler's first interval, in standard errors of the step."""


class Linear(Term):
    """Columns that each enter with a coefficient. Unlike a forest, this extrapolates.

    The coefficients are in `fit.idata.posterior`, as `coefficient` for the location and
    `scale_coefficient` for the log variance. Each is in units of the response after any transform,
    for one unit of its column, or for one day of a date or a duration. A category has one for each
    level but the first, which is the reference.

    Attributes:
        columns: One name or a list. Only a category may have missing values.
        prior: For each coefficient, a NumPyro distribution such as `Normal(0, 2)`, in those same
            units. None is normal about zero, with 2.5 times the standard deviation of the response
            (less any offset) over the column's. In the scale, it is 2.5 over the column's.
    """

    kind: Literal["linear"] = "linear"
    columns: Annotated[OneOrMore, Field(min_length=1)]
    prior: PriorSetting | None = None

    _unnamed = "columns"

    def __init__(self, columns: str | Sequence[str] | None = None, **settings: Any) -> None:
        super().__init__(**(settings if columns is None else {"columns": columns, **settings}))

    @field_validator("prior")
    @classmethod
    def _check_prior(cls, prior: Prior | None) -> Prior | None:
        if prior is not None and prior.family == "Gamma" and prior.arguments[0] < 1:
            raise InputError(
                f"{prior!r} has an infinite density at zero, where a coefficient would get stuck. "
                "Use a concentration of at least 1, or HalfCauchy."
            )
        return prior

    def _columns(self) -> tuple[str, ...]:
        return self.columns

    def _estimated_columns(self) -> tuple[str, ...]:
        return self.columns

    def _priors(self) -> tuple[Prior | None, ...]:
        """That of each column."""
        return (self.prior,) * len(self.columns)

    def _joined(self, other: Term) -> Term | None:
        """Apart, two terms with correlated columns would mix slowly."""
        if not isinstance(other, Linear):
            return None
        for name in (name for name in self.columns if name in other.columns):
            raise InputError(f"Two Linear terms of one sum name {name!r}. Keep it in one.")
        return _Joined(
            columns=self.columns + other.columns, priors=self._priors() + other._priors()
        )

    def _coefficient(self, slot: Slot) -> str:
        return slot.numbered("β" if slot.role == "location" else "γ")

    def _symbol(self, slot: Slot) -> str:
        return f"{self._coefficient(slot)}·({', '.join(self.columns)})"

    def _describe(self, slot: Slot, wording: Wording) -> list[str]:
        less = " less any offset" * (len(slot.taken) > len(self.columns))
        spread = f"·sd({wording.response}{less})" * (slot.role == "location")
        prior = f"Normal(0, s²),  s = {_DEFAULT_SCALE:g}{spread} / sd(column)"
        if self.prior is not None:
            prior = f"{self.prior!r}, with NumPyro's arguments"
        return [
            f"{self._coefficient(slot)} = coefficients of the columns, each centred on its mean",
            f"    coefficient ~ {prior}",
        ]

    def _bind(self, slot: Slot, training: Training) -> "BoundLinear":
        bound = BoundLinear(self, slot, training)
        if len(bound.labels) > MAX_COEFFICIENTS:
            raise InputError(
                f"Linear would have {len(bound.labels):,} coefficients, counting each level of a "
                f"category, and takes at most {MAX_COEFFICIENTS:,}. Leave a category with many "
                "levels to a forest."
            )
        return bound


class _Joined(Linear):
    priors: tuple[PriorSetting | None, ...]

    def _priors(self) -> tuple[Prior | None, ...]:
        return self.priors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearKernel(Kernel[Float[Array, "direction"]]):
    """Its parameters are the distances along each direction, and its design has a column for each.

    A coefficient's prior is stated for its standard variate, which is linear in those distances.
    """

    origin: Float[Array, "coefficient"]
    """The standard variates where every distance is zero."""
    slopes: Float[Array, "direction coefficient"]
    shapes: Float[Array, "coefficient"]
    families: tuple[tuple[str, int], ...] = field(metadata=STATIC)
    """The family of the priors of each run of coefficients, and the length of that run."""
    axes: Float[Array, "coefficient direction"]
    """For each coefficient, the distances that move it alone."""

    by_tiles = True

    def evaluate(
        self, params: Float[Array, "direction"], design: Design | None, where: Where
    ) -> Float[Array, "row"]:
        assert design is not None
        return _combination(params, design)

    def update(
        self,
        key: Key,
        params: Float[Array, "direction"],
        fitted: Fitted,
        design: Design | None,
        rows: Rows,
    ) -> tuple[Float[Array, "direction"], Fitted, None]:
        """A step along each direction in turn."""
        assert design is not None
        move = self._in_location if self.role == "location" else self._in_log_variance

        def one(carry: tuple[Fitted, Array], line: tuple[Array, ...]) -> tuple[Any, Scalar]:
            (fitted, variates), (index, slope) = carry, line
            column = take(design, index)
            line_prior = _LinePrior(self, variates, slope)
            step, fitted = move(random.fold_in(key, index), fitted, column, line_prior, rows)
            return (fitted, variates + step * slope), step

        start = fitted, self.origin + _combination(params, self.slopes)
        lines = jnp.arange(len(params), dtype=np.int32), self.slopes
        (fitted, _), steps = lax.scan(one, start, lines)
        return params + steps, fitted, None

    def lines(
        self, key: Key, params: Float[Array, "direction"], design: Design | None, rows: Rows
    ) -> list[Line]:
        """One coefficient at random, since its column may be the same throughout each group."""
        assert design is not None
        chosen = open_uniform(key, (), params.dtype) * len(params)
        axis = take(self.axes, chosen.astype(np.int32))

        def move(
            key: Key, params: Array, information: Scalar, score: Scalar
        ) -> tuple[Array, Scalar]:
            variates = self.origin + _combination(params, self.slopes)
            prior = _LinePrior(self, variates, _combination(axis, self.slopes))
            step = prior.step(key, information, score)
            return params + step * axis, step

        return [Line(_combination(axis, design), move)]

    def _in_location(
        self, key: Key, fitted: Fitted, column: Float[Array, "row"], prior: "_LinePrior", rows: Rows
    ) -> tuple[Scalar, Fitted]:
        step = prior.step(key, *rows.evidence(column, fitted))
        residual = rows.tiles.change(
            lambda tile, own: own - step * tile.of(column), fitted.residual
        )
        return step, fitted._replace(residual=residual)

    def _in_log_variance(
        self, key: Key, fitted: Fitted, column: Float[Array, "row"], prior: "_LinePrior", rows: Rows
    ) -> tuple[Scalar, Fitted]:
        def total(term: Callable[[Array, Array], Array]) -> Scalar:
            """The sum of a function of each row's column and its squared standard score."""

            def visit(tile: Tile) -> Scalar:
                (residual, precision), own, live = tile.of((fitted, column, rows.live))
                return sums(jnp.where(live, term(own, precision * residual**2), 0))[0]

            return rows.total(visit, jnp.zeros((), column.dtype))

        def log_likelihood(step: Scalar) -> Scalar:
            return -total(lambda own, square: step * own + square * jnp.expm1(-step * own)) / 2

        step = prior.slice(key, log_likelihood, total(lambda own, _: own**2 / 2))
        precision = rows.tiles.change(
            lambda tile, own: own * jnp.exp(-step * tile.of(column)), fitted.precision
        )
        return step, fitted._replace(precision=precision)


@dataclass(frozen=True)
class _LinePrior:
    """The prior along one direction, as a function of the step from the current coefficients."""

    kernel: LinearKernel
    variates: Float[Array, "coefficient"]
    slope: Float[Array, "coefficient"]

    @property
    def precision(self) -> Scalar:
        """Exact for normal priors. For others it only bounds the slice sampler's interval."""
        return sums(self.slope**2)[0]

    def log_ratio(self, step: Scalar) -> Scalar:
        parts, start = [], 0
        for family, count in self.kernel.families:
            run, start = slice(start, start + count), start + count
            old, shapes = self.variates[run], self.kernel.shapes[run]
            parts.append(standard_log_ratio(family, old, step * self.slope[run], shapes))
        return sums(jnp.concatenate(parts))[0]

    def step(self, key: Key, information: Scalar, score: Scalar) -> Scalar:
        """A step whose likelihood is normal. So is its conditional, if the priors are."""
        precision = information + self.precision

        def conjugate(score: Scalar, precision: Scalar) -> Scalar:
            # Over-relaxed, like a forest's leaves: u follows the trend, and so holds it back.
            (pull,) = sums(self.slope * self.variates)
            noise = normal_from(open_uniform(key, (), score.dtype)) * lax.rsqrt(precision)
            mean = (score - pull) / precision
            return (1 - _RELAXATION) * mean + math.sqrt(1 - _RELAXATION**2) * noise

        if all(family == "Normal" for family, _ in self.kernel.families):
            return once(conjugate, score, precision)
        return self.slice(key, lambda t: t * (score - information * t / 2), information)

    def slice(
        self, key: Key, log_likelihood: Callable[[Scalar], Scalar], information: Scalar
    ) -> Scalar:
        """An interval that is too wide costs little, and a heavy-tailed prior can be overruled."""
        width = _SLICE_WIDTH * lax.rsqrt(information + 1e-4 * self.precision)
        return slice_step(key, lambda step: log_likelihood(step) + self.log_ratio(step), width)


def _combination(weights: Float[Array, "k"], arrays: Float[Array, "k n"]) -> Float[Array, "n"]:
    """`weights @ arrays`, as a loop, since a sweep may not multiply matrices."""

    def add(total: Array, line: tuple[Scalar, Array]) -> tuple[Array, None]:
        return total + line[0] * line[1], None

    return lax.scan(add, jnp.zeros(arrays.shape[1:], weights.dtype), (weights, arrays))[0]


class BoundLinear(BoundTerm[Linear]):
    """Its constants are in the user's units, with an entry for each coefficient.

    They are each column's `centre`, the `default_scale` of its prior, the `rough` estimate, and the
    `directions` (coefficient, direction) of the departure from that.
    """

    estimates = True

    @cached_property
    def covariates(self) -> list[Covariate]:
        return [self.training.complete_column(name, "Linear") for name in self.term.columns]

    @cached_property
    def labels(self) -> list[str]:
        return [label for covariate in self.covariates for label in _labels(covariate)]

    def learn(self, response: Response) -> NamedArrays:
        columns = self._columns(self.training.covariates)
        self._check_variation()
        # A level of an ordered category may have no rows. Its coefficient then keeps its prior.
        centre, varies = columns.mean(0), np.ptp(columns, axis=0) > 0
        spread = np.where(varies, columns.std(0), 0.5)
        standard = (columns - centre) / spread
        unit = response.stand_in(IDENTITY).std() if self.slot.role == "location" else 1
        default_scale = self._prior_width * unit / spread
        priors = [prior.distribution() for prior in self._priors(default_scale)]
        skipped = [j for j, own in enumerate(self.training.codebook) if has_effects(own)]
        others = centred(np.delete(self.training.covariates, skipped + self._positions, axis=1))
        rough, precision = _rough_posterior(standard, spread, others, response, priors)
        self._warn(standard * varies)
        # Each direction is scaled so that its column has a root mean square of one at most.
        values, axes = np.linalg.eigh(precision)
        directions = axes / np.sqrt(values.clip(1e-14 * values.max())) / spread[:, None]
        found = centre, default_scale, rough, directions
        return dict(zip(("centre", "default_scale", "rough", "directions"), found, strict=True))

    def known(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"]:
        return (self._columns(covariates) - self.constants["centre"]) @ self.constants["rough"]

    def design(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw direction row"]:
        columns = self._columns(covariates) - self.constants["centre"]
        design = (columns @ self.constants["directions"]).mT
        if np.abs(design).max(initial=0) > FARTHEST:
            raise InputError(
                f"A value in {listing(self.term.columns)} is over {FARTHEST:g} standard "
                "deviations from those of the training rows. Check the values and their units."
            )
        return design

    def kernel(self, layout: Layout) -> LinearKernel:
        priors = self._priors(self.constants["default_scale"])
        location, scale, shape = np.transpose([prior.standard_form for prior in priors])
        origin, slopes = (self.constants["rough"] - location) / scale, self._steps(layout).T / scale
        runs = groupby(prior.family for prior in priors)
        families = tuple((family, len(list(run))) for family, run in runs)
        arrays = layout.as_real(origin), layout.as_real(slopes), layout.as_real(shape)
        axes = np.linalg.inv(self.constants["directions"]).T
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return LinearKernel(self.slot.name, self.slot.role, *arrays, families, layout.as_real(axes))

    def start(self, layout: Layout) -> Float[Array, "direction"]:
        return layout.as_real(np.zeros(len(self.labels)))

    def dimensions(self) -> dict[str, list[str]]:
        return {self.slot.name: [f"{self.slot.name}_direction"]}

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        prefix = "scale_" * (self.slot.role == "scale")
        values = self.constants["rough"] + saved[self.slot.name].values @ self._steps(layout).T
        dims = "chain", "draw", f"{prefix}predictor"
        return xr.Dataset(
            {f"{prefix}coefficient": (dims, values)}, {dims[-1]: storable_text(self.labels)}
        )

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        return {"scale_" * (self.slot.role == "scale") + "coefficient": self._distributions}

    def draw_prior(self, draw: Draw, rng: np.random.Generator, layout: Layout) -> Draw:
        drawn = [prior.rvs(random_state=rng) for prior in self._distributions]
        distances = np.linalg.solve(self._steps(layout), drawn - self.constants["rough"])
        return self.keep(layout.as_real(distances.clip(-FARTHEST, FARTHEST)), None)

    def cost(self, layout: Layout, rows: int) -> Cost:
        count, size = len(self.labels), layout.real.itemsize
        work = count if self.slot.role == "location" else 5 * count
        return Cost(work, shared_bytes=count * rows * (8 + 2 * size), draw_bytes=count * size)

    @cached_property
    def _distributions(self) -> list[Any]:
        return [prior.distribution() for prior in self._priors(self.constants["default_scale"])]

    @property
    def _prior_width(self) -> float:
        return _DEFAULT_SCALE

    @property
    def _positions(self) -> list[int]:
        return [self.training.covariate_names.index(name) for name in self.term.columns]

    def _columns(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row coefficient"]:
        each = zip(self.covariates, self._positions, strict=True)
        return np.concatenate([coded(own, covariates[..., j]) for own, j in each], axis=-1)

    def _priors(self, default_scale: Float[np.ndarray, "coefficient"]) -> list[Prior]:
        """That of each coefficient."""
        each = zip(self.covariates, self.term._priors(), strict=True)
        given = [prior for covariate, prior in each for _ in _labels(covariate)]
        return [
            prior or Prior("Normal", (0.0, float(scale)))
            for prior, scale in zip(given, default_scale, strict=True)
        ]

    def _steps(self, layout: Layout) -> Float[np.ndarray, "coefficient direction"]:
        """How far the coefficients move, in the user's units, for a distance of one."""
        unit = layout.schema.spread if self.slot.role == "location" else 1
        return unit * self.constants["directions"]

    def _check_variation(self) -> None:
        columns = np.nan_to_num(self.training.covariates[:, self._positions].T, nan=-1)
        if flat := [
            name for name, own in zip(self.term.columns, columns, strict=True) if is_flat(own)
        ]:
            raise InputError(
                f"Column {flat[0]!r} has one value in every row, so its coefficient cannot be told "
                "from the intercept. Leave it out of Linear."
            )

    def _warn(self, standard: Float[np.ndarray, "row coefficient"]) -> None:
        """Warn of coefficients that could mislead. A column that does not vary is given as zero."""
        varies = standard.any(0)
        standard, labels = standard[:, varies], np.array(self.labels)[varies]
        values, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        involved = np.abs(axes[:, values < 1e-10]).max(1, initial=0) > 1e-4
        if involved.any():
            warn(
                f"In Linear, {listing(labels[involved].tolist())} are linear "
                "functions of each other, so only the prior tells their coefficients apart. "
                "Leave one out.",
                DataWarning,
            )
        if self.training.weights is not None and np.ptp(self.training.weights) > 0:
            warn(
                "Predictions are for the weighted population, but Linear's coefficients describe "
                "the sample, before its survey weights are applied. For the population's slope, "
                "take the difference between two predictions.",
                DataWarning,
            )


def _labels(covariate: Covariate) -> list[str]:
    """The names of one column's coefficients. A category's first level has none."""
    if not covariate.levels:
        return [covariate.name]
    levels = [*covariate.levels[1:], *["(missing)"] * covariate.gaps]
    return [f"{covariate.name}[{level}]" for level in levels]


def coded(
    covariate: Covariate, values: Float[np.ndarray, "*draw row"]
) -> Float[np.ndarray, "*draw row coefficient"]:
    if covariate.levels:
        codes = level_codes(covariate, values)[..., None]
        return 1.0 * (codes == np.arange(1, level_count(covariate)))
    return values[..., None] / (1 if covariate.kind == "number" else DAY)


def _rough_posterior(
    standard: Float[np.ndarray, "row coefficient"],
    spread: Float[np.ndarray, "coefficient"],
    others: Float[np.ndarray, "row covariate"],
    response: Response,
    priors: Sequence[Any],
) -> tuple[Float[np.ndarray, "coefficient"], Float[np.ndarray, "coefficient coefficient"]]:
    """A point near the posterior's mode, in the user's units, and the shape of its precision.

    The precision is for the standardised columns, in units of that of one row. `others` are
    adjusted for, so that a chain does not start from a confounded estimate.
    """
    estimate, noise = robust_regression(standard, others, response)
    rows, gram = len(standard), standard.T @ standard / len(standard)
    low, median, high = spread * np.transpose([prior.ppf([0.16, 0.5, 0.84]) for prior in priors])
    ridge = (noise / np.maximum((high - low) / 2, 1e-6 * noise / rows)) ** 2 / rows
    precision = gram + np.diag(ridge.clip(1e-12))
    shrunk = estimate + np.linalg.solve(precision, ridge * (median - estimate))

    def allowed(point: Float[np.ndarray, "coefficient"]) -> Float[np.ndarray, "coefficient"]:
        least = np.minimum(median, noise / math.sqrt(rows))
        bounded = [np.isfinite(prior.support()[0]) for prior in priors]
        return np.where(bounded, np.maximum(point, least), point)

    def log_posterior(point: Float[np.ndarray, "coefficient"]) -> float:
        misfit = (point - estimate) @ gram @ (point - estimate) / noise**2
        log_prior = sum(
            own.logpdf(value) for own, value in zip(priors, point / spread, strict=True)
        )
        return float(log_prior - rows / 2 * np.log1p(misfit))

    # Data that conflict with a heavy-tailed prior overrule it, so shrinking can be the worse guess.
    return max(allowed(shrunk), allowed(estimate), key=log_posterior) / spread, precision
