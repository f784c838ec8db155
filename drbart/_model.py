"""`Model`, which every family extends, and what works on any model: loading, cross-validation."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from numbers import Number
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pydantic import model_validator

from drbart._data.covariates import NEW_GROUPS
from drbart._data.new_rows import FAR_OUTSIDE
from drbart._data.training import MIN_ROWS, Training, decode_training, read_training, rows_to_fit
from drbart._errors import (
    DataWarning,
    InputError,
    checked_seed,
    counted,
    one_of,
    whole_fits_only,
    whole_number,
)
from drbart._files import PathLike
from drbart._results.fit import Fit
from drbart._results.idata import training_from
from drbart._results.scores import signed
from drbart._results.storage import read_fit
from drbart._run.run import Run, Settings
from drbart._run.sampler import Sampler
from drbart._spec.model import ModelSpec
from drbart._spec.yaml_text import read_settings
from drbart._tables.sheet import Table, check_order, open_table


class Model(ModelSpec):
    """A declaration that can be fitted. A family adds its settings, `_bind` and `_restore`.

    The package's exports are the registry of families: a file whose `family` is "dpmm" is read by
    `drbart.DPMM`. So a family is imported only when it is used.
    """

    @classmethod
    def from_formula(cls, /, formula: str, scale: Any = None, **settings: Any) -> Self:
        """Refuse a formula. It declares a sum of terms, which only `DRBART` has."""
        raise InputError(
            f"{cls.__name__} does not support a formula. Use DRBART, which does, or give "
            "'response' and 'covariates'."
        )

    @model_validator(mode="before")
    @classmethod
    def _refuse_formulas(cls, settings: dict[str, Any]) -> dict[str, Any]:
        sums = settings.get("location"), settings.get("scale")
        if "formula" in settings or any(isinstance(own, str) and "~" in own for own in sums):
            raise InputError(
                f"{cls.__name__} takes no formula among its settings. Use DRBART.from_formula("
                "'y ~ forest(x)', scale='~ x'), or in a model file write 'formula:' in place of "
                "'response:' and 'location:'."
            )
        return settings

    def fit(
        self,
        data: Table,
        *,
        num_warmup: int | None = None,
        num_samples: int | None = None,
        num_chains: int | None = None,
        thinning: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        device: Literal["cpu", "gpu"] | None = None,
    ) -> Fit:
        """Sample the posterior. Ctrl-C gives back the draws so far, if there are any, and warns.

        The seed, the lengths and the number of chains are taken from the model's `run`, if it has
        them and they are None here.

        Args:
            data: A data frame, a dict of columns or the path of a file.
            num_warmup: Sweeps that each chain makes and discards first; None for the family's own
                number. A sweep of NUTS is one trajectory, and NUTS adapts during these.
            num_samples: Sweeps that each chain makes after that. If None, the run grows until
                the monitored quantiles reach R-hat ≤ 1.01 and bulk ESS ≥ 400, or until the
                family's cap, which warns. It then discards at least its first quarter, and keeps
                1,000 to 2,000 draws.
            num_chains: How many independent chains; 4 if None.
            thinning: A chain keeps `num_samples // thinning` draws; 1 if None. Without
                `num_samples` it is only the least thinning.
            seed: The same seed gives the same draws on the same machine and versions; 0 if None.
            progress: Whether to show a progress bar.
            checkpoint: A file that is kept up to date while sampling. If it exists, the same call
                goes on from it, and ends with the draws of a run that was never stopped.
            device: "cpu" or "gpu", for sampling and for the fit's answers. If None, chains run on
                a GPU only if there is one and the rows times the chains are enough to repay it.
        """
        given = self._run_settings(
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            seed=seed,
        )
        run = Settings(**given, progress=progress, checkpoint=checkpoint, device=device)
        return self._fit(data, run)

    def _run_settings(self, **given: Any) -> dict[str, Any]:
        """These arguments of `fit`, with the model's own value for any that is None."""
        own = {"seed": 0} | (self.run.model_dump(exclude_none=True) if self.run else {})
        return {name: own.get(name) if value is None else value for name, value in given.items()}

    def _fit(self, data: Table, settings: Settings, **options: Any) -> Fit:
        """`options` are any arguments of `fit` that the family has added."""
        # A fit's model says what the posterior is, and not how it was sampled.
        sampler = (self._replace(run=None) if self.run else self)._bind(data, settings, **options)
        return Fit(sampler.model, sampler.training, Run.start(sampler, settings))

    def _bind(self, data: Table, settings: Settings, **options: Any) -> Sampler[Any, Any]:
        """This model's sampler for a table."""
        raise NotImplementedError

    def _restore(self, training: Training, groups: Mapping[str, xr.Dataset]) -> Run[Any, Any]:
        """The run of a saved fit of this model, from what `Sampler.groups` wrote."""
        raise NotImplementedError


