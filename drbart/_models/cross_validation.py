"""Scores of every row under a fit that did not see it."""

import warnings
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from drbart._data.decode import decode_training
from drbart._data.new_rows import FAR_OUTSIDE
from drbart._data.training import MIN_ROWS, read_training, rows_to_fit
from drbart._errors import (
    DataWarning,
    InputError,
    checked_seed,
    counted,
    whole_fits_only,
    whole_number,
)
from drbart._results.scores import signed
from drbart._spec.model import ModelSpec
from drbart._tables.sheet import Table, check_order, open_table


@whole_fits_only()
def cross_validate(
    model: ModelSpec, data: Table, folds: int | ArrayLike = 5, *, seed: int = 0, **settings: Any
) -> pd.DataFrame:
    """Fit the model without each fold in turn, and score that fold.

    Args:
        model: Of any family.
        data: A data frame, a dict of columns or the path of a file.
        folds: How many, at random; or a label for each row, to leave out groups.
        seed: For the folds and for the fits. With one seed, all models get the same folds.
        **settings: For `model.fit`, such as `num_samples`.

    Returns:
        A line for each row, with the columns of `Fit.score` and `fold`. `compare` takes these.
    """
    if not isinstance(model, ModelSpec):
        raise InputError(
            f"cross_validate takes a model, not a {type(model).__name__}. A fit's is fit.model."
        )
    if settings.get("checkpoint") is not None:
        raise InputError("A checkpoint holds one fit, and each fold has its own. Leave it out.")
    # The table is read once, so that every fold agrees on what each column is.
    sheet, seed = open_table(data), checked_seed(seed)
    training = read_training(sheet, model)
    check_order("folds", folds, sheet.index)
    labels = _labels(folds, rows_to_fit(sheet, model), seed)
    table, codes = decode_training(training, model), pd.factorize(labels)[0]
    if (fewest := len(codes) - np.bincount(codes).max()) < MIN_ROWS:
        raise InputError(
            f"Leaving out the largest fold leaves {counted(fewest, 'row')}, and a fit needs "
            f"{MIN_ROWS}. Use more folds."
        )
    complete: Any = training.complete(model)
    with warnings.catch_warnings():
        # A table's most extreme row is outside the range of the others, and is no mistake.
        warnings.filterwarnings("ignore", f".*{FAR_OUTSIDE}", DataWarning)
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
