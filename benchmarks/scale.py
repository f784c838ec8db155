"""Time, memory and held-out accuracy from 8,000 to a million rows of 10 covariates.

Each size has a process of its own, whose peak memory covers the table, compiling, fitting, ArviZ's
summary, saving and predicting. A sweep is timed on one core, by turns with one of 8,000 rows.
"""

import argparse
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import arviz as az
import numpy as np
from common import (
    log_ratios,
    mean_and_error,
    pin_to_one_core,
    print_header,
    print_row,
    sweep_seconds,
    timed,
)

import drbart as db
from drbart._drbart import start

TRUTH, MODEL = db.datasets.PaperSimulation(irrelevant=9), db.DRBART(response="y")
FRESH_ROWS, DRAWS = 100_000, 100


def whole_fit(rows, cold):
    if cold:
        start._LEAST_ROWS = rows + 1
    run = {"num_samples": 50, "thinning": 2, "progress": False}
    fit, seconds = timed(MODEL.fit, TRUTH.sample(rows, seed=0), **run)
    az.summary(fit.idata)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
    pooled = fit.predict(TRUTH.sample(FRESH_ROWS, seed=1), draws=DRAWS).pooled()
    _, predicting = timed(pooled.quantile, [0.1, 0.5, 0.9])
    kl = mean_and_error(log_ratios(fit, TRUTH, 0, FRESH_ROWS, DRAWS), 4)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return f"{seconds:.0f} s", f"{predicting:.0f} s", f"{peak / 1e9:.2f} GB", kl


def sweep_cost(rows):
    pin_to_one_core()
    run = {"num_warmup": 30, "num_samples": 10, "thinning": 10, "num_chains": 1, "progress": False}
    small = MODEL.fit(TRUTH.sample(8000, seed=0), **run | {"num_warmup": 1000})
    large, sweeps = MODEL.fit(TRUTH.sample(rows, seed=0), **run), 10 * max(10**6 // rows, 2)
    times = [[sweep_seconds(small, 500) / 8000, sweep_seconds(large, sweeps) / rows] for _ in "abc"]
    before, after = np.transpose(times)
    return f"{1e6 * np.median(after):.2f}", f"{np.median(after / before):.2f}"


def in_a_new_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        return worker.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--cold", action="store_true", help="with no warm start")
    options = parser.parse_args()
    sweep = "µs a row in a sweep", "against 8,000 rows"
    print_header("rows", "fit", "predict", "peak memory", "KL divergence", *sweep)
    for rows in options.rows:
        figures = in_a_new_process(whole_fit, rows, options.cold)
        print_row(f"{rows:,}", *figures, *in_a_new_process(sweep_cost, rows))


if __name__ == "__main__":
    main()
