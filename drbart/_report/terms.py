"""The report's tables of a model's terms: coefficients, groups and treatments."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from drbart._data.covariates import decode_column, describe_value
from drbart._drbart.model import DRBART
from drbart._errors import DataWarning, readable
from drbart._report.sections import Section
from drbart._results.fit import Fit, FitInternals
from drbart._results.table import table

_EXTREME_GROUPS = 5
"""How many of the groups with the lowest effects are listed, and as many with the highest."""

_MOST_VALUES = 400_000
"""The most rows times draws from which a treatment's effect is computed, above `_FEWEST_DRAWS`."""

_FEWEST_DRAWS = 100


def term_sections(fit: Fit) -> Iterator[Section]:
    """A section for each kind of term that has something to report."""
    if not isinstance(model := fit.model, DRBART):
        return
    posterior = FitInternals(fit).groups["posterior"]
    units = model._modelled_name().replace("*", "")
    for name, what in ("coefficient", units), ("scale_coefficient", "the log variance"):
        if name in posterior:
            text = (
                f"The change in {what} for one more unit of a column, or against its first level."
            )
            yield _section(f"Linear terms of {what}", text, "column", table(posterior[name]))
    variables = {str(name): own for name, own in posterior.items()}
    spreads = {k: own for k, own in variables.items() if k.endswith(("_spread", "_correlation"))}
    if spreads:
        text = f"A spread is the standard deviation of the groups' effects on {units}"
        text += ", or on the log variance if its name begins with scale_" * any(
            name.startswith("scale_") for name in spreads
        )
        text += ", or on an atom's probit if its name begins with atom_" * any(
            name.startswith("atom_") for name in spreads
        )
        yield _section("Groups", f"{text}.", "parameter", table(spreads))
    for name, effects in variables.items():
        if name.endswith("_effect") and not name.startswith("atom_"):
            yield _group_effects(name, effects)
    for column in dict.fromkeys(own.by for own in model._forests("location") if own.by):
        yield _treatment(fit, column)


def _group_effects(name: str, effects: xr.DataArray) -> Section:
    """The intercepts of the groups, or of the most extreme if they are many."""
    stem = name.removesuffix("_effect")
    intercepts = effects.isel({f"{stem}_term": 0}, missing_dims="ignore", drop=True)
    order, text = intercepts.mean(("chain", "draw")).values.argsort(), "From lowest to highest."
    if len(order) > 2 * _EXTREME_GROUPS:
        text = f"The {_EXTREME_GROUPS} lowest and highest of {len(order):,}."
        order = np.concatenate([order[:_EXTREME_GROUPS], order[-_EXTREME_GROUPS:]])
    lines = table(intercepts.isel({f"{stem}_level": order}))
    return _section(f"Intercepts by {stem}", text, stem, lines)


def _treatment(fit: Fit, column: str) -> Section:
    """The effect of a treatment's two values, or of a dose from its 10th to its 90th percentile."""
    training = FitInternals(fit).training
    position = training.position_of(column)
    covariate, seen = training.codebook[position], training.covariates[:, position]
    ends = np.quantile(seen, [0.1, 0.9], method="nearest")
    ends = ends if ends[0] < ends[1] else np.array([seen.min(), seen.max()])
    draws = max(_MOST_VALUES // len(training), _FEWEST_DRAWS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        effect = fit.effect(column, values=list(decode_column(covariate, ends)), draws=draws)
    before, after = (describe_value(covariate, end) for end in ends)
    text = (
        f"How the mean and the quantiles of {training.response_name} among the training rows "
        f"change if {column} is {after} in all of them, and not {before}. This is causal only if "
        "the other covariates remove confounding."
    )
    doubts = dict.fromkeys(str(own.message) for own in caught if own.category is DataWarning)
    return _section(
        f"The effect of {column}", " ".join([text, *doubts]), "statistic", table(effect)
    )


def _section(title: str, text: str, heading: str, lines: pd.DataFrame) -> Section:
    cells = [[heading, "estimate", "95% interval"]]
    for label, *numbers in lines.itertuples():
        estimate, lower, upper = _rounded(*numbers)
        cells.append([str(label), estimate, f"{lower} to {upper}"])
    return Section(title, text, [], cells)


def _rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """The three numbers, to the decimal place of the second digit of the interval's width."""
    numbers = estimate, lower, upper
    if not 1e-7 < upper - lower < 1e15:
        return [readable(number, 4) for number in numbers]
    decimals = max(1 - math.floor(math.log10(upper - lower)), 0)
    commas = "," * (max(map(abs, numbers)) >= 10_000)
    return [f"{number:z{commas}.{decimals}f}" for number in numbers]
