"""How the error of hard and soft trees falls as the paper's simulation gains rows."""

import argparse
import warnings

import numpy as np
from common import divergence, fixed_length, mean_and_error, note, print_header, print_row
from matplotlib.figure import Figure

import drbart as db

SIZES = (200, 800, 3200, 12_800)
FORESTS = {"hard": db.Forest(soft_trees=0), "soft": db.Forest(soft=True)}
STYLES = {"hard": {"color": "#0072B2", "marker": "s"}, "soft": {"color": "#D55E00", "marker": "o"}}


def error(trees, rows, seed, sweeps):
    truth = db.datasets.PaperSimulation()
    model = db.DRBART(response="y", location=FORESTS[trees])
    fit = model.fit(truth.sample(rows, seed), num_chains=2, progress=False, **fixed_length(sweeps))
    kl = divergence(fit, truth, seed, rows=20_000, draws=200)
    note(f"{trees}, {rows} rows, {seed}: KL {kl:.4f}")
    return kl


def plot(errors, path):
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for trees, own in errors.items():
        spread = own.std(1, ddof=1) / np.sqrt(own.shape[1])
        axes.errorbar(SIZES, own.mean(1), spread, label=f"{trees} trees", **STYLES[trees])
    axes.set(xscale="log", yscale="log", xlabel="rows", ylabel="KL divergence from the truth")
    axes.set_xticks(SIZES, [f"{rows:,}" for rows in SIZES])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=3)
    parser.add_argument("--sweeps", type=int, default=5000, help="of each of two chains")
    parser.add_argument("--plot", default="sample-size.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    seeds = range(options.data_sets)
    errors = {
        trees: np.array([[error(trees, n, seed, options.sweeps) for seed in seeds] for n in SIZES])
        for trees in STYLES
    }
    print_header("trees", *(f"{rows:,} rows" for rows in SIZES), "slope on log scales")
    for trees, own in errors.items():
        slope = np.polyfit(np.log(SIZES), np.log(own.mean(1)), 1)[0]
        print_row(trees, *(mean_and_error(column, 4) for column in own), f"{slope:.2f}")
    plot(errors, options.plot)


if __name__ == "__main__":
    main()
