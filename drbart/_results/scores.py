"""Scores of predictive distributions at known responses, which may be rounded or censored."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import ndtri, ndtri_exp

from drbart._data.response import Response
from drbart._distributions.transformed import Transformed
from drbart._errors import DataWarning, counted, warn
from drbart._results.data_checks import capped_at_the_data, warn_of_runaway_tail
from drbart._results.query import Query

COLUMNS = ("log_density", "crps", "pit")
Z_SCORE = "z_score"
CENSORED = "censored"
"""The name of a further column, which only a table with censored rows has."""

WEIGHT = "weight"
"""The name of the column of survey weights, if both the model and the table have them."""

_SIGNATURE, _SUPPORT = "drbart_responses", "drbart_support"
_PIT_STREAM = 0x504954

_EXTREME_PIT = 1e-5
"""A PIT this near to 0 or 1 may have lost digits, so its z-score is computed on the log scale."""


def log_densities(query: Query, response: Response) -> Float[np.ndarray, "draw row"]:
    """The log density at each response in its own units.

    For a censored row, a count or a row at an atom, it is the log probability.
    """

    def score(block: Transformed, _: slice, rows: slice) -> Float[np.ndarray, "draw row 1"]:
        return block.log_score(response[rows])[..., None]

    return query.evaluate(1, score)[..., 0]


def pits(query: Query, response: Response, seed: int) -> Float[np.ndarray, "draw row"]:
    """The probability integral transform (PIT): the distribution function at each response."""
    uniform = _pit_uniforms(response, seed)

    def pit(block: Transformed, _: slice, rows: slice) -> Float[np.ndarray, "draw row 1"]:
        return _pit(block, response[rows], uniform[rows])[..., None]

    return query.evaluate(1, pit)[..., 0]


def scores(
    query: Query, response: Response, seed: int, weights: Float[np.ndarray, "row"] | None = None
) -> pd.DataFrame:
    """The table of `Fit.score`, for the pooled predictive."""
    if response.censored.any():
        warn(
            "The CRPS of a censored row is only a lower bound. The mean CRPS, with or without "
            "those rows, can favour a wrong model, so db.compare leaves it out. Compare models by "
            "log_density.",
            DataWarning,
        )
    uniform = _pit_uniforms(response, seed)

    def score(pooled: Transformed, _: slice, rows: slice) -> Float[np.ndarray, "1 row column"]:
        own = response[rows]
        pit = _pit(pooled, own, uniform[rows])
        ranked = pooled.crps(own.lower[None], own.upper[None])
        log_score, z_score = pooled.log_score(own), ndtri(pit)
        if (extreme := np.minimum(pit, 1 - pit) < _EXTREME_PIT).any():
            z_score = np.where(
                extreme, _far_z_score(pooled, own, uniform[rows], log_score), z_score
            )
        return np.dstack([log_score, ranked, pit, z_score])

    columns = [*COLUMNS, Z_SCORE]
    values = replace(query, pooled=True).evaluate(len(columns), score)
    table, training = pd.DataFrame(values[0], query.index, columns), query.training
    if capped_at_the_data(query.posterior, training) is not None:
        # A CRPS above the range of all the responses can only come from a tail beyond them.
        seen = [response.lower, response.upper, training.response.lower, training.response.upper]
        values = np.concatenate(seen)
        if (table["crps"] > np.ptp(values[np.isfinite(values)])).any():
            warn_of_runaway_tail("CRPS", training)
    if response.atoms and len(impossible := table.index[np.isneginf(table["log_density"])]):
        warn(
            f"The response lies beyond the end of the support in {counted(len(impossible), 'row')} "
            f"(first at row {impossible[0]}), so log_density is minus infinity there. An atom at "
            "an end of the training data ends the support. Correct those rows, or fit with them.",
            DataWarning,
        )
    if weights is not None:
        table[WEIGHT] = weights
    return signed(table, response)


def signed(table: pd.DataFrame, response: Response) -> pd.DataFrame:
    """A table of scores, with its censored rows marked and a hash of the responses attached.

    By the hash, `compare` can tell scores of different responses that have the same index.
    """
    if response.censored.any():
        table[CENSORED] = response.censored
    table.attrs[_SIGNATURE] = [_hash(table["log_density"]), _response_hash(response)]
    table.attrs[_SUPPORT] = {"atoms": [*response.atoms], "counts": response.counts}
    table.attrs[_SUPPORT]["resolution"] = response.resolution
    return table


def support_of(table: pd.DataFrame) -> Response | None:
    """A response of no rows with the support of the scores' model, or None if that is lost."""
    if (support := table.attrs.get(_SUPPORT)) is None:
        return None
    settings = support["resolution"], support["counts"], tuple(support["atoms"])
    return Response(np.zeros(0), np.zeros(0), *settings)


def signature(table: pd.DataFrame) -> str | None:
    """The hash from `signed`; None if it is lost, or if the rows have since changed or moved."""
    when_signed, responses = table.attrs.get(_SIGNATURE, (None, None))
    return responses if when_signed == _hash(table["log_density"]) else None


def is_of(table: pd.DataFrame, response: Response) -> bool:
    """Whether these are the scores of exactly those responses, in their order."""
    return signature(table) == _response_hash(response)


def _response_hash(response: Response) -> str:
    return _hash([response.lower, response.upper])


def _hash(values: ArrayLike) -> str:
    # Adding zero turns -0.0 into 0.0.
    return hashlib.sha256((np.asarray(values, float) + 0.0).tobytes()).hexdigest()


def _pit_uniforms(response: Response, seed: int) -> Float[np.ndarray, "row"]:
    """A uniform variate for each row, which places its PIT within an interval or a jump."""
    # Simulated covariates may well be `default_rng(seed).random(rows)`, so avoid that stream.
    return np.random.default_rng([seed, _PIT_STREAM]).random(len(response.lower))


def _pit(
    distributions: Transformed, response: Response, uniform: Float[np.ndarray, "row"]
) -> Float[np.ndarray, "draw row"]:
    start, end = np.moveaxis(distributions.pit_range(response), -1, 0)
    return start + uniform * (end - start)


def _far_z_score(
    distributions: Transformed,
    response: Response,
    uniform: Float[np.ndarray, "row"],
    log_score: Float[np.ndarray, "draw row"],
) -> Float[np.ndarray, "draw row"]:
    """The standard normal quantile of the PIT, from the log of whichever tail is the smaller."""
    ends = [end[None, :, None] for end in response.interval()]
    is_point, tails = (ends[0] == ends[1])[..., 0], []
    # The probability of the row's own interval, count or atom, which the PIT lies within.
    width = np.where(response.censored | is_point, 1, (ends[1] - ends[0])[..., 0])
    own = np.where(is_point & ~response.at_atom, -np.inf, log_score + np.log(width))
    for side, end, share in (-1, ends[0], uniform), (1, ends[1], 1 - uniform):
        at_end = np.where(is_point, -np.inf, distributions.log_pmf(end)[..., 0])
        beyond = np.logaddexp(distributions.log_beyond(end, side)[..., 0], at_end)
        tails.append(np.minimum(np.logaddexp(beyond, own + np.log(share)), 0))
    return np.where(tails[0] < tails[1], ndtri_exp(tails[0]), -ndtri_exp(tails[1]))
