"""The importance of covariates whose effect lies in a few rows."""

import numpy as np
import pandas as pd
import pytest

from drbart._results.importance import _rare_rows
from tests.known import known_fit, normal

ROWS = 5000
RNG = np.random.default_rng(0)
UNIFORM, FIRST = RNG.permutation(ROWS) / ROWS, np.arange(ROWS) < 5

# Each case gives a column, and says which of its values move the response.
CASES = {
    "a rare flag": (FIRST.astype(float), lambda x: x == 1),
    "one level of 40": (np.where(FIRST, "a", "b" + RNG.integers(39, size=ROWS).astype(str)), None),
    "a rare middle value": (np.where(FIRST, 1, 2 * (UNIFORM < 0.5)), lambda x: x == 1),
    "the top of a continuous column": (UNIFORM, lambda x: x >= 0.998),
    "its bottom": (UNIFORM, lambda x: x < 0.002),
    "a few gaps": (np.where(FIRST, np.nan, UNIFORM), np.isnan),
    "mostly zeros": (np.maximum(UNIFORM - 0.98, 0), lambda x: x > 0),
    "between two masses": (np.clip(50 * UNIFORM, 24, 25), lambda x: x % 1 > 0),
    "a common half": (UNIFORM, lambda x: x < 0.5),
}


@pytest.mark.filterwarnings("ignore::drbart.DataWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_shift_in_a_few_rows_has_its_standard_deviation(case):
    """The size of the shift depends on `z`, which is unusual in the rare rows of some cases."""
    column, moves = CASES[case]
    table = pd.DataFrame({"x": column, "z": np.where(FIRST, 2, 1), "y": RNG.normal(size=ROWS)})
    fit = known_fit(table, lambda _, x, z: normal(10 * moves(x) * z, 1))
    codes, z = fit._training.covariates.T
    moves = moves or (lambda x: x == codes[0])
    share = moves(codes).mean()
    exact = np.sqrt(np.mean(100 * z**2 * np.where(moves(codes), 1 - share, share)) / 2)
    found = [fit.importance(draws=2, seed=seed)[0, 0, 0, 0].item() for seed in range(3)]
    np.testing.assert_allclose(found, exact, rtol=0.15)


@pytest.mark.parametrize(
    ("values", "has_levels"), [(UNIFORM[:200], False), (np.arange(200) // 2.0, True)]
)
def test_rare_rows_are_drawn_as_often_as_their_weights_suppose(values, has_levels):
    rng, repeats = np.random.default_rng(0), 1000
    samples, expected = zip(
        *(_rare_rows(values, has_levels, 16, rng) for _ in range(repeats)), strict=True
    )
    counts = np.bincount(np.concatenate(samples), minlength=len(values))
    assert np.all(np.abs(counts - repeats * expected[0]) <= 4.5 * np.sqrt(repeats * expected[0]))
    assert 0 < len(samples[0]) <= 32
