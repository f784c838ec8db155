import datetime as dt
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from drbart._errors import DataWarning, InputError
from drbart._tables import files
from drbart._tables.sheet import open_table

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "city,wage,staff\nOslo,1234.5,12000\nBern,,950\nOslo,0.25,1001\n"
GERMAN = "city;wage;staff\nOslo;1.234,5;12.000\nBern;;950\nOslo;0,25;1.001\n"
ROWS = [
    ["city", "wage", "staff"],
    ["Oslo", 1234.5, 12000],
    ["Bern", None, 950],
    ["Oslo", 0.25, 1001],
]


@pytest.fixture
def opened(tmp_path):
    def opened(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path)

    return opened


@pytest.fixture
def workbook(tmp_path):
    def workbook(*sheets, merged=None):
        book = openpyxl.Workbook()
        for i, rows in enumerate(sheets):
            sheet = book.create_sheet(f"S{i}")
            for row in rows:
                sheet.append(row)
        if merged:
            sheet.merge_cells(merged)
        book.save(tmp_path / "data.xlsx")
        return open_table(tmp_path / "data.xlsx")

    return workbook


def assert_clean(sheet):
    assert (sheet.names, list(sheet.index)) == (["city", "wage", "staff"], [0, 1, 2])
    assert sheet.read("city").levels == ("Bern", "Oslo")
    columns = [sheet.read(name).values for name in sheet.names]
    assert_array_equal(columns, [[1, 0, 1], [1234.5, NAN, 0.25], [12000, 950, 1001]])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n  \n", ",\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        *(CLEAN.replace(",,", f",{gap},") for gap in ("NA", ".", " n/a ", "#N/A", "Missing", '""')),
        *(
            above + CLEAN
            for above in (
                "\n\n",
                "Wages\n",
                "Wages,,\n,,\n",
                "Wages, by city\n",
                "Wages, by city, in full\n\n",
                "Year:,2020\nSource:,payroll\n",
                "# made by a, b, c\n",
                'The "best" of; all\n',
            )
        ),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", ",\n").replace("staff,", "staff"),
        CLEAN.replace("Oslo", ' "Oslo" '),
        CLEAN.replace("1234.5,12000", '"1,234.5","12,000"'),
        *(CLEAN.replace(",,", ",NA,").replace(",", spaces) for spaces in (" ", "   ")),
        CLEAN.replace(",", " "),
        "# a b c\n\n city    wage staff \n Oslo 1234.5 12000 \n Bern NA 950\n Oslo  0.25 1001\n",
        GERMAN.replace(";", " "),
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(".", "\xa0").encode("cp1252"),
    ],
)
def test_an_untidy_file_is_the_clean_file(opened, content):
    assert_clean(opened(content))


