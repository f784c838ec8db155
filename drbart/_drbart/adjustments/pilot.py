"""The pilot: a few fixed draws of a fit, which say roughly where the response lies at each row.

The weights' model and the limits on the tails both measure responses against the pilot. Since it
is the same for every posterior draw, those measures are plain functions of the row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from drbart._data.covariates import Covariates
from drbart._distributions.pooled import Pooled
from drbart._drbart.draws import Draw
from drbart._drbart.predict import ForestConditionals
from drbart._drbart.problem import Problem

_DRAWS, _ROWS = 16, 256
"""The one shape at which the pilot is evaluated, so that it is compiled once."""


@dataclass(frozen=True)
class Pilot:
    """The draws whose pooled distribution is the fixed point of reference for each row."""

    problem: Problem
    draws: list[Draw]

    @classmethod
    def of(cls, problem: Problem, chains: Sequence[Sequence[Draw]], length: int) -> Self:
        """The pilot whose draws are evenly spaced among the first `length` of every chain."""
        every = [draw for chain in chains for draw in chain[:length]]
        return cls(
            problem, [every[(2 * k + 1) * len(every) // (2 * _DRAWS)] for k in range(_DRAWS)]
        )

    def describe(
        self,
        covariates: Float[np.ndarray, "row covariate"],
        summary: Callable[[Pooled, slice], Float[np.ndarray, "1 block value"]],
    ) -> Float[np.ndarray, "row value"]:
        """A summary of the pooled distribution of the modelled response at each row.

        `summary` is called on each block of rows, with their distributions and their slice.
        """
        source = ForestConditionals(
            self.problem, self.draws, Covariates(covariates), draws_new_groups=False
        )
        shares, parts = np.full(_DRAWS, 1 / _DRAWS), []
        for start in range(0, len(covariates), _ROWS):
            rows = slice(start, min(start + _ROWS, len(covariates)))
            blocks = [source.block(slice(0, _DRAWS), rows, (_DRAWS, _ROWS))]
            parts.append(summary(Pooled(blocks.__iter__, shares, 0, rows.stop - start), rows)[0])
        return np.concatenate(parts)
