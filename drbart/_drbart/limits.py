"""Refuse a run of the forests that cannot fit in memory."""

from drbart._drbart.problem import Problem, padded_rows, size_of
from drbart._machine import check_memory
from drbart._spec.drbart import forests

_NODES_A_TREE, _NODE_BYTES, _HEAP_SLOT_BYTES = 4, 9, 7
_DRAW_OVERHEAD = 4000
"""Bytes that Python spends on a draw's small arrays."""

_STATE_COPIES = 3
"""On the host, on the device, and in the making."""


def check_room(problem: Problem, chains: int, draws: int) -> None:
    """The estimate errs low, so that a run which would fit is not refused."""
    sizes = [size_of(forest) for forest in forests(problem.model).values()]
    rows, columns = padded_rows(len(problem.training)), problem.columns
    state = rows * (columns * problem.bin_type.itemsize + 3 * problem.real.itemsize)
    state += sum(trees * 2 ** (depth + 1) * _HEAP_SLOT_BYTES for trees, depth in sizes)
    if problem.model.location.soft:
        nodes = 2 ** (sizes[0][1] + 1)
        state += nodes // 2 * (rows + nodes) * problem.real.itemsize // _STATE_COPIES
    shared = 3 * 8 * columns * problem.most_bins
    draw = sum(trees * _NODES_A_TREE * _NODE_BYTES + 4 * columns for trees, _ in sizes)
    draw += _DRAW_OVERHEAD + 2 * sum(problem.schema.binning.level_counts)
    remedy = "Use fewer chains, trees, cuts or covariates, or shallower trees."
    if draws * draw > _STATE_COPIES * state:
        remedy = f"It would keep {chains * draws:,} draws. Raise thinning, or lower num_samples."
    check_memory(shared + chains * (_STATE_COPIES * state + draws * draw), "This run", remedy)
