"""The command line. Results go to files or standard output; all else to standard error."""

import csv
import gc
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from drbart._errors import InputError, whole_fits_only
from drbart._files import check_writable, replacing, same_file

# Commands import the models themselves, so that `--help` need not wait for JAX.
if TYPE_CHECKING:
    from drbart._model import Model

app = typer.Typer(
    help="Bayesian density regression with additive regression trees.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_Warmup = Annotated[int | None, Option(help="Sweeps that each chain discards first.")]
_Samples = Annotated[
    int | None,
    Option(help="Sweeps that each chain makes after warm-up.  [default: until converged]"),
]
_Chains = Annotated[
    int | None, Option(help="How many chains.  [default: 4, and more if they do not mix]")
]
_Thinning = Annotated[int | None, Option(help="Keep one draw in this many sweeps.")]
_Seed = Annotated[int, Option(help="The same seed gives the same draws.")]
_Progress = Annotated[bool, Option(help="Show a progress bar.")]


def _setting(help: str) -> Any:
    """An option that sets part of the model, for when there is no model file."""
    return Option(help=f"With --response or --formula. {help}")


@app.command()
def fit(
    files: Annotated[
        list[Path],
        Argument(metavar="[MODEL.yaml] DATA.csv", help="A model file and a table, or a table."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="Where to save the fit.")],
    response: Annotated[
        str | None, Option(help="Without a model file: the column to model.")
    ] = None,
    formula: Annotated[
        str | None, Option(help='In place of --response: such as "y ~ forest(x) + (1 | g)".')
    ] = None,
    scale: Annotated[
        str | None, Option(help='With --formula. That of the log variance, such as "~ forest(x)".')
    ] = None,
    covariates: Annotated[
        str | None, _setting("Columns, by commas.  [default: all others]")
    ] = None,
    categorical: Annotated[
        str | None, _setting("Covariates that are categories, by commas.")
    ] = None,
    transform: Annotated[str | None, _setting("log, asinh or logit.")] = None,
    bounds: Annotated[str | None, _setting("For the logit, such as 0,100.")] = None,
    resolution: Annotated[
        str | None, _setting("The response's rounding, or none.  [default: auto]")
    ] = None,
    support: Annotated[str | None, _setting("counts, for a response of 0, 1, 2, ...")] = None,
    atoms: Annotated[
        str | None, _setting("Exact point masses, such as 0,1, or none.  [default: auto]")
    ] = None,
    event: Annotated[
        str | None, _setting("A column that is 1 or true, or where censored 0 or false.")
    ] = None,
    lower: Annotated[str | None, _setting("A column of censored rows' lower bounds.")] = None,
    upper: Annotated[str | None, _setting("A column of censored rows' upper bounds.")] = None,
    weights: Annotated[str | None, _setting("A column of survey weights.")] = None,
    num_warmup: _Warmup = None,
    num_samples: _Samples = None,
    num_chains: _Chains = None,
    thinning: _Thinning = None,
    seed: _Seed = 0,
    progress: _Progress = True,
    checkpoint: Annotated[
        Path | None, Option(help="A file from which the same command goes on, if it is stopped.")
    ] = None,
    device: Annotated[
        str | None, Option(help="cpu or gpu.  [default: whichever suits the size of the job]")
    ] = None,
) -> None:
    """Fit a model to a table, and save the fit."""
    from drbart._placement import checked_device

    censoring = {"event": event, "lower": lower, "upper": upper}
    given = {
        "response": response,
        "formula": formula,
        "scale": scale,
        "covariates": _by_commas(covariates),
        "categorical": _by_commas(categorical),
        "transform": transform,
        "bounds": _by_commas(bounds),
        "resolution": resolution,
        "support": support,
        "atoms": atoms,
        "censoring": censoring if any(censoring.values()) else None,
        "weights": weights,
    }
    model = _model(files, {name: value for name, value in given.items() if value is not None})
    _check_output(output, files)
    if checkpoint is not None and same_file(checkpoint, output):
        raise InputError("The checkpoint and the fit are different files. Give each its own name.")
    result = model.fit(
        files[-1],
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
        device=checked_device(device),
    )
    result.save(output)
    typer.echo(f"Saved the fit to {output}", err=True)


@app.command()
def predict(
    fit: Annotated[Path, Argument(metavar="FIT.nc", help="A saved fit.")],
    data: Annotated[Path, Argument(metavar="DATA.csv", help="A table with the covariates.")],
    quantiles: Annotated[str, Option(help="Levels, by commas.")] = "0.1,0.5,0.9",
    output: Annotated[
        Path | None, Option("--output", "-o", help="A CSV file.  [default: standard output]")
    ] = None,
    draws: Annotated[
        int | None, Option(help="Use about this many draws, to save time.  [default: all]")
    ] = None,
) -> None:
    """Write predictive quantiles as CSV, a line for each row of a table."""
    from drbart._model import load

    try:
        levels = list(dict.fromkeys(float(level) for level in quantiles.split(",")))
    except ValueError:
        raise InputError(
            f"--quantiles takes numbers and commas, such as 0.1,0.5,0.9, not {quantiles!r}."
        ) from None
    if output is not None:
        _check_output(output, [fit, data])
    loaded = load(fit)
    table = loaded.predict(data, draws=draws).pooled().quantile(levels).to_pandas()
    text = table.to_csv(
        header=[f"q{level}" for level in levels],
        index=False,
        lineterminator="\n",
        float_format="%.0f" if loaded.model.support == "counts" else None,
    )
    if output is None:
        _print(text)
    else:
        with replacing(output) as scratch:
            scratch.write_text(text, encoding="utf-8")


@app.command()
def report(
    fit: Annotated[Path, Argument(metavar="FIT.nc", help="A saved fit.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the HTML file.")],
    data: Annotated[Path | None, Option(help="Held-out rows, to judge calibration on.")] = None,
) -> None:
    """Write a page with a verdict on convergence and calibration, and plots."""
    from drbart import _report
    from drbart._model import load

    _check_output(output, [fit] if data is None else [fit, data])
    _report.report(load(fit), output, data)
    typer.echo(f"Wrote the report to {output}", err=True)


@app.command()
def demo(
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="An HTML report, or a PNG, PDF or SVG picture.  "
            "[default: drbart-demo.html and drbart-demo.png]",
        ),
    ] = None,
    num_warmup: _Warmup = None,
    num_samples: _Samples = None,
    num_chains: _Chains = None,
    thinning: _Thinning = None,
    seed: _Seed = 0,
    progress: _Progress = True,
) -> None:
    """Simulate the paper's example, fit it, and show it beside the truth."""
    from drbart._drbart.model import DRBART
    from drbart._report.demo import show
    from drbart.datasets import PaperSimulation

    outputs = [output] if output else [Path("drbart-demo.png"), Path("drbart-demo.html")]
    for path in outputs:
        if path.suffix.lower() not in (".png", ".pdf", ".svg", ".html"):
            raise InputError(
                f"Cannot draw to '{path}'. Give a name that ends in .png, .pdf, .svg or .html."
            )
        check_writable(path)
    truth, model = PaperSimulation(), DRBART(response="y")
    data = truth.sample(800, seed)
    typer.echo(f"{model}\n", err=True)
    result = model.fit(
        data,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        seed=seed,
        progress=progress,
    )
    for path in outputs:
        show(result, truth, path)
        typer.echo(f"Wrote {path}", err=True)


