import numpy as np
import pytest

from drbart._data.ties import find_resolution, sharp_masses, tie_floor, trimmed_range

EXACT = np.random.default_rng(0).normal(size=1000)


def test_the_trimmed_range_ignores_an_outlier_and_a_mass_of_ties():
    assert trimmed_range(np.array([*range(20), 1e12])) == (1, 19)
    assert trimmed_range(np.array([0.0] * 5000 + [*range(1, 21)])) == (1, 19)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (EXACT.round(), 1),
        (EXACT.round(3), 0.001),
        (EXACT.round(2).astype("float32"), 0.01),
        (EXACT.round(1) + 1e9, 0.1),
        (EXACT[:80].round(1) - EXACT[-80:].round(1), 0.1),
        ((20 * EXACT).round() * 250 + 125, 250),
        (((100 * EXACT).round() / 60).round(5), 1 / 60),
        (np.append(EXACT.round(1), 1e9 + 0.3), 0.1),
        ([0, 0, 0, 2, 5, 7, 12], 1),
        (EXACT, None),
        (np.maximum(EXACT, 0), None),
        (np.append(EXACT, EXACT[:300]), None),
        (np.log((20 + 3 * EXACT).round()), None),
        (np.random.default_rng(0).normal(size=50_000).astype("float32"), None),
        ([], None),
    ],
)
def test_the_rounding_is_found(values, step):
    assert find_resolution(np.asarray(values, float)) == (step and pytest.approx(step, rel=1e-4))


def test_the_floor_follows_the_ties():
    assert tie_floor(EXACT) == 0
    assert tie_floor(np.append(EXACT, EXACT[0])) < 1e-3
    assert tie_floor(EXACT.round(1)) == pytest.approx(0.05)
    assert tie_floor(EXACT.round(1), step=0.1) == pytest.approx(0.1 / 6)


def test_a_heap_or_a_mass_is_smoothed_except_on_a_coarse_grid():
    quartile_range, half_normals = 1.35, 0.83
    assert tie_floor(np.append(EXACT, [0.5] * 50)) == pytest.approx(0.02 * quartile_range, rel=0.1)
    assert tie_floor(np.maximum(EXACT, 0)) == pytest.approx(0.02 * half_normals, rel=0.1)
    assert tie_floor(np.maximum(30 * EXACT, 0).round(), step=1) == pytest.approx(1 / 6)


def test_only_a_mass_that_stands_out_is_sharp():
    def masses(values):
        return sharp_masses(values, len(values))

    normal = np.random.default_rng(0).normal(size=500)
    assert masses(np.maximum(normal, 0.25)) == (0.25,)
    assert masses(np.where(np.abs(normal) < 0.5, 0, 20 * normal).round()) == (0,)
    assert masses(normal.round()) == masses(normal) == masses(normal[:0]) == ()
    # A heap at one end counts only beside a mass at the other.
    assert masses(normal.clip(-1, 1.7)) == (-1, 1.7)
    assert masses(normal.clip(None, 1.7)) == ()
