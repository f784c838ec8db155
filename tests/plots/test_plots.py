"""What is drawn, read back from the axes."""

import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import drbart as db
from drbart import plots
from tests.known import known_fit, normal

NAME, RESPONSE = r"_$\bad{ <b>$", "cost in $ & $"
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({NAME: RNG.random(300), "ward": RNG.choice(["$a$", "b"], 300, p=[0.3, 0.7])})
TABLE[RESPONSE] = RNG.normal(3 * TABLE[NAME] + (TABLE.ward == "b"))
FIT = known_fit(
    TABLE, lambda k, x, ward: normal(3 * x + ward + (k % 2 - 0.5) / 50, 1), response=RESPONSE
)
ROWS = FIT.predict({NAME: [0, 1], "ward": "b"})


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(ax):
    """The texts as a reader sees them. Text taken for mathematics would be split, or fail."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    found = re.findall(r"<text[^>]*>([^<]*)</text>", svg.getvalue())
    return [
        t.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&").strip() for t in found
    ]


@pytest.mark.parametrize("kind", ["density", "cdf"])
def test_a_curve_and_a_band_for_each_row(kind, ax):
    assert getattr(plots, kind)(ROWS, ax=ax) is ax
    for line, mean in zip(ax.lines, [1, 4], strict=True):
        truth = getattr(stats.norm(mean), "pdf" if kind == "density" else kind)
        np.testing.assert_allclose(line.get_ydata(), truth(line.get_xdata()), atol=1e-3)
    assert len(ax.collections) == 2
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert {RESPONSE, f"{NAME} = 0", f"{NAME} = 1"} <= set(texts(ax))


def test_a_pooled_average_is_one_line(ax):
    plots.density(ROWS.average().pooled(), ax=ax)
    assert (len(ax.lines), len(ax.collections), ax.get_ylim()[0]) == (1, 0, 0)


def test_quantile_curves_hold_the_others_at_typical_or_given_values(ax):
    for at, shift in (None, 1), ({"ward": "$a$"}, 0):
        ax.clear()
        (line,) = plots.quantiles(FIT, NAME, 0.9, at=at, ax=ax).lines
        expected = 3 * line.get_xdata() + shift + stats.norm.ppf(0.9)
        np.testing.assert_allclose(line.get_ydata(), expected, atol=1e-3)
        dots = TABLE[TABLE.ward == "$a$"] if at else TABLE
        assert sorted(ax.collections[-1].get_offsets()[:, 1]) == sorted(dots[RESPONSE])
    assert {NAME, RESPONSE, "95% pointwise bands; at ward = $a$"} <= set(texts(ax))


PEOPLE = pd.DataFrame({"x": np.arange(400) % 50, "sex": np.arange(400) % 2, "age": np.arange(400)})
PEOPLE["code"] = np.tile([1, 2, 99, np.nan], 100)
PEOPLE["y"] = np.linspace(-1, 1, 400)


@pytest.mark.filterwarnings("ignore::drbart.DataWarning")
@pytest.mark.parametrize(
    ("at", "shown"),
    [
        ({"sex": 1}, "sex == 1"),
        ({"age": 100}, "83 <= age <= 117"),
        ({"sex": 0, "age": 100}, "sex == 0 and 83 <= age <= 117"),
        ({"code": 1}, "code == 1"),
        ({"code": np.nan}, "code != code"),
        ({"age": 1000}, "age == 1000"),
    ],
)
def test_the_dots_are_the_rows_at_or_near_the_given_values(at, shown, ax):
    plots.quantiles(known_fit(PEOPLE, lambda *_: normal(0, 1)), "x", at=at, ax=ax)
    assert sorted(ax.collections[-1].get_offsets()[:, 1]) == PEOPLE.query(shown).y.tolist()


def test_a_category_has_a_mark_for_each_level(ax):
    (line,) = plots.quantiles(FIT, "ward", 0.5, at={NAME: 1}, ax=ax).lines
    np.testing.assert_allclose(line.get_ydata(), [3, 4], atol=1e-3)
    assert {"$a$", "b"} <= set(texts(ax))


def test_a_heat_map_peaks_on_the_mean(ax):
    (mesh,) = plots.heatmap(FIT, NAME, ax=ax).collections
    corners = mesh.get_coordinates()
    x, y = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    np.testing.assert_allclose(y[mesh.get_array().argmax(0), 0], 3 * x[0] + 1, atol=0.05)


def test_ridges_rise_with_the_covariate(ax):
    lines = plots.ridges(FIT, NAME, count=4, ax=ax).lines[::-1]
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in lines]
    np.testing.assert_allclose(peaks, [1, 2, 3, 4], atol=0.06)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "0.33", "0.66", "1"]


def test_an_effect(ax):
    effect = ROWS.quantile_effect(FIT.predict({NAME: 0, "ward": "$a$"}), [0.2, 0.8])
    plots.effect(effect, labels=["$low$", "_high"], ax=ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:2]], [[1, 1], [4, 4]], 1e-4)
    assert {f"change in {RESPONSE}", "$low$", "_high"} <= set(texts(ax))


def test_the_pit_of_shifted_rows_piles_up_at_one_end(ax):
    plots.pit(FIT, TABLE.assign(**{RESPONSE: TABLE[RESPONSE] + 9}), ax=ax)
    heights = [bar.get_height() for bar in ax.containers[0]]
    np.testing.assert_allclose(heights, [0] * 6 + [7])


def test_importance_is_in_order(ax):
    plots.importance(FIT, ax=ax)
    widths = [bar.get_width() for bar in ax.containers[0]]
    np.testing.assert_allclose(widths, [3 / 12**0.5, 0.21**0.5], rtol=0.2)
    assert NAME in texts(ax)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: plots.density(FIT), "takes fit.predict"),
        (lambda: plots.density(FIT.predict(TABLE)), "shows 1 to 12"),
        (lambda: plots.cdf(ROWS, labels=["one"]), "2 labels"),
        (lambda: plots.quantiles(FIT), "Name the covariate"),
        (lambda: plots.heatmap(FIT, "Ward"), "Did you mean 'ward'"),
        (lambda: plots.ridges(FIT, "ward", at={NAME: [0, 1]}), "one value each"),
        (lambda: plots.effect(ROWS.mean()), "need 'level'"),
        (lambda: plots.density(ROWS, simultaneous="row"), "one curve each"),
        (lambda: plots.quantiles(FIT, ["x"]), "name of one covariate"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(db.InputError, match=message):
        mistake()
