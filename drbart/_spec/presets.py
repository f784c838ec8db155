"""What each preset puts in the settings that a part leaves unset."""

from typing import Any, Literal, NamedTuple

PresetName = Literal["paper"]


class Preset(NamedTuple):
    model: dict[str, Any]
    location: dict[str, Any]
    scale: dict[str, Any]
    constant: dict[str, Any]


_TREES = {"max_depth": 6, "split_probability": 0.95, "depth_penalty": 2.0, "min_leaf_rows": 5}

PRESETS: dict[PresetName, Preset] = {
    "paper": Preset(
        model={"max_cuts": 255},
        location={**_TREES, "trees": 250, "shrinkage": 2.0},
        scale={**_TREES, "trees": 100, "log_variance_precision": 2.08, "bandwidth_fraction": 0.5},
        constant={"bandwidth_fraction": 0.5, "bandwidth_df": 3.0},
    ),
}
