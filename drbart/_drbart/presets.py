"""What each preset puts in the settings that a model or a term leaves at None."""

from typing import Any, Literal, NamedTuple

PresetName = Literal["adaptive", "paper"]


class Preset(NamedTuple):
    model: dict[str, Any]
    location: dict[str, Any]
    scale: dict[str, Any]
    bandwidth: dict[str, Any]
    """For the term of the scale that holds the bandwidth's settings."""
    learn_bandwidth: bool
    """Whether a forest that holds them learns σ0. `Constant` always does."""
    resolution: Literal["auto"] | None
    atoms: Literal["auto"] | tuple[()]
    tilted: bool
    tilt: dict[str, Any]
    mixed: dict[str, Any]
    """What changes in a forest of the location that has both hard and soft trees. If this is empty,
    none has both by default."""


_TREES = {"max_depth": 6, "split_probability": 0.95, "depth_penalty": 2.0, "min_leaf_rows": 5}
_BANDWIDTH = {"bandwidth_fraction": 0.5, "bandwidth_df": 3.0}
_TILT = {**_TREES, "trees": 20, "shrinkage": 1.0}

_PAPER = Preset(
    model={"max_cuts": 255, "latent_cuts": 255, "latent_grid": "even", "response_range": "full"},
    location={**_TREES, "trees": 250, "sparse": False, "shrinkage": 2.0, "learn_leaf_scale": False},
    scale={**_TREES, "trees": 100, "sparse": False, "log_variance_precision": 2.08},
    bandwidth={**_BANDWIDTH, "min_bandwidth": 0.0},
    learn_bandwidth=False,
    resolution=None,
    atoms=(),
    tilted=False,
    tilt={**_TILT, "sparse": False, "learn_leaf_scale": False},
    mixed={},
)

_ADAPTIVE = Preset(
    model={
        "max_cuts": 255,
        "latent_cuts": 31,
        "latent_grid": "random",
        "response_range": "trimmed",
    },
    location={**_TREES, "trees": 100, "sparse": True, "shrinkage": 2.0, "learn_leaf_scale": True},
    scale={**_TREES, "trees": 30, "sparse": True, "log_variance_precision": 0.5},
    bandwidth={**_BANDWIDTH, "min_bandwidth": "auto"},
    learn_bandwidth=True,
    resolution="auto",
    atoms="auto",
    tilted=True,
    tilt={**_TILT, "depth_penalty": 1.0, "sparse": True, "learn_leaf_scale": True},
    mixed={"trees": 60, "soft_trees": 30, "depth_penalty": 1.0},
)

MANY_ROWS = 3000
"""From here the adaptive preset has more trees. One step, since each count is a compilation."""

_ADAPTIVE_ON_MANY_ROWS = _ADAPTIVE._replace(
    tilt=_ADAPTIVE.tilt | {"trees": 60}, mixed=_ADAPTIVE.mixed | {"trees": 150, "soft_trees": 60}
)

ATOM: dict[str, Any] = {
    **_TREES,
    "trees": 50,
    "sparse": True,
    "shrinkage": 0.5,
    "learn_leaf_scale": True,
}
"""The forest behind the probability of an atom, in either preset. The paper has none."""

BY: dict[str, Any] = {
    "trees": 30,
    "split_probability": 0.5,
    "sparse": True,
    "shrinkage": 8.0,
    "learn_leaf_scale": True,
}
"""What a forest that multiplies a column changes in either preset. An effect is taken to vary less,
and in simpler ways, than the response does."""

SOFT = {"trees": 50, "max_depth": 5, "softness": 0.1}
"""What a soft forest changes in either preset."""

PRESETS: dict[PresetName, Preset] = {"adaptive": _ADAPTIVE, "paper": _PAPER}


def preset_for(name: PresetName, rows: int) -> Preset:
    return _ADAPTIVE_ON_MANY_ROWS if name == "adaptive" and rows >= MANY_ROWS else PRESETS[name]
