"""A DR-BART model posed on a training table: its bound terms, and the arrays that sweeps take."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt
from scipy.special import logsumexp

from drbart._data.bins import LEVEL_BINS, Binning
from drbart._data.response import Response
from drbart._data.schema import Schema
from drbart._data.training import Training
from drbart._data.wild import warp
from drbart._distributions.counts import THRESHOLD_CHANCES, THRESHOLDS
from drbart._drbart.hurdles import atom_rows, intercepts
from drbart._drbart.layout import Layout, padded_rows
from drbart._drbart.likelihoods.counts import THRESHOLD_SIDE, CountLikelihood
from drbart._drbart.likelihoods.interval import IntervalLikelihood
from drbart._drbart.likelihoods.normal import NormalLikelihood
from drbart._drbart.screening import FARTHEST, needs_warp, too_far_out, warn_of_a_mass
from drbart._drbart.state import (
    Categories,
    Context,
    Data,
    Kernel,
    Likelihood,
    Role,
    RowData,
    known_key,
)
from drbart._drbart.steps.latent import LatentUpdate
from drbart._drbart.sweep import build_steps
from drbart._drbart.terms.base import BoundTerm, Slotted
from drbart._drbart.terms.ensemble import BoundForest
from drbart._drbart.terms.scale_prior import standardised
from drbart._errors import InputError
from drbart._run.devices import ROW
from drbart._shards import Shards
from drbart._spec.model import ModelSpec
from drbart._trees.forest import Grid, shares_below
from drbart._trees.heap import LATENT
from drbart._types import NamedArrays
from drbart._xla import constant

_KNOWN_LOG_VARIANCE_RANGE = 40
"""How far the known part of the log variance may differ between rows, for float32's sake."""

_FEWEST_LEVEL_SLOTS = 32
"""The list of levels is padded to at least this length. A few levels have many rows each, which
hold them in place anyway, and they are then redrawn in only a few of the sweeps."""

_MOVES, _MOST_PASSES = 300, 3
"""How many moves of the location's trees to aim for between two updates of u, and in at most how
many passes. Hard trees mix more slowly than u does, and cost less. Soft ones need one pass."""


class Structure(NamedTuple):
    """What the sampler needs to know of a resolved model."""

    model: ModelSpec
    terms: Sequence[Slotted]
    """The base variance first, and then the terms of the location, the scale and the tilt."""
    atom_terms: Sequence[Slotted]
    max_cuts: int
    latent_bins: int
    learn_widths: bool
    """Whether the widths of the bins of u are learned."""
    trimmed: bool
    """Whether priors are scaled by the response's trimmed range, and not by its full one."""
    floor: float | str
    """The setting `min_bandwidth`."""
    limits_tails: bool


