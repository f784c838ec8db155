"""The command line. Results go to files or standard output; all else to standard error.

Each command imports the models itself, so that `--help` need not wait for JAX.
"""

import gc
import sys
import warnings
from typing import Any

import typer

from drbart._cli import answers, fitting
from drbart._errors import InputError, whole_fits_only

app = typer.Typer(
    help="Bayesian density regression with additive regression trees.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(fitting.fit)
app.command()(answers.diagnose)
app.command()(answers.predict)
app.command()(answers.score)
app.command()(answers.compare)
app.command()(fitting.cv)
app.command()(answers.report)
app.command()(fitting.demo)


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
