"""One table that ranks fits by how well they predict rows that they have not seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from drbart._data.response import Response
from drbart._distributions.transformed import Transformed
from drbart._errors import ConvergenceWarning, DataWarning, InputError, listing, probability, warn
from drbart._results.arviz import FEWEST_LOO_DRAWS, LeftOut, leave_one_out, leave_out_weights
from drbart._results.fit import Fit, FitInternals
from drbart._results.idata import row_runs
from drbart._results.scores import CENSORED, COLUMNS, WEIGHT, is_of, signature, support_of
from drbart._tables.sheet import Table, open_table


def compare(
    fits: Mapping[str, Fit | pd.DataFrame], data: Table | None = None, *, prob: float = 0.9
) -> pd.DataFrame:
    """Rank fits of the same rows, best first.

    Args:
        fits: By name. Tables from `cross_validate` or `Fit.score` may stand in for all of them.
        data: Held-out rows to score. Without them, fits are ranked by leave-one-out
            cross-validation, which ArviZ estimates by Pareto-smoothed importance sampling.
        prob: The probability of the central intervals whose coverage is reported.

    Returns:
        For leave-one-out: `elpd`, the sum of the rows' log densities; `p_loo`, the effective
        number of parameters; and `unreliable`, the rows whose Pareto k is too high. Otherwise the
        means `log_density`, `crps` and `coverage`. A measure has a standard error (`_se`), and its
        difference from the first line (`_diff`) has one too (`_diff_se`), from paired rows.
        `crps` is left out if any row is censored, since it is then not a proper score. If a model
        has survey weights, all sums and means are weighted, so that they are the population's.

        A probability at an atom or a count cannot be set against a density. So if the models differ
        in those, a warning says so, the lines are ranked by `crps`, which leave-one-out then has
        too, and the differences of `elpd` or `log_density` are NaN.
    """
    prob = probability("prob", prob)
    values = list(fits.values()) if isinstance(fits, Mapping) else []
    if values and all(isinstance(value, pd.DataFrame) for value in values):
        if data is not None:
            raise InputError("Tables of scores are already of some rows. Leave out data=.")
        return _held_out(fits, prob)
    if not values or not all(isinstance(value, Fit) for value in values):
        raise InputError(
            'Give a dict of fits by name, such as {"trees": fit, "mixture": other}, or a dict of '
            "tables from cross_validate, but not both kinds."
        )
    internals = {name: FitInternals(fit) for name, fit in fits.items()}
    _check_same_rows(internals)
    if data is None:
        return _leave_one_out(internals)
    sheet = open_table(data)
    scores = {name: fit.score(sheet) for name, fit in fits.items()}
    if any(is_of(scores[name], fit.training.response) for name, fit in internals.items()):
        warn(
            "These are the rows that the models were fitted to, so the ranking favours whichever "
            "overfits most. Give held-out rows, or none for leave-one-out.",
            DataWarning,
        )
    return _held_out(scores, prob)


def _check_same_rows(fits: Mapping[str, FitInternals]) -> None:
    (first, reference), *others = ((name, fit.training.response) for name, fit in fits.items())
    for name, response in others:
        ends = (response.lower, reference.lower), (response.upper, reference.upper)
        if not all(np.array_equal(*pair) for pair in ends):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different rows or responses "
                f"({len(reference.lower):,} and {len(response.lower):,} rows). Fit both to the "
                "same rows. To compare transforms, use transform= in place of a transformed column."
            )


def _leave_one_out(fits: Mapping[str, FitInternals]) -> pd.DataFrame:
    """The table of `compare`, by leave-one-out on the training rows."""
    if few := [name for name, fit in fits.items() if fit.draws < FEWEST_LOO_DRAWS]:
        raise InputError(
            f"Leave-one-out needs at least {FEWEST_LOO_DRAWS} draws, and {listing(few)} has "
            "fewer. Run longer, or pass held-out rows as data=."
        )
    for name, fit in fits.items():
        if fit.training.copies is not None and (fit.training.copies != 1).any():
            raise InputError(
                f"{name!r} was saved by an earlier drbart, which fitted copies of weighted rows, "
                "so no row can be left out of it. Fit it again, or pass held-out rows as data=."
            )
    weights = _common_weights({name: fit.training.weights for name, fit in fits.items()})
    results = {name: _left_out(fit) for name, fit in fits.items()}
    supports = {name: fit.training.response for name, fit in fits.items()}
    alike = _have_one_support(supports, any(own.censored.any() for own in supports.values()))
    losses = {
        name: -results[name].log_density if alike else _left_out_crps(fit)
        for name, fit in fits.items()
    }
    order = sorted(results, key=lambda name: np.mean(weights * losses[name]))
    pointwise = np.array([results[name].log_density for name in order])
    columns = _summary("elpd", pointwise * pointwise.shape[1], weights, alike)
    if not alike:
        columns = _summary("crps", np.array([losses[name] for name in order]), weights) | columns
    table = pd.DataFrame(columns, order)
    table["p_loo"] = [results[name].parameters for name in order]
    table["unreliable"] = [results[name].unreliable for name in order]
    if doubtful := [name for name in order if results[name].unreliable]:
        warn(
            f"Leave-one-out is unreliable, and likely too kind, for some rows of "
            f"{listing(doubtful)}: see the column 'unreliable'. If the ranking is close, compare "
            "on held-out rows, or by folds with cross_validate or `drbart cv`.",
            ConvergenceWarning,
        )
    return table


def _left_out(fit: FitInternals) -> LeftOut:
    """One fit's leave-one-out, a slice of the rows at a time so that a large fit has room."""
    posterior, likelihood = fit.groups["posterior"], fit.log_likelihood
    runs = row_runs(fit.draws, len(fit.training))
    parts = (leave_one_out(posterior, likelihood.isel(row=run)) for run in runs)
    log_densities, parameters, unreliable = zip(*parts, strict=True)
    return LeftOut(np.concatenate(log_densities), sum(parameters), sum(unreliable))


