"""The options that several commands share, and the model that they declare."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from drbart._errors import InputError

if TYPE_CHECKING:
    from drbart._model import Model

SavedFit = Annotated[Path, Argument(metavar="FIT.nc", help="A saved fit.")]
Output = Annotated[
    Path | None, Option("--output", "-o", help="A CSV file.  [default: standard output]")
]
Keep = Annotated[str | None, Option(help="Columns of the table to copy, by commas.")]

Warmup = Annotated[int | None, Option(help="Sweeps that each chain discards first.")]
Samples = Annotated[
    int | None,
    Option(help="Sweeps that each chain makes after warm-up.  [default: until stable]"),
]
Chains = Annotated[
    int | None, Option(help="How many chains.  [default: 4, and more if they do not mix]")
]
Thinning = Annotated[int | None, Option(help="Keep one draw in this many sweeps.")]
Seed = Annotated[int | None, Option(help="The same seed gives the same draws.  [default: 0]")]
Progress = Annotated[bool, Option(help="Show a progress bar.")]
Device = Annotated[
    str | None, Option(help="cpu or gpu.  [default: whichever suits the size of the job]")
]


def _setting(help: str) -> Any:
    """An option that sets part of the model, for when there is no model file."""
    return Option(help=f"With --response or --formula. {help}")


Response = Annotated[str | None, Option(help="Without a model file: the column to model.")]
Formula = Annotated[
    str | None, Option(help='In place of --response: such as "y ~ forest(x) + (1 | g)".')
]
Scale = Annotated[
    str | None, Option(help='With --formula. That of the log variance, such as "~ forest(x)".')
]
Covariates = Annotated[str | None, _setting("Columns, by commas.  [default: all others]")]
Categorical = Annotated[str | None, _setting("Covariates that are categories, by commas.")]
Transform = Annotated[str | None, _setting("log, asinh or logit.")]
Bounds = Annotated[str | None, _setting("For the logit, such as 0,100.")]
Resolution = Annotated[str | None, _setting("The response's rounding, or none.  [default: auto]")]
Support = Annotated[str | None, _setting("counts, for a response of 0, 1, 2, ...")]
Atoms = Annotated[
    str | None, _setting("Exact point masses, such as 0,1, or none.  [default: auto]")
]
Event = Annotated[str | None, _setting("A column that is 1 or true, or where censored 0 or false.")]
Lower = Annotated[str | None, _setting("A column of censored rows' lower bounds.")]
Upper = Annotated[str | None, _setting("A column of censored rows' upper bounds.")]
Weights = Annotated[str | None, _setting("A column of survey weights.")]

_RUN = "num_warmup", "num_samples", "num_chains", "thinning", "seed", "progress", "device"
_LISTS = "covariates", "categorical", "bounds"
_WORDS = "response", "formula", "scale", "transform", "resolution", "support", "atoms", "weights"


def by_commas(text: str | None) -> list[str] | None:
    """Split an option as a line of a CSV file, so that a name with a comma can be quoted."""
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def numbers(option: str, text: str | None, example: str) -> list[float]:
    """The distinct numbers that an option lists, or none if it was not given."""
    try:
        return [] if text is None else list(dict.fromkeys(map(float, text.split(","))))
    except ValueError:
        raise InputError(
            f"{option} takes numbers and commas, such as {example}, not {text!r}."
        ) from None


def run_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's options that are arguments of `fit`."""
    return {name: given[name] for name in _RUN if name in given}


def models(command: str, files: Sequence[Path], given: Mapping[str, Any]) -> dict[str, "Model"]:
    """The models in these files, by name; or without any, the one that the options declare."""
    from drbart._drbart.model import DRBART
    from drbart._model import load_model

    settings: dict[str, Any] = {name: given[name] for name in _WORDS}
    settings |= {name: by_commas(given[name]) for name in _LISTS}
    censoring = {name: given[name] for name in ("event", "lower", "upper")}
    settings["censoring"] = censoring if any(censoring.values()) else None
    settings = {name: value for name, value in settings.items() if value is not None}
    if files and not settings and (len(files) == 1 or command == "cv"):
        return {str(file): load_model(file) for file in files}
    if files or not {"response", "formula"} & set(settings):
        end = " -o fit.nc" * (command == "fit")
        raise InputError(
            f"Give either a model file and a table (drbart {command} model.yaml data.csv{end}), or "
            f"--response or --formula, any other settings and a table (drbart {command} --response "
            f"wage data.csv{end})."
        )
    for name in "resolution", "support":
        if settings.get(name, "").lower() == "none":
            settings[name] = None
    if "atoms" in settings:
        settings["atoms"] = _atoms(settings["atoms"])
    if "formula" in settings:
        return {"model": DRBART.from_formula(**settings)}
    if "scale" in settings:
        raise InputError(
            '--scale goes with --formula. Write --formula "y ~ forest()" in place of --response y.'
        )
    return {"model": DRBART(**settings)}


def _atoms(text: str) -> str | list[float]:
    word = text.strip().lower()
    if word in ("auto", "none"):
        return word if word == "auto" else []
    try:
        return [float(atom) for atom in text.split(",")]
    except ValueError:
        raise InputError(
            f"--atoms takes auto, none, or numbers and commas, such as 0,1, not {text!r}."
        ) from None
