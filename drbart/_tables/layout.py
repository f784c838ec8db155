"""Finding the table within a text file or a worksheet.

People put a title above the header, row labels to the left, and empty rows, notes or totals below.
All but the totals are left out. A row of totals is recognised by the values above it, and is then
refused or warned of, but never dropped.
"""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import pairwise
from statistics import median_high

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from drbart._errors import DataWarning, InputError, counted, warn
from drbart._files import PathLike
from drbart._tables.column import Flags, Source, is_missing
from drbart._tables.numbers import is_number, with_mark
from drbart._tables.times import is_date

TOP = 200
"""The number of lines that are searched for the header and the separator."""

Record = Sequence[str]


def extent(record: Record) -> int:
    """The number of cells up to the last that holds something."""
    return max((i + 1 for i, cell in enumerate(record) if cell.strip()), default=0)


def find_header(records: Sequence[Record]) -> int | None:
    """The position of the header, or None if every record is blank.

    It is the first record that is as wide as the table, unless that reads like a title or data.
    A wrong choice cannot go unnoticed, since columns are then not found by their names.
    """
    written = [i for i, record in enumerate(records) if extent(record)]
    if not written:
        return None
    width = median_high(extent(records[i]) for i in written[len(written) // 2 :])
    wide = [i for i in written if extent(records[i]) >= width]
    wide = [i for i in wide if not records[i][0].startswith("# ")] or wide
    first, above = wide[0], [i for i in written if i < wide[0]]
    # If the first wide record holds data, the header may be a narrower record above it.
    if above and _share_of_data(records[first]) > 0:
        nearest = records[above[-1]]
        names_most = 2 * extent(nearest) >= width and above[-1] == first - 1
        if _share_of_data(records[first]) == 1 or (names_most and not _share_of_data(nearest)):
            return above[-1]
    # A title may be as wide as the table; then a blank line sets it off from the names.
    for i, below in pairwise(wide[1:]):
        if _share_of_data(records[i]):
            break
        named = extent(records[i]) == sum(bool(cell.strip()) for cell in records[i])
        if named and not extent(records[i - 1]) and _share_of_data(records[below]):
            return i
    return first


def _share_of_data(record: Record) -> float:
    cells = [cell.strip() for cell in record if cell.strip()]
    return sum(map(is_datum, cells)) / len(cells)


def is_datum(text: str) -> bool:
    """Whether the text is a number or a date, which a column's name seldom is."""
    return is_number(text) or is_date(text)


def trimmed(source: Source, unseparated: Flags, path: PathLike) -> Source:
    """The source without its trailing notes and unused columns, and with its row labels as such.

    `unseparated` marks the rows that were written as a single field.
    """
    assert source.lines is not None
    names = [name.strip() for name in source.names]
    end = _end_of_data(source, unseparated)
    if left_out := len(source.labels) - end:
        warn(
            f"'{path}' ends in {counted(left_out, 'row')} of empty cells or notes, from line "
            f"{source.lines[end]}, not taken as data. To keep a row, write NA in its cells.",
            DataWarning,
        )
    table = source._replace(cells=lambda i, kind: source.cells(i, kind)[:end])
    _check_totals(table, end, path)
    kept = [i for i, name in enumerate(names) if name or _is_used(table.cells(i, None))]
    labels = source.labels[:end]
    # pandas and R both write a table's row labels as a first column without a name.
    if kept[0] == 0 and not names[0]:
        labels, kept = _as_labels(table.cells(0, None)), kept[1:]
    return source._replace(
        names=[names[i] or f"Unnamed: {i}" for i in kept],
        labels=labels,
        cells=lambda i, kind: table.cells(kept[i], kind),
        lines=source.lines[:end],
    )


def _end_of_data(source: Source, unseparated: Flags) -> int:
    """The number of rows of data, before any empty rows and notes at the foot of the table.

    A note is words in the first column alone, on a line with no separator or below an empty row.
    """
    end, rows = 0, len(source.labels)
    for position in range(1, len(source.names)):
        if end < rows:
            texts = _texts(source, position)
            end = next((row + 1 for row in reversed(range(end, rows)) if texts(row)), end)
    if end < rows:
        texts, apart = _texts(source, 0), False
        for row in range(end, rows):
            text = texts(row)
            apart = apart or not text
            worded = len(source.names) > 1 and not (is_datum(text) or is_missing(text))
            if text and not (worded and (unseparated[row] or (apart and " " in text))):
                end = row + 1
    return end


def _texts(source: Source, position: int) -> Callable[[int], str]:
    """A function that gives the text of a column at a row, which is empty for an empty cell."""
    cells = source.cells(position, None)
    if cells[-1:].isna().any():  # Then it matters whether the cell was empty or said "NA".
        cells = source.cells(position, "category")
    values = cells.to_numpy()
    return lambda row: str(values[row]).strip()


def _is_used(cells: pd.Series) -> bool:
    return any(str(cell).strip() for cell in cells.dropna())


def _as_labels(cells: pd.Series) -> pd.Index:
    """Row labels, as integers if they are whole numbers. A worksheet stores those as floats."""
    labels = pd.Index(cells.infer_objects()).rename(None)
    whole = labels.dtype.kind == "f" and np.all(np.abs(labels) < 2**53) and not np.any(labels % 1)
    return labels.astype(np.int64) if whole else labels


_LAST_ROWS = 4
"""How many rows at the foot of a table are checked for totals."""

_LONG = 2000
"""A text column with more rows than this is parsed whole only if its end suggests a total."""

_REFUSE_BELOW, _WARN_BELOW = 1e-4, 0.02
"""A row is refused, or else warned of, if the chance that data would add up so is below these."""

_NAMED = re.compile(r"(grand |sub-?)?(totals?|sum|all|mean|average):?", re.IGNORECASE)
"""A row with such a label is refused if any column adds up, however small the table is."""


def _check_totals(table: Source, rows: int, path: PathLike) -> None:
    """Refuse a table that ends in a row of totals or means, or warn if that row may be data."""
    assert table.lines is not None
    last = range(max(rows - _LAST_ROWS, 2), rows)
    columns = [table.cells(i, None).to_numpy() for i in range(len(table.names))] if last else []
    texts = [cells for cells in columns if cells.dtype == object]
    named = {row for row in last for cells in texts if _NAMED.fullmatch(str(cells[row]).strip())}
    readings = [found for cells in columns if (found := _readings(cells, bool(named)))]
    for row in last:
        # Each column is judged under whichever decimal mark makes it match better.
        filled = [own for own in readings if any(np.isfinite(each[row]) for each in own)]
        chances: Float[np.ndarray, "column 2"] = np.array(
            [np.min([_chances(v[: row + 1]) for v in own], 0) for own in filled]
        )
        if not np.any(chances < 1):
            continue
        # Each row that is tried is one more opportunity for a coincidence. A row that differs in
        # form from those above it is taken to be ten times as likely to be a total.
        correction = (rows - row) / (10 if _differs_in_form(columns, row) else 1)
        where = f"Line {table.lines[row]} of '{path}'"
        if row in named or correction * _together(chances[:, 0]) < _REFUSE_BELOW:
            raise InputError(
                f"{where} holds totals or means of the rows above it, and would count as one more "
                "row. Delete that line. If it is an ordinary row, move it to the top."
            )
        # One column's mean may be an imputed value, so means count only if all columns agree.
        best = chances.min(1)
        if correction * _together(best if best.max() < 1 else chances[:, 0]) < _WARN_BELOW:
            warn(
                f"{where} equals the totals or means of the rows above it, and is used as an "
                "ordinary row. If it is not one, delete that line.",
                DataWarning,
            )


def _together(chances: Float[np.ndarray, "column"]) -> float:
    """Roughly, the chance of all these matches at once.

    A few matches among many columns are to be expected, so each chance gets a Bonferroni factor.
    """
    matches = chances[chances < 1]
    return float(np.minimum(matches * len(chances) / max(len(matches), 1), 1).prod())


def _readings(cells: Shaped[np.ndarray, "row"], named: bool) -> list[Float[np.ndarray, "row"]]:
    """A column's numbers under each decimal mark; none if it cannot end in a total or a mean."""
    if cells.dtype != object:
        return [cells.astype(float)]
    if len(cells) > _LONG and not named:
        # Parsing all of a long column is slow, and its total would stand out among its last rows.
        ends = [np.nan_to_num(np.abs(values)) for values in _readings(cells[-_LONG:], named)]
        if not any(end[-_LAST_ROWS:].max() > end[:-_LAST_ROWS].max() for end in ends):
            return []
    if not any(is_number(str(cell).strip()) for cell in cells[-_LAST_ROWS:]):
        return []
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [cell if isinstance(cell, float) else str(cell).strip() for cell in distinct]
    return [with_mark(texts, ".")[codes], with_mark(texts, ",")[codes]]


def _chances(values: Float[np.ndarray, "row"]) -> tuple[float, float]:
    """Roughly, the chances that an ordinary last value would be as near the sum, and the mean.

    They are 1 where it is not near. A match is less likely where the values have many digits, and
    where the sum is far beyond every one of them.
    """
    last, above = values[-1], values[:-1][np.abs(values[:-1]) < 1e150]
    if not 0 < abs(last) < 1e150 or np.count_nonzero(above) < 2:
        return 1, 1
    total, largest = above.sum(), np.abs(above).max()
    # With subtotals among the rows, a grand total is half of the sum.
    sums = [total, total / 2] if abs(last) > largest else [total]
    off_sum, off_mean = min(abs(last - each) for each in sums), abs(last - above.mean())
    if min(off_sum, off_mean) > 1e-2 * abs(last):
        return 1, 1
    step, of_sum, of_mean = _grid_step(np.append(above, last)), 1.0, 1.0
    # The total may have been taken before the values were rounded, or be rounded further itself.
    last_digit = 10.0 ** int(Decimal(f"{last:.9g}").normalize().as_tuple().exponent)
    if off_sum <= min(max(step * math.sqrt(len(above)), last_digit / 2), 1e-2 * abs(last)):
        reach = max(abs(last), largest)
        of_sum = (step + 2 * off_sum) / reach * (largest / reach) ** 2
        # A few values may add up in all their digits, as logs or multiples of one amount do.
        of_sum = max(of_sum, 0.1 ** int(np.count_nonzero(above)))
    if off_mean <= max(step, last_digit) / 2 and last not in above and np.ptp(above) > 0:
        of_mean = (step + 2 * off_mean) / above.std()
    return min(of_sum, 1), min(of_mean, 1)


def _grid_step(values: Float[np.ndarray, "row"]) -> float:
    """The coarsest grid that holds these values, to nine significant digits of the largest."""
    unit = 10.0 ** max(math.floor(math.log10(np.abs(values).max())) - 8, -300)
    return unit * float(np.gcd.reduce(np.round(values / unit).astype(np.int64)))


def _differs_in_form(columns: list[Shaped[np.ndarray, "row"]], row: int) -> bool:
    """Whether some cell of the row is missing, a word or a number, unlike the 20 cells above it."""

    def form(cell: object) -> str:
        text = str(cell).strip()
        return "missing" if is_missing(text) else "number" if is_number(text) else "word"

    return any(form(cells[row]) not in map(form, cells[:row][-20:]) for cells in columns)
