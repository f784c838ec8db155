"""Sweeps and predictions on the CPU and on a GPU by rows and chains, beside bartz on the GPU.

With `--cores`, one chain on one core is set against that chain on all of them, and no GPU is used.
Every cell has a process of its own, since bartz sets XLA flags and JAX keeps a GPU's memory.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context

from common import print_header, print_row, timed
from peers import run_bartz

import drbart as db

TRUTH, MODEL = db.datasets.PaperSimulation(irrelevant=9), db.DRBART(response="y")


def sweep_milliseconds(run, rows):
    """From the difference between a long run and a short one, once both are compiled."""
    sweeps = min(max(10_000_000 // rows, 20), 400)
    *_, short, long = (timed(run, own)[1] for own in (10, 10 + sweeps) * 2)
    return f"{1e3 * (long - short) / sweeps:.1f}"


def of_drbart(rows, chains, settings):
    """The milliseconds of a sweep of all the chains, and the seconds of a prediction."""
    warnings.simplefilter("ignore")
    run = {"num_warmup": 40, "num_samples": 1, "num_chains": chains, "progress": False}
    fit = MODEL.fit(TRUTH.sample(rows, 0), **run, **settings)
    pooled = fit.extend(-(-100 // chains), progress=False).predict(TRUTH.sample(10_000, 1)).pooled()
    _, seconds = (timed(pooled.quantile, [0.1, 0.5, 0.9])[1] for _ in range(2))
    return sweep_milliseconds(partial(fit.extend, progress=False), rows), f"{seconds:.1f}"


def of_bartz(rows, chains):
    data = TRUTH.sample(rows, 0)
    return sweep_milliseconds(lambda sweeps: run_bartz(data, sweeps, chains), rows)


def name_of_the_gpu():
    import jax

    return None if jax.default_backend() == "cpu" else jax.devices()[0].device_kind


def apart(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[800, 20_000, 400_000])
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 64])
    parser.add_argument("--cores", action="store_true")
    options = parser.parse_args()
    if options.cores:
        print_header("rows", "ms a sweep on one core", "with spare cores")
        for rows in options.rows:
            each = ({"device": "cpu", "chain_method": own} for own in ("parallel", None))
            print_row(f"{rows:,}", *(apart(of_drbart, rows, 1, own)[0] for own in each))
        return
    if (gpu := apart(name_of_the_gpu)) is None:
        print("Skipped: JAX finds no GPU. It needs one, and the extra 'cuda'.", file=sys.stderr)
        return
    sweeps = "ms a sweep, CPU", gpu, "bartz there"
    print_header("rows", "chains", *sweeps, "s to predict 10,000 rows from 100 draws, CPU", gpu)
    for rows, chains in product(options.rows, options.chains):
        each = (apart(of_drbart, rows, chains, {"device": own}) for own in ("cpu", "gpu"))
        sweeps, predictions = zip(*each, strict=True)
        print_row(f"{rows:,}", chains, *sweeps, apart(of_bartz, rows, chains), *predictions)


if __name__ == "__main__":
    main()
