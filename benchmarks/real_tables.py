"""The panel of real tables, and each one's training, validation and test rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_folder


class Source(NamedTuple):
    file: str
    response: str = "y"
    dropped: tuple[str, ...] = ()
    """Columns that are computed from the response, or that only number the rows."""
    most_rows: int | None = None
    logged: bool = False


PANEL = {
    "mcycle": Source("classic/mcycle.csv", "accel"),
    "birthwt": Source("classic/birthwt.csv", "bwt", dropped=("low",)),
    "geyser": Source("classic/geyser.csv", "waiting"),
    "yacht": Source("uci/yacht.npz"),
    "penguins": Source("classic/penguins.csv", "body_mass_g"),
    "lalonde": Source("classic/lalonde.csv", "re78"),
    "energy": Source("uci/energy.npz"),
    "concrete": Source("uci/concrete.npz"),
    "cps1988": Source("classic/cps1988.csv.gz", "wage", most_rows=2000, logged=True),
    "diamonds": Source("classic/diamonds.csv.gz", "price", most_rows=2000, logged=True),
    "kin8nm": Source("uci/kin8nm.npz"),
    "power": Source("uci/power.npz"),
}

HELD_OUT = 0.2


def read(name: str) -> pd.DataFrame:
    """The table, with its response in the column y."""
    source = PANEL[name]
    folder, file = source.file.split("/")
    if folder == "uci":
        return read_uci(file.removesuffix(".npz"))[0]
    table = pd.read_csv(data_folder(folder) / file).drop(columns=list(source.dropped))
    response = table.pop(source.response)
    table = table.rename(columns={"y": "y_"})
    table = table.assign(y=np.log(response) if source.logged else response).dropna(subset="y")
    return table.sample(source.most_rows, random_state=0) if source.most_rows else table


def read_uci(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the test rows of each of its standard splits."""
    arrays = np.load(data_folder("uci") / f"{name}.npz")
    table = pd.DataFrame(arrays["X"].astype(float)).add_prefix("x").assign(y=arrays["y"])
    return table, arrays["test_rows"]


def split(name: str, validation: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and the rows to score. Copies of a row are all on one side.

    A fifth of the distinct rows are test rows. With `validation`, those are left out altogether,
    and another fifth are scored. Defaults are chosen in that way.
    """
    table = read(name)
    distinct = table.groupby(list(table), dropna=False).ngroup().to_numpy()
    count = distinct.max() + 1
    place = np.random.default_rng(0).permutation(count)[distinct] / count
    first = HELD_OUT if validation else 0
    scored = (first <= place) & (place < first + HELD_OUT)
    return table[place >= first + HELD_OUT], table[scored]