def _by_commas(text: str | None) -> list[str] | None:
    """Split an option as a line of a CSV file, so that a name with a comma can be quoted."""
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]


def _model(files: list[Path], settings: dict[str, Any]) -> "Model":
    from drbart._drbart.model import DRBART
    from drbart._model import load_model

    if len(files) == 2 and not settings:
        return load_model(files[0])
    if len(files) != 1 or not {"response", "formula"} & set(settings):
        raise InputError(
            "Give either a model file and a table (drbart fit model.yaml data.csv -o fit.nc), or "
            "--response or --formula, any other settings and a table (drbart fit --response wage "
            "data.csv -o fit.nc)."
        )
    for name in "resolution", "support":
        if settings.get(name, "").lower() == "none":
            settings[name] = None
    if "atoms" in settings:
        settings["atoms"] = _atoms(settings["atoms"])
    if "formula" in settings:
        return DRBART.from_formula(**settings)
    if "scale" in settings:
        raise InputError(
            '--scale goes with --formula. Write --formula "y ~ forest()" in place of --response y.'
        )
    return DRBART(**settings)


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


def _check_output(output: Path, inputs: list[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would overwrite an input."""
    check_writable(output)
    if any(same_file(output, file) for file in inputs):
        raise InputError(
            f"'{output}' is one of the inputs, and would be lost. Choose another name."
        )


def _print(text: str) -> None:
    """Write to standard output, which may be a file on a disk that is full."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # The reader, such as `head`, has seen enough, and Typer ends quietly.
    except OSError as error:
        with suppress(OSError):
            sys.stdout.close()  # Otherwise Python tries the write again as it exits.
        raise InputError(
            f"Cannot write to standard output: {error.strerror or error}. What was written is "
            "incomplete. Send it to a folder that has room."
        ) from error


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    # Importing and tracing make millions of long-lived objects, so collect garbage less often.
    gc.set_threshold(100_000, 50, 100)
    try:
        with warnings.catch_warnings(), whole_fits_only():
            warnings.showwarning = _show_warning
            app(prog_name="drbart")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
