"""This checkout beside another: are the seeded draws the same, and what does a sweep cost?

Give the folder of the other, such as one made by `git worktree add ../before COMMIT`. Each fit runs
in a process of its own, on one core and with no cache of compiled code. The two checkouts take
turns, and the least time of each is reported, since other work can only add to it.
"""

import argparse
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import pin_to_one_core, print_header, print_row

MODELS = "default", "paper", "soft", "censored", "categorical"
WARMUP, THINNING = 300, 100


def model_and_table(name, rows):
    import drbart as db

    table, settings = db.datasets.PaperSimulation().sample(rows, seed=0), {}
    if name == "paper":
        settings = {"preset": "paper"}
    if name == "soft":
        settings = {"location": db.Forest(soft=True)}
    if name == "censored":
        limit = table.y.quantile(0.8)
        table["limit"] = np.where(table.y > limit, limit, np.nan)
        settings = {"censoring": db.Censoring(lower="limit")}
    if name == "categorical":
        table["ward"] = np.resize(list("abcdefg"), rows)
    return db.DRBART(response="y", **settings), table


def measure(name, rows, sweeps):
    """A digest of the draws, the sampler's lowered operations, and processor seconds."""
    pin_to_one_core()
    import jax

    model, table = model_and_table(name, rows)
    run = {"num_warmup": WARMUP, "num_samples": THINNING, "thinning": THINNING, "num_chains": 1}

    def timed(function, *args, **kwargs):
        start = time.process_time()
        return function(*args, **kwargs, progress=False), time.process_time() - start

    with tempfile.TemporaryDirectory() as folder:
        jax.config.update("jax_dump_ir_to", folder)
        fit, first = timed(model.fit, table, **run)
        jax.config.update("jax_dump_ir_to", "")
        texts = (file.read_text() for file in Path(folder).iterdir())
        operations = max(len(re.findall(r"\bstablehlo\.\w+", text)) for text in texts)
    longer, seconds = zip(*(timed(fit.extend, sweeps) for _ in range(3)), strict=True)
    trees, digest = longer[0].idata["trees"], hashlib.sha256()
    for variable in sorted(trees.data_vars):
        digest.update(trees[variable].values.tobytes())
    sweep = min(seconds) / sweeps
    compiling = first - (WARMUP + THINNING) * sweep
    return [digest.hexdigest(), operations, compiling, 1000 * sweep]


def in_a_process(checkout, name, options):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-W", "ignore", __file__, "-", "--models", name]
    command += ["--rows", str(options.rows), "--sweeps", str(options.sweeps)]
    output = subprocess.check_output(command, env=environment | {"PYTHONPATH": str(checkout)})
    return json.loads(output)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--rows", type=int, default=800)
    parser.add_argument("--sweeps", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    if options.other == "-":
        return print(json.dumps(measure(options.models[0], options.rows, options.sweeps)))

    checkouts = Path(__file__).resolve().parents[1], Path(options.other).resolve()
    print_header("model", "same draws", "operations", "compiling (s)", "sweep (ms)")
    for name in options.models:
        turns = [
            [in_a_process(checkout, name, options) for checkout in checkouts]
            for _ in range(options.repeats)
        ]
        same = len({own[0] for turn in turns for own in turn}) == 1
        least = np.min([[own[1:] for own in turn] for turn in turns], axis=0)
        cells = (
            f"{ours:,.{digits}f} / {theirs:,.{digits}f} = {ours / theirs:.2f}"
            for digits, ours, theirs in zip((0, 1, 2), *least, strict=True)
        )
        print_row(name, "yes" if same else "no", *cells)


if __name__ == "__main__":
    main()