@pytest.mark.parametrize("below", [",,\n,,\n", "\nSource: payroll\n", ",,\nSource: payroll,,\n"])
def test_what_follows_the_table_is_left_out_with_a_warning(opened, below):
    with pytest.warns(DataWarning, match="ends in . rows? of empty cells or notes, from line"):
        assert_clean(opened(CLEAN + below))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,x\n1,2\n,\n3,4\n", [2, NAN, 4]),
        ("a,x\n1,2\nNA,NA\n", [2, NAN]),
        ("a,x\nb,2\nNew York,\n", [2, NAN]),
        ("\nx\n1\n\n3\n\n\n", [1, NAN, 3]),
        ('x\n1\n""\n3\n', [1, NAN, 3]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("Title\n\nx\n1\n2\n", [1, 2]),
        ("x,2020,2021\n1,2,3\n", [1]),
        ("a,x\n", []),
        ('a,x\n"two\n\nlines, too",1\n5" nail,2\n', [1, 2]),
        ("a\tx\nb\t1.234\n", [1.234]),
        ("a;x\n0,5;1,234\n", [1.234]),
        ("a;x\n0.5;1,234\n", [1234]),
        ('a,x\n"0,5","1,234"\n', [1.234]),
        ('a,x\n"1,2",1.234\n', [1.234]),
        ("a,x\npartial,1\npartial,2\ntotal,7\n", [1, 2, 7]),
        (f"a,x\n{'long ' * 50_000},1\n", [1]),
        ("x\n1\n2\n3\n", [1, 2, 3]),
        ("a,x\nb,0\nc,1\nd,0\ne,1\nf,2\n", [0, 1, 0, 1, 2]),
        ("a,x\n0,0\n0,0\n0,0\n0,0\n", [0, 0, 0, 0]),
        ("a,x\n0,10\n1,20\n0.5,30\n", [10, 20, 30]),
        ("a,x\n7,1.2345\n9,2.3457\n4,1.7901\n", [1.2345, 2.3457, 1.7901]),
        ("a;x\n0,5;1500\n0,5;1.200\n", [1500, 1200]),
        ('a,x\n"0,5",950\n"0,5",1.200\n', [950, 1200]),
        ("a,x\nb,01.1970\nc,02.1970\n", [0, 31 * 86400]),
        ("a,x\nb,1.2024\nc,10.2024\n", [1.2024, 10.2024]),
        ("a,z,x\n7,1,0.693147\n9,8,1.098612\n4,3,1.791759\n", [0.693147, 1.098612, 1.791759]),
        ("a,a,x\n1,oops,3\n", [3]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_every_row_is_kept_with_its_value(opened, content, values):
    assert_array_equal(opened(content).read("x").values, values)


def test_a_point_beside_quoted_decimal_commas_draws_a_warning(opened):
    with pytest.warns(DataWarning, match="'1.234', which is read as 1.234"):
        opened('a,x\n"0,5",1.234\n"0,7",2.345\n').read("x")


def test_a_short_line_has_gaps_and_draws_a_warning(opened):
    with pytest.warns(DataWarning, match="1 line with fewer fields.*line 3"):
        assert_array_equal(opened("a,x\n1,2\n3\n").read("x").values, [2, NAN])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("a,x\n1,2,3\n4,5,6\n", r"Line 2 .* more fields than its header \(3, not 2\)"),
        ("a,x\n1,2\n4,5,6\n", "Line 3 .* more fields"),
        ("a,x,note\n1,2,\n4,5,000,\n", "Line 3 .* more fields"),
        ("a,x,x\n1,2,3\n", "2 columns named 'x'"),
        ('a,x\n1,2\n"b,3\nc,4\n', "Line 3 .* quotation mark"),
        ('a,x\nb,2\n",3\n",4\n', "Line 3 .* quotation mark"),
        ("a;x\n1;1.234\n", "ambiguous.*line 2 of the file: '1.234'"),
        ("a;x\n1;1,234\n", "ambiguous"),
        ("a\tx\n0,5\t1.234\n", "ambiguous"),
        (
            'T\n\na,x\n"b\nc",1\n\nd,2\ne,oops\n',
            "row 2, counting from 0, line 8 of the file: 'oops'",
        ),
        ("a,x\nb,1\nc,2\nTotal,3\n", "Line 4 .* totals or means"),
        ("a\tx\n1\t950\n2\t1.200\n", "ambiguous"),
        ("a  x  z\n1  2  3\n4     6\n7  8  9\n", "Line 3 .* fewer fields.*Write NA"),
        ("a x\n1 2\n3 4\nNew York 5\n6 7\n8 9\n", "Line 4 .* more fields"),
        ("a,x\n1,2\nb,3\na,x\n", "not a number.*line 4"),
        ("a,x\n1,Москва\n".encode("cp1251"), "neither UTF-8 nor a Western code page.*UTF-8"),
        (b"\xff\xfe\x00\xd8", "Cannot read"),
        (b"a,x\n1,2\x003\n", "zero byte"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Cannot read"),
        (b"PK\x03\x04 cut short", "Cannot read"),
        (b"PAR1\0 cut short", "as Parquet"),
        (b"<stata_dta> cut short", "as Stata"),
        (b"\xd0\xcf\x11\xe0 cut short", "as Excel"),
    ],
)
def test_a_bad_file_is_never_misread(opened, content, message):
    with pytest.raises(InputError, match=message):
        opened(content).read("x")


def test_a_path_that_is_no_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.csv' does not exist"):
        open_table(tmp_path / "nowhere.csv")


@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}])
def test_floats_come_back_exactly(opened, options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, 2000)
    text = pd.DataFrame({"a": 1, "x": x}).to_csv(index=False, **options)
    assert_array_equal(opened(text).read("x").values, x)


def test_codes_in_a_file_keep_their_spelling(opened):
    sheet = opened("zip,version,dose,sign\n007,1.1,none,+\n7,1.10,None,-\n7,2.0,NA,+\n")
    assert sheet.read("zip", "category").levels == ("007", "7")
    assert sheet.read("version", "category").levels == ("1.1", "1.10", "2")
    assert sheet.read("sign").levels == ("+", "-")
    assert_array_equal(sheet.read("dose").values, [0, NAN, NAN])
    assert_array_equal(sheet.read("dose", "category", ["None", "none"]).values, [1, 0, NAN])


