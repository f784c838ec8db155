"""`Forest(by=...)` on simulations with confounding, beside stochtree's Bayesian causal forest.

There are 1,000 rows and 10 covariates. The first drives both the response and the chance of
treatment. Treatment adds half the noise's standard deviation, and widens the noise by half. Both
methods are given the same propensity score, from a logistic regression. `--real` instead gives the
effects on earnings in nsw and lalonde.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import xarray as xr
from common import data_folder, fixed_length, mean_and_error, note, print_header, print_row
from scipy import optimize, special, stats

import drbart as db

ROWS, SHIFT, WIDER, LEVELS = 1000, 0.5, 1.5, [0.1, 0.5, 0.9]


def study(seed):
    """The table, and the true effects on its rows' mean and on their quantiles."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((ROWS, 10))
    usual = 2 * np.tanh(x[:, 0]) + 0.5 * np.abs(x[:, 1])
    treated = rng.binomial(1, special.expit(1.2 * x[:, 0]))
    y = usual + SHIFT * treated + WIDER**treated * rng.standard_normal(ROWS)

    def quantile(level, shift, spread):
        return optimize.brentq(
            lambda q: stats.norm.cdf(q, usual + shift, spread).mean() - level, -20, 20
        )

    effects = [quantile(level, SHIFT, WIDER) - quantile(level, 0, 1) for level in LEVELS]
    return pd.DataFrame(x).add_prefix("x").assign(treated=treated, y=y), np.array([SHIFT, *effects])


def with_propensity(table, response, treatment):
    x = pd.get_dummies(table.drop(columns=[response, treatment]), drop_first=True).astype(float)
    return table.assign(
        propensity=sm.Logit(table[treatment], sm.add_constant(x)).fit(disp=0).predict()
    )


def effects_of(table, response, treatment, run, rows=None):
    """Draws (chain, draw, statistic) of the effects on the rows' mean and on their quantiles."""
    model = db.DRBART(response=response, location=db.Forest() + db.Forest(by=treatment))
    fit, rows = model.fit(table, **run), table if rows is None else rows
    after, before = (
        fit.predict(rows.assign(**{treatment: k}), draws=200).average() for k in (1, 0)
    )
    quantiles = after.quantile_effect(before, LEVELS).drop_vars("level").rename(level="statistic")
    return xr.concat(
        [(after.mean() - before.mean()).expand_dims("statistic"), quantiles], "statistic"
    )


def bcf(table, seed):
    from stochtree import BCFModel

    model, x = BCFModel(), table.filter(like="x").to_numpy()
    given = table.treated.to_numpy(float), table.y.to_numpy(), table.propensity.to_numpy()
    model.sample(x, *given, num_burnin=200, num_mcmc=500, general_params={"random_seed": seed})
    return model.tau_hat_train.mean()


def simulations(first, count, run):
    errors, covered, theirs = [], [], []
    for seed in range(first, first + count):
        table, truth = study(seed)
        table = with_propensity(table, "y", "treated")
        band = db.band(effects_of(table, "y", "treated", run))
        errors.append(band.estimate.values - truth)
        covered.append(((band.lower <= truth) & (truth <= band.upper)).values)
        theirs.append(bcf(table, seed) - SHIFT)
        note(f"{seed}: {errors[-1].round(2)} {covered[-1] * 1} {theirs[-1]:.2f}")
    print_header("effect on", "bias", "root mean squared error", "95% bands cover")
    names = "the mean", *(f"the {level:.0%} quantile" for level in LEVELS)
    for name, own, inside in zip(names, np.transpose(errors), np.transpose(covered), strict=True):
        print_row(
            name, mean_and_error(own), f"{np.sqrt(np.mean(own**2)):.3f}", f"{inside.mean():.3f}"
        )
    print_row("all four", "", "", f"{np.mean(covered):.3f}")
    print_row(
        "the mean, by BCF", mean_and_error(theirs), f"{np.sqrt(np.mean(np.square(theirs))):.3f}", ""
    )


def real(run):
    print_header("effect on the treated", "mean", *(f"{level:.0%} quantile" for level in LEVELS))
    for name in "nsw", "lalonde":
        table = pd.read_csv(data_folder("classic") / f"{name}.csv")
        table = table if name == "nsw" else with_propensity(table, "re78", "treat")
        band = db.band(effects_of(table, "re78", "treat", run, table[table.treat == 1]))
        each = band[["estimate", "lower", "upper"]].to_dataframe().to_numpy()
        print_row(name, *("{:,.0f} ({:,.0f} to {:,.0f})".format(*own) for own in each))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first data set")
    parser.add_argument("--sweeps", type=int, default=2000, help="of each of two chains")
    parser.add_argument("--real", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    run = fixed_length(options.sweeps) | {"num_chains": 2, "progress": False}
    real(run) if options.real else simulations(options.first, options.sets, run)


if __name__ == "__main__":
    main()
