"""What is kept of a chain's state at each draw, and those draws as groups of labelled arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from drbart._trees.heap import ROOT, Nodes, join, split
from drbart._trees.moves import MOVES
from drbart._types import NamedArrays


class Draw(NamedTuple):
    """One draw, or one term's part of it. The names are those of a saved fit."""

    forests: dict[str, Nodes]
    parameters: NamedArrays
    """The other unknowns, as the sampler has them."""
    stats: NamedArrays


def merged(parts: Iterable[Draw]) -> Draw:
    """The draw that these parts make up. A later part overrides an earlier one."""
    draw = Draw({}, {}, {})
    for part in parts:
        draw.forests.update(part.forests)
        draw.parameters.update(part.parameters)
        draw.stats.update(part.stats)
    return draw


def to_groups(
    chains: Sequence[Sequence[Draw]], dimensions: Mapping[str, list[str]]
) -> dict[str, xr.Dataset]:
    """The groups `trees` and `sample_stats`. `dimensions` has those of each array in a draw."""
    trees = _stack([[draw.parameters for draw in chain] for chain in chains], dimensions)
    for forest in chains[0][0].forests:
        nodes = join([draw.forests[forest] for chain in chains for draw in chain])
        for name, values in nodes._asdict().items():
            trees[f"{forest}_{name}"] = (f"{forest}_node", values)
    stats = _stack([[draw.stats for draw in chain] for chain in chains], dimensions)
    return {"trees": trees, "sample_stats": stats.assign_coords(move=list(MOVES))}


def from_groups(groups: Mapping[str, xr.Dataset]) -> list[list[Draw]]:
    """Undo `to_groups`."""
    trees = groups["trees"]
    chains, draws = trees.sizes["chain"], trees.sizes["draw"]
    forests = {}
    for forest in (dim[: -len("_node")] for dim in map(str, trees.dims) if dim.endswith("_node")):
        nodes = Nodes(*(trees[f"{forest}_{name}"].values for name in Nodes._fields))
        forests[forest] = split(nodes, np.sum(nodes.position == ROOT) // (chains * draws))
    parameters, stats = (
        {str(name): array.values for name, array in group.items() if "draw" in array.dims}
        for group in (trees, groups["sample_stats"])
    )

    def one(chain: int, draw: int) -> Draw:
        return Draw(
            {forest: nodes[chain * draws + draw] for forest, nodes in forests.items()},
            {name: values[chain, draw] for name, values in parameters.items()},
            {name: values[chain, draw] for name, values in stats.items()},
        )

    return [[one(chain, draw) for draw in range(draws)] for chain in range(chains)]


def _stack(
    chains: Sequence[Sequence[NamedArrays]], dimensions: Mapping[str, list[str]]
) -> xr.Dataset:
    variables = {}
    for name in chains[0][0]:
        values = np.array([[arrays[name] for arrays in chain] for chain in chains])
        own = dimensions.get(name, [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)])
        variables[name] = (["chain", "draw", *own], values)
    return xr.Dataset(variables, {"chain": range(len(chains)), "draw": range(len(chains[0]))})