def test_a_legacy_code_page_is_read_and_the_assumption_is_stated(opened):
    sheet = opened("größe,city\n1,Zürich\n".encode("cp1252"))
    assert sheet.read("größe").values == [1]
    assert sheet.read("city", "category", ["Zürich"]).values == [0]
    with pytest.warns(DataWarning, match="read as Windows-1252.*'Zürich'"):
        assert sheet.read("city").levels == ("Zürich",)
    with pytest.raises(InputError, match=r"no column 'рост'.*Save the file as UTF-8"):
        opened("рост,x\n1,2\n".encode("cp1251")).read("рост")


def test_row_labels_are_the_index(opened):
    sheet = opened('"","x"\n"7",1\n\n"9",2\n')
    assert (sheet.names, list(sheet.index), sheet.index.dtype) == (["x"], [7, 9], np.int64)
    assert list(opened(",x\nb,1\na,2\n").index) == ["b", "a"]


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_r_writes_row_names_without_a_name(opened, separator):
    text = '"city"~"x"\n"17"~"New York"~1.5\n"3"~"a, b; c"~NA\n'.replace("~", separator)
    sheet = opened(text)
    assert (sheet.names, list(sheet.index)) == (["city", "x"], [17, 3])
    assert sheet.read("city").levels == ("New York", "a, b; c")
    assert_array_equal(sheet.read("x").values, [1.5, NAN])
    assert opened(f'"x"\n"1"{separator}7\n').read("x").values == [7]


def test_row_names_without_quotes_draw_a_warning_unless_they_count_the_rows(opened):
    assert_array_equal(opened("a x\n1 5 7\n2 6 9\n").read("x").values, [7, 9])
    with pytest.warns(DataWarning, match="the first is taken as a row name"):
        assert_array_equal(opened("a x\nFiat 5 7\nVolvo 6 9\n").read("x").values, [7, 9])


@pytest.mark.parametrize(
    "lines", [["x", "New York", "Los Angeles"], ["house price", "12"], ["x", "31 Jan 2024"]]
)
def test_spaces_in_a_single_column_do_not_split_it(opened, lines):
    sheet = opened("\n".join(lines))
    assert (sheet.names, len(sheet)) == (lines[:1], len(lines) - 1)


@pytest.mark.parametrize("label", ["All", "", "Yhteensä"])
@pytest.mark.parametrize("rows", [12, 3000])
@pytest.mark.parametrize(
    "options", [{}, {"float_format": "%.1f"}, {"sep": ";", "decimal": ","}], ids=str
)
def test_a_row_of_totals_is_refused_whatever_its_label(opened, label, rows, options):
    x = np.random.default_rng(0).lognormal(3, 1, rows)
    frame = pd.DataFrame({"a": ["b"] * rows + [label], "x": [*x, x.sum()], "share": 0.5})
    with pytest.raises(InputError, match=f"Line {rows + 2} .* totals"):
        opened(frame.to_csv(index=False, **options))
    assert len(opened(frame[:-1].to_csv(index=False, **options))) == rows


def test_chance_sums_in_a_wide_table_are_no_totals(opened):
    rng = np.random.default_rng(0)
    for values in rng.normal(size=(12, 300)), rng.poisson(0.5, (5, 300)):
        text = pd.DataFrame(values).add_prefix("x").to_csv(index=False)
        assert len(opened(text)) == len(values)


def test_totals_below_subtotals_or_in_a_workbook_are_refused(opened, workbook):
    with pytest.raises(InputError, match=r"Line 8 .* totals"):
        opened("x\n1203\n2210\n3413\n1150\n907\n2057\n5470\n")
    with pytest.raises(InputError, match=r"Line 5 .* totals"):
        workbook([*ROWS, [None, 1234.75, 13951]])


@pytest.mark.parametrize("text", ["a,x\nb,2\nc,3\n,5\n", "a,x\n1.25,3.5\n7.5,9.2\n4.375,6.35\n"])
def test_a_row_that_may_be_a_summary_is_kept_with_a_warning(opened, text):
    with pytest.warns(DataWarning, match="Line 4 .* is used as an ordinary row"):
        assert len(opened(text)) == 3


def test_a_file_that_unpacks_past_the_limit_is_refused(opened, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="more than 1,000 bytes"):
        opened(gzip.compress(b"x\n" + b"1\n" * 1000))


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        for name in "a.csv", "b.csv":
            archive.writestr(name, CLEAN)
    with pytest.raises(InputError, match=r"holds 'a\.csv', 'b\.csv'"):
        open_table(tmp_path / "data.zip")