def load_model(path: PathLike) -> Any:
    """The model that a YAML file declares: a `DRBART`, unless its `family` names a baseline."""
    return _build(read_settings(path), path)


def load(path: PathLike) -> Fit:
    """A fit that `Fit.save` wrote. The file is read whole and closed."""
    settings, codebook, groups, notations = read_fit(path)
    model = _build(settings, path)
    training = replace(training_from(model, codebook, groups), notations=notations)
    return Fit(model, training, model._restore(training, groups), groups)


def _build(settings: dict[str, Any], path: PathLike) -> Model:
    """The model that a file's settings declare. Families are the exports named in capitals."""
    package, family = import_module("drbart"), settings.get("family", "drbart")
    families = (name.lower() for name in package.__all__ if name.isupper())
    try:
        one_of("family", family, dict.fromkeys(["drbart", *families]))
        declare = getattr(package, family.upper())
        return (declare.from_formula if "formula" in settings else declare)(**settings)
    except InputError as error:
        raise InputError(f"In '{path}': {error}") from None


@whole_fits_only()
def cross_validate(
    model: Model,
    data: Table,
    folds: int | ArrayLike = 5,
    *,
    seed: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Fit the model without each fold in turn, and score that fold.

    Args:
        model: Of any family.
        data: A data frame, a dict of columns or the path of a file.
        folds: How many, at random; or a label for each row, to leave out groups.
        seed: For the folds and for the fits. With one seed, all models get the same folds. If
            None, that of the model's `run`, or else 0.
        **settings: For `model.fit`, such as `num_samples`.

    Returns:
        A line for each row, with the columns of `Fit.score` and `fold`. `compare` takes these.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"cross_validate takes a model, not a {type(model).__name__}. A fit's is fit.model."
        )
    if settings.get("checkpoint") is not None:
        raise InputError("A checkpoint holds one fit, and each fold has its own. Leave it out.")
    # The table is read once, so that every fold agrees on what each column is.
    sheet, seed = open_table(data), checked_seed(model._run_settings(seed=seed)["seed"])
    training = read_training(sheet, model)
    check_order("folds", folds, sheet.index)
    labels = _labels(folds, rows_to_fit(sheet, model), seed)
    table, codes = decode_training(training, model), pd.factorize(labels)[0]
    if (fewest := len(codes) - np.bincount(codes).max()) < MIN_ROWS:
        raise InputError(
            f"Leaving out the largest fold leaves {counted(fewest, 'row')}, and a fit needs "
            f"{MIN_ROWS}. Use more folds."
        )
    complete = training.complete(model)
    with warnings.catch_warnings():
        # A table's most extreme row is outside the range of the others, and is no mistake.
        warnings.filterwarnings("ignore", f".*{FAR_OUTSIDE}", DataWarning)
        warnings.filterwarnings("ignore", f".*{NEW_GROUPS}", DataWarning)
        scores = [
            complete.fit(table[codes != fold], seed=seed, **settings).score(
                table[codes == fold], seed=(seed + fold) % 2**64
            )
            for fold in range(codes.max() + 1)
        ]
    in_order = np.argsort(np.argsort(codes, kind="stable"))
    return signed(pd.concat(scores).iloc[in_order].assign(fold=labels), training.response)


def _labels(folds: int | ArrayLike, known: NDArray[np.bool_], seed: int) -> NDArray[Any]:
    """The fold of each row that is fitted."""
    rows = np.count_nonzero(known)
    if isinstance(folds, Number):
        count = whole_number("folds", folds, 2, int(rows))
        return np.random.default_rng([seed, count]).permutation(rows) % count
    try:
        labels = np.asarray(folds)
    except ValueError:  # such as scikit-learn's pairs of training and test rows
        labels = np.empty(0)
    if labels.shape != known.shape or pd.isna(labels[known]).any():
        raise InputError(
            f"folds should be a whole number, or a label for each of the {len(known):,} rows with "
            "none missing, such as data['school']."
        )
    return labels[known]
