"""The quantities on which chains are judged, and whether they have converged."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from drbart._data.training import Training
from drbart._distributions.transformed import Transformed
from drbart._results.arviz import rhat_and_ess
from drbart._results.pool import FIRST_CHAINS, Pool
from drbart._results.posterior import Posterior
from drbart._results.query import Query

MAX_RHAT = 1.01
MIN_ESS = 400
_FEWEST_DRAWS = 8
MONITORED_LEVELS = (0.05, 0.5, 0.95)

Status = Literal["converged", "pooled", "unsettled"]


class Mixing(NamedTuple):
    """How well the chains agree on the monitored quantities."""

    rhat: float
    """The largest R-hat."""
    ess: float
    """The smallest bulk effective sample size."""
    worst: str
    """The quantity that has the largest R-hat, in words."""
    failing: int
    total: int
    noun: str
    """What to call them: "quantiles", unless the sampler monitors other quantities too."""
    chains: int
    pool: Pool | None
    """None if the chains are too few to be judged as a pool."""

    @property
    def converged(self) -> bool:
        return not self.failing

    @property
    def status(self) -> Status:
        if self.converged:
            return "converged"
        return "pooled" if self.pool is not None and self.pool.stable else "unsettled"


def monitored_quantities(posterior: Posterior, training: Training) -> xr.Dataset:
    """What every family identifies, at a few rows: quantiles, and the probability of any atoms.

    The quantile of a count or at an atom can be the same in every draw, and would then say nothing
    of the chains. So those of counts are interpolated, and others are of the continuous part.
    """
    rows, atoms = training.representative_rows, np.array(training.response.atoms)
    levels = np.array(MONITORED_LEVELS)

    def evaluate(block: Transformed, *_: slice) -> Float[np.ndarray, "draw point value"]:
        quantiles = block.smooth_quantile(levels)
        if not len(atoms):
            return quantiles
        return np.dstack([quantiles, np.exp(block.log_pmf(atoms[None, None]))])

    query = Query.at(posterior, training, rows)
    values = query.evaluate(len(levels) + len(atoms), evaluate).reshape(*query.shape, len(rows), -1)
    dims, coords = ("chain", "draw", "point"), {"point": range(len(rows)), "level": levels}
    found = xr.Dataset(
        {"conditional_quantile": ((*dims, "level"), values[..., : len(levels)])},
        query.coords | coords,
    )
    if len(atoms):
        found["atom_probability"] = (*dims, "atom"), values[..., len(levels) :]
        found["atom"] = atoms
    return found


def mixing(posterior: Posterior, training: Training) -> Mixing | None:
    """As `judge`, or None if the chains are too short to be judged."""
    return None if posterior.shape[1] < _FEWEST_DRAWS else judge(posterior, training)


def judge(posterior: Posterior, training: Training) -> Mixing:
    """R-hat and bulk ESS of the monitored quantiles, and of whatever else the sampler monitors."""
    quantiles, *others = monitored_quantities(posterior, training).values()
    numbering = {dim: quantiles[dim] for dim in ("chain", "draw")}
    others += [own.assign_coords(numbering) for own in posterior.monitored().values() if own.size]
    rhats, sizes, names = [], [], []
    for draws in quantiles, *others:
        rhat, ess = rhat_and_ess(draws.transpose("chain", "draw", ...))
        # A quantity that never moves has neither, and counts as not converged.
        rhats.append(rhat.fillna(np.inf).values.ravel())
        sizes.append(ess.fillna(0).values.ravel())
        place = dict(zip(rhat.dims, np.unravel_index(rhats[-1].argmax(), rhat.shape), strict=True))
        at = {str(dim): draws[dim].values[index] for dim, index in place.items()}
        if draws is quantiles:
            names.append(f"the {at['level']:.0%} quantile at point {at['point']}")
        else:
            names.append(f"{draws.name}[{', '.join(map(str, at.values()))}]".removesuffix("[]"))
    every_rhat, every_size = np.concatenate(rhats), np.concatenate(sizes)
    shape = posterior.shape
    arrays = (own.transpose("chain", "draw", ...).values for own in (quantiles, *others))
    by_element = [np.reshape(own, (*shape, -1)).astype(float) for own in arrays]
    return Mixing(
        rhat=float(every_rhat.max()),
        ess=float(every_size.min()),
        worst=names[np.argmax([own.max() for own in rhats])],
        failing=int(np.sum((every_rhat > MAX_RHAT) | (every_size < MIN_ESS))),
        total=len(every_rhat),
        noun="quantities" if others else "quantiles",
        chains=shape[0],
        pool=Pool.of(by_element) if shape[0] >= FIRST_CHAINS else None,
    )
