"""Default fits of the panel of real tables: how each ends, what it costs and how it predicts.

With --against, another checkout of drbart is run on the same tables, after this one. Each runs in a
process of its own. Times leave out compiling.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
from common import fixed_length, print_header, print_row
from default_fit import default_fit
from real_tables import PANEL, split

import drbart as db

LEVELS, WATCHED_ROWS = [0.05, 0.5, 0.95], 40
COLUMNS = {
    "table": "",
    "rows": ",",
    "ends": "",
    "chains": "",
    "CPU seconds": ".0f",
    "ESS a second": ".2f",
    "seeds differ, median": ".3f",
    "90th percentile": ".3f",
    "loss": ".3f",
    "CRPS": ".4g",
    "90% coverage": ".2f",
}


def measure(name, options):
    train, test = split(name, options.validation)
    settings = fixed_length(options.sweeps)
    fits, ends, seconds = zip(
        *(default_fit(train, seed, **settings) for seed in range(options.seeds)), strict=True
    )
    quantiles = [fit.predict(test[:WATCHED_ROWS]).quantile(LEVELS) for fit in fits]
    bands = np.array([own.quantile([0.025, 0.5, 0.975], ("chain", "draw")) for own in quantiles])
    width = np.mean(bands[:, 2] - bands[:, 0], 0)
    moves = width > 0  # A quantile at an atom can be the same in every draw.
    apart = np.abs(bands[0, 1] - bands[-1, 1])[moves] / width[moves]
    sizes = [np.median(az.ess(own.to_dataset(name="q"))["q"].values[moves]) for own in quantiles]
    scores = fits[0].score(test)
    found = [
        name,
        len(train),
        ", ".join(dict.fromkeys(ends)),
        ", ".join(str(own.sizes["chain"]) for own in quantiles),
        np.mean(seconds),
        np.sum(sizes) / np.sum(seconds),
        *(np.quantile(apart, [0.5, 0.9]) if len(fits) > 1 else [None, None]),
        -scores.log_density.mean(),
        scores.crps.mean(),
        scores.pit.between(0.05, 0.95).mean(),
    ]
    return dict(zip(COLUMNS, found, strict=True))


def print_panel(checkout, arguments):
    """The table for the drbart in this folder, and each line's figures."""
    print(f"\n{checkout}")
    print_header(*COLUMNS)
    command, lines = [sys.executable, __file__, "--as-json", *arguments], []
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        for line in map(json.loads, process.stdout):
            print_row(*("" if own is None else format(own, COLUMNS[k]) for k, own in line.items()))
            lines.append(line)
    if process.returncode:
        sys.exit(process.returncode)
    return lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=list(PANEL), choices=PANEL)
    parser.add_argument("--seeds", type=int, default=2, choices=[1, 2])
    parser.add_argument("--sweeps", type=int, help="four chains of this length")
    parser.add_argument("--validation", action="store_true", help="for choosing defaults")
    parser.add_argument("--against", type=Path, help="another checkout")
    parser.add_argument("--as-json", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_json:
        warnings.simplefilter("ignore")
        for name in options.tables:
            print(json.dumps(measure(name, options)), flush=True)
        return
    ours = print_panel(Path(db.__file__).parents[1], sys.argv[1:])
    if options.against:
        theirs = print_panel(options.against.resolve(), sys.argv[1:])
        print_header("table", "ratio of CPU seconds", "ratio of ESS a second")
        measures = "CPU seconds", "ESS a second"
        ratios = [[a[k] / b[k] for k in measures] for a, b in zip(ours, theirs, strict=True)]
        for name, own in zip(
            [*options.tables, "median"], [*ratios, np.median(ratios, 0)], strict=True
        ):
            print_row(name, *(f"{ratio:.2f}" for ratio in own))


if __name__ == "__main__":
    main()
