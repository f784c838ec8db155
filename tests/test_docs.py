"""The Python in the README and the manual runs, a page at a time, with short chains."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import drbart as db
from tests.conftest import BRIEF, ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}


def shortened(fit):
    return lambda model, data, **settings: fit(model, data, **settings | BRIEF)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for family in db.DRBART, db.DPMM, db.DRGP, db.PSBPM:
        monkeypatch.setattr(family, "fit", shortened(family.fit))
    # As many rows as the notebooks get, so that both use the same compiled code.
    duration, noise = np.random.default_rng(0).uniform(1, 5, (2, 200))
    stand_in = pd.DataFrame({"duration": duration, "waiting": 10 * duration + 5 * noise})
    stand_in.to_csv("geyser.csv", index=False)
    names = {}
    for number, block in enumerate(EXAMPLES[page], 1):
        exec(compile(block, f"{page}, example {number}", "exec"), names)
    plt.close("all")


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: drbart\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(db.__all__)
