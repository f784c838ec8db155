"""Models and fits from files, by the family that the file names."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from drbart._drbart.model import DRBART
from drbart._errors import InputError, one_of
from drbart._files import PathLike
from drbart._models.baselines import DPMM, DRGP, PSBPM, SBARTDS, Baseline
from drbart._spec.yaml_text import read_settings

if TYPE_CHECKING:
    from drbart._results.fit import Fit

_FAMILIES: dict[str, type[DRBART | Baseline]] = {
    "drbart": DRBART,
    "drgp": DRGP,
    "dpmm": DPMM,
    "psbpm": PSBPM,
    "sbartds": SBARTDS,
}


def load_model(path: PathLike) -> Any:
    """The model that a YAML file declares: a `DRBART`, unless its `family` names a baseline."""
    return _build(read_settings(path), path)


def load(path: PathLike) -> Fit:
    """A fit that `Fit.save` wrote. The file is read whole and closed."""
    from drbart._drbart.posterior import ForestPosterior
    from drbart._results.fit import Fit
    from drbart._results.idata import training_from
    from drbart._results.storage import read_fit

    settings, codebook, groups, notations = read_fit(path)
    model = _build(settings, path)
    training = replace(training_from(model, codebook, groups), notations=notations)
    if isinstance(model, Baseline):
        from drbart._models.baselines.posterior import BaselinePosterior

        return Fit(model, training, BaselinePosterior.restore(model, training, groups), groups)
    return Fit(model, training, ForestPosterior.restore(model, training, groups), groups)


def _build(settings: dict[str, Any], path: PathLike) -> DRBART | Baseline:
    try:
        family = settings.get("family", "drbart")
        one_of("family", family, _FAMILIES)
        return _FAMILIES[family](**settings)
    except InputError as error:
        raise InputError(f"In '{path}': {error}") from None
