"""`Group` beside statsmodels' mixed models, on two real tables.

oxboys has nine heights of each of 26 boys, and the last of each is held out. exam has pupils within
65 schools. `--cost` instead times a sweep of 100,000 rows in 10,000 groups, on one core.
"""

import argparse
import time
import tracemalloc
import warnings

import arviz as az
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import data_folder, fixed_length, pin_to_one_core, print_header, print_row

import drbart as db


def mixing(draws):
    draws = draws.to_dataset(name="it")
    return f"{az.rhat(draws)['it'].max():.3f}", f"{az.ess(draws)['it'].min():.0f}"


def oxboys(run):
    table = pd.read_csv(data_folder("classic") / "oxboys.csv")
    last = table.pop("Occasion") == 9
    known, held_out = table[~last], table[last]
    mixed = smf.mixedlm("height ~ age", known, groups="Subject", re_formula="~age").fit()
    own = pd.DataFrame(mixed.random_effects).T.loc[held_out.Subject].to_numpy()
    theirs = mixed.predict(held_out) + own[:, 0] + own[:, 1] * held_out.age

    def error(predicted):
        return f"{np.sqrt(np.mean((held_out.height - predicted) ** 2)):.2f}"

    header = "LOO score", "error", "90% intervals cover", "26 new boys", "spreads' R-hat", "ESS"
    print_header("oxboys", *header)
    print_row("mixed model", "", error(theirs), "", "", "", "")
    lines = db.Linear("age") + db.Group("Subject", slopes="age")
    for name, location in ("lines", lines), ("with a curve", db.Forest(covariates=["age"]) + lines):
        fit = db.DRBART(response="height", location=location).fit(known, **run)
        pooled = fit.predict(held_out).pooled()
        low, high = pooled.interval(0.9).values.T
        new = fit.predict({"Subject": np.arange(100, 126), "age": 0}).average()
        tails = new.quantile([0.05, 0.95]).mean(("chain", "draw")).values
        print_row(
            name,
            f"{az.loo(fit.idata, pointwise=True).elpd_i.sum():.0f}",
            error(pooled.mean().values),
            f"{held_out.height.between(low, high).mean():.2f}",
            "{:.0f} to {:.0f}".format(*tails),
            *mixing(fit.idata.posterior["Subject_spread"]),
        )


def exam(run):
    table = pd.read_csv(data_folder("classic") / "exam.csv.gz")
    print_header("exam", "mixed model's spread", "drbart's", "95% interval", "R-hat", "ESS")
    for names in ["standLRT", "sex"], ["standLRT", "sex", "schavg", "schgend"]:
        mixed = smf.mixedlm(f"normexam ~ {' + '.join(names)}", table, groups="school").fit(
            method="powell"
        )
        location = db.Forest() + db.Group("school")
        fit = db.DRBART(response="normexam", covariates=names, location=location).fit(table, **run)
        spread = fit.idata.posterior["school_spread"]
        ours, theirs = db.band(spread), np.sqrt(mixed.cov_re.iloc[0, 0])
        found = f"{theirs:.3f}", f"{ours.estimate:.3f}", f"{ours.lower:.3f} to {ours.upper:.3f}"
        print_row(", ".join(names), *found, *mixing(spread))


def cost(rows=100_000, groups=10_000):
    """The rows are the same for each model, apart from the effects of their groups."""
    pin_to_one_core()
    rng = np.random.default_rng(0)
    table = (
        db.datasets.PaperSimulation().sample(rows, seed=0).assign(g=rng.integers(groups, size=rows))
    )
    grouped = table.assign(y=table.y + rng.normal(0, 0.5, groups)[table.g])
    kinds = {
        "none": ({"covariates": ["x"]}, table),
        "intercepts": ({"location": db.Forest() + db.Group("g")}, grouped),
        "with a slope": ({"location": db.Forest() + db.Group("g", slopes="x")}, grouped),
        "in the log variance": ({"scale": db.Forest() + db.Group("g")}, table),
    }
    run = {"num_warmup": 60, "num_samples": 20, "thinning": 20, "num_chains": 1, "progress": False}
    fits = [db.DRBART(response="y", **how).fit(own, **run) for how, own in kinds.values()]

    def seconds(fit):
        start = time.process_time()
        fit._posterior.extend(40, progress=False)
        return time.process_time() - start

    def megabytes(fit):
        tracemalloc.start()
        fit.extend(20, progress=False).predict(table[:10_000]).pooled().mean()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    least = np.min([[seconds(fit) for fit in fits] for _ in range(3)], axis=0)
    print_header("groups", "a sweep, over that with none", "MB in NumPy to extend and predict")
    for name, own, fit in zip(kinds, least, fits, strict=True):
        print_row(name, f"{own / least[0]:.2f}", f"{megabytes(fit):.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["oxboys", "exam"])
    parser.add_argument("--sweeps", type=int, default=4000)
    parser.add_argument("--cost", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", db.DataWarning)
    if options.cost:
        return cost()
    for name in options.tables:
        {"oxboys": oxboys, "exam": exam}[name](fixed_length(options.sweeps) | {"progress": False})


if __name__ == "__main__":
    main()
