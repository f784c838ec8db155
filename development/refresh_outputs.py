"""Runs the manual's examples, and writes what they print and draw into its pages.

A `text` block straight after an example is its output, and an image there is its figure. Name some
pages to refresh only those.
"""

import io
import re
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pandas as pd

import drbart as db

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n|\n!\[.*\]\((?P<figure>.*)\)\n)?",
    re.MULTILINE,
)


def printed_by(example, names):
    if example["language"] == "sh":
        return subprocess.check_output(["sh", "-ec", example["code"]], text=True)
    with redirect_stdout(io.StringIO()) as printed:
        exec(example["code"], names)
    return printed.getvalue()


def refresh(page):
    text, names = page.read_text("utf-8"), {}
    shown = [own for own in EXAMPLE.finditer(text) if own["output"] is not None or own["figure"]]

    def with_output(example):
        if example.start() > shown[-1].start():  # Nothing on the page depends on it.
            return example[0]
        printed = printed_by(example, names)
        if example["figure"]:
            plt.savefig(page.parent / example["figure"], dpi=100)
        plt.close("all")
        if example["output"] is None:
            return example[0]
        output = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        return f"{text[example.start() : example.start('output')]}{output}```\n"

    if shown:
        page.write_text(EXAMPLE.sub(with_output, text), "utf-8")


def main():
    pd.set_option("display.width", 100, "display.max_columns", None)
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md"))
    for page in pages:
        if page.parent.name != "notebooks":
            with TemporaryDirectory() as folder, chdir(folder):
                refresh(page)


if __name__ == "__main__":
    main()
