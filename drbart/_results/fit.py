"""The result of fitting any model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from drbart._data.new_rows import open_new_table
from drbart._data.response import Response, known_rows, read_response
from drbart._data.training import Training
from drbart._data.weights import read_weights
from drbart._errors import (
    DataWarning,
    InputError,
    checked_seed,
    counted,
    listing,
    readable,
    warn,
    whole_number,
)
from drbart._files import PathLike
from drbart._results.arviz import inference_data
from drbart._results.completed import for_checks
from drbart._results.diagnosis import Diagnosis, diagnosis
from drbart._results.effect import Population, effect
from drbart._results.idata import (
    data_groups,
    is_large,
    log_likelihood,
    posterior_predictive,
)
from drbart._results.importance import importance
from drbart._results.mixing import Mixing, mixing, monitored_quantities
from drbart._results.points import labelled, with_chain_index, with_point_index
from drbart._results.posterior import Posterior
from drbart._results.prediction import Prediction
from drbart._results.priors import prior_groups
from drbart._results.query import Query
from drbart._results.scores import scores
from drbart._results.storage import write_fit
from drbart._spec.model import Censoring, ModelSpec
from drbart._spec.spelling import printable
from drbart._tables.sheet import Sheet, Table


class Fit:
    """A posterior, from `model.fit` or `load`."""

    def __init__(
        self,
        model: ModelSpec,
        training: Training,
        posterior: Posterior,
        saved: Mapping[str, xr.Dataset] | None = None,
    ) -> None:
        self._model, self._training, self._posterior = model, training, posterior
        self._saved = saved

    def __repr__(self) -> str:
        chains, draws = self._shape
        return printable(
            f"<drbart.Fit of {self._model.response!r} on {len(self._training):,} rows: "
            f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws>"
        )

    def _repr_html_(self) -> str:
        state, verdict = self._mixing, "too few draws to tell"
        if state is not None:
            answers = {"converged": "yes", "pooled": "no, but pooled", "unsettled": "no"}
            verdict = answers[state.status]
            verdict += f" (R-hat up to {state.rhat:.3f}, ESS at least {state.ess:,.0f})"
        return _html_table(FitInternals(self).facts | {"Converged": verdict})

    @property
    def model(self) -> ModelSpec:
        """The model that was fitted, with its covariates and every default written out."""
        return self._model

    @cached_property
    def idata(self) -> Any:
        """The fit for ArviZ: `InferenceData` before ArviZ 1.0, a `DataTree` since.

        Beyond ten million draws times rows, the log-likelihood and the posterior predictive are
        computed only when they are read.
        """
        groups = {name: group.copy(deep=True) for name, group in self._groups.items()}
        groups.setdefault("log_likelihood", self._log_likelihood)
        groups["posterior_predictive"] = posterior_predictive(self._posterior, self._training)
        groups |= prior_groups(groups["posterior"], self._posterior.priors())
        groups |= for_checks(groups, self._posterior, self._training, self._model.censoring)
        return inference_data(groups)

    def diagnose(self) -> Diagnosis:
        """Whether the chains can be trusted. Print the result for a short account.

        Its `status` is "converged" if every monitored quantity has R-hat ≤ 1.01 and bulk ESS ≥ 400.
        It is "pooled" if they have not, but two halves of the chains, and early and late draws,
        give estimates within a tenth of a band's width. Otherwise it is "unsettled".
        """
        return diagnosis(self._mixing, self._posterior.faults())

    def predict(self, data: Table, *, draws: int | None = None) -> Prediction:
        """The distribution of the response at each row of `data`. Columns are found by name.

        Args:
            data: In a dict, a column of numbers may be an array (chain, draw, row), such as another
                fit's quantiles. Each of its draws is then paired with one of this fit's.
            draws: Use about this many, evenly spaced in each chain, to save time. None for all.
                Default fits then give four chains, however many they have, so that two of them can
                be contrasted.
        """
        return Prediction(Query.read(self._posterior, self._training, data, draws), for_user=True)

    def effect(
        self,
        column: str,
        data: Table | None = None,
        values: Sequence[Any] = (0, 1),
        levels: ArrayLike = (0.1, 0.5, 0.9),
        by: str | ArrayLike | None = None,
        *,
        draws: int | None = None,
    ) -> xr.DataArray:
        """How a population's mean and quantiles change if a covariate changes in every row.

        The covariate is set to each value in turn, and the rows' distributions are averaged, with
        the model's survey weights if it has any. The contrast is causal only if the other
        covariates remove confounding.

        Args:
            column: The covariate, such as a treatment.
            data: The population; None for the training rows. Give only the treated rows for the
                effect on the treated.
            values: The baseline, and then the value to contrast with it.
            levels: Those of the quantiles.
            by: A column, or a label for each row, for an effect in each group of rows.
            draws: As in `predict`.

        Returns:
            An array (chain, draw, statistic), with any groups before `statistic`. The statistics
            are "mean", "q0.1" and so on.
        """
        return effect(FitInternals(self).population(column, data, draws), values, levels, by)

    def score(self, data: Table, *, seed: int = 0) -> pd.DataFrame:
        """How well the posterior predictive distribution predicts each row's response.

        Args:
            data: Rows with the covariates, and a response or bounds on it.
            seed: For the PIT of a rounded or censored row, which is drawn within its interval, and
                that of a count or an atom, which is drawn within its jump.

        Returns:
            A line for each row, with `log_density` (higher is better; a count, a row at an atom
            and a censored row have their log probability), `crps` (lower is better, in the
            response's units, good to 0.5%), `pit`, the distribution function at the response, and
            `z_score`, the standard normal quantile of that, as on a growth chart.
            If any row is censored, a column `censored` says which, and a warning says that their
            `crps` is only a lower bound.
            If the model has survey weights and `data` has their column, `weight` holds them, for
            weighted means. Each row's own scores do not depend on its weight.
        """
        sheet, seed = open_new_table(data, self._training), checked_seed(seed)
        rows, response = self._responses_in(sheet)
        query = Query.read(self._posterior, self._training, sheet, rows=rows)
        return scores(query, response, seed, self._weights_in(sheet, rows))

    def importance(
        self, *, rows: int = 256, draws: int | None = 100, seed: int = 0
    ) -> xr.DataArray:
        """How far each covariate moves the response's location, spread and shape.

        A training row is given another row's value of one covariate, and the distance between its
        two distributions is split in three. Results are in the response's units: a covariate that
        only adds g(x) has the standard deviation of g(x) for location, and zero otherwise.

        Args:
            rows: How many random pairs of rows to average over. More are added for rare values.
            draws: As in `predict`.
            seed: For the choice of rows.

        Returns:
            An array (chain, draw, covariate, aspect).
        """
        rows, seed = whole_number("rows", rows, 1), checked_seed(seed)
        return importance(self._posterior, self._training, rows, draws, seed)

    def decompose(
        self, data: Table, u: ArrayLike | None = None, *, draws: int | None = None
    ) -> xr.Dataset:
        """DR-BART's location as f_x(x) + f_xu(x, u) + f_u(u), by what each tree splits on.

        The parts suggest a pure shift, a shape that changes with x, and a shape that all rows
        share. They are not identified: a split on u may do nothing, trees may cancel, and u may be
        reordered. Read them as a picture of one draw, and use `importance` for conclusions.

        Args:
            data: The rows to evaluate at.
            u: Values from 0 to 1; None for 20 evenly spaced.
            draws: As in `predict`.

        Returns:
            `f_x`, `f_xu` and `f_u`, on the transformed scale if the model has a transform.
        """
        points = labelled((np.arange(20) + 0.5) / 20 if u is None else u, "u").values.ravel()
        if not points.size or points.min() < 0 or points.max() > 1:
            raise InputError("u lies from 0 to 1. Give one or more values in that range.")
        query = Query.read(self._posterior, self._training, data, draws)
        if not len(query.index):
            raise InputError("The table has no rows to decompose at. Give at least one.")
        parts = self._posterior.decompose(query.covariates, query.draws, points)
        parts = parts.coarsen(draw=query.shape[1]).construct(draw=("chain", "draw"))
        label = "row", query.index.to_numpy()
        parts = parts.assign_coords(query.coords).assign_coords(u=points, label=label)
        return with_chain_index(with_point_index(parts, "u"))

    def extend(self, num_samples: int | None = None, *, progress: bool = True) -> "Fit":
        """A longer fit, from where the chains stopped. This one is not changed.

        Args:
            num_samples: Sweeps to add to each chain, at the same thinning and keeping every old
                draw. None goes on by the rule that `fit` follows without `num_samples`, with
                as many sweeps again to spend. It adds chains only if `fit` was free to.
            progress: Whether to show a progress bar.
        """
        return Fit(self._model, self._training, self._posterior.extend(num_samples, progress))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load` and ArviZ open. A failure keeps any old file."""
        write_fit(path, self._model, self._training, self._groups)

    def _check_new_rows(self, data: Table | None) -> None:
        """Refuse rows that this kind of fit cannot be evaluated at. Most kinds take any."""

    @property
    def _shape(self) -> tuple[int, int]:
        return self._posterior.shape

    @cached_property
    def _mixing(self) -> Mixing | None:
        return mixing(self._posterior, self._training)

    def _responses_in(self, sheet: Sheet) -> tuple[Int[np.ndarray, "row"], Response]:
        """The positions of the table's rows that have a response or a bound, and what they have."""
        response = read_response(sheet, self._model, self._censoring_in(sheet))
        rows = known_rows(response, self._model)
        return rows, replace(response[rows], resolution=self._training.response.resolution)

    def _censoring_in(self, sheet: Sheet) -> Censoring | None:
        """The model's censoring, or None with a warning if the table has none of its columns."""
        censoring = self._model.censoring
        names = [name for _, name in censoring or () if name is not None]
        if not names or any(name in sheet.names for name in names):
            return censoring
        warn(f"The data has no {listing(names)}, so every row is scored as observed.", DataWarning)
        return None

    def _weights_in(
        self, sheet: Sheet, rows: Int[np.ndarray, "row"]
    ) -> Float[np.ndarray, "row"] | None:
        """The survey weights of these rows, if the model has weights and the table their column."""
        name = self._model.weights
        if name is None or name not in sheet.names:
            return None
        try:
            return read_weights(sheet, name, np.isin(np.arange(len(sheet)), rows))[rows]
        except InputError as error:
            warn(f"The scores carry no weights. {error}", DataWarning)
            return None

    @property
    def _log_likelihood(self) -> xr.Dataset:
        if "log_likelihood" in self._groups:
            return self._groups["log_likelihood"]
        return log_likelihood(self._posterior, self._training)

    @cached_property
    def _groups(self) -> Mapping[str, xr.Dataset]:
        """The groups of ArviZ data that a saved file holds."""
        if self._saved is not None:
            return self._saved
        own = self._posterior.groups()
        monitored = monitored_quantities(self._posterior, self._training)
        groups = {"posterior": monitored.assign(own.pop("posterior").data_vars)}
        if not is_large(self._posterior, self._training):
            groups["log_likelihood"] = log_likelihood(self._posterior, self._training)
        return groups | data_groups(self._training) | own


class FitInternals:
    """What the other modules of drbart may read of a `Fit`, beyond its public members."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.training, self.posterior = fit._training, fit._posterior
        self.responses_in = fit._responses_in

    @property
    def draws(self) -> int:
        """The number of draws in all the chains together."""
        return math.prod(self.posterior.shape)

    @property
    def mixing(self) -> Mixing | None:
        """None if the chains are too short to be judged."""
        return self._fit._mixing

    @property
    def groups(self) -> Mapping[str, xr.Dataset]:
        """The groups of ArviZ data that a saved file holds. They must not be changed."""
        return self._fit._groups

    @property
    def log_likelihood(self) -> xr.Dataset:
        """That group of ArviZ data, which a large fit computes only as it is read."""
        return self._fit._log_likelihood

    @property
    def facts(self) -> dict[str, str]:
        """The facts that a summary of the fit begins with, by their headings."""
        model, training, (chains, draws) = self._fit.model, self.training, self.posterior.shape
        censored = np.count_nonzero(training.response.censored)
        atoms = ", ".join(readable(atom) for atom in training.response.atoms)
        support = model.support or (atoms and f"continuous, with a point mass at {atoms}")
        return {
            "Model": type(model).__name__,
            "Response": model.response,
            "Covariates": ", ".join(training.covariate_names) or "none",
            "Rows": f"{len(training):,}" + f", of which {censored:,} are censored" * bool(censored),
            **({"Support": support} if support else {}),
            "Draws": f"{counted(chains, 'chain')} of {draws:,}",
        }

    def population(self, column: str, data: Table | None, draws: int | None) -> Population:
        """The rows of `data`, or the training rows, in which `column` is to be changed."""
        self._fit._check_new_rows(data)
        return Population.of(self._fit.model, self.posterior, self.training, column, data, draws)

    def query(self, rows: Float[np.ndarray, "row covariate"], draws: int | None = None) -> Query:
        """A query at rows that are already encoded as `training.covariates` is."""
        return Query.at(self.posterior, self.training, rows, draws)


def _html_table(lines: Mapping[str, str]) -> str:
    left = 'style="text-align: left"'
    # Notebooks typeset text between dollar signs, except in <code>.
    rows = (
        f"<tr><th {left}>{name}</th><td {left}><code>{escape(text)}</code></td></tr>"
        for name, text in lines.items()
    )
    return f"<table>{''.join(rows)}</table>"
