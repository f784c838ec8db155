"""Treeffuser, quantile LightGBM and a quantile forest, on the splits of panel.py.

Treeffuser needs an older NumPy than drbart does, so this runs in an environment of its own:
pip install treeffuser quantile-forest pandas
"""

import argparse
import time
import warnings

import lightgbm
import numpy as np
import pandas as pd
from common import print_header, print_row
from quantile_forest import RandomForestQuantileRegressor
from real_tables import PANEL, split
from treeffuser import Treeffuser

LEVELS = (np.arange(100) + 0.5) / 100
BOOSTED_LEVELS = np.array([0.005, 0.025, *np.arange(1, 20) / 20, 0.975, 0.995])


def treeffuser(x, y, new):
    """Its own defaults, and 100 samples a row."""
    model = Treeffuser(seed=0, n_jobs=1)
    model.fit(x, y)
    return model.sample(new, len(LEVELS), seed=0).reshape(len(LEVELS), len(new)).T


def quantile_lightgbm(x, y, new):
    """A model for each level, whose number of trees is chosen on a fifth of the training rows."""
    held = np.random.default_rng(0).permutation(len(y)) < len(y) / 5

    def boost(level):
        settings = {"objective": "quantile", "alpha": level, "learning_rate": 0.05}
        settings |= {"min_data_in_leaf": 10, "num_threads": 1, "verbose": -1, "seed": 0}
        trial = lightgbm.train(
            settings,
            lightgbm.Dataset(x[~held], y[~held]),
            1000,
            valid_sets=[lightgbm.Dataset(x[held], y[held])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        return lightgbm.train(settings, lightgbm.Dataset(x, y), trial.best_iteration).predict(new)

    quantiles = np.sort([boost(level) for level in BOOSTED_LEVELS], 0).T
    return np.array([np.interp(LEVELS, BOOSTED_LEVELS, own) for own in quantiles])


def quantile_forest(x, y, new):
    """The least leaf size is chosen by the out-of-bag CRPS at up to 500 training rows."""

    def grown(least):
        forest = RandomForestQuantileRegressor(
            200, min_samples_leaf=least, max_samples_leaf=None, random_state=0
        )
        return forest.fit(x, y)

    def out_of_bag(forest):
        rows = np.random.default_rng(0).permutation(len(y))[:500]
        return crps(forest.predict(x[rows], list(LEVELS), oob_score=True, indices=rows), y[rows])

    return min(map(grown, (1, 5, 20)), key=out_of_bag).predict(new, list(LEVELS))


def crps(points, y, sampled=False):
    """Of equally likely points in each row. For random samples, it is the unbiased estimate."""
    count = points.shape[1]
    spread = np.sort(points, 1) @ (2 * np.arange(count) + 1 - count) / (count * (count - sampled))
    return np.mean(np.abs(points - y[:, None]).mean(1) - spread)


def as_numbers(train, test):
    """Categories become indicators, and gaps take the training median."""
    both = pd.get_dummies(pd.concat([train, test]).drop(columns="y"), dtype=float)
    both = both.fillna(both[: len(train)].median()).to_numpy(np.float32)
    return both[: len(train)], train.y.to_numpy(np.float32), both[len(train) :]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=list(PANEL), choices=PANEL)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    methods = treeffuser, quantile_lightgbm, quantile_forest
    print_header("table", *(f"{method.__name__}: CRPS (CPU seconds)" for method in methods))
    for name in options.tables:
        (train, test), cells = split(name), []
        for method in methods:
            start = time.process_time()
            score = crps(method(*as_numbers(train, test)), test.y.to_numpy(), method is treeffuser)
            cells.append(f"{score:.4g} ({time.process_time() - start:.0f})")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
