"""The Python in the README and the manual runs, a page at a time, with short chains."""

import re
import shlex
import sys
from contextlib import suppress
from textwrap import dedent
from unittest import mock

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import drbart as db
from drbart._cli import main
from drbart._drbart.stepping import chain
from drbart._drbart.terms.base import KINDS
from drbart._run.progress import Progress
from tests.conftest import BRIEF, ROOT

BLOCK = re.compile(r"^ *``` *py.*\n((?s:.*?))^ *```", re.MULTILINE | re.IGNORECASE)
MANUAL = {
    page.relative_to(ROOT / "docs").as_posix(): page
    for pattern in ("*.md", "how-to/*.md", "reference/*.md")
    for page in sorted((ROOT / "docs").glob(pattern))
}
PAGES = MANUAL | {
    name: ROOT / name
    for name in (
        "README.md",
        "development/architecture.md",
        "benchmarks/README.md",
        "benchmarks/simulations.md",
    )
}
TEXTS = {name: page.read_text("utf-8") for name, page in PAGES.items()}
EXAMPLES = {name: BLOCK.findall(text) for name, text in TEXTS.items()}
OWN_LENGTHS = re.compile(r"^warmup, draws = \d+, \d+$", re.MULTILINE)
"""The line on which a page that calls no `fit` says how long its chains are."""

COSTLY = [
    f"how-to/{name}.md"
    for name in ["compare", "effects", "groups", "large", "survival", "terms", "zeros-and-counts"]
]
"""The pages that compile many programs of their own, for which CI has no time."""


def case_of(page):
    few = any(map(OWN_LENGTHS.search, EXAMPLES[page]))
    when = pytest.mark.release if page in COSTLY else pytest.mark.slow
    return pytest.param(page, marks=[when, *[pytest.mark.few_sweeps] * few])


def shown_after(block, page):
    """The output that the page shows for this example, if any."""
    found = re.search(re.escape(block) + r"```\n\n```text\n(.*?)```", TEXTS[page], re.DOTALL)
    return found and found[1]


def without_numbers(text):
    return re.sub(r"-?[\d.]+", " ", text).split()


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
    """For what the examples assume: time, a folder to write in, and more devices."""
    for family in db.DRBART, db.DPMM, db.DRGP, db.PSBPM, db.SBARTDS:
        monkeypatch.setattr(family, "fit", shortened(family.fit))

    # Each loop of a reader's own would compile the sweep again. tests/stepping/ runs the real one.
    monkeypatch.setattr(chain, "step", step_without_a_sweep)

    monkeypatch.chdir(tmp_path)

    def small_mesh(sizes, names, make_mesh=jax.make_mesh):
        return make_mesh(tuple(min(size, 2) for size in sizes), names)

    monkeypatch.setattr(jax, "make_mesh", small_mesh)
    # The page on architecture declares a kind of term.
    with mock.patch.dict(KINDS):
        yield
    plt.close("all")


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.filterwarnings("ignore::drbart.ConvergenceWarning")
@pytest.mark.parametrize("page", [case_of(name) for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(page, capsys):
    names = {}
    for number, block in enumerate(EXAMPLES[page], 1):
        short = OWN_LENGTHS.sub("warmup, draws = 4, 8", block)
        exec(compile(dedent(short), f"{page}, example {number}", "exec"), names)
        printed, shown = capsys.readouterr().out, shown_after(block, page)
        if shown is not None and "diagnose" not in block:  # Short chains get another verdict.
            assert sorted(without_numbers(printed)) == sorted(without_numbers(shown))


@pytest.mark.slow
@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize("page", ["README.md", "how-to/command-line.md"])
def test_the_commands_run_as_they_are_written(page, monkeypatch, tmp_path):
    (block,) = re.findall(r"^```sh\n(python -c (?s:.*?))^```", TEXTS[page], re.MULTILINE)
    for program, *arguments in map(shlex.split, block.splitlines()):
        if program == "python":
            exec(arguments[1], {})
        elif program == "drbart":
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            with pytest.raises(SystemExit, match=r"^0$"):
                main()
    lines = (tmp_path / "predicted.csv").read_text().splitlines()
    assert len(lines) == 1 + len(db.datasets.workers())
    assert (shown_after(block, page) or lines[0]).startswith(lines[0])


def test_the_manuals_model_files_open(tmp_path):
    for text in re.findall(r"^```yaml\n(.*?)^```", TEXTS["how-to/command-line.md"], re.M | re.S):
        (tmp_path / "model.yaml").write_text(text)
        model = db.load_model(tmp_path / "model.yaml")
        assert (model.response, model.transform) == ("wage", "log")


@pytest.mark.parametrize("page", [name for name in PAGES if name not in MANUAL])
def test_links_outside_the_site_lead_somewhere(page):
    """The site's builder checks those within it."""
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        file = PAGES[page].parent / target if target else PAGES[page]
        assert file.exists(), target
        if anchor:
            titles = re.findall("^#+ (.*)", file.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in titles]


def test_the_site_lists_every_page_and_notebook():
    listed = re.findall(r'"(\S+\.md)"', (ROOT / "zensical.toml").read_text())
    notebooks = [f"notebooks/{own.stem}.md" for own in (ROOT / "notebooks").glob("*.ipynb")]
    assert sorted(listed) == sorted([*MANUAL, *notebooks])


@pytest.mark.slow
@pytest.mark.few_sweeps
@pytest.mark.usefixtures("stand_ins")
def test_the_term_that_the_manual_walks_through_needs_no_other_change(data):
    names = {}
    exec(EXAMPLES["development/architecture.md"][0], names)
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
    listed = re.findall(r"^::: drbart\.(\w+)$", TEXTS["reference/api.md"], re.M)
    assert sorted(listed) == sorted(db.__all__)
