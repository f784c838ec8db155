"""The support of a response: finding its atoms and its ends, and noticing undeclared counts."""

import numpy as np
from jaxtyping import Float

from drbart._data.response import Response
from drbart._data.ties import find_resolution, is_coarse, sharp_masses
from drbart._data.transform import transform_of
from drbart._data.wild import without_far_wild
from drbart._errors import DataWarning, InputError, counted, warn
from drbart._spec.model import ModelSpec

_LEAST_OTHERS = 10
"""How many rows must lie at no atom. For "auto" to find any, as many distinct values must."""

_LONGEST_SCALE = 10
"""Whole numbers that start above zero and go no higher than this are taken for ratings."""

_LEAST_COUNT, _SMALL_COUNT = 3, 20
"""Whole numbers look like counts if the least is at most the first of these, and a tenth of those
above zero are at most the second."""


def with_found_atoms(response: Response, model: ModelSpec) -> Response:
    """The response, with its sharp masses as atoms if the model leaves those to be found."""
    if model.atoms != "auto" or response.counts:
        return response
    observed = response.observed
    masses = sharp_masses(observed, int(response.known.sum()))
    if not masses:
        return response
    others = observed[~np.isin(observed, masses)]
    if len(np.unique(others)) < _LEAST_OTHERS:
        return response
    if _looks_like_counts(observed) or is_coarse(rounding_step(others, model), others):
        return response
    return response.with_atoms(masses)


def rounding_step(observed: Float[np.ndarray, "row"], model: ModelSpec) -> float | None:
    """The step that the model declares, or that these values show if it is to be found."""
    if model.resolution == "auto":
        return find_resolution(without_far_wild(observed))
    return model.resolution


def check_support(response: Response, model: ModelSpec) -> None:
    """Refuse atoms that leave too few other rows, and warn of a support that seems mistaken."""
    name, observed = model.response, response.observed
    if response.atoms:
        _check_atoms(response, name)
    elif response.counts:
        return
    elif not isinstance(model.resolution, float) and _looks_like_counts(observed):
        warn(
            f"The response {name!r} looks like counts, but is fitted as a continuous number, so "
            "its quantiles will be fractions and its mean may be off. For counts, use DRBART with "
            "support='counts'. For a rounded measurement, give it resolution=1.",
            DataWarning,
        )
    elif model.atoms == "auto" and len(np.unique(observed)) > _LONGEST_SCALE:
        masses = sharp_masses(observed, len(response.lower))
        if masses and transform_of(model).log_slope(np.array(masses)).min() > -np.inf:
            listed = ", ".join(f"{mass:.15g}" for mass in masses)
            warn(
                f"Many values of {name!r} are exactly {masses[0]:g}. With so few distinct values "
                "that could be rounding, so it is not made an atom, and the fit will blur it. If "
                f"it is a limit or a point mass, add atoms=[{listed}]. If not, give atoms=None.",
                DataWarning,
            )


def ends_of(response: Response) -> tuple[float, float]:
    """The nearest atoms that lie below and above all the other rows, or else infinities."""
    others, atoms = response[~response.at_atom], np.array(response.atoms)
    # A censored row lies beyond an atom only if it must. A bound at the far side is no evidence.
    lowest = np.where(np.isfinite(others.lower), others.lower, np.nextafter(others.upper, -np.inf))
    highest = np.where(np.isfinite(others.upper), others.upper, np.nextafter(others.lower, np.inf))
    below, above = atoms[atoms <= lowest.min()], atoms[atoms >= highest.max()]
    return float(below.max(initial=-np.inf)), float(above.min(initial=np.inf))


def _check_atoms(response: Response, name: str) -> None:
    others = response[~response.at_atom]
    if len(others.lower) < _LEAST_OTHERS or (
        not others.censored.any() and len(np.unique(others.lower)) < 3
    ):
        raise InputError(
            f"Apart from its atoms, {name!r} has {counted(len(others.lower), 'row')} with "
            f"{counted(len(np.unique(others.lower)), 'distinct value')}, too few to estimate a "
            f"density. At least {_LEAST_OTHERS} rows and 3 values are needed. Declare fewer atoms, "
            "or use support='counts' or a classifier."
        )
    for atom in (atom for atom in response.atoms if atom not in response.observed):
        warn(
            f"No value of {name!r} is exactly {atom:.15g}, so that atom gets next to no "
            "probability. Check its value, or leave it out.",
            DataWarning,
        )
    low = ends_of(response)[0]
    if doubtful := np.count_nonzero((others.lower < low) & np.isin(low, response.observed)):
        warn(
            f"The bounds of {counted(doubtful, 'censored row')} allow the atom at {low:g}, so the "
            f"fit may put them there. If they are known to lie above it, as a trace below a limit "
            f"of detection does, give them a lower bound of {low:g}.",
            DataWarning,
        )


def _looks_like_counts(observed: Float[np.ndarray, "row"]) -> bool:
    """Whether these are whole numbers, many of them small, that go down to zero or near it."""
    if not len(observed) or not 0 <= observed.min() <= _LEAST_COUNT or np.any(observed % 1):
        return False
    if observed.max() <= (_LONGEST_SCALE if observed.min() > 0 else 1):
        return False
    values = np.unique(observed)
    small = np.quantile(observed[observed > 0], 0.1) <= _SMALL_COUNT
    return bool(small and len(values) <= len(observed) / 2 and np.any(np.diff(values) == 1))
