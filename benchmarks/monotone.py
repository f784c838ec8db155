"""Children's heights by age and sex (kids), with and without a monotone forest.

Each row is scored by a fit that did not see it, in five folds. The centiles are those of a fit to
all the rows, from 8 to 18 years of age.
"""

import argparse

import numpy as np
import pandas as pd
from common import data_folder, fixed_length, mean_and_error, print_header, print_row

import drbart as db

RISING = {"Age": "increasing"}
FORESTS = {
    "no constraint": db.Forest(),
    "monotone": db.Forest(monotone=RISING),
    "monotone, soft": db.Forest(monotone=RISING, soft=True),
}
AGES, LEVELS = np.arange(100, 217, 4), [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=4000, help="of each of two chains")
    run = fixed_length(parser.parse_args().sweeps) | {"num_chains": 2, "progress": False}
    table, first = pd.read_csv(data_folder("classic") / "kids.csv"), None
    width = "3% to 97%, at ages 9 and 17"
    print_header("forest", "gain in log score", "greatest fall, in any draw", "pooled", width)
    for name, forest in FORESTS.items():
        model = db.DRBART(response="Height", covariates=["Age", "Sex"], location=forest)
        scores = db.cross_validate(model, table, **run).log_density
        first, fit = scores if first is None else first, model.fit(table, **run)
        curves = [fit.predict({"Age": AGES, "Sex": sex}) for sex in (0, 1)]
        falls = [
            max(_fall(how(own).quantile(LEVELS)) for own in curves)
            for how in (lambda own: own, db.Prediction.pooled)
        ]
        widths = [
            fit.predict({"Age": [108, 204], "Sex": sex}).pooled().interval(0.94) for sex in (0, 1)
        ]
        print_row(
            name,
            mean_and_error(scores - first),
            *(f"{fall:.2f}" for fall in falls),
            "; ".join("{:.1f} and {:.1f}".format(*own.diff("bound").squeeze()) for own in widths),
        )


def _fall(quantiles):
    values = quantiles.transpose("row", ...).values
    return np.max(np.maximum.accumulate(values) - values)


if __name__ == "__main__":
    main()
