"""The paper's five simulations, and the sensitivity of its model to its priors.

Prints the tables and draws the figures. Each replicate is saved as it ends, and is never run again:
delete the folder of results after changing drbart.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

from study import figures
from study.design import BASELINES, SIMULATIONS, SLOW, TITLES
from study.running import Task, on_dask, results_of
from study.tables import print_tables


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("simulations", nargs="+", choices=SIMULATIONS)
    add("--methods", nargs="+", choices=TITLES, help="files in models/; by default, each's own")
    add("--replicates", type=positive, help="by default, the paper's number")
    add("--slow-replicates", type=positive, help="for soft trees and the baselines, if fewer")
    add("--sweeps", type=positive, help="of each chain of DR-BART, in place of its usual length")
    add("--baseline-sweeps", type=positive, help="the same for the baselines")
    add("--results", type=Path, default=Path("results"), help="the folder for results and figures")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=positive, default=1, help="fits at once; each uses 4 cores")
    where.add_argument("--dask", metavar="ADDRESS", help="of the scheduler of a Dask cluster")
    return parser.parse_args()


def tasks_of(simulation, options):
    """The first data set of every method comes first, so that a stopped run is balanced."""
    most = options.replicates or simulation.replicates
    sweeps = dict.fromkeys(BASELINES, options.baseline_sweeps)
    return [
        Task(method, truth, simulation.rows, seed, sweeps.get(method, options.sweeps))
        for seed in range(most)
        for truth in simulation.truths
        for method in options.methods or simulation.methods
        if method not in SLOW or seed < (options.slow_replicates or most)
    ]


def show(name, results, folder):
    groups = {}
    for task, result in results.items():
        groups.setdefault((task.truth, task.method), {})[task.seed] = result
    print(f"\n## Simulation {name}")
    print_tables(name, groups, every_column=name in ("2", "3", "4"))
    draw = figures.errors_by_curvature if name == "5" else figures.densities
    draw(groups).savefig(folder / f"simulation-{name}.png", dpi=100)
    if name == "1":
        figures.the_truth(*SIMULATIONS[name].truths).savefig(folder / "truth.png", dpi=100)


def main():
    options = parse()
    with on_dask(options.dask) if options.dask else nullcontext():
        for name in options.simulations:
            tasks = tasks_of(SIMULATIONS[name], options)
            results = results_of(tasks, options.results, -1 if options.dask else options.jobs)
            show(name, results, options.results)


if __name__ == "__main__":
    main()
