"""Builds the manual as a site in `site/`, with the notebooks as they were committed.

Afterwards, `zensical serve` shows it and follows changes to the pages.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
from nbconvert import MarkdownExporter
from nbconvert.writers import FilesWriter

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "docs/notebooks"


def convert(file):
    notebook = nbformat.read(file, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = cell.source.replace(".ipynb)", ".md)")
    resources = {"output_files_dir": "figures", "unique_key": file.stem}
    page, resources = MarkdownExporter().from_notebook_node(notebook, resources)
    FilesWriter(build_directory=str(PAGES)).write(page, resources, file.stem)


shutil.rmtree(PAGES, ignore_errors=True)
for file in sorted((ROOT / "notebooks").glob("*.ipynb")):
    convert(file)
sys.exit(
    subprocess.call([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT)
)
