"""Forests evaluated and checked the slow and obvious way."""

import numpy as np

from drbart._trees.heap import NO_SPLIT


def evaluate(heaps, bins):
    """The sum of the trees at each row of `bins` (column, row)."""
    total, rows = np.zeros(bins.shape[1]), np.arange(bins.shape[1])
    for feature, cut, value in zip(*heaps, strict=True):
        node = np.ones(len(rows), int)
        while (inner := feature[node] != NO_SPLIT).any():
            node = np.where(inner, 2 * node + (bins[feature[node], rows] > cut[node]), node)
        total += value[node]
    return total


def leaf_regions(feature, cut, value, last_bin):
    """One tree's leaves as arrays (column, first and last bin). Asserts that the heap is valid."""
    regions, reached, leaves = {1: np.column_stack([0 * last_bin, last_bin])}, [], []
    while regions:
        node, region = regions.popitem()
        reached.append(node)
        if feature[node] == NO_SPLIT:
            leaves.append(region)
            continue
        assert 2 * node < len(feature), "a split at the greatest depth"
        assert value[node] == 0, "a value at a split"
        first, last = region[feature[node]]
        assert first <= cut[node] < last, "a cut outside its node"
        for side, bounds in enumerate([(first, cut[node]), (int(cut[node]) + 1, last)]):
            regions[2 * node + side] = region.copy()
            regions[2 * node + side][feature[node]] = bounds
    absent = np.setdiff1d(np.arange(len(feature)), reached)
    assert (feature[absent] == NO_SPLIT).all(), "an orphan split"
    assert not value[absent].any(), "an orphan leaf"
    return leaves
