import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import drbart as db
from drbart._report.verdicts import on_calibration, on_convergence
from drbart._results.calibration import calibration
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
    assert page.tags.count("img") == len(page.sources) == 2 + 5 + 6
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
