"""The Python in the README and the manual runs, a page at a time, with short chains."""

import re
import sys
from contextlib import suppress
from textwrap import dedent
from unittest import mock

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._drbart.stepping import chain
from drbart._drbart.terms.base import KINDS
from drbart._run.progress import Progress
from tests.conftest import BRIEF, ROOT

BLOCK = re.compile(r"^ *``` *py.*\n((?s:.*?))^ *```", re.MULTILINE | re.IGNORECASE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}
OWN_LENGTHS = re.compile(r"^warmup, draws = \d+, \d+$", re.MULTILINE)
"""The line on which a page that calls no `fit` says how long its chains are."""

COSTLY = [
    f"{name}.md"
    for name in ["baselines", "groups", "scale", "support", "survival", "terms", "treatments"]
]
"""The pages that compile many programs of their own, for which CI has no time."""


def case_of(page):
    few = any(map(OWN_LENGTHS.search, EXAMPLES[page]))
    when = pytest.mark.release if page in COSTLY else pytest.mark.slow
    return pytest.param(page, marks=[when, *[pytest.mark.few_sweeps] * few])


class Accepted(Exception):
    """Ends a fit that has checked its settings and is about to sample."""


def shortened(fit):
    """`fit` checks the example's own settings, and then runs short chains on one device."""

    def call(model, data, **settings):
        with mock.patch.object(Progress, "expect", side_effect=Accepted), suppress(Accepted):
            fit(model, data, **settings)
        settings.pop("mesh", None)
        return fit(model, data, **settings | BRIEF)

    return call


def step_without_a_sweep(key, state, offset, target):
    counts = state.counts | {"sweeps": np.int32(1)}
    return chain.with_offset(state, offset, target)._replace(sweeps=state.sweeps + 1, counts=counts)


@pytest.fixture
def stand_ins(monkeypatch, tmp_path):
    """For what the examples assume: time, the reader's files, more devices and other machines."""
    for family in db.DRBART, db.DPMM, db.DRGP, db.PSBPM, db.SBARTDS:
        monkeypatch.setattr(family, "fit", shortened(family.fit))

    # Each loop of a reader's own would compile the sweep again. tests/stepping/ runs the real one.
    monkeypatch.setattr(chain, "step", step_without_a_sweep)

    monkeypatch.chdir(tmp_path)
    # As many rows as the notebooks get, so that both use the same compiled code.
    x, noise = np.random.default_rng(0).uniform(1, 5, (2, 200))
    pd.DataFrame({"duration": x, "waiting": 10 * x + 5 * noise}).to_csv("geyser.csv", index=False)
    pd.DataFrame({"x": x, "y": noise}).to_parquet("table.parquet")

    def small_mesh(sizes, names, make_mesh=jax.make_mesh):
        return make_mesh(tuple(min(size, 2) for size in sizes), names)

    monkeypatch.setattr(jax, "make_mesh", small_mesh)
    # This checks the call's arguments, and connects to nothing.
    initialize = mock.create_autospec(jax.distributed.initialize)
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(sys, "argv", ["program.py", "0"])
    # The page on architecture declares a kind of term.
    with mock.patch.dict(KINDS):
        yield
    plt.close("all")


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("page", [case_of(name) for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(page):
    names = {}
    for number, block in enumerate(EXAMPLES[page], 1):
        block = OWN_LENGTHS.sub("warmup, draws = 4, 8", block)
        exec(compile(dedent(block), f"{page}, example {number}", "exec"), names)


@pytest.mark.slow
@pytest.mark.few_sweeps
@pytest.mark.usefixtures("stand_ins")
def test_the_term_that_the_manual_walks_through_needs_no_other_change(data):
    names = {}
    exec(EXAMPLES["architecture.md"][0], names)
    few = db.Forest(trees=2, max_depth=1, latent=False, covariates=[])
    model = db.DRBART(
        response="y", location=few + names["Jump"](column="x", at=0.5), scale="constant"
    )
    assert "y = f() + κ·[x > 0.5] + " in str(model)
    model.fit(data.assign(y=data.y + 100 * (data.x > 0.5))).save("fit.nc")
    fit = db.load("fit.nc").extend(2, progress=False)
    rise = fit.predict({"x": [0.4, 0.6]}).mean().diff("row").squeeze("row")
    np.testing.assert_allclose(rise, fit.idata.posterior["location_jump"], rtol=1e-4)
    expected = 100 + data.y[data.x > 0.5].mean() - data.y[data.x <= 0.5].mean()
    assert rise.mean() == pytest.approx(expected, abs=1)


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("family", [db.DRBART, db.DPMM])
@pytest.mark.parametrize(
    ("settings", "message"),
    [({"num_chains": 0}, "num_chains must be"), ({"num_samples": 5, "thinning": 10}, "no draw")],
)
def test_short_chains_do_not_hide_an_examples_wrong_settings(data, family, settings, message):
    with pytest.raises(db.InputError, match=message):
        family(response="y").fit(data, **settings)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: drbart\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(db.__all__)
