"""Atoms and counts on real tables, beside the models that an applied statistician would fit.

Every row is scored by a fit that did not see it, in five folds. The rivals are statsmodels' logit
with a lognormal for the rest, and its negative binomial. `--censored` adds the other way to model a
mass at zero, which is to take those rows as censored below the least of the others.

`--cost` instead times a sweep with each kind of response, on one core.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import xarray as xr
from common import (
    data_folder,
    fixed_length,
    mean_and_error,
    pin_to_one_core,
    print_header,
    print_row,
)
from scipy import stats

import drbart as db

TABLES = {
    "lalonde": ("lalonde.csv", "re78"),
    "medexp": ("medexp.csv.gz", "med"),
    "doctor_visits": ("doctor_visits.csv.gz", "visits"),
}
FOLDS = 5


def two_part(x, y, new_x, new_y):
    positive = y > 0
    chance = sm.Logit(1.0 * positive, x).fit(disp=0).predict(new_x)
    logs = sm.OLS(np.log(y[positive]), x[positive]).fit()
    amounts = stats.lognorm(np.sqrt(logs.scale), scale=np.exp(logs.predict(new_x)))
    return np.where(new_y > 0, np.log(chance) + amounts.logpdf(new_y), np.log1p(-chance))


def negative_binomial(x, y, new_x, new_y):
    fitted = sm.NegativeBinomial(y, x).fit(disp=0, maxiter=500)
    return fitted.get_distribution(new_x).logpmf(new_y)


def rival_scores(rival, table, response, folds):
    x = pd.get_dummies(table.drop(columns=response), drop_first=True).astype(float)
    x, y = sm.add_constant(((x - x.mean()) / x.std()).to_numpy()), table[response].to_numpy()
    scores = np.empty(len(y))
    for out in (folds == fold for fold in range(FOLDS)):
        scores[out] = rival(x[~out], y[~out], x[out], y[out])
    return scores


def held_out(model, table, folds, run):
    """Each row's scores, and its probabilities of a negative response and of zero, and its mean."""
    parts = []
    for fold in range(FOLDS):
        fit = model.fit(table[folds != fold], seed=fold, progress=False, **run)
        rows = table[folds == fold]
        pooled = fit.predict(rows, draws=100).pooled()
        found = {"negative": pooled.cdf(-1e-9), "zero": pooled.pmf(0), "mean": pooled.mean()}
        if model.support == "counts":  # This spares the CRPS, which is slow for counts.
            own = xr.DataArray(rows[model.response].to_numpy(), dims="row")
            chance, uniform = pooled.pmf(own), np.random.default_rng(fold).random(len(rows))
            found |= {"log_density": np.log(chance), "pit": pooled.cdf(own) - uniform * chance}
            parts.append(pd.DataFrame(found, rows.index))
        else:
            parts.append(fit.score(rows, seed=fold).assign(**found))
    return pd.concat(parts).sort_index()


def models(table, response, censored):
    if response == "visits":
        return {"counts": (db.DRBART(response=response, support="counts"), table)}
    found = {
        "default": (db.DRBART(response=response), table),
        "log": (db.DRBART(response=response, transform="log"), table),
    }
    y = table[response]
    for name, limit in {"default": 0, "log": y[y > 0].min()}.items() if censored else ():
        model = found[name][0].model_copy(update={"censoring": db.Censoring(upper="limit")})
        found[f"{name}, censored"] = model, table.assign(limit=np.where(y > 0, np.nan, limit))
    return found


def cost(rows):
    """The same covariates and the same spread of responses, recorded in each way."""
    pin_to_one_core()
    table = db.datasets.PaperSimulation().sample(rows, seed=0)
    low, high = table.y.quantile([0.25, 0.75])
    kinds = {
        "continuous": ({}, table),
        "one atom": ({"atoms": [low]}, table.assign(y=table.y.clip(low))),
        "two atoms": ({"atoms": [low, high]}, table.assign(y=table.y.clip(low, high))),
        "counts": ({"support": "counts"}, table.assign(y=(table.y - low).clip(0).round())),
        "an event column": (
            {"censoring": db.Censoring(event="seen")},
            table.assign(y=table.y.clip(None, high), seen=table.y < high),
        ),
    }
    run = {"num_warmup": 300, "num_samples": 100, "thinning": 100, "num_chains": 1}
    fits = [
        db.DRBART(response="y", **how).fit(own, progress=False, **run)
        for how, own in kinds.values()
    ]

    def seconds(fit):
        start = time.process_time()
        fit.extend(sweeps, progress=False)
        return time.process_time() - start

    sweeps = 100 * max(8000 // rows, 1)
    least = np.min([[seconds(fit) for fit in fits] for _ in range(5)], axis=0)
    print_header("response", f"a sweep of {rows:,} rows, over that of a continuous one")
    for name, own in zip(kinds, least, strict=True):
        print_row(name, f"{own / least[0]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--sweeps", type=int, default=2000, help="of each of two chains")
    parser.add_argument("--censored", action="store_true")
    parser.add_argument("--cost", type=int, metavar="ROWS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.DataWarning)
    if options.cost:
        return cost(options.cost)
    run = fixed_length(options.sweeps) | {"num_chains": 2}
    header = "gain in log score", "P(Y < 0)", "zeros", "observed", "mean", "observed", "PIT's p"
    print_header("table", "model", *header)
    for name in options.tables:
        file, response = TABLES[name]
        table = pd.read_csv(data_folder("classic") / file)
        y, folds = table[response], np.random.default_rng(0).permutation(len(table)) % FOLDS
        rival = negative_binomial if response == "visits" else two_part
        theirs = rival_scores(rival, table, response, folds)
        for label, (model, rows) in models(table, response, options.censored).items():
            ours = held_out(model, rows, folds, run)
            shares = ours["negative"].max(), ours["zero"].mean(), np.mean(y == 0)
            print_row(
                name,
                label,
                mean_and_error(ours["log_density"] - theirs),
                *(f"{share:.3f}" for share in shares),
                *(f"{mean:.4g}" for mean in (ours["mean"].mean(), y.mean())),
                f"{stats.kstest(ours['pit'], 'uniform').pvalue:.2f}",
            )


if __name__ == "__main__":
    main()
