import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import drbart as db
from drbart._report.sections import checks
from drbart._report.terms import term_sections
from drbart._report.verdicts import on_calibration, on_convergence
from drbart._results.calibration import calibration
from tests.conftest import ROOT
from tests.known import known_fit, normal

NAME, RESPONSE = '"><script>$x$ & 年齢\a</script>', "<img src=x> {{ 7 * 7 }}"
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=1000) / 20
PLAIN = pd.DataFrame({"y": RNG.normal(size=400)})


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts += [text] * bool(text.strip())


def test_a_report_is_self_contained_opens_with_its_verdicts_and_keeps_text_as_text(tmp_path):
    days = pd.Series(pd.date_range("2020-01-01", periods=400)).mask(np.arange(400) < 9)
    table = pd.DataFrame({NAME: RNG.choice(["<i>", "$b$"], 400), "day": days, RESPONSE: PLAIN.y})
    fit = known_fit(table, lambda k, *_: normal(NOISE[k], 1), response=RESPONSE)
    db.report(fit, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    start = page.texts.index(f"Density regression of {RESPONSE}", 1)
    assert page.texts[start + 1 : start + 4 : 2] == [
        "The chains have not converged.",
        "Predictions are calibrated.",
    ]
    assert f"{RESPONSE} along {NAME}" in page.texts
    assert not {"script", "i", "link"} & set(page.tags)
    assert page.tags.count("img") == len(page.sources) == 2 + 6 + 7
    labels = set()
    for source in page.sources:
        svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        labels |= set(ElementTree.fromstring(svg).itertext())
    assert {NAME.replace("\a", " "), RESPONSE, "$b$", "<i>"} <= labels

    for summary in fit._repr_html_(), fit.model._repr_html_():
        assert not {"script", "img"} & set(Page(summary).tags)
        assert RESPONSE in "".join(Page(summary).texts)


@pytest.mark.parametrize(("apart", "state"), [(0, "good"), (1, "bad")])
def test_the_verdict_on_convergence(apart, state):
    fit = known_fit(PLAIN, lambda k: normal(NOISE[k] + apart * (k < 500), 1), shape=(2, 500))
    assert on_convergence(fit).state == state


@pytest.mark.parametrize(
    ("noise", "scale", "state"),
    [(1, 1, "good"), (1, 0.6, "bad"), (1, 2, "bad"), (40, 1, "unknown")],
)
def test_the_verdict_on_calibration(noise, scale, state):
    fit = known_fit(PLAIN, lambda k: normal(noise * NOISE[k], scale), shape=(2, 100))
    assert on_calibration(calibration(fit, None)).state == state


def test_a_fit_of_one_draw_and_no_covariate_still_gets_a_report(tmp_path):
    db.report(known_fit(PLAIN, lambda _: normal(0, 1), shape=(1, 1)), tmp_path / "report.html")
    texts = Page((tmp_path / "report.html").read_text("utf-8")).texts
    assert {"The chains are too short to judge.", "Calibration cannot be judged."} < set(texts)


ZEROS = PLAIN.assign(y=np.where(np.arange(400) % 4, np.exp(PLAIN.y), 0))


def test_a_report_sets_the_share_of_an_atom_beside_the_observed_one(tmp_path):
    settings = {"atoms": [0], "transform": "log", "shares": lambda k: [0.26 + NOISE[k] / 10]}
    fit = known_fit(ZEROS, lambda k: normal(NOISE[k], 1), shape=(2, 100), **settings)
    db.report(fit, tmp_path / "report.html")
    texts = Page((tmp_path / "report.html").read_text("utf-8")).texts
    assert {"Predictions are calibrated.", "continuous, with a point mass at 0"} < set(texts)
    low, high = 0.26 + np.quantile(NOISE[:200], [0.025, 0.975]) / 10
    line = ["0", "25.0%", "26.0%", f"{low:.1%} to {high:.1%}"]
    assert texts[texts.index("95% interval") + 1 :][:4] == line


@pytest.mark.parametrize(
    ("settings", "observed"),
    [
        ({}, "20.0%"),
        ({"weights": "w"}, "42.9%"),
        ({"censoring": db.Censoring(upper="most")}, "20.0% to 40.0%"),
    ],
)
def test_the_observed_share_of_zeros_follows_weights_and_censoring(settings, observed):
    y = np.arange(100) % 5
    table = {"y": y, "w": np.where(y, 1, 3), "most": np.where(y == 1, 2, np.nan)}
    fit = known_fit(table, lambda _: normal(3, 0.1), support="counts", covariates=[], **settings)
    section = next(checks(fit, None))
    assert (section.title, section.table[1][:3]) == ("Zeros", ["0", observed, "0.0%"])


def test_a_report_shows_the_covariates_asked_for_and_writes_large_numbers_in_full(tmp_path):
    table = PLAIN.assign(a=RNG.normal(size=400), pay=RNG.choice([14_410.5, 2e6], 400))
    table["y"] *= 1e6
    fit = known_fit(table, lambda k, a, _: normal(1e6 * (a + NOISE[k]), 1e6))
    with pytest.raises(db.InputError, match="Did you mean 'pay'"):
        db.report(fit, tmp_path / "report.html", covariates=["Pay"])
    db.report(fit, tmp_path / "report.html", covariates="pay")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert [text for text in page.texts if text.startswith("y along")] == ["y along pay"]
    svgs = (base64.b64decode(source.partition(",")[2]) for source in page.sources)
    labels = {text for svg in svgs for text in ElementTree.fromstring(svg).itertext()}
    assert {"14,410", "2,000,000", "pay: 2,000,000 against 14,410"} <= labels
    assert not [label for label in labels if re.search(r"\de\+?\d", label)]


@pytest.mark.filterwarnings("error")
def test_a_report_shows_where_censoring_hides_the_response(tmp_path):
    table = pd.DataFrame(
        {"a": RNG.random(400), "y": PLAIN.y.clip(upper=0.5), "seen": PLAIN.y < 0.5}
    )
    settings = {"censoring": db.Censoring(event="seen"), "atoms": None}
    fit = known_fit(table, lambda k, _: normal(NOISE[k], 1), **settings)
    db.report(fit, tmp_path / "report.html")
    sources = Page((tmp_path / "report.html").read_text("utf-8")).sources
    assert any(b"hidden by censoring" in base64.b64decode(own.partition(",")[2]) for own in sources)
    ax = db.plots.cdf(fit.predict({"a": 0.5}), ax=Figure().subplots())
    assert ax.lines[0].get_xdata().max() == 0.5


def tables_of(name):
    fit = db.load(ROOT / f"tests/saved/format-2/{name}.nc")
    return fit, {section.title: section.table[1:] for section in term_sections(fit)}


def test_a_report_has_a_table_for_each_kind_of_term():
    fit, found = tables_of("knowledge")
    titles = [
        "Groups",
        "Intercepts by group",
        "Intercepts by scale_group",
        "The effect of complete",
    ]
    assert list(found) == titles
    assert found["Groups"][1] == ["group_spread[weight]", "0.027", "0.012 to 0.043"]
    assert [line[0] for line in found["Intercepts by group"]] == ["north", "süd", "west"]
    mean = float(fit.effect("complete").sel(statistic="mean").mean())
    assert found["The effect of complete"][0][:2] == ["mean", f"{mean:.2f}"]

    fit, found = tables_of("terms")
    coefficients = fit.idata.posterior["coefficient"].mean(("chain", "draw")).to_series()
    shown = {name: float(estimate) for name, estimate, _ in next(iter(found.values()))}
    assert shown == pytest.approx(coefficients.to_dict(), rel=0.1, abs=0.01)
