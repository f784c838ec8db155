"""Plots of atoms and of counts, read back from the axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import drbart as db
from drbart import plots
from tests.known import known_fit, normal

RNG = np.random.default_rng(0)
X = RNG.random(300)
AT = {"x": [0.0, 1.0]}


def with_atoms(formula, atoms=(0,)):
    """Each atom's probability runs from 0.1 to 0.4 with x, give or take 0.01."""
    y = np.r_[np.repeat(atoms, 50), RNG.uniform(0.5, 9, 300)][:300]

    def shares(k, x):
        return [0.1 + 0.3 * x + (k % 2 - 0.5) / 50] * len(atoms)

    return known_fit({"x": X, "y": y}, formula, atoms=atoms, shares=shares)


def of_counts(level):
    table = pd.DataFrame({"x": X, "y": RNG.poisson(3, 300)})
    return known_fit(table, lambda k, x: normal(level + x + k / 300, 0.4), support="counts")


ATOMS, COUNTS = with_atoms(lambda _, x: normal(4 + x, 1.5)), of_counts(0.5)


@pytest.fixture
def ax():
    return Figure().subplots()


def lines(ax, kind):
    return [line for line in ax.lines if line.get_gid() == kind]


def test_an_atom_is_a_stem_on_a_scale_of_its_own(ax):
    plots.density(prediction := ATOMS.predict(AT), ax=ax)
    (scale,) = ax.child_axes
    for stem, chance in zip(lines(ax, "stem"), [0.1, 0.4], strict=True):
        top = stem.get_transform().transform(stem.get_xydata()[1])
        assert scale.transData.inverted().transform(top)[1] == pytest.approx(chance)
        assert ax.bbox.x0 < top[0] <= ax.transData.transform((0, 0))[0] + 1e-6
    bands = [line.get_ydata() for line in ax.lines if line.get_gid() is None]
    assert_allclose(bands, [[0.09, 0.11], [0.39, 0.41]])
    y, heights = lines(ax, "curve")[0].get_data()
    assert y.min() > 0
    assert_allclose(heights, prediction.pooled().pdf(y)[0], rtol=1e-5)
    assert 0.9 < heights.max() / ax.get_ylim()[1] < 1


def test_a_second_plot_shares_the_scale_and_has_the_probability_written(ax):
    for x in 0, 1:
        plots.density(ATOMS.predict({"x": [x]}).pooled(), ax=ax)
    assert (len(ax.child_axes), [text.get_text() for text in ax.texts]) == (1, ["0.10", "0.40"])
    assert len({stem.get_color() for stem in lines(ax, "stem")}) == 2


@pytest.mark.parametrize("y", [None, np.linspace(1e-9, 10, 200)])
def test_a_spike_at_the_end_of_the_support_does_not_set_the_height(y, ax):
    fit = with_atoms(lambda *_: [(0.99, 5, 1), (0.01, -30, 10)])
    prediction = fit.predict({"x": [0]})
    assert prediction.pdf(1e-9).min() > 100
    assert 0.36 < plots.density(prediction, y, ax=ax).get_ylim()[1] < 0.5


def test_a_distant_atom_is_named_and_not_drawn(ax):
    fit = with_atoms(lambda *_: normal(5, 1), atoms=(0, 9999))
    plots.density(fit.predict(AT).pooled(), ax=ax)
    assert (ax.get_xlim()[1] < 10, len(lines(ax, "stem"))) == (True, 2)
    assert ax.get_title("right") == "not shown: point mass at 9999"


@pytest.mark.parametrize("y", [None, [-1, 0, 5]])
def test_the_distribution_function_jumps_at_an_atom(y, ax):
    for line, chance in zip(plots.cdf(ATOMS.predict(AT), y, ax=ax).lines, [0.1, 0.4], strict=True):
        assert_allclose(line.get_ydata()[line.get_xdata() == 0], [0, chance])
        assert line.get_xdata().min() == (0 if y is None else -1)


def test_counts_are_bars_side_by_side(ax):
    plots.density(prediction := COUNTS.predict(AT), range(-2, 6), ax=ax)
    expected = prediction.pooled().pmf(range(6))
    for bars, own, side in zip(ax.containers, expected, (-1, 1), strict=True):
        assert_allclose([bar.get_height() for bar in bars], own, atol=1e-6)
        middles = np.array([bar.get_center()[0] for bar in bars])
        assert_allclose(middles - np.arange(6), side * bars[0].get_width() / 2)
    assert (len(ax.collections), ax.get_ylim()[0]) == (2, 0)
    with pytest.raises(db.InputError, match="No count lies"):
        plots.density(prediction, [0.2, 0.8])


def test_large_counts_are_grouped_and_keep_the_scale_of_one_count(ax):
    prediction = of_counts(7).predict(AT).pooled()
    edges, heights = plots.density(prediction, ax=ax).lines[1].get_data()
    assert len(edges) <= 160
    assert np.trapezoid(heights, edges) == pytest.approx(1, abs=0.01)
    assert np.interp(3000, edges, heights) == pytest.approx(
        prediction.pmf(3000)[1].item(), rel=0.05
    )
    assert f"groups of {edges[1] - edges[0]:.0f} counts" in ax.get_title("right")


def test_the_distribution_function_of_counts_is_a_staircase(ax):
    prediction = COUNTS.predict(AT).pooled()
    x, y = plots.cdf(prediction, [0, 3], ax=ax).lines[0].get_data()
    assert_array_equal(x, [0, 0, 1, 1, 2, 2, 3, 3, 3.5])
    assert_allclose(y, np.r_[0, prediction.cdf(range(4))[0].values.repeat(2)], atol=1e-6)


def test_a_heat_map_of_counts_has_a_cell_for_each(ax):
    (mesh,) = plots.heatmap(COUNTS, ax=ax).collections
    edges = mesh.get_coordinates()[:, 0, 1]
    assert_array_equal(edges, np.arange(len(edges)) - 0.5)
    assert_allclose(mesh.get_array().sum(0), 1, atol=0.01)


def test_a_heat_map_has_a_strip_for_an_atom_below_the_density(ax):
    density, strip = plots.heatmap(ATOMS, ax=ax).collections
    assert density.get_coordinates()[..., 1].min() > -0.01
    assert strip.get_coordinates()[..., 1].max() == pytest.approx(0)
    assert_allclose(strip.get_array()[0, [0, -1]], [0.1, 0.4], atol=0.01)


def test_ridges_have_stems_or_bars(ax):
    plots.ridges(ATOMS, count=2, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["0.10", "0.40"]
    ax.clear()
    edges, heights = plots.ridges(COUNTS, count=2, ax=ax).lines[-1].get_data()
    expected = COUNTS.predict({"x": [X.min()]}).pooled().pmf(edges[::2] + 0.5)[0]
    assert_allclose(heights[::2] / heights.sum(), expected / expected.sum() / 2, atol=1e-6)


def test_quantile_curves_of_counts_are_whole_numbers(ax):
    (line,) = plots.quantiles(COUNTS, levels=0.5, ax=ax).lines
    assert set(line.get_ydata()) == {2, 3, 4, 5}
