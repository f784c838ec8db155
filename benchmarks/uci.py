"""Held-out accuracy on six UCI regression sets, beside NGBoost on the same splits."""

import argparse
import warnings
from functools import partial

import numpy as np
from common import fixed_length, mean_and_error, note, print_header, print_row
from ngboost import NGBRegressor
from real_tables import read_uci
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

import drbart as db

SETS = ("concrete", "energy", "kin8nm", "power", "protein", "yacht")


def summarise(log_density, crps, pit, train, test):
    """The last is the loss on responses that no training row has, which a spike cannot flatter."""
    covered, unseen = (pit > 0.05) & (pit < 0.95), ~test.y.isin(train.y).to_numpy()
    return -np.mean(log_density), np.mean(crps), np.mean(covered), -np.mean(log_density[unseen])


def score_drbart(train, test, settings, **forest):
    model = db.DRBART(response="y", location=db.Forest(**forest))
    scores = model.fit(train, progress=False, **settings).score(test)
    return summarise(scores.log_density, scores.crps, scores.pit, train, test)


def score_ngboost(train, test, _):
    """The number of trees is chosen on a fifth of the training rows, then all are refitted."""

    def boost(rows, trees, **validation):
        base = DecisionTreeRegressor(max_depth=3, random_state=0)
        # Large sets take ten times the step, to keep the run to minutes.
        rate = 0.01 if len(train) < 5000 else 0.1
        model = NGBRegressor(
            Base=base, n_estimators=trees, learning_rate=rate, verbose=False, random_state=0
        )
        return model.fit(rows.drop(columns="y").to_numpy(), rows.y.to_numpy(), **validation)

    held = train.sample(frac=0.2, random_state=0)
    validation = {"X_val": held.drop(columns="y").to_numpy(), "Y_val": held.y.to_numpy()}
    trial = boost(train.drop(index=held.index), 2000, early_stopping_rounds=50, **validation)
    normal = boost(train, trial.best_val_loss_itr + 1).pred_dist(test.drop(columns="y").to_numpy())
    scale = normal.params["scale"]
    z = (test.y.to_numpy() - normal.params["loc"]) / scale
    crps = scale * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return summarise(stats.norm.logpdf(z) - np.log(scale), crps, stats.norm.cdf(z), train, test)


METHODS = {
    "drbart": score_drbart,
    "hard": partial(score_drbart, soft_trees=0),
    "soft": partial(score_drbart, soft=True),
    "NGBoost": score_ngboost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=SETS, choices=SETS)
    parser.add_argument("--methods", nargs="+", default=["drbart", "NGBoost"], choices=METHODS)
    parser.add_argument("--splits", type=int, default=5, help="protein always has one")
    parser.add_argument("--sweeps", type=int, help="a fixed length for each chain")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    print_header(
        "data", "method", "negative log-likelihood", "CRPS", "90% coverage", "loss on new values"
    )
    for name in options.sets:
        table, splits = read_uci(name)
        for method in options.methods:
            results = []
            for rows in splits[: 1 if name == "protein" else options.splits]:
                split = table.drop(index=rows), table.loc[rows]
                results.append(METHODS[method](*split, fixed_length(options.sweeps)))
                note(f"{name}, {method}: {np.round(results[-1], 3)}")
            print_row(name, method, *map(mean_and_error, np.transpose(results)))


if __name__ == "__main__":
    main()