def _left_out_crps(fit: FitInternals) -> Float[np.ndarray, "row"]:
    """Each training row's CRPS, under the mixture of draws that leaves the row out."""
    (likelihood,), training = fit.log_likelihood.values(), fit.training

    def of_run(run: slice) -> Float[np.ndarray, "row"]:
        response = training.response[run]
        shares, _ = leave_out_weights(likelihood.isel(row=run).values.reshape(fit.draws, -1))
        query = fit.query(training.covariates[run])

        def crps(block: Transformed, _: slice, rows: slice) -> Float[np.ndarray, "1 row 1"]:
            return block.crps(response.lower[None, rows], response.upper[None, rows])[..., None]

        left_out = replace(query, pooled=True, draw_shares=shares.clip(1e-300))
        return left_out.evaluate(1, crps).ravel()

    return np.concatenate([of_run(run) for run in row_runs(fit.draws, len(training))])


def _have_one_support(supports: Mapping[str, Response | None], censored: bool) -> bool:
    """Whether the models' log scores can be compared. If not, a warning says why."""
    known = {name: own for name, own in supports.items() if own is not None}
    # The score of a response that is rounded to whole numbers is a log probability too.
    counts = any(own.counts for own in known.values())

    def in_words(support: Response) -> str:
        if support.atoms:
            return f"atoms={list(support.atoms)}"
        return "counts" if counts and support.resolution == 1 else "a density alone"

    names = {in_words(own): name for name, own in reversed(known.items())}
    if len(names) > 1:
        differences = ", and ".join(f"{name!r} has {own}" for own, name in reversed(names.items()))
        warn(
            f"Log scores cannot be compared here, since {differences}. A density at a tied value "
            "can be made as high as one likes, and a probability cannot. So these are ranked by "
            "CRPS. To compare log scores, give every model the same atoms and support."
            + " A censored row's CRPS is only a lower bound, so this ranking is rough."
            * censored,
            DataWarning,
        )
    return len(names) <= 1


