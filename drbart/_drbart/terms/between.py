"""Linear effects for the covariates that barely vary within groups, such as a child's sex.

A forest is slow to learn such a column. The groups' effects soon take up all that it does, and the
forest, left with nothing to fit, shrinks its leaves until it cannot take that back. So a model with
groups gives each such column a coefficient as well, as a multilevel model would. The forest still
sees the column, so only their sum means anything, and the coefficients are not reported.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from drbart._data.linear import level_count
from drbart._data.response import Response
from drbart._data.training import Training
from drbart._drbart.layout import Layout
from drbart._drbart.terms.base import Slot, Slotted, with_slots
from drbart._drbart.terms.forest import Forest
from drbart._drbart.terms.group import BoundGroup, Group
from drbart._drbart.terms.linear import BoundLinear, Linear, coded
from drbart._drbart.terms.numeric import is_flat
from drbart._types import NamedArrays

_MOST_WITHIN = 0.1
"""The greatest share of a column's variance that may lie within the groups."""

_MOST_LEVELS, _MOST_COEFFICIENTS = 20, 50
"""Nor may there be more than one coefficient for every two groups."""


def between_groups(location: Sequence[Slotted], training: Training) -> list[Slotted]:
    """The term that these terms of the location need on these rows, if they need one."""
    groups = [
        BoundGroup(term, slot, training).index(training.covariates)
        for term, slot in location
        if isinstance(term, Group)
    ]
    if not groups:
        return []
    forests = [(own, slot) for own, slot in location if isinstance(own, Forest) and not own.by]
    columns, room = [], min(max(own.max() + 1 for own in groups) // 2, _MOST_COEFFICIENTS)
    for covariate, values in zip(training.codebook, training.covariates.T, strict=True):
        name = covariate.name
        if not any(own._sees(name, slot) and name not in slot.taken for own, slot in forests):
            continue
        if covariate.kind == "group" or level_count(covariate) > _MOST_LEVELS:
            continue
        if (covariate.gaps and not covariate.levels) or is_flat(np.nan_to_num(values, nan=-1)):
            continue
        design = coded(covariate, values)
        if design.shape[1] <= room and any(_varies_little(design, own) for own in groups):
            columns.append(name)
            room -= design.shape[1]
    return with_slots("location", [_Between(columns=tuple(columns))]) if columns else []


def _varies_little(columns: Float[np.ndarray, "row column"], group: Int[np.ndarray, "row"]) -> bool:
    sizes = np.bincount(group)
    means = np.transpose([np.bincount(group, own) / sizes for own in columns.T])
    within = np.sum((columns - means[group]) ** 2)
    return bool(within < _MOST_WITHIN * (len(group) - len(sizes)) * columns.var(0).sum())


class _Between(Linear):
    def _name(self, stem: str) -> str:
        return f"{stem}_between"

    def _bind(self, slot: Slot, training: Training) -> BoundLinear:
        return _BoundBetween(self, slot, training)


class _BoundBetween(BoundLinear):
    @property
    def _prior_width(self) -> float:
        """Together the columns are expected to explain no more than the response's variance."""
        return float(len(self.labels) ** -0.5)

    def learn(self, response: Response) -> NamedArrays:
        """It has no known part, since that would narrow the range that scales the other priors."""
        constants = super().learn(response)
        return {**constants, "rough": np.zeros_like(constants["rough"])}

    def known(self, covariates: Float[np.ndarray, "*draw row covariate"]) -> Any:
        return None

    def _warn(self, standard: Float[np.ndarray, "row coefficient"]) -> None:
        """Its coefficients are not reported, so nothing about them can mislead."""

    def report(self, saved: xr.Dataset, layout: Layout) -> xr.Dataset:
        return xr.Dataset()

    def priors(self, layout: Layout) -> dict[str, list[Any]]:
        return {}
