"""Bayesian density regression with additive regression trees."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from drbart._errors import ConvergenceWarning, DataWarning, InputError
from drbart._spec.model import Censoring

if TYPE_CHECKING:
    from drbart import datasets, plots
    from drbart._baselines.dpmm import DPMM
    from drbart._baselines.drgp import DRGP
    from drbart._baselines.psbpm import PSBPM
    from drbart._baselines.sbartds import SBARTDS
    from drbart._drbart.model import DRBART
    from drbart._drbart.stepping.sampler import StepSampler
    from drbart._drbart.terms import Constant, Forest, Group, Linear, Offset
    from drbart._model import cross_validate, load, load_model
    from drbart._report import report
    from drbart._results.band import band
    from drbart._results.compare import compare
    from drbart._results.fit import Fit
    from drbart._results.prediction import Prediction
    from drbart._results.table import table

__version__ = "0.1.0"
__all__ = [
    "DPMM",
    "DRBART",
    "DRGP",
    "PSBPM",
    "SBARTDS",
    "Censoring",
    "Constant",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Forest",
    "Group",
    "InputError",
    "Linear",
    "Offset",
    "Prediction",
    "StepSampler",
    "band",
    "compare",
    "cross_validate",
    "datasets",
    "load",
    "load_model",
    "plots",
    "report",
    "table",
]

# These need JAX, pandas or xarray, so they are imported when first used.
_LAZY = {
    "DRBART": "_drbart.model",
    "StepSampler": "_drbart.stepping.sampler",
    "Constant": "_drbart.terms",
    "Forest": "_drbart.terms",
    "Group": "_drbart.terms",
    "Linear": "_drbart.terms",
    "Offset": "_drbart.terms",
    "DPMM": "_baselines.dpmm",
    "DRGP": "_baselines.drgp",
    "PSBPM": "_baselines.psbpm",
    "SBARTDS": "_baselines.sbartds",
    "load": "_model",
    "load_model": "_model",
    "band": "_results.band",
    "Fit": "_results.fit",
    "Prediction": "_results.prediction",
    "compare": "_results.compare",
    "cross_validate": "_model",
    "report": "_report",
    "table": "_results.table",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "plots"):
        return _import_module(f"drbart.{name}")
    if name in _LAZY:
        return getattr(_import_module(f"drbart.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'drbart' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
