"""Distributions that have atoms: a probability at each of a few values, and a density elsewhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Shaped
from scipy.special import logsumexp

from drbart._data.response import Response
from drbart._distributions import functionals, quadrature
from drbart._distributions.protocol import AtPoints, PerDistribution, Picks, Tails, choose
from drbart._distributions.transformed import Capped, Transformed

_EDGE = 1e-12
"""How near to 0 or 1 a level within the continuous part may come."""

_LEAST_PART = 1e-3
"""The least share of the continuous part that a highest-density region is searched for."""


@dataclass(frozen=True)
class WithAtoms(Transformed):
    """Mixtures of some atoms and a continuous part, which `modelled` and `transform` describe."""

    atoms: tuple[float, ...]
    log_shares: Float[np.ndarray, "draw row part"]
    """The log probability of each atom, and last that of the continuous part."""

    @property
    def continuous(self) -> Transformed:
        """The distributions of a response that is at no atom."""
        return Transformed(self.modelled, self.transform)

    def logpdf(self, points: AtPoints) -> AtPoints:
        return self.continuous.logpdf(points) + self.log_shares[..., -1:]

    def log_pmf(self, points: AtPoints) -> AtPoints:
        at = points[..., None] == self.atoms
        return np.where(at, self.log_shares[:, :, None, :-1], -np.inf).max(-1)

    def tails(self, points: AtPoints) -> Tails:
        below, above, density = (self._rest * own for own in self.continuous.tails(points))
        passed = points[..., None] >= self.atoms
        below, above = below + self._sum(passed), above + self._sum(~passed)
        return Tails(below / (below + above), above / (below + above), density)

    def quantile(self, levels: AtPoints) -> AtPoints:
        atoms, shares = np.array(self.atoms), self._shares[:, :, None]
        after = self.tails(atoms[None, None]).below[:, :, None]
        passed = levels[..., None] > after
        within = np.clip((levels - self._sum(passed)) / self._rest, _EDGE, 1 - _EDGE)
        jumps = ~passed & (levels[..., None] > after - shares)
        values = self.continuous.quantile(np.where(jumps.any(-1), 0.5, within))
        # The search's rounding error must not carry a quantile across an atom.
        least, most = (
            np.where(passed, atoms, -np.inf).max(-1),
            np.where(passed, np.inf, atoms).min(-1),
        )
        return np.where(jumps.any(-1), most, np.clip(values, least, most))

    def highest_density(self, prob: float) -> Float[np.ndarray, "draw row piece 2"]:
        """An atom has no length, so the atoms come first, from the likeliest down."""
        order = np.argsort(-self._shares, -1)
        ordered = np.take_along_axis(self._shares, order, -1)
        needed = np.take_along_axis(ordered.cumsum(-1) - ordered < prob, np.argsort(order, -1), -1)
        within = (prob - self._shares.sum(-1, keepdims=True)) / self._rest
        pieces = functionals.highest_density(self.continuous, within.clip(_LEAST_PART, prob))
        pieces[within[..., 0] <= 0] = np.nan
        for atom in self.atoms:
            pieces[np.abs(pieces - atom) <= np.spacing(abs(atom))] = atom
        atoms = np.array(self.atoms)[:, None]
        covered = (pieces[:, :, None, :, 0] <= atoms) & (atoms <= pieces[:, :, None, :, 1])
        points = np.where((needed & ~covered.any(-1))[..., None], atoms, np.full(2, np.nan))
        pieces = np.concatenate([points, pieces], 2)
        pieces = np.take_along_axis(pieces, np.argsort(pieces[..., :1], 2, kind="stable"), 2)
        return pieces[:, :, : np.isfinite(pieces[..., 0]).sum(-1).max()]

    def crps(
        self,
        lower: PerDistribution,
        upper: PerDistribution,
        tolerance: float = functionals.CRPS_TOLERANCE,
    ) -> PerDistribution:
        return functionals.crps(self, lower, upper, self.atoms, tolerance)

    def log_beyond(self, points: AtPoints, side: int) -> AtPoints:
        beyond = side * (self.atoms - points[..., None]) > 0
        of_atoms = logsumexp(np.where(beyond, self.log_shares[:, :, None, :-1], -np.inf), -1)
        of_rest = self.continuous.log_beyond(points, side) + self.log_shares[..., -1:]
        return np.logaddexp(of_atoms, of_rest)

    def expect(self, function: quadrature.Function) -> quadrature.Expectation:
        values = function(np.array(self.atoms))
        return self.continuous.expect(function).with_atoms(values, self._shares, self._rest[..., 0])

    def excess(self, points: AtPoints) -> AtPoints:
        of_atoms = self._sum(np.maximum(self.atoms - points[..., None], 0))
        return of_atoms + self._rest * self.continuous.excess(points)

    def shortfall(self, points: AtPoints) -> AtPoints:
        of_atoms = self._sum(np.maximum(points[..., None] - self.atoms, 0))
        return of_atoms + self._rest * self.continuous.shortfall(points)

    def restricted_mean(self, limits: AtPoints) -> AtPoints:
        of_atoms = self._sum(np.minimum(self.atoms, limits[..., None]))
        return of_atoms + self._rest * self.continuous.restricted_mean(limits)

    def log_score(self, response: Response) -> PerDistribution:
        """A row at an atom scores its log probability."""
        rest = np.where(response.at_atom, -np.inf, self.continuous.log_score(response))
        parts = np.dstack(
            [
                np.broadcast_to(np.where(response.allowed_atoms, 0, -np.inf), self._shares.shape),
                rest,
            ]
        )
        return logsumexp(parts + self.log_shares, -1)

    def pit_range(self, response: Response) -> Float[np.ndarray, "draw row 2"]:
        """That of a row at an atom spans the jump. An interval holds no atom at either end."""
        lower, upper = (end[:, None] for end in response.interval())
        start = np.where(lower < upper, lower >= self.atoms, lower > self.atoms)
        end = np.where(lower < upper, upper > self.atoms, upper >= self.atoms)
        passed = self._sum(np.stack([start, end], 1)[None])
        return np.minimum(passed + self._rest * self.continuous.pit_range(response), 1)

    def moments(self) -> tuple[PerDistribution, PerDistribution]:
        return self._with_atoms(*self.continuous.moments())

    def capped_moments(self, capped: Capped) -> tuple[PerDistribution, PerDistribution]:
        return self._with_atoms(*self.continuous.capped_moments(capped))

    def simulate(self, which: AtPoints, where: AtPoints) -> AtPoints:
        ends = self._shares.cumsum(-1)
        part = np.sum(ends < which, -1, keepdims=True)
        # Given that it fell in the continuous part, the rest of that variate is still uniform.
        values = self.continuous.simulate((which - ends[..., -1:]) / self._rest, where)
        return np.where(part < len(self.atoms), np.take(self.atoms, part, mode="clip"), values)

    def sample(
        self, rng: np.random.Generator, draw: Picks, row: Picks
    ) -> Float[np.ndarray, "sample"]:
        shares = np.exp(self.log_shares).reshape(-1, len(self.atoms) + 1)
        part = choose(rng, shares, draw * self.modelled.shape[1] + row)
        values, rest = np.take(self.atoms, part, mode="clip"), part == len(self.atoms)
        if rest.any():
            values[rest] = self.continuous.sample(rng, draw[rest], row[rest])
        return values

    @cached_property
    def _shares(self) -> Float[np.ndarray, "draw row atom"]:
        return np.exp(self.log_shares[..., :-1])

    @cached_property
    def _rest(self) -> Float[np.ndarray, "draw row 1"]:
        """The probability of the continuous part, which is kept above zero to divide by."""
        return np.exp(np.maximum(self.log_shares[..., -1:], -600))

    def _sum(self, values: Shaped[np.ndarray, "#draw #row point atom"]) -> AtPoints:
        """For each point, the sum over the atoms of a value times the atom's probability."""
        return np.sum(values * self._shares[:, :, None], -1)

    def _with_atoms(
        self, mean: PerDistribution, spread: PerDistribution
    ) -> tuple[PerDistribution, PerDistribution]:
        """The mean and standard deviation of the whole, from those of the continuous part."""
        rest, finite = self._rest[..., 0], np.isfinite(mean)
        whole = self._shares @ self.atoms + rest * np.where(finite, mean, 0)
        with np.errstate(over="ignore"):
            variance = np.sum(self._shares * (self.atoms - whole[..., None]) ** 2, -1)
            variance += rest * (spread**2 + (mean - whole) ** 2)
        return np.where(finite, whole, mean), np.sqrt(variance)
