"""Default fits to simulations: the KL divergence from the truth, and how often 95% bands hold it.

It runs whichever drbart Python finds, so PYTHONPATH can point it to another checkout.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import fixed_length, log_density, mean_and_error, note, print_header, print_row
from default_fit import default_fit
from scipy import stats

import drbart as db

LEVELS = [0.05, 0.5, 0.95]


@dataclass(frozen=True)
class Paper:
    irrelevant: int = 0
    rows = 800

    def sample(self, rows, seed):
        return db.datasets.PaperSimulation(irrelevant=self.irrelevant).sample(rows, seed)

    def log_density(self, table):
        return np.log(db.datasets.PaperSimulation().pdf(table.y, table.x))

    def quantiles(self, table):
        return db.datasets.PaperSimulation().quantile(LEVELS, table[["x"]].to_numpy())


@dataclass(frozen=True)
class Friedman:
    """Five of eight uniform covariates matter. The noise is a gamma of shape 2, less its mean."""

    spread: float = 0.7
    rows = 1000

    def mean(self, x):
        wave = 10 * np.sin(np.pi * x.x1 * x.x2)
        return (wave + 20 * (x.x3 - 0.5) ** 2 + 10 * x.x4 + 5 * x.x5).to_numpy()

    @property
    def noise(self):
        scale = self.spread / np.sqrt(2)
        return stats.gamma(2, -2 * scale, scale)

    def sample(self, rows, seed):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({f"x{k}": rng.random(rows) for k in range(1, 9)})
        return table.assign(y=self.mean(table) + self.noise.rvs(rows, random_state=rng))

    def log_density(self, table):
        return self.noise.logpdf(table.y - self.mean(table))

    def quantiles(self, table):
        return self.mean(table)[:, None] + self.noise.ppf(LEVELS)


@dataclass(frozen=True)
class Steps(Friedman):
    """A mean with jumps, which soft trees do not suit."""

    def mean(self, x):
        return (
            4 * (x.x1 > 0.5) + 6 * (x.x2 > 0.3) * (x.x3 < 0.6) + 3 * x.x4 * (x.x5 > 0.5)
        ).to_numpy()


TRUTHS = {
    "paper": Paper(),
    "irrelevant": Paper(irrelevant=14),
    "friedman": Friedman(),
    "quiet": Friedman(spread=0.2),
    "steps": Steps(spread=0.2),
}


def measure(truth, seed, settings):
    """How the fit ended, and its seconds, divergence and coverage."""
    fit, ends, seconds = default_fit(truth.sample(truth.rows, seed), seed, **settings)
    fresh = truth.sample(4000, 10_000 + seed)
    divergence = np.mean(truth.log_density(fresh) - log_density(fit, fresh, draws=400))
    lower, upper = (
        fit.predict(fresh[:100]).quantile(LEVELS).quantile([0.025, 0.975], ("chain", "draw")).values
    )
    true = truth.quantiles(fresh[:100])
    return ends, seconds, divergence, np.mean((lower <= true) & (true <= upper))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", nargs="+", default=list(TRUTHS), choices=TRUTHS)
    parser.add_argument("--data-sets", type=int, default=3)
    parser.add_argument("--sweeps", type=int, help="four chains of this length")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("truth", "ends", "CPU seconds", "KL divergence", "95% bands cover")
    for name in options.truths:
        results = []
        for seed in range(options.data_sets):
            results.append(measure(TRUTHS[name], seed, fixed_length(options.sweeps)))
            note(f"{name} {seed}: {results[-1][0]} {np.round(results[-1][1:], 3)}")
        ends, seconds, *rest = zip(*results, strict=True)
        print_row(name, ", ".join(ends), f"{np.mean(seconds):.0f}", *map(mean_and_error, rest))


if __name__ == "__main__":
    main()
