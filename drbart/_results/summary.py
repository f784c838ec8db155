"""The facts of a fit that a reader wants first."""

from html import escape

import numpy as np

from drbart._data.training import Training
from drbart._errors import counted
from drbart._results.mixing import mixing
from drbart._results.posterior import Posterior
from drbart._spec.model import ModelSpec


def facts(model: ModelSpec, training: Training, posterior: Posterior) -> dict[str, str]:
    chains, draws = posterior.shape
    censored = np.count_nonzero(training.response.censored)
    return {
        "Model": type(model).__name__,
        "Response": model.response,
        "Covariates": ", ".join(training.covariate_names) or "none",
        "Rows": f"{len(training):,}" + f", of which {censored:,} are censored" * bool(censored),
        "Draws": f"{counted(chains, 'chain')} of {draws:,}",
    }


def summary_html(model: ModelSpec, training: Training, posterior: Posterior) -> str:
    state, verdict = mixing(posterior, training), "too few draws to tell"
    if state is not None:
        verdict = "yes" if state.converged else "no"
        verdict += f" (R-hat up to {state.rhat:.3f}, ESS at least {state.ess:,.0f})"
    lines = facts(model, training, posterior) | {"Converged": verdict}
    left = 'style="text-align: left"'
    # Notebooks typeset text between dollar signs, except in <code>.
    rows = (
        f"<tr><th {left}>{name}</th><td {left}><code>{escape(text)}</code></td></tr>"
        for name, text in lines.items()
    )
    return f"<table>{''.join(rows)}</table>"