def _held_out(scores: Mapping[str, pd.DataFrame], prob: float) -> pd.DataFrame:
    """The table of `compare`, from each fit's scores of the same held-out rows."""
    first, reference = next(iter(scores.items()))
    for name, table in scores.items():
        if not set(COLUMNS) <= set(table.columns) or len(table) < 2:
            raise InputError(
                f"{name!r} needs scores of at least two rows, with the columns {listing(COLUMNS)}."
            )
        if not table.index.equals(reference.index):
            raise InputError(f"{first!r} and {name!r} are scores of different rows. Use one table.")
        if (faulty := ~np.isfinite(table[list(COLUMNS)]).all(axis=1)).any():
            raise InputError(
                f"{name!r} has no finite score for row {table.index[faulty][0]}, as when a "
                "response is outside the range of a transform. Remove it, or change the transform."
            )
    by_responses = {own: name for name, table in scores.items() if (own := signature(table))}
    if len(by_responses) > 1:
        raise InputError(
            f"{listing(by_responses.values())} are scores of different rows or responses. Use one "
            "table in one order, and transform= in place of a transformed column."
        )
    weights = _common_weights({name: table.get(WEIGHT) for name, table in scores.items()})
    censored = any(CENSORED in table.columns for table in scores.values())
    alike = _have_one_support({name: support_of(table) for name, table in scores.items()}, censored)
    losses = {name: -own["log_density"] if alike else own["crps"] for name, own in scores.items()}
    order = sorted(scores, key=lambda name: np.mean(weights * losses[name]))
    log_density, crps, pit = (np.array([scores[n][column] for n in order]) for column in COLUMNS)
    covered = (np.abs(pit - 0.5) <= prob / 2).astype(float)
    columns = _summary("log_density", log_density, weights, alike)
    # A censored row's CRPS rewards a distribution that piles its tail on the censoring bound. A
    # proper score would need the uncensored rows' bounds too, which a table does not hold.
    if not alike:
        columns = _summary("crps", crps, weights) | columns
    elif not censored:
        columns |= _summary("crps", crps, weights)
    return pd.DataFrame(columns | _summary("coverage", covered, weights), order)


def _common_weights(given: Mapping[str, ArrayLike | None]) -> Float[np.ndarray, "*row"]:
    """The survey weights that the fits share, scaled to a mean of one; the number 1 if none has."""
    found = {name: np.asarray(own, float) for name, own in given.items() if own is not None}
    if not all(np.isfinite(own).all() and own.min() >= 0 < own.max() for own in found.values()):
        raise InputError("The rows' weights must not be negative, and some must be above zero.")
    first, *others = [own / own.mean() for own in found.values()] or [np.array(1.0)]
    if not all(np.allclose(own, first) for own in others):
        raise InputError(
            f"{listing(found)} have different survey weights, so they describe different "
            "populations. Compare them on held-out rows that have no column of weights."
        )
    return first


def _summary(
    name: str,
    pointwise: Float[np.ndarray, "fit row"],
    weights: Float[np.ndarray, "*row"],
    comparable: bool = True,
) -> dict[str, Float[np.ndarray, "fit"]]:
    """The columns of a measure: its mean, its difference from the first fit's, and their errors."""
    columns = {}
    differences = pointwise - (pointwise[0] if comparable else np.nan)
    for label, values in (name, pointwise), (f"{name}_diff", differences):
        mean = columns[label] = np.mean(weights * values, 1)
        deviations = weights * (values - mean[:, None])
        columns[f"{label}_se"] = deviations.std(1, ddof=1) / np.sqrt(values.shape[1])
    return columns
