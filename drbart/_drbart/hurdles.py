"""The forests that give atoms their probabilities: as terms, on a table, and in predictions.

`likelihoods/atoms.py` states the model, and has its updates.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt
from scipy.special import log_ndtr, ndtri

from drbart._data.response import Response
from drbart._data.training import Training
from drbart._drbart.draws import Draw
from drbart._drbart.layout import Layout
from drbart._drbart.presets import ATOM
from drbart._drbart.state import AtomRows, Kernel, Where
from drbart._drbart.terms.base import Slot, Slotted, Wording, with_slots
from drbart._drbart.terms.forest import BoundForest, Forest, ForestKernel
from drbart._drbart.terms.leaf_priors import LeafPrior, ProbitLeafPrior
from drbart._spec.base import filled
from drbart._trees.heap import LATENT
from drbart._xla import constant, fused_jit, take


class AtomForest(Forest):
    """The forest of one atom. A model has one for each, and users do not declare them."""

    @classmethod
    def for_each(cls, atoms: int, covariates: tuple[str, ...] | None) -> list[Slotted]:
        return with_slots("atom", [cls(**ATOM, latent=False, covariates=covariates)] * atoms)

    def _leaf_prior(self, slot: Slot) -> tuple[LeafPrior, float]:
        return ProbitLeafPrior(filled(self.learn_leaf_scale)), filled(self.shrinkage)

    def _bind(self, slot: Slot, training: Training) -> "BoundAtomForest":
        return BoundAtomForest(self, slot, training)


def describe_atoms(
    response: str, atoms: Sequence[float], forests: Sequence[Slotted], wording: Wording
) -> list[str]:
    """The lines of a printed model that give the atoms' probabilities, and their priors."""
    lines = []
    for atom, (forest, slot) in zip(atoms, forests, strict=True):
        given = " | not a lower atom" * (slot.number > 1)
        constant = slot.numbered("c")
        lines += [
            f"P({response} = {atom:g}{given}) = Φ({constant} + {forest._symbol(slot)}),  "
            f"Φ({constant}) = its share of the rows",
            *forest._describe(slot, wording),
        ]
    return lines


class BoundAtomForest(BoundForest):
    """It is bound to all the training rows, and not only to those of the continuous part."""

    @cached_property
    def intercept(self) -> float:
        """The probit of the atom's share among the rows that reach it, with half a row each way."""
        part, number = parts_of(self.training.response), self.slot.number - 1
        return float(ndtri((np.sum(part == number) + 0.5) / (np.sum(part >= number) + 1)))

    def kernel(self, layout: Layout) -> ForestKernel:
        """The sizes of leaves are judged in rows of the continuous part, so the least is scaled."""
        kernel, share = super().kernel(layout), len(self.training.continuous) / len(self.training)
        least = layout.as_real(share * filled(self.term.min_leaf_rows))
        return replace(kernel, prior=kernel.prior._replace(min_leaf_rows=least))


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
    forests: Sequence[BoundAtomForest],
    layout: Layout,
    draws: Sequence[Draw],
    bins: UInt[np.ndarray, "#draw column row"],
) -> Float[np.ndarray, "draw row part"]:
    """The log probability of each atom, and last that of the continuous part."""
    kernels = tuple(forest.kernel(layout) for forest in forests)
    stacked = [forest.stack(draws, layout) for forest in forests]
    values = np.asarray(_forest_values(kernels, stacked, bins), float)
    probits = np.moveaxis(values, 1, -1) + [forest.intercept for forest in forests]
    around = [(0, 0), (0, 0)]
    passed = np.pad(log_ndtr(-probits).cumsum(-1), [*around, (1, 0)])
    return passed + np.pad(log_ndtr(probits), [*around, (0, 1)])


@fused_jit
def _forest_values(
    kernels: tuple[Kernel[Any], ...], stacked: list[Any], bins: UInt[Array, "#draw column row"]
) -> Float[Array, "draw atom row"]:
    def one(draw: tuple[list[Any], Int[Array, ""]]) -> Float[Array, "atom row"]:
        forests, index = draw
        where = Where(take(bins, jnp.minimum(index, len(bins) - 1)), LATENT, 1)
        each = zip(kernels, forests, strict=True)
        return jnp.concatenate([kernel.predict(forest, None, where) for kernel, forest in each])

    # A fit made in float32 is predicted from in float64 if that is now enabled.
    stacked = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, stacked)
    draws = len(jax.tree.leaves(stacked)[0])
    return lax.map(one, (stacked, jnp.arange(draws, dtype=np.int32)))
