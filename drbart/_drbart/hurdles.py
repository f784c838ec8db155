"""The sums that give atoms their probabilities: as terms, on a table, and in predictions.

`likelihoods/atoms.py` states the model, and has its updates.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt
from scipy.special import log_ndtr, ndtri

from drbart._data.response import Response
from drbart._drbart.likelihoods.atoms import by_hurdle
from drbart._drbart.presets import ATOM
from drbart._drbart.state import AtomRows, Kernel, Where
from drbart._drbart.sums import map_draws
from drbart._drbart.terms.base import Slotted, Term, Wording, with_slots
from drbart._drbart.terms.forest import Forest
from drbart._drbart.terms.monotone import opposite
from drbart._jit import fused_jit
from drbart._trees.heap import LATENT
from drbart._xla import constant


def atom_terms(
    atoms: Sequence[float],
    ends: tuple[float, float],
    others: Sequence[Term],
    covariates: tuple[str, ...] | None,
) -> list[Slotted]:
    """The terms of every atom's sum, which follow the `others` of the model. Users declare none.

    Each has a forest on these covariates, and its own version of any groups and treatments. A
    monotone column must not undo its promise here. So it lowers the chance of an atom at the lower
    of the support's `ends`, raises that of one at the upper, and is kept from the rest.
    """
    directions = [term.monotone for term in others if isinstance(term, Forest) and term.monotone]
    rising = {name: own for each in directions for name, own in each.items()}
    falling = opposite(rising)
    mirrored = (term._for_an_atom() for term in others)
    extra = list(dict.fromkeys(term for term in mirrored if term is not None))
    named = {name for term in others for name in term._reserved_columns()}
    named |= {name for term in extra for name in term._taken_columns()}
    seen = covariates and tuple(name for name in covariates if name not in named)
    slotted = []
    for hurdle, atom in enumerate(atoms):
        monotone = falling if atom <= ends[0] else rising if atom == atoms[-1] == ends[1] else None
        forest = Forest(**ATOM, latent=False, covariates=seen, monotone=monotone or None)
        slotted += with_slots("atom", [forest, *extra], tuple(rising), hurdle)
    return slotted


def describe_atoms(
    response: str, atoms: Sequence[float], terms: Sequence[Slotted], wording: Wording
) -> list[str]:
    """The lines of a printed model that give the atoms' probabilities, and their priors."""
    lines = []
    for hurdle, atom in enumerate(atoms):
        own = [(term, slot) for term, slot in terms if slot.hurdle == hurdle]
        given, constant = " | not a lower atom" * bool(hurdle), own[0][1].numbered("c")
        added = " + ".join([constant, *(term._symbol(slot) for term, slot in own)])
        lines += [
            f"P({response} = {atom:g}{given}) = Φ({added}),  Φ({constant}) = its share of the rows",
            *(line for term, slot in own for line in term._describe(slot, wording)),
        ]
    return lines


def intercepts(response: Response) -> Float[np.ndarray, "atom"]:
    """The probit of each atom's share among the rows that reach it, with half a row each way."""
    counts = np.bincount(parts_of(response), minlength=len(response.atoms) + 1)
    return ndtri((counts + 0.5) / (counts[::-1].cumsum()[::-1] + 1))[:-1]


def parts_of(response: Response) -> Int[np.ndarray, "row"]:
    """The number of the atom that each row was observed at, or else the count of the atoms."""
    return np.where(
        response.at_atom, np.searchsorted(response.atoms, response.lower), len(response.atoms)
    )


def atom_rows(response: Response, rows: int) -> AtomRows:
    """What a sweep is given of these responses, padded to this many rows."""
    allowed = (response.allowed_atoms & response.censored[:, None]).T
    allowed = np.pad(allowed, [(0, 0), (0, rows - allowed.shape[1])])
    live = constant(np.arange(rows) < len(response.lower), bool)
    return AtomRows(live, constant(allowed, bool) if allowed.any() else None)


def log_shares(
    constants: Float[np.ndarray, "atom"],
    kernels: tuple[Kernel[Any], ...],
    stacked: dict[str, Any],
    bins: UInt[np.ndarray, "#draw column row"],
    designs: dict[str, Float[np.ndarray, "#draw *column row"]],
) -> Float[np.ndarray, "draw row part"]:
    """The log probability of each atom, and last that of the continuous part."""
    values = np.asarray(_sums(kernels, stacked, bins, designs), float)
    probits, around = np.moveaxis(values, 1, -1) + constants, [(0, 0), (0, 0)]
    passed = np.pad(log_ndtr(-probits).cumsum(-1), [*around, (1, 0)])
    return passed + np.pad(log_ndtr(probits), [*around, (0, 1)])


@fused_jit
def _sums(
    kernels: tuple[Kernel[Any], ...],
    stacked: dict[str, Any],
    bins: UInt[Array, "#draw column row"],
    designs: dict[str, Float[Array, "#draw *column row"]],
) -> Float[Array, "draw atom row"]:
    def one(params: dict[str, Any], bins: Array, designs: dict[str, Array]) -> Array:
        where = Where(bins, LATENT, 1)
        values = (
            term.predict(params[term.name], designs.get(term.name), where) for term in kernels
        )
        return jnp.concatenate(by_hurdle(kernels, values))

    return map_draws(one, stacked, bins, designs)
