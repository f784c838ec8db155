"""A linear term under DR-BART: does it extrapolate, and do its coefficients mix?

The response is a trend in `year`, a curve in `x` and skewed noise. The training rows span ten
years, and the rows to predict lie five to twenty years after the last. With `--correlation`, `year`
is correlated with `x`, so that its coefficient trades off with the forest.

`--wages` instead fits a wage equation, with and without a tilt that sees the linear columns.
"""

import argparse
import warnings

import arviz as az
import numpy as np
import pandas as pd
from common import data_folder, fixed_length, mean_and_error, note, print_header, print_row
from scipy import stats

import drbart as db

SLOPE = 2.0


def sample(rows, seed, correlation, years=(0, 10)):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, rows))
    x, share = stats.norm.cdf([first, correlation * first + np.sqrt(1 - correlation**2) * second])
    year = years[0] + np.ptp(years) * share
    y = SLOPE * year + np.sin(6 * x) + rng.gamma(2, 1, rows)
    return pd.DataFrame({"year": 2000 + year, "x": x, "y": y})


def measure(seed, options):
    model = db.DRBART(response="y", location=db.Forest() + db.Linear("year"))
    table = sample(options.rows, seed, options.correlation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", db.ConvergenceWarning)
        fit = model.fit(table, seed=seed, progress=False, **fixed_length(options.sweeps))
    later = sample(1000, 10_000 + seed, options.correlation, (15, 30))
    low, high = fit.predict(later, draws=200).pooled().quantile([0.05, 0.95]).values.T
    draws = fit.idata.posterior["coefficient"].isel(predictor=0).to_dataset()
    slope = draws["coefficient"].values
    return {
        "90% intervals cover": np.mean((low < later.y) & (later.y < high)),
        "slope": slope.mean(),
        "its posterior sd": slope.std(),
        "its 90% interval covers": np.quantile(slope, 0.05) < SLOPE < np.quantile(slope, 0.95),
        "its R-hat": float(az.rhat(draws)["coefficient"]),
        "its ESS a draw": float(az.ess(draws)["coefficient"]) / slope.size,
        "reached the cap": any(own.category is db.ConvergenceWarning for own in caught),
    }


def wage_equation():
    wages = pd.read_csv(data_folder("classic") / "cps1988.csv.gz").sample(1000, random_state=0)
    linear, others = ["education", "parttime", "ethnicity"], ["experience", "region", "smsa"]
    settings = {"response": "wage", "covariates": others, "transform": "log"}
    print_header("the tilt sees", "part-time coefficient", "its sd", "worst R-hat", "least ESS")
    fits = {}
    for name, seen in {"the other columns": others, "every column": others + linear}.items():
        location, tilt = db.Forest() + db.Linear(linear), db.Forest(covariates=seen)
        model = db.DRBART(**settings, location=location, tilt=tilt)
        fits[name] = model.fit(wages, progress=False, **fixed_length(4000))
        draws = fits[name].idata.posterior["coefficient"].to_dataset()
        own = draws["coefficient"].sel(predictor="parttime[yes]").values
        worst = float(az.rhat(draws)["coefficient"].max()), az.ess(draws)["coefficient"].min()
        print_row(name, f"{own.mean():.2f}", f"{own.std():.3f}", f"{worst[0]:.2f}", int(worst[1]))
    print(f"\n{db.compare(fits)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--correlation", type=float, default=0)
    parser.add_argument("--sweeps", type=int, help="of each chain; by default, until converged")
    parser.add_argument("--wages", action="store_true")
    options = parser.parse_args()
    if options.wages:
        return wage_equation()
    found = []
    for seed in range(options.sets):
        found.append(measure(seed, options))
        note(" ".join(f"{value:.3f}" for value in found[-1].values()))
    print_header("quantity", "mean over data sets", "least", "greatest")
    for name, values in pd.DataFrame(found).astype(float).items():
        print_row(name, mean_and_error(values), f"{values.min():.3f}", f"{values.max():.3f}")


if __name__ == "__main__":
    main()
