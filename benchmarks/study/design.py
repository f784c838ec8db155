"""The paper's simulations: their data, their methods and their numbers of replicates."""

import math
from dataclasses import dataclass
from pathlib import Path

import drbart as db
from drbart.datasets import PaperSimulation

MODELS = Path(__file__).parents[2] / "models"
AT = (0.1, 0.5, 0.8)
REFERENCE = "drbart"
"""The method that errors are ratios to: DR-BART with the paper's priors."""

TITLES = {
    "drbart-l": "DR-BART-L",
    "drbart-lh": "DR-BART-LH",
    "drbart": "DR-BART, paper",
    "default": "DR-BART, default",
    "hard": "DR-BART, hard",
    "soft": "DR-BART, soft",
    "dpmm": "DPMM",
    "sbartds": "SBART-DS",
    "drgp": "DR-GP",
    "psbpm": "PSBPM",
}
"""By the name of the method's file in models/."""

BASELINES = {"dpmm": 17_000, "sbartds": 2250, "drgp": 500, "psbpm": 17_000}
"""The sweeps of each one's chains. Running every replicate until it converged would take longer."""

SLOW = "soft", *BASELINES
PAPER_SWEEPS = 12_500
"""Of each of four chains under the paper's priors, with a quarter discarded. The paper ran every
method for 50,000 in one chain, and discarded half. Other DR-BARTs here run as `fit` chooses."""

CHANGES = {
    "σ0 ÷ 4": {"scale": db.Forest(bandwidth_fraction=0.125)},
    "σ0 ÷ 2": {"scale": db.Forest(bandwidth_fraction=0.25)},
    "σ0 × 2": {"scale": db.Forest(bandwidth_fraction=1)},
    "a0 ÷ 4": {"scale": db.Forest(log_variance_precision=math.log(4) ** -2)},
    "a0 × 4": {"scale": db.Forest(log_variance_precision=16 * math.log(4) ** -2)},
    "trees ÷ 5": {"location": db.Forest(trees=50), "scale": db.Forest(trees=20)},
    "trees × 2": {"location": db.Forest(trees=500), "scale": db.Forest(trees=200)},
}
"""To the reference method. The paper says that σ0 and the numbers of trees matter little."""


@dataclass(frozen=True)
class Simulation:
    truths: tuple[PaperSimulation, ...]
    methods: tuple[str, ...]
    replicates: int
    rows: int = 800


_COMPARED = "drbart", "default", "hard", *SLOW
SIMULATIONS = {
    "1": Simulation((PaperSimulation(),), ("drbart", "drbart-lh", "drbart-l"), 1),
    "2": Simulation((PaperSimulation(),), _COMPARED, 100),
    "3": Simulation((PaperSimulation(irrelevant=14),), _COMPARED, 50),
    "4": Simulation((PaperSimulation(gap=True),), _COMPARED, 50),
    "5": Simulation(
        tuple(PaperSimulation(curvature=a) for a in (0, 1, 5, 15, 25, 35)),
        ("drbart", "default", "hard", "soft", "sbartds"),
        replicates=50,
        rows=1500,
    ),
    "sensitivity": Simulation((PaperSimulation(),), (REFERENCE, *CHANGES), 20),
}


def model_of(method):
    if method not in CHANGES:
        return db.load_model(MODELS / f"{method}.yaml")
    return db.DRBART(**dict(model_of(REFERENCE)) | CHANGES[method])


def usual_sweeps(model):
    """None for the length that `fit` chooses."""
    return (
        PAPER_SWEEPS if getattr(model, "preset", None) == "paper" else BASELINES.get(model.family)
    )


def title(method):
    return TITLES.get(method, method)
