"""The commands that read a saved fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from drbart._cli.options import Keep, Output, SavedFit, by_commas, numbers
from drbart._errors import DataWarning, InputError, warn, whole_number
from drbart._files import check_output

if TYPE_CHECKING:
    from drbart._results.fit import Fit
    from drbart._results.prediction import Prediction
    from drbart._tables.sheet import Sheet


def diagnose(fit: SavedFit) -> None:
    """Say whether a fit's chains are converged, pooled or unsettled, and what to do."""
    from drbart._cli.output import show
    from drbart._model import load

    show(f"{load(fit).diagnose()}\n")


def predict(
    fit: SavedFit,
    data: Annotated[Path, Argument(metavar="DATA.csv", help="A table with the covariates.")],
    quantiles: Annotated[
        str | None,
        Option(help="Levels, by commas.  [default: 0.1,0.5,0.9 if nothing else is asked for]"),
    ] = None,
    mean: Annotated[bool, Option("--mean", help="The mean.")] = False,
    cdf: Annotated[
        str | None, Option(help="The probability of at most each of these values, by commas.")
    ] = None,
    density: Annotated[
        str | None, Option(help="The density at these values, or a count's or atom's probability.")
    ] = None,
    samples: Annotated[int | None, Option(help="How many random responses for each row.")] = None,
    seed: Annotated[int, Option(help="The same seed gives the same samples.")] = 0,
    keep: Keep = None,
    output: Output = None,
    draws: Annotated[
        int | None, Option(help="Use about this many draws, to save time.  [default: all]")
    ] = None,
) -> None:
    """Write what the fit predicts as CSV, a line for each row of a table."""
    from drbart._cli.output import kept_columns, write_csv
    from drbart._model import load

    levels = numbers("--quantiles", quantiles, "0.1,0.5,0.9")
    at_most, at = numbers("--cdf", cdf, "0,10"), numbers("--density", density, "0,10")
    size = 0 if samples is None else whole_number("--samples", samples, 1)
    if not (levels or mean or at_most or at or size):
        levels = [0.1, 0.5, 0.9]
    check_output(output, [fit, data])
    loaded = load(fit)
    sheet = _new_rows(loaded, data)
    kept, pooled = kept_columns(sheet, by_commas(keep)), loaded.predict(sheet, draws=draws).pooled()
    results = _named([f"q{level}" for level in levels], pooled.quantile(levels))
    if mean:
        results["mean"] = pooled.mean().values
    results |= _named([f"cdf_{value:.15g}" for value in at_most], pooled.cdf(at_most))
    results |= _densities(loaded, pooled, at)
    if size:
        results |= _named([f"sample_{k + 1}" for k in range(size)], pooled.sample(size, seed))
    write_csv(kept, results, output)


def score(
    fit: SavedFit,
    data: Annotated[Path, Argument(metavar="DATA.csv", help="Rows with their responses.")],
    keep: Keep = None,
    output: Output = None,
    seed: Annotated[int, Option(help="For the PIT of a rounded or censored row.")] = 0,
) -> None:
    """Write each row's log density, CRPS, PIT and z-score as CSV."""
    from drbart._cli.output import kept_columns, write_scores
    from drbart._model import load
    from drbart._results.fit import FitInternals
    from drbart._results.scores import is_of

    check_output(output, [fit, data])
    loaded = load(fit)
    sheet = _new_rows(loaded, data)
    kept = kept_columns(sheet, by_commas(keep))
    scores = loaded.score(sheet, seed=seed)
    write_scores(scores, len(sheet), kept, output)
    if is_of(scores, FitInternals(loaded).training.response):
        warn(
            "These are the training rows, whose scores flatter a fit. To judge it, give held-out "
            "rows, or use `drbart cv`.",
            DataWarning,
        )


def compare(
    fits: Annotated[list[Path], Argument(metavar="FIT.nc...", help="Fits of the same rows.")],
    data: Annotated[
        Path | None, Option(help="Held-out rows to score.  [default: leave one out]")
    ] = None,
    output: Output = None,
) -> None:
    """Rank fits by how well they predict rows that they have not seen."""
    from drbart._cli.output import write_ranking
    from drbart._model import load
    from drbart._results import compare

    if len(set(fits)) < len(fits):
        raise InputError("A fit is named twice. Name each once.")
    check_output(output, [*fits, data])
    write_ranking(compare.compare({str(path): load(path) for path in fits}, data), output)


def report(
    fit: SavedFit,
    output: Annotated[Path, Option("--output", "-o", help="Where to write the HTML file.")],
    data: Annotated[Path | None, Option(help="Held-out rows, to judge calibration on.")] = None,
    covariates: Annotated[
        str | None, Option(help="Those to plot along, by commas.  [default: the top three]")
    ] = None,
) -> None:
    """Write a page with verdicts on convergence and calibration, tables and plots."""
    from drbart import _report
    from drbart._model import load

    check_output(output, [fit, data])
    _report.report(load(fit), output, data, covariates=by_commas(covariates))
    typer.echo(f"Wrote the report to {output}", err=True)


def _new_rows(fit: "Fit", data: Path) -> "Sheet":
    from drbart._data.new_rows import open_new_table
    from drbart._results.fit import FitInternals

    return open_new_table(data, FitInternals(fit).training).by_position()


def _named(names: list[str], answers: Any) -> dict[str, Any]:
    """The columns of an array (row, point)."""
    return dict(zip(names, answers.values.T, strict=True))


def _densities(fit: "Fit", pooled: "Prediction", values: list[float]) -> dict[str, Any]:
    """A column for each value: its probability if it is a count or an atom, or else the density."""
    exact = [own for own in values if fit.model.support or own in fit.model._listed_atoms]
    others = [own for own in values if own not in exact]
    found = _named([f"pmf_{own:.15g}" for own in exact], pooled.pmf(exact))
    return found | _named([f"density_{own:.15g}" for own in others], pooled.pdf(others))
