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
    text, names, outputs = page.read_text("utf-8"), {}, {}
    examples = list(EXAMPLE.finditer(text))
    while examples and examples[-1]["output"] is None and examples[-1]["figure"] is None:
        examples.pop()
    for example in examples:
        printed = printed_by(example, names)
        if example["output"] is not None:
            lines = (f"{line.rstrip()}\n" for line in printed.splitlines())
            outputs[example["code"]] = "".join(lines)
        if example["figure"]:
            plt.savefig(page.parent / example["figure"], dpi=100)
        plt.close("all")

    def with_output(example):
        if example["output"] is None or example["code"] not in outputs:
            return example[0]
        before = example.string[example.start() : example.start("output")]
        return f"{before}{outputs[example['code']]}```\n"

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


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
