"""Means, spreads and far quantiles under a transform, as ratios to the truth."""

import argparse
import warnings

import numpy as np
from common import fixed_length, note, print_header, print_row
from scipy import stats

import drbart as db

ROWS, AT = 900, np.linspace(0.02, 0.98, 25)
LEVELS = 0.99, 0.999


def lognormal(sigma):
    return stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))


# The transform, noise with a mean of one, and a share of the rows that hold one small value.
CASES = {
    "gamma of shape 0.5": ("log", stats.gamma(0.5, scale=2), 0, 0),
    "1% are 0.001": ("log", lognormal(0.5), 0.01, 0.001),
    "10% are 0.001": ("log", lognormal(0.5), 0.1, 0.001),
    "1% are zero, under asinh": ("asinh", lognormal(0.5), 0.01, 0),
    "lognormal, σ = 1.5": ("log", lognormal(1.5), 0, 0),
    "Pareto of index 3": ("log", stats.pareto(3, scale=2 / 3), 0, 0),
}


def ratios(case, seed, run):
    """For each quantity, the median over x of the estimate's ratio to the truth."""
    transform, noise, share, small = case
    rng = np.random.default_rng(seed)
    x = rng.random(ROWS)
    y = 5000 * np.exp(x) * noise.rvs(ROWS, random_state=rng)
    y[: round(share * ROWS)] = small
    fit = db.DRBART(response="y", transform=transform).fit({"x": x, "y": y}, progress=False, **run)
    pooled, rest = fit.predict({"x": AT}).pooled(), 1 - share
    found = [pooled.mean(), pooled.std(), *map(pooled.quantile, LEVELS)]
    true = [
        rest,
        np.sqrt(rest * noise.moment(2) - rest**2),
        *noise.isf((1 - np.array(LEVELS)) / rest),
    ]
    return np.median(np.array(found) / np.outer(true, 5000 * np.exp(AT)), axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=5)
    parser.add_argument("--sweeps", type=int, help="a fixed length for each chain")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    print_header("response", "mean", "standard deviation", *(f"{p:.1%} quantile" for p in LEVELS))
    for name, case in CASES.items():
        results = []
        for seed in range(options.data_sets):
            results.append(ratios(case, seed, fixed_length(options.sweeps)))
            note(f"{name}: {np.round(results[-1], 2)}")
        print_row(name, *(f"{min(own):.2f} to {max(own):.2f}" for own in np.transpose(results)))


if __name__ == "__main__":
    main()
