"""What a user waits for: compiling, starting again and predicting. Each begins with an empty cache.

With `--against FOLDER`, another checkout takes turns with this one, and the ratio is the median
over rounds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import print_header, print_row, timed

BRIEF = {"num_warmup": 1, "num_samples": 8, "progress": False}
FIT = "fit --response y data.csv -o brief.nc --num-warmup 1 --num-samples 8"
PREDICT = "predict fit.nc new.csv -o out.csv"
JOBS = {
    "pooled quantiles": lambda _, fit, new: fit.predict(new).pooled().quantile([0.1, 0.5, 0.9]),
    "scores": lambda _, fit, new: fit.score(new),
    "leave-one-out": lambda db, fit, _: db.compare({"fit": fit}),
}


def in_a_first_process(db, model, truth):
    sizes = {"a first fit": 800, "then one of 2,400 rows": 2400, "then one of 200 rows": 200}
    return {name: timed(model.fit, truth.sample(n, 0), **BRIEF)[1] for name, n in sizes.items()}


def in_a_second_process(db, model, truth):
    seconds = {"the first fit in a new process": timed(model.fit, truth.sample(800, 0), **BRIEF)[1]}
    for count in 10, 1:  # The command line takes the last fit.
        truth = db.datasets.PaperSimulation(irrelevant=count - 1)
        data, new = truth.sample(800, seed=0), truth.sample(1000, seed=1)
        model.fit(data, num_samples=2000, thinning=4, progress=False).save("fit.nc")
        for name, job in JOBS.items():
            job(db, db.load("fit.nc"), new)  # This compiles it.
            label = f"{name}, {count} covariate{'s' * (count > 1)}"
            seconds[label] = timed(job, db, db.load("fit.nc"), new)[1]
    data.to_csv("data.csv", index=False)
    new.to_csv("new.csv", index=False)
    return seconds


def measure(checkout):
    """The seconds of each wait, for the drbart in this folder."""
    with tempfile.TemporaryDirectory() as folder:

        def run(cache, *command):
            own = {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": f"{folder}/{cache}"}
            kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and "BYTECODE" not in k}
            how = {"cwd": folder, "env": kept | own, "stderr": subprocess.DEVNULL}
            return subprocess.check_output([sys.executable, *command], **how)

        seconds = {}
        for part in in_a_first_process, in_a_second_process:
            seconds |= json.loads(run("python", Path(__file__).resolve(), "--part", part.__name__))
        for line in FIT, PREDICT:
            for when in "at first", "later":
                name = f"`drbart {line.split()[0]}`, {when}"
                seconds[name] = timed(run, "shell", "-m", "drbart", *line.split())[1]
        return seconds


def main():
    import drbart as db

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--part", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part:
        warnings.simplefilter("ignore")
        given = db, db.DRBART(response="y"), db.datasets.PaperSimulation()
        print(json.dumps(globals()[options.part](*given)))
        return
    checkouts = [Path(db.__file__).parents[1], *filter(None, [options.against])]
    rounds = [[measure(own.resolve()) for own in checkouts] for _ in range(options.rounds)]
    print_header("", "seconds", *["seconds in the other", "ratio"] * bool(options.against))
    for name in rounds[0][0]:
        times = np.array([[own[name] for own in both] for both in rounds])
        cells = [*np.median(times, 0), *np.median(times[:, :1] / times[:, 1:], 0)]
        print_row(name, *(f"{cell:.2f}" for cell in cells))


if __name__ == "__main__":
    main()
