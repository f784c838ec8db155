"""A whole fit against its enumerated posterior, on a table with every kind of value.

The model is one tree of one split with a known variance, so each leaf is a quadrature.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drbart as db
from drbart._data.bins import LEVEL_BINS
from tests.sampler.toy import Z_LIMIT, z_scores

GAP = np.nan
TABLE = pd.DataFrame(
    [
        # y, at least, at most, weight, dose, ward
        (0, GAP, GAP, 1, 1, "a"),
        (2, GAP, GAP, 1, 2, "b"),
        (2, GAP, GAP, 1, 2, "b"),
        (GAP, 2, GAP, 1, GAP, "c"),
        (4, GAP, GAP, 1, 3, "a"),
        (GAP, GAP, 1, 1, 1, None),
        (6, GAP, GAP, 0, 2, "b"),
        (GAP, 1, 3, 1, 3, "b"),
        (2, GAP, GAP, 1, GAP, None),
        (0, GAP, GAP, 1, 2, "c"),
        (GAP, 4, GAP, 1, GAP, "a"),
        (2, GAP, GAP, 1, 1, "c"),
        (0, GAP, GAP, 1, 3, "b"),
    ],
    columns=["y", "least", "most", "w", "dose", "ward"],
)
NOISE, FLOOR, SPLIT = 1.2, 0.5, 0.8


def splits():
    """Each set of rows that a split can send right, with its prior probability."""
    yield np.zeros(len(TABLE), bool), 1 - SPLIT
    for gaps, cuts in (0, [0.5, 1.5, 2.5]), (4, [1.5, 2.5, 3.5]):
        for cut in cuts:
            yield TABLE.dose.fillna(gaps).to_numpy() > cut, SPLIT / 4 / 3
    ward, share = pd.factorize(TABLE.ward.fillna("gap"))[0], np.arange(1, LEVEL_BINS) / LEVEL_BINS
    for right in map(np.array, itertools.product([False, True], repeat=4)):
        yield right[ward], SPLIT / 2 * np.mean(share ** right.sum() * (1 - share) ** (~right).sum())


def exact_moments():
    """The first two posterior moments of each row's mean."""
    lower = TABLE.least.fillna(TABLE.y - 1).fillna(-np.inf).to_numpy()[:, None]
    upper = TABLE.most.fillna(TABLE.y + 1).fillna(np.inf).to_numpy()[:, None]
    grid = np.linspace(-6, 10, 2001)
    normal = stats.norm(grid, np.hypot(NOISE, FLOOR))
    likelihood = (normal.cdf(upper) - normal.cdf(lower)) ** TABLE.w.to_numpy()[:, None]
    # The rows that count run from 0 to 4, and the leaves' standard deviation is that range over 2k.
    prior = stats.norm.pdf(grid, 2, 4 / (2 * 1.25))
    total, moments = 0, 0
    for right, chance in splits():
        leaves = np.array([prior * likelihood[side].prod(0) for side in (~right, right)])
        evidence = chance * np.prod(leaves.sum(1) / prior.sum())
        own = (leaves / leaves.sum(1, keepdims=True)) @ np.transpose([grid, grid**2])
        total, moments = total + evidence, moments + evidence * own[right.astype(int)]
    return (moments / total).T.ravel()


@pytest.mark.slow
def test_gaps_levels_rounding_censoring_and_an_absent_row_give_the_exact_posterior():
    tree = {"trees": 1, "latent": False, "max_depth": 1, "min_leaf_rows": 0}
    fixed = {"covariates": [], "log_variance_precision": 1e6, "bandwidth": NOISE}
    model = db.DRBART(
        response="y",
        preset="paper",
        location=db.Forest(**tree, split_probability=SPLIT, shrinkage=1.25),
        scale=db.Forest(**tree, **fixed, min_bandwidth=FLOOR),
        resolution=2,
        censoring=db.Censoring(lower="least", upper="most"),
        weights="w",
    )
    fit = model.fit(TABLE, num_samples=200_000, thinning=20, num_chains=2, progress=False)
    means = fit.predict(TABLE).mean().values.reshape(100, -1, len(TABLE))
    batches = np.hstack([means.mean(1), np.mean(means**2, 1)])
    assert np.abs(z_scores(batches, exact_moments())).max() < Z_LIMIT
