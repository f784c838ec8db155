"""Survey weights: the harm that they do when they are noise, and the bias that they remove."""

import argparse

import numpy as np
from common import fixed_length, log_ratios, mean_and_error, note, print_header, print_row

import drbart as db

TRUTH = db.datasets.PaperSimulation()
ROWS, AT, LEVELS = 800, np.linspace(0.05, 0.95, 10), [0.1, 0.25, 0.5, 0.75, 0.9]


def noise(sigma):
    def sample(seed):
        weights = np.random.default_rng([seed, 1]).lognormal(0, sigma, ROWS)
        return TRUTH.sample(ROWS, seed).assign(w=weights)

    return sample


def selection(chance):
    """Rows of a large population, each taken with its own chance, and weighted by the inverse."""

    def sample(seed):
        everyone = TRUTH.sample(200_000, seed)
        chances = np.asarray(chance(everyone), float)
        rng = np.random.default_rng([seed, 1])
        chosen = rng.choice(len(chances), ROWS, replace=False, p=chances / chances.sum())
        return everyone.assign(w=1 / chances).iloc[chosen]

    return sample


DESIGNS = {
    "noise, σ = 0.5": noise(0.5),
    "noise, σ = 1": noise(1),
    "chance ∝ exp(3x)": selection(lambda rows: np.exp(3 * rows.x)),
    "chance ∝ exp(y/2)": selection(lambda rows: np.exp(rows.y / 2)),
    "lowest quarter at each x, 5 times": selection(
        lambda rows: 1 + 4 * (TRUTH.cdf(rows.y, rows.x) < 0.25)
    ),
}


def measure(table, seed, run):
    """The KL divergence with and without weights, the bands' coverage, and leave-one-out's KL."""
    model = db.DRBART(response="y", covariates=["x"])
    plain = model.fit(table, progress=False, **run)
    fit = model.model_copy(update={"weights": "w"}).fit(table, progress=False, **run)
    divergences = [log_ratios(own, TRUTH, seed, draws=250).mean() for own in (fit, plain)]
    band = db.band(fit.predict({"x": AT}).quantile(LEVELS), prob=0.95)
    true = TRUTH.quantile(LEVELS, AT[:, None])
    covered = float(((band.lower <= true) & (true <= band.upper)).mean())
    best = np.average(np.log(TRUTH.pdf(table.y, table.x)), weights=table.w)
    left_out = best - db.compare({"fit": fit}).elpd.item() / len(table)
    return *divergences, covered, left_out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=5)
    parser.add_argument("--sweeps", type=int, help="a fixed length for each chain")
    options = parser.parse_args()
    print_header(
        "weights", "KL divergence", "ignoring the weights", "coverage", "KL by leave-one-out"
    )
    for name, sample in DESIGNS.items():
        results = []
        for seed in range(options.data_sets):
            results.append(measure(sample(seed), seed, fixed_length(options.sweeps)))
            note(f"{name}: {np.round(results[-1], 3)}")
        print_row(name, *map(mean_and_error, np.transpose(results)))


if __name__ == "__main__":
    main()
