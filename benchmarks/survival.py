"""The average survival curve against Kaplan-Meier, on two clinical tables."""

import warnings

import numpy as np
import pandas as pd
from common import data_folder, print_header, print_row
from scipy import stats

import drbart as db


def tables():
    """Each table, with its times as `days` and whether the event was seen as `event`."""
    folder = data_folder("classic")
    gbsg = pd.read_csv(folder / "gbsg.csv").drop(columns="pid")
    yield "gbsg", gbsg.rename(columns={"rfstime": "days", "status": "event"})
    lung = pd.read_csv(folder / "lung.csv").rename(columns={"time": "days"})
    yield "lung", lung.assign(event=lung.status == 2).drop(columns="status")


def against_kaplan_meier(fit, table):
    """At each event time, the gap between the curves and whether the model's is out of the band."""
    seen = table.event.astype(bool)
    times = np.unique(table.days[seen])
    estimate = stats.ecdf(stats.CensoredData.right_censored(table.days, ~seen)).sf
    band = estimate.confidence_interval(0.95, method="log-log")
    curve = fit.predict(table, draws=400).average().pooled().sf(times).values
    outside = (curve < band.low.evaluate(times)) | (curve > band.high.evaluate(times))
    return pd.DataFrame({"gap": abs(curve - estimate.evaluate(times)), "outside": outside}, times)


def main():
    print_header("table", "transform", "event times outside the band", "greatest gap")
    for name, table in tables():
        for transform in "log", None:
            censoring = db.Censoring(event="event")
            model = db.DRBART(response="days", censoring=censoring, transform=transform)
            fit = model.fit(table, progress=False)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The confidence interval is undefined")
                found = against_kaplan_meier(fit, table)
            outside = f"{found.outside.sum()} of {len(found)}"
            if found.outside.any():
                days = found.index[found.outside]
                outside += f", from day {days.min()} to {days.max()}"
            gap = f"{found.gap.max():.3f} on day {found.gap.idxmax()}"
            print_row(name, transform or "none", outside, gap)


if __name__ == "__main__":
    main()
