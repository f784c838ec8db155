"""Arguments with a value for each row of a table, which are matched to it by position."""

import pandas as pd

from drbart._errors import InputError


def check_order(name: str, given: object, index: pd.Index) -> None:
    """Refuse a Series of the same rows in another order, which pandas would match by label."""
    if not isinstance(given, pd.Series) or len(given) != len(index) or given.index.equals(index):
        return
    if set(given.index) == set(index):
        raise InputError(
            f"{name} has the table's rows in another order. Take it from the same table, or pass "
            "its .to_numpy() to match it by position."
        )
