"""A table to predict or score, read as the training table was."""

from drbart._data.training import Training
from drbart._tables.column import UNRECORDED
from drbart._tables.sheet import Sheet, Table, open_table


def open_new_table(data: Table, training: Training) -> Sheet:
    """Text that can be read in two ways, such as 1.200 or 58:30, means what it did in fitting."""
    names = training.response_name, *training.covariate_names
    return open_table(data, {**dict.fromkeys(names, UNRECORDED), **training.notations})
