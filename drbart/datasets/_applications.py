"""The tables of the paper's two applications, which are downloaded once and checked by hash."""

import os
import warnings
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from drbart._errors import InputError
from drbart._files import cache_folder, replacing

_HOST = "https://raw.githubusercontent.com"
_FOLDER = "DRBART_DATA"
_TIMEOUT = 30


class Pinned(NamedTuple):
    """A file at a fixed commit of a GitHub repository, with the hash that it must have."""

    repository: str
    commit: str
    path: str
    sha256: str

    def fetch(self) -> Path:
        """The local copy, downloaded if there is none. A file that is there is never replaced."""
        import pooch

        folder = Path(os.environ.get(_FOLDER) or cache_folder()).expanduser()
        file = folder / self.path.rpartition("/")[2]
        url = f"{_HOST}/{self.repository}/{self.commit}/{self.path}"
        try:
            if not file.exists():
                downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
                pooch.retrieve(url, self.sha256, file.name, folder, downloader=downloader)
            found = pooch.file_hash(str(file))
        except (OSError, ValueError) as error:
            cause = "what arrived is not the expected file"
            if isinstance(error, OSError):
                cause = error.strerror or type(error).__name__
            raise InputError(
                f"Cannot get {file.name} ({cause}). Download {url} and save it as '{file}', or "
                f"set {_FOLDER} to a folder that holds it."
            ) from error
        if found != self.sha256:
            raise InputError(
                f"'{file}' is not the expected file: its SHA-256 should be {self.sha256}. Move it "
                f"away and try again, or replace it with {url}."
            )
        return file


_CENSUS_SOURCE = "eacquarone/quantile-regression", "4e4b2e8927c46a3bd7dc081e1c30eed783c6c5e9"
_CENSUS = {
    year: Pinned(*_CENSUS_SOURCE, f"Data/census{year % 100:02}.dta", sha256)
    for year, sha256 in {
        1980: "4bc1a0050b710b670b41640ab57d5e7e7a10498569a6891f278f279eed082218",
        1990: "8344ef8db8a207cb6101c6e8654da4a026a73e30c4934b75c21907258cef7d53",
        2000: "a4c7b044071d1f988cb6d9ff34960f388e78f2cd6888a7727e06d684f4f92a4b",
    }.items()
}
_SCORES = Pinned(
    "CenterForAssessment/SGPdata",
    "2036406502dd1826e7bbdddb828f47cf8c8a0ff8",
    "data/sgpData_LONG.rda",
    "5a331db51c1482a4f60cf87598c25a998f4e8fc0541791b0e3fce46bb6cda3c8",
)
_GRADES = ["3", "4", "5", "6", "7"]


def census_wages(year: int) -> pd.DataFrame:
    """Men aged 40 to 49 in the US census of 1980, 1990 or 2000.

    Compiled by Angrist, Chernozhukov and Fernández-Val (Econometrica, 2006). The file is read from
    the folder named by `DRBART_DATA`, or from the user's cache, and downloaded there if need be.

    Returns:
        The weekly `wage` in 1989 dollars and its log `logwk`; years of school `educ`; `age`;
        `exper`, which is age - educ - 6; `black`, 0 or 1; and the survey weight `perwt`.
    """
    if year not in list(_CENSUS):
        raise InputError(f"year must be 1980, 1990 or 2000, not {year!r}.")
    table = pd.read_stata(_CENSUS[year].fetch(), convert_categoricals=False)
    table = table[["logwk", "educ", "age", "exper", "black", "perwt"]].astype(float)
    table.insert(0, "wage", np.exp(table["logwk"]))
    return table.astype(dict.fromkeys(["educ", "age", "exper", "black"], int))


def student_growth() -> pd.DataFrame:
    """The mathematics scores of 3,065 students who have one in each of grades 3 to 7.

    From the anonymised example data of the R package SGPdata (Betebenner and others, GPL-3). The
    file is found as in `census_wages`. Reading it takes a minute, so the table is then kept in the
    user's cache.

    Returns:
        The columns `grade3` to `grade7`, with a line for each student.
    """
    kept = cache_folder() / f"student-growth-{_SCORES.sha256[:16]}.csv"
    try:
        text = kept.read_bytes()
    except OSError:
        text = _read_scores(_SCORES.fetch()).to_csv().encode()
        with suppress(OSError, InputError):
            kept.parent.mkdir(parents=True, exist_ok=True)
            with replacing(kept) as scratch:
                scratch.write_bytes(text)
    return pd.read_csv(BytesIO(text), index_col="student", dtype={"student": str})


def _read_scores(file: Path) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings():
        # It is a data.table, which reads well as the plain data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        (long,) = rdata.read_rda(file).values()
    long = long[(long["CONTENT_AREA"] == "MATHEMATICS") & long["GRADE"].isin(_GRADES)]
    wide = long.pivot_table("SCALE_SCORE", "ID", "GRADE", aggfunc="last", observed=True)
    wide = wide[_GRADES].dropna().astype(int).add_prefix("grade")
    return wide.rename_axis(index="student", columns=None)
