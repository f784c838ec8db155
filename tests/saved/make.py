"""Save small fits of every family in the present format: `python -m tests.saved.make`.

It adds the models that the latest format's folder lacks. A released format's files never change.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import drbart as db
from drbart._results.storage import FORMAT_VERSION

PLAIN = {"response": "y", "covariates": ["x", "group"]}
FEW = {"trees": 5, "max_depth": 3}
SMALL = {role: db.Forest(**FEW) for role in ("location", "scale", "tilt")}
MODELS = {
    "default": db.DRBART(**PLAIN),
    "mixed": db.DRBART(**PLAIN | SMALL | {"location": db.Forest(soft_trees=4, **FEW)}),
    "paper": db.DRBART(**PLAIN, preset="paper", location=db.Forest(**FEW), scale=db.Constant()),
    "everything": db.DRBART(
        response="days",
        covariates=["x", "group", "gappy", "date", "code"],
        categorical=["code"],
        transform="log",
        resolution=1,
        censoring=db.Censoring(lower="at_least"),
        weights="weight",
        location=db.Forest(soft=True, **FEW),
        scale=db.Forest(latent=False, **FEW),
        tilt=db.Forest(**FEW),
    ),
    "wild": db.DRBART(**PLAIN | {"response": "coded"}, transform="asinh"),
    "terms": db.DRBART(
        **PLAIN,
        location=db.Forest(**FEW)
        + db.Linear(["date", "group"])
        + db.Offset("weight")
        + db.Forest(soft=True, **FEW),
        scale=db.Forest(**FEW) + db.Linear("x", prior="StudentT(3, 0, 2)") + db.Offset("weight"),
    ),
    "atoms": db.DRBART(**PLAIN | SMALL | {"response": "share"}, atoms=[0, 1], weights="weight"),
    "counts": db.DRBART(
        **PLAIN
        | SMALL
        | {"response": "visits", "location": db.Forest(**FEW) + db.Offset("weight")},
        support="counts",
        censoring=db.Censoring(event="complete"),
    ),
    "knowledge": db.DRBART(
        response="share",
        covariates=["gappy"],
        atoms=[0],
        location=db.Forest(monotone={"x": "increasing"}, leaf_scale="HalfNormal(0.1)", **FEW)
        + db.Forest(by="complete", **FEW)
        + db.Group("group", slopes="weight"),
        scale=db.Constant(bandwidth="LogNormal(-2, 1)") + db.Group("group"),
        tilt=False,
    ),
    "dpmm": db.DPMM(**PLAIN, components=5),
    "drgp": db.DRGP(**PLAIN, inducing_points=6, latent_points=5),
    "psbpm": db.PSBPM(**PLAIN, components=3),
    "sbartds": db.SBARTDS(**PLAIN, trees=4, max_depth=2),
}


def table(rows=60):
    data, rng = db.datasets.PaperSimulation().sample(rows, seed=0), np.random.default_rng(0)
    days = np.ceil(20 * np.exp(data.y / 2))
    return data.assign(
        group=rng.choice(["north", "süd", "west"], rows),
        gappy=np.where(rng.random(rows) < 0.2, np.nan, rng.random(rows)),
        date=pd.date_range("2020-01-01", periods=rows).strftime("%Y-%m-%d"),
        code=rng.choice([10, 20, 30], rows),
        days=days.where(days < 80),
        at_least=np.where(days < 80, np.nan, 80),
        weight=rng.choice([1.0, 2.5], rows),
        share=((data.y - data.y.median()) / data.y.std() / 2 + 0.5).clip(0, 1),
        visits=(days // 15).astype(int),
        complete=np.arange(rows) % 5 > 0,
        coded=data.y.where(np.arange(rows) % 20 > 0, 1e12),
    )


def answers(fit, rows):
    """Of each draw, and from each part of the file that a prediction does not read."""
    pred = fit.predict(rows)
    return {
        "quantiles": pred.quantile([0.1, 0.9]).isel(row=slice(4)).values.tolist(),
        "log_density": fit.score(rows).log_density.tolist(),
        "monitored": fit.idata.posterior["conditional_quantile"][0, 0].values.tolist(),
        "log_likelihood": fit.idata.log_likelihood[fit.model.response][0, 0].values.tolist(),
    }


def main():
    warnings.simplefilter("ignore", db.ConvergenceWarning)
    folder = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    if not (rows := folder / "rows.csv").exists():
        table().to_csv(rows, index=False)
    for name, model in MODELS.items():
        if (folder / f"{name}.nc").exists():
            continue
        fit = model.fit(rows, num_warmup=100, num_samples=4, num_chains=2)
        fit.save(folder / f"{name}.nc")
        fit.model.to_yaml(folder / f"{name}.yaml")
        (folder / f"{name}.json").write_text(json.dumps(answers(fit, rows)) + "\n")


if __name__ == "__main__":
    main()
