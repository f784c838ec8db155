"""The notebooks are committed with their figures, and run at a small size."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.conftest import BRIEF, ROOT

FOLDER = ROOT / "notebooks"
SMALL = f"""
rows = sample_rows = 200
most_rows = 900
run = fold_run = sample_run = whole_run = {BRIEF}
"""
NEED_DATA = "4-student-growth", "5-returns-to-education"
NOTEBOOKS = "1-quick-start", "2-arviz-workflow", "3-comparing-models", *NEED_DATA


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_committed_with_figures_and_no_error(name):
    notebook = read(name)
    assert figures(notebook)
    assert all(output.output_type != "error" for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_draws_its_figures(name, request, monkeypatch):
    if name in NEED_DATA:
        monkeypatch.setenv("DRBART_DATA", str(request.getfixturevalue("reference_data") / "raw"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = read(name)
    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    parameters.source += SMALL
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": FOLDER}}).execute()
    assert figures(notebook) == figures(read(name))