def test_a_worksheet_is_read_like_a_text_file(workbook):
    assert_clean(workbook(ROWS))
    assert_clean(workbook([["Wages"], [], *([None, *row] for row in ROWS)]))
    assert_clean(
        workbook(
            [
                line.split(";")
                for line in GERMAN.replace(".001", "001").replace(".000", "000").split()
            ]
        )
    )
    with pytest.warns(DataWarning, match="only 'S1' is read"):
        assert_clean(workbook([["Notes"], ["Made in May"]], ROWS))
    with pytest.raises(InputError, match="line 5 of the file: 'oops'"):
        workbook([*ROWS, ["Bern", "oops", 1]]).read("wage")
    with pytest.raises(InputError, match="ambiguous"):
        workbook([["a", "x"], ["0,5", "1.234"]]).read("x")
    with pytest.raises(InputError, match="is empty"):
        workbook([])


def test_a_worksheets_own_types(workbook):
    rows = [
        ["group", 2020, "day", "wait", "member"],
        ["a", 1, dt.date(1970, 1, 2), dt.timedelta(hours=36), True],
        [None, "NA", dt.datetime(1970, 1, 1, 12), dt.time(0, 1), False],
    ]
    sheet = workbook(rows, merged="A2:A3")
    columns = [sheet.read(name) for name in ("group", "2020", "day", "wait", "member")]
    assert [column.kind for column in columns] == [
        "category",
        "number",
        "date",
        "duration",
        "number",
    ]
    values = [[0, 0], [1, NAN], [86400, 43200], [129600, 60], [1, 0]]
    assert_array_equal([column.values for column in columns], values)


def open_document(path, rows, spans=None):
    """Saves and opens the least file of that format. `spans` gives the rows that a value covers."""

    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        kind, key = ("string", "string-value") if isinstance(value, str) else ("float", "value")
        span = f'table:number-rows-spanned="{(spans or {}).get(value, 1)}"'
        return f'<table:table-cell {span} office:value-type="{kind}" office:{key}="{value}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="S">{body}</table:table>')
    return open_table(path)


def test_an_opendocument_sheet_is_read_like_a_text_file(tmp_path):
    assert_clean(open_document(tmp_path / "data.ods", ROWS))


def test_merged_cells_of_an_opendocument_sheet_draw_a_warning(tmp_path):
    rows = [["group", "y"], ["a", 0.5], [None, 1.5], ["b", 2.5]]
    with pytest.warns(DataWarning, match="merged down a column.*xlsx"):
        sheet = open_document(tmp_path / "data.ods", rows, {"a": 2})
    assert_array_equal(sheet.read("group").values, [0, NAN, 1])


@pytest.mark.parametrize("cell", ["#DIV/0!", "=A2+1"])
def test_a_cell_without_a_result_is_missing_and_draws_a_warning(workbook, cell):
    assert np.isnan(workbook([["a", "x"], [1, "#N/A"]]).read("x").values).all()
    with pytest.warns(DataWarning, match="first at B2"):
        assert_array_equal(workbook([["a", "x"], [1, cell], [2, 3]]).read("x").values, [NAN, 3])


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame({"region": [2, 1, NAN], "age": [30, 99, 41], "name": ["b", "", "a"]})
    frame["day"] = pd.to_datetime(["1970-01-02", None, "1970-01-01"])
    labels = {"region": {1: "south", 2: "north", 3: "east"}, "age": {99: "refused"}}
    path = tmp_path / "data.dta"
    frame.to_stata(
        path, write_index=False, version=version, value_labels=labels, convert_dates={"day": "td"}
    )
    sheet = open_table(path)
    with pytest.warns(DataWarning, match="'age' is read as numbers.*99 is 'refused'"):
        columns = [sheet.read(name) for name in sheet.names]
    assert [column.kind for column in columns] == ["category", "number", "category", "date"]
    assert columns[0].levels == ("north", "south")
    values = [[0, 1, NAN], [30, 99, 41], [1, NAN, 0], [86400, NAN, 0]]
    assert_array_equal([column.values for column in columns], values)
    assert_array_equal(sheet.read("region", "number").values, [2, 1, NAN])
    assert sheet.read("age", "category").levels == ("30", "41", "refused")


@pytest.mark.parametrize(
    ("module", "content"),
    [("python_calamine", b"\xd0\xcf\x11\xe0"), ("pyarrow.parquet", b"PAR1\0")],
)
def test_a_missing_reader_names_the_extra(opened, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install (pyarrow|python-calamine)"):
        opened(content)
