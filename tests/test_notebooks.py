"""The notebooks run at a small size, show what they are committed with, and find a known truth.

They run in this process, so that they share its compiled code. Made-up tables take the place of the
paper's data, which are not ours to distribute.
"""

import ast
import io
import re
from contextlib import redirect_stdout

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from scipy import stats

import drbart as db
from tests.conftest import BRIEF, ROOT, before_a_release, in_ci

FOLDER = ROOT / "notebooks"
NOTEBOOKS = sorted(file.stem for file in FOLDER.glob("*.ipynb"))
# Other tests compile the models of notebooks 1 to 3 for 200 rows, and those of the rest for 1,000.
ROWS = dict.fromkeys(NOTEBOOKS[:3], 200) | dict.fromkeys(NOTEBOOKS[3:], 1000)
SMALL = """
rows = sample_rows = most_rows = {rows}
run = fold_run = sample_run = whole_run = {run}
"""
GROWTH_SPREAD, RETURN_TO_A_YEAR = 30, 0.1


def student_growth():
    """Each score is the one before, plus normal growth with a mean of 25."""
    steps = np.random.default_rng(0).normal([480, *[25] * 4], [70, *[GROWTH_SPREAD] * 4], (1000, 5))
    columns = [f"grade{grade}" for grade in range(3, 8)]
    return pd.DataFrame(steps.cumsum(1).round().astype(int), columns=columns).rename_axis("student")


def census_wages(year):
    """Each year of school adds the same to the log of every quantile of wages."""
    rng = np.random.default_rng(year)
    educ, age = rng.choice([10, 12, 12, 16, 16, 18], 1000), rng.integers(40, 50, 1000)
    logwk = rng.normal(5 + RETURN_TO_A_YEAR * educ, 0.3)
    men = pd.DataFrame({"wage": np.exp(logwk), "logwk": logwk, "educ": educ, "age": age})
    black, weight = rng.binomial(1, 0.1, 1000), rng.uniform(0.7, 1.3, 1000)
    return men.assign(exper=age - educ - 6, black=black, perwt=weight)


def read(name, small=False):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    if small:
        (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
        parameters.source += SMALL.format(rows=ROWS[name], run=BRIEF)
    return notebook


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def column_names(html):
    head = "".join(re.findall("<thead>.*?</thead>", html, re.DOTALL))
    return re.findall("<th[^>]*>([^<]+)</th>", head)


def shown_by(cell):
    """What a cell's stored outputs hold that does not depend on the size of the run."""
    assert all(output.output_type != "error" for output in cell.outputs)
    data = [output.get("data", {}) for output in cell.outputs]
    return {
        "printed": "".join(own.text for own in cell.outputs if own.get("name") == "stdout"),
        "figures": sum("image/png" in own for own in data),
        "columns": column_names("".join(own.get("text/html", "") for own in data)),
    }


def run_cell(source, names):
    """Runs a cell as Jupyter would, and describes its outputs as `shown_by` does."""
    code, value = ast.parse(source), None
    displays = isinstance(code.body[-1], ast.Expr) and not source.rstrip().endswith(";")
    last = ast.Expression(code.body.pop().value) if displays else None
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "<cell>", "exec"), names)
        if last:
            value = eval(compile(last, "<cell>", "eval"), names)
    assert repr(value)
    if isinstance(value, pd.DataFrame):
        assert value.size
        assert not value.isna().any(axis=None), value
    figures = [plt.figure(number) for number in plt.get_fignums()]
    for figure in figures:
        figure.draw_without_rendering()
    plt.close("all")
    columns = column_names(getattr(value, "_repr_html_", str)())
    return {"printed": printed.getvalue(), "figures": len(figures), "columns": columns}


def check_chances(chance, **_):
    np.testing.assert_allclose(chance.estimate, [0, 0, 1], atol=0.2)


def check_importance(fit, **_):
    share = fit.importance().mean(["chain", "draw"]).sum("aspect").to_series()
    assert share.idxmax() == "x"


def check_held_out_scores(fits, held_out, **_):
    blind = stats.norm(held_out.y.mean(), held_out.y.std()).logpdf(held_out.y).mean()
    assert (db.compare(fits, data=held_out[:200]).log_density > blind).all()


def check_growth_percentiles(students, percentile, **_):
    truth = 100 * stats.norm(25, GROWTH_SPREAD).cdf(students.grade7 - students.grade6)
    assert np.abs(percentile.mean(["chain", "draw"]).values - truth).mean() < 12


def check_returns(returns, sampled, whole, **_):
    for fits in sampled, whole:
        found = np.mean([returns(fit, [0.5]).mean() for fit in fits.values()])
        assert found == pytest.approx(100 * np.expm1(4 * RETURN_TO_A_YEAR), abs=12)


def check_programme(effects, **_):
    assert effects.sel(statistic="mean").mean() == pytest.approx(1, abs=0.3)


def check_growth_charts(centiles, error, **_):
    assert centiles.diff("row").min() > -1e-3
    assert centiles.sel(level=0.5)[25] == pytest.approx(130, abs=3)
    assert error < 1


CHECKS = {
    "1-quick-start": check_chances,
    "2-arviz-workflow": check_importance,
    "3-comparing-models": check_held_out_scores,
    "4-student-growth": check_growth_percentiles,
    "5-returns-to-education": check_returns,
    "6-programme-effects": check_programme,
    "7-growth-charts": check_growth_charts,
}


@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning", "ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    "name", [(in_ci if name < "3" else before_a_release)([name]) for name in NOTEBOOKS]
)
def test_a_notebook_shows_what_it_was_committed_with_and_finds_the_truth(name, monkeypatch):
    monkeypatch.chdir(FOLDER)
    for made_up in student_growth, census_wages:
        monkeypatch.setattr(db.datasets, made_up.__name__, made_up)
    plt.close("all")
    names, cells = {}, code_cells(read(name, small=True))
    assert any(shown_by(cell)["figures"] for cell in cells), "it was committed without figures"
    for cell in cells:
        found, committed = run_cell(cell.source, names), shown_by(cell)
        if "az.summary" in cell.source:  # Its columns depend on ArviZ's version.
            del found["columns"], committed["columns"]
        assert found == committed, f"Run the notebook again, since this has changed:\n{cell.source}"
    CHECKS[name](**names)


@pytest.mark.release
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_in_jupyter_on_the_real_data(name, reference_data, monkeypatch):
    monkeypatch.setenv("DRBART_DATA", str(reference_data / "raw"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = read(name, small=True)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
    found, committed = (
        [shown_by(cell)["figures"] for cell in code_cells(own)] for own in (notebook, read(name))
    )
    assert found == committed
