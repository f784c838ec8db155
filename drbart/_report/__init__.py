"""One HTML file that says whether a fit can be trusted, and shows it."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
from jinja2 import Environment, StrictUndefined

from drbart._errors import InputError
from drbart._files import PathLike, check_writable, replacing
from drbart._report.sections import Section, along_covariates, checks
from drbart._report.terms import term_sections
from drbart._report.verdicts import on_calibration, on_convergence
from drbart._results.arviz import FEWEST_LOO_DRAWS
from drbart._results.calibration import calibration
from drbart._results.fit import Fit, FitInternals
from drbart._tables.sheet import Table


def report(
    fit: Fit, path: PathLike, data: Table | None = None, *, covariates: Sequence[str] | None = None
) -> None:
    """Write a page with verdicts on convergence and calibration, the model, tables and plots.

    The file is self-contained, and has no script. Its plots show training rows.

    Args:
        fit: A fit of any family of models.
        path: Where to write. If writing fails, any file that was there is left as it was.
        data: Held-out rows to judge calibration on. None leaves out training rows in turn.
        covariates: Those to plot along, in order. None for the three that matter most.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"A report is of a fit, not a {type(fit).__name__}. See drbart.load.")
    if covariates is not None:
        covariates = np.atleast_1d(np.asarray(covariates, object)).tolist()
        for name in covariates:
            FitInternals(fit).training.position_of(name)
    write_report(fit, path, data, covariates=covariates)


def write_report(
    fit: Fit,
    path: PathLike,
    data: Table | None,
    first: Sequence[Section] = (),
    covariates: Sequence[str] | None = None,
) -> None:
    """Write the page of `report`, with the sections `first` before the usual ones."""
    check_writable(path)
    internals = FitInternals(fit)
    response = internals.training.response
    judged = data is not None or internals.draws >= FEWEST_LOO_DRAWS
    found = calibration(fit, data) if judged else None
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__name__) / "page.html").read_text("utf-8"))
    page = template.render(
        response=fit.model.response,
        verdicts=[
            on_convergence(fit),
            on_calibration(found, response.counts or bool(response.atoms)),
        ],
        facts=internals.facts,
        sections=[
            *first,
            *term_sections(fit),
            *checks(fit, found),
            *along_covariates(fit, covariates),
        ],
        formula=fit.model._formula().partition("\n\n"),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
