"""Whether default fits of real tables converge before they reach their cap on sweeps."""

import argparse
import warnings

import arviz as az
import numpy as np
import pandas as pd
from common import data_folder, print_header, print_row

import drbart as db

CLASSIC = {"geyser": "waiting", "mcycle": "accel", "birthwt": "bwt", "lalonde": "re78"}
UCI = "yacht", "energy"


def read(name):
    """The table, and the name of its response."""
    if name in CLASSIC:
        table = pd.read_csv(data_folder("classic") / f"{name}.csv")
        # `low` is a function of the birth weight.
        return table.drop(columns="low", errors="ignore"), CLASSIC[name]
    arrays = np.load(data_folder("uci") / f"{name}.npz")
    return pd.DataFrame(arrays["X"].astype(float)).add_prefix("x").assign(y=arrays["y"]), "y"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*CLASSIC, *UCI], choices=[*CLASSIC, *UCI])
    options = parser.parse_args()
    print_header("table", "rows", "covariates", "converged", "worst R-hat")
    for name in options.tables:
        table, response = read(name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", db.ConvergenceWarning)
            fit = db.DRBART(response=response).fit(table, progress=False)
        capped = any(warning.category is db.ConvergenceWarning for warning in caught)
        rhat = az.rhat(fit.idata, var_names=["conditional_quantile"])["conditional_quantile"]
        sizes = f"{len(table):,}", len(fit.model.covariates)
        print_row(name, *sizes, "no" if capped else "yes", f"{float(rhat.max()):.3f}")


if __name__ == "__main__":
    main()