@dataclass(frozen=True)
class Problem:
    """Its arrays are NumPy's, in the precision that JAX had when they were first asked for."""

    structure: Structure
    whole: Training
    """All the training rows."""
    training: Training
    """Those of the continuous part, which is all of them unless there are atoms."""
    remainder: Training
    """The training rows, with the known part of the location taken from their responses."""
    terms: Sequence[BoundTerm[Any]]
    schema: Schema
    shards: int = 1
    """How many devices share the rows."""

    @classmethod
    def pose(cls, structure: Structure, whole: Training, shards: int = 1) -> Self:
        """Bind each term, and scale the response by what the terms' known parts leave of it."""
        if (training := whole.continuous) is not whole:
            for term, slot in structure.terms:
                term._bind(slot, whole)  # The rows at atoms are predicted too, so check them.
        terms = [term._bind(slot, training) for term, slot in structure.terms]
        for bound in terms:
            bound.check()
        terms = _learned(terms, "location", Response(*training.rough_bounds))
        remainder = _remainder(terms, training)
        if any(term.estimates and term.slot.role == "scale" for term in terms):
            fit = remainder.linear_fit(structure.trimmed)
            log_squares = np.log(fit.residuals**2 + 1e-12 * fit.spread**2)
            terms = _learned(terms, "scale", Response(log_squares, log_squares))
        log_variance = _known(terms, "scale", training.covariates)
        centre = 0.0 if log_variance is None else _log_mean_exp(log_variance)
        if remainder is not training:
            warn_of_a_mass(training)
        latent = any(forest.term.latent for forest in _forests(terms, "location"))
        if needs_warp(
            training,
            remainder,
            log_variance,
            trimmed=structure.trimmed,
            location_sees_latent=latent,
            has_groups=bool(structure.model._grouping_columns()),
        ):
            warped = warp(training.transform, training.modelled)
            whole = replace(whole, transform=warped)
            training = remainder = whole.continuous
        binning = Binning.learn(whole.codebook, whole.covariates, structure.max_cuts)
        schema = Schema.learn(training, remainder, binning, structure.trimmed, structure.floor)
        schema = replace(schema, log_variance_centre=centre)
        terms += [term._bind(slot, whole) for term, slot in structure.atom_terms]
        return cls(structure, whole, training, remainder, terms, schema, shards)

    @classmethod
    def restore(
        cls,
        structure: Structure,
        whole: Training,
        schema: Schema,
        constants: Mapping[str, NamedArrays],
    ) -> Self:
        """The problem that was posed with this schema, and with these constants for each term."""
        training = whole.continuous
        terms = [
            replace(term._bind(slot, training), constants=constants.get(slot.name, {}))
            for term, slot in structure.terms
        ]
        terms += [term._bind(slot, whole) for term, slot in structure.atom_terms]
        return cls(structure, whole, training, _remainder(terms, training), terms, schema)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.schema, self.structure.latent_bins, self.structure.max_cuts)

    @cached_property
    def sampled(self) -> list[BoundTerm[Any]]:
        """The terms that have parameters."""
        names = {kernel.name for kernel in self.kernels}
        return [term for term in self.terms if term.slot.name in names]

    @cached_property
    def kernels(self) -> tuple[Kernel[Any], ...]:
        kernels = []
        for term in self.terms:
            if (kernel := term.kernel(self.layout)) is not None:
                others = [own for own in self.terms if own.slot.stem == term.slot.stem]
                kernels.append(replace(term.beside(kernel, others), hurdle=term.slot.hurdle))
        return tuple(kernels)

    def forests(self, role: Role) -> list[BoundForest]:
        return _forests(self.terms, role)

    @property
    def has_atoms(self) -> bool:
        return bool(self.whole.response.atoms)

    @cached_property
    def atom_intercepts(self) -> Float[np.ndarray, "atom"]:
        return intercepts(self.whole.response)

    @cached_property
    def order(self) -> Int[np.ndarray, "row"]:
        """The rows in the order of a sweep's arrays, where those at atoms come last."""
        return np.argsort(self.whole.response.at_atom, kind="stable")

    @property
    def has_known_parts(self) -> bool:
        """Whether any term has a known part, as an offset or a linear term does."""
        return any(term.known(self.training.covariates[:1]) is not None for term in self.terms)

    def known_location(
        self, covariates: Float[np.ndarray, "*draw row covariate"]
    ) -> Float[np.ndarray, "*draw row"] | None:
        return _known(self.terms, "location", covariates)

    def padded_designs(
        self,
        found: dict[str, Float[np.ndarray, "*any row"] | None],
        covariates: Float[np.ndarray, "*draw row covariate"],
        rows: int,
    ) -> dict[str, Float[Array, "*any row"]]:
        """The terms' designs and any known part of the log variance, padded to this many rows."""
        if (log_variance := _known(self.terms, "scale", covariates)) is not None:
            found = found | {known_key("scale"): log_variance - self.schema.log_variance_centre}
        return {k: self.layout.padded(own, rows) for k, own in found.items() if own is not None}

    def context(self, latent_update: LatentUpdate) -> Context:
        """Everything that a sweep is given."""
        forests = self.forests("location")
        work = sum(forest.cost(self.layout, 0).work for forest in forests)
        most_passes = 1 if forests[0].slot.has_soft_trees else _MOST_PASSES
        atoms = self.data.by_row.atoms
        steps = build_steps(
            self.kernels,
            self.likelihood,
            latent_update if self.structure.latent_bins > 1 else None,
            passes=min(max(_MOVES // work, 1), most_passes),
            learn_widths=self.structure.learn_widths,
            level_bins=None if self.data.categories is None else LEVEL_BINS,
            unknown_parts=atoms is not None and atoms.allowed is not None,
        )
        return Context(self.kernels, self.likelihood, steps, self.data)

    @cached_property
    def likelihood(self) -> Likelihood:
        floor = standardised(
            "min_bandwidth", self.schema.floor, self.schema.spread, allow_zero=True
        )
        floor_variance, response = self.layout.as_real(floor**2), self.training.response
        if response.counts:
            half, *thresholds = self.training.transform.forward(np.array([0.5, *THRESHOLDS]))
            numbers = (thresholds - half) / self.schema.spread, np.log(THRESHOLD_CHANCES)
            return CountLikelihood(floor_variance, *map(self.layout.as_real, numbers))
        censored = bool(response.censored.any())
        if censored or response.resolution is not None:
            ends = self.training.transform.forward(np.array([response.lower, response.upper]))
            one_sided = censored and not np.any(response.censored & np.isfinite(ends).all(0))
            return IntervalLikelihood(floor_variance, censored, bool(one_sided))
        # "auto" augments even where it found no floor, so that all such tables share one program.
        return NormalLikelihood(floor_variance, augments=bool(self.structure.floor))

    @property
    def padded_rows(self) -> int:
        return self.shards * padded_rows(math.ceil(len(self.whole) / self.shards))

    @cached_property
    def training_bins(self) -> UInt[np.ndarray, "column padded_row"]:
        """The columns that are learned are left at zero."""
        return self.layout.bins(self.whole.covariates[None, self.order], None, self.padded_rows)[0]

    @cached_property
    def data(self) -> Data:
        layout, training, count = self.layout, self.training, len(self.training)
        learned = LATENT, *(self.schema.binning.ordering_columns.ravel() + 1)
        uniform = {column: layout.last_bin[column] + 1 for column in learned}
        below = shares_below(self.training_bins[:, : len(self.whole)], layout.most_bins, uniform)
        grid = Grid(layout.as_real(count), layout.as_real(below), constant(layout.last_bin, "i4"))
        lower, upper = map(training.transform.forward, training.response.interval())
        categories, levels = self._categories()
        # The terms of atoms see every row, and the others only those that come first.
        every = self.whole.covariates[self.order] if self.has_atoms else training.covariates
        found = {
            term.slot.name: term.design(every if term.slot.role == "atom" else training.covariates)
            for term in self.terms
        }
        designs, atoms = self.padded_designs(found, training.covariates, self.padded_rows), None
        if self.has_atoms:
            atoms = atom_rows(self.whole.response[self.order], self.padded_rows)
        if training.response.counts:
            at_lower, at_upper = (end == 0.5 for end in training.response.interval())
            designs[THRESHOLD_SIDE] = layout.padded(1.0 * at_upper - at_lower, self.padded_rows)
        for hurdle, own in enumerate(self.atom_intercepts):
            designs[known_key("atom", hurdle)] = layout.as_real(np.full(self.padded_rows, own))
        by_row = RowData(
            lower=self._standardise(lower),
            upper=self._standardise(upper),
            live=constant(np.arange(self.padded_rows) < count, bool),
            designs=designs,
            levels=levels,
            atoms=atoms,
        )
        return Data(by_row, grid, categories, Shards(ROW if self.shards > 1 else None))

    def _standardise(self, modelled: Float[np.ndarray, "row"]) -> Float[Array, "padded_row"]:
        """Values of the training rows' modelled response, as the sampler has them."""
        shift = self.known_location(self.training.covariates)
        values = self.schema.standardise(modelled if shift is None else modelled - shift)
        for row in np.flatnonzero(np.isfinite(values) & (np.abs(values) > FARTHEST)):
            raise too_far_out(self.training, row, modelled[row])
        return self.layout.padded(values, self.padded_rows)

    def _categories(self) -> tuple[Categories, Int[Array, "category row"]] | tuple[None, None]:
        binning, padding = self.schema.binning, self.padded_rows - len(self.whole)
        if not binning.categories:
            return None, None
        owner = np.repeat(np.arange(len(binning.categories)), binning.level_counts)
        slots = max(1 << (len(owner) - 1).bit_length(), _FEWEST_LEVEL_SLOTS)
        owner = np.pad(owner, (0, slots - len(owner)), constant_values=-1)
        levels = np.pad(
            binning.levels(self.whole.covariates[self.order]), [(0, 0), (0, padding)], "edge"
        )
        columns = binning.ordering_columns + 1
        return Categories(constant(owner, "i4"), constant(columns, "i4")), constant(levels, "i4")


def _forests(terms: Iterable[BoundTerm[Any]], role: Role) -> list[BoundForest]:
    return [term for term in terms if isinstance(term, BoundForest) and term.slot.role == role]


def _known(
    terms: Iterable[BoundTerm[Any]],
    role: Role,
    covariates: Float[np.ndarray, "*draw row covariate"],
) -> Float[np.ndarray, "*draw row"] | None:
    """The sum of the known parts of one role's terms, or None if they have none."""
    parts = [term.known(covariates) for term in terms if term.slot.role == role]
    present = [part for part in parts if part is not None]
    return np.sum(present, axis=0) if present else None


def _learned(
    terms: Sequence[BoundTerm[Any]], role: Role, response: Response
) -> list[BoundTerm[Any]]:
    """The terms, with the constants of one role's learned from what the others leave."""
    result = list(terms)
    for position, term in enumerate(terms):
        if term.estimates and term.slot.role == role:
            ready = (own for own in result if own.constants or not own.estimates)
            shift = _known(ready, role, term.training.covariates)
            left = (
                response
                if shift is None
                else Response(response.lower - shift, response.upper - shift)
            )
            constants = term.learn(left)
            result[position] = replace(term, constants=constants)
    return result


def _remainder(terms: Sequence[BoundTerm[Any]], training: Training) -> Training:
    """`Problem.remainder`, which is `training` itself if the location has no known part."""
    if (shift := _known(terms, "location", training.covariates)) is None:
        return training
    remainder = training.less(shift)
    rounding = 1e-11 * np.ptp(training.modelled) + 64 * np.spacing(np.abs(training.modelled).max())
    if np.ptp(remainder.modelled) <= rounding:
        raise InputError(
            f"The response {training.response_name!r} is an exact function of the location's "
            "terms, so there is no error to find the density of. Check that none of their columns "
            "was computed from the response."
        )
    return remainder


def _log_mean_exp(log_variance: Float[np.ndarray, "row"]) -> float:
    """The log of the mean variance, if float32 can span these variances."""
    centre = float(logsumexp(log_variance) - np.log(len(log_variance)))
    if np.ptp(log_variance) > _KNOWN_LOG_VARIANCE_RANGE or abs(centre) > 600:
        raise InputError(
            f"The scale's terms would make the log variance run from {log_variance.min():g} to "
            f"{log_variance.max():g}. An Offset there is added to the log variance, so give the "
            "log of a variance, and not the variance itself."
        )
    return centre
