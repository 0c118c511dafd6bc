"""Delimited text: encodings, separators, layout and the spelling of numbers."""

import csv
import gzip
import io
import re
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcp.io import read_series, read_table

NAN = float("nan")


def read(text, **options):
    return read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def told(series):
    return " ".join(series.attrs["notes"])


def lines(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def grouped(rows, marks):
    """Respell the values with these marks for thousands and decimals."""
    table = str.maketrans(",.", marks)
    spell = lambda v: f"{float(v) if '.' in v else int(v):,}".translate(table)  # noqa: E731
    return [rows[0], *([label, spell(value)] for label, value in rows[1:])]


RESPELLINGS = {
    "clean": lines,
    "utf-16 with tabs": lambda r: lines(r, "\t", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda r: lines(r).encode("utf-16-be"),
    "marked, old mac": lambda r: lines(r, end="\r").encode("utf-8-sig"),
    "gzip": lambda r: gzip.compress(lines(r).encode()),
    "aligned": lambda r: lines([[f"{cell:>14}" for cell in row] for row in r], ""),
    "continental": lambda r: "sep=;\n" + lines(grouped(r, ".,"), ";"),
    "french": lambda r: lines(grouped(r, "\u202f,"), ";"),
    "quoted": lambda r: lines([[f'"{c}"' for c in row] for row in grouped(r, ",.")], ", "),
    "accounts": lambda r: re.sub(r"-([\d.]+)", r"(\1)", lines(r)),
    "minus sign": lambda r: lines(r, "|").replace("-", "−"),
    "newest first": lambda r: lines([r[0], *r[:0:-1]]),
    "values first": lambda r: lines([row[::-1] for row in r]),
    "report": lambda r: (
        "Annual report, 2024\nStation,1234\n,\n# checked\n"
        + lines([r[0], ["", "(units)"], *r[1:9], [""], *r[9:], ["Total", "9"]])
        + "\nSource: the archive\n,\n"
    ),
    "counter and remarks": lambda r: lines(
        [[str(k or ""), *row, "ok; seen" if k else "remark", ""] for k, row in enumerate(r)]
    ),
}


@pytest.mark.parametrize("respelling", RESPELLINGS)
@pytest.mark.parametrize("name", ["nile", "real_interest_rate"])
def test_respellings_of_bundled_files_read_alike(name, respelling):
    rows = list(csv.reader((files("jaxcp") / f"datasets/{name}.csv").read_text().splitlines()))
    series = read(RESPELLINGS[respelling](rows))
    assert series.name == rows[0][1]
    assert list(map(str, series.index)) == [row[0] for row in rows[1:]]
    assert series.tolist() == [float(row[1]) for row in rows[1:]]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=8),
    st.sampled_from([",.", ";,", "\t.", " ."]),
)
def test_floats_come_back_exactly(values, marks):
    separator, decimal = marks
    rows = [[str(t), repr(value).replace(".", decimal)] for t, value in enumerate(values)]
    assert read(lines([["t", "y"], *rows], separator)).tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1\n2\n3", {}, [1, 2, 3]),
        ("7", {}, [7]),
        ("4, 1.5, 3, 9\n", {}, [4, 1.5, 3, 9]),
        ("4 1 3 9\n", {}, [4, 1, 3, 9]),
        ("1,\n5,\n2,\n", {}, [1, 5, 2]),
        ("rate\n1,5\n2,25\n0,5\n", {}, [1.5, 2.25, 0.5]),
        ("1,5\n2\n0,05\n", {}, [1.5, 2, 0.05]),
        ("3,4\n5,2\n1,1\n", {"decimal": "comma"}, [3.4, 5.2, 1.1]),
        ("3,4\n5,2\n1,1\n", {"separator": "comma", "column": 2}, [4, 2, 1]),
        ("1,120\n963\n1,210\n", {}, [1120, 963, 1210]),
        ("mean flow\n1 120\n963\n1 210\n", {}, [1120, 963, 1210]),
        ("1871,1120\n1872,1160\n1873,963\n", {}, [1120, 1160, 963]),
        ("My title\n1871,1120\n1872,1160\n1873,963\n", {"separator": ","}, [1120, 1160, 963]),
        ("t,y\n1,99.120\n2,100\n3,101.250\n", {}, [99.12, 100, 101.25]),
        ("1.125\n2.250\n3\n", {}, [1.125, 2.25, 3]),
        ("y\n1\nNA\n#N/A\n.\nnull\n2\n", {}, [1, NAN, NAN, NAN, NAN, 2]),
        ("NaN\n1\n2\n", {}, [NAN, 1, 2]),
        ("y\n1\n-999.0\nx\n2\n", {"missing": [-999, "X"]}, [1, NAN, NAN, 2]),
        ("y\nTRUE\nfalse\n", {}, [1, 0]),
        ("y\n5%\n-2.5 %\n", {}, [5, -2.5]),
        ('t,y\n1,"$1,200.50"\n2,-$3\n3,($4)\n', {}, [1200.5, -3, -4]),
        ("t;y\n1;1'200.5\n2;3-\n3;１２\n", {}, [1200.5, -3, 12]),
        ('t,y\n1,"12,34,567"\n2,+3\n', {}, [1234567, 3]),
        ("t;y\n1;1.125\n2;963\n", {"decimal": ","}, [1125, 963]),
        ("t;y\n1;1.234.567\n2;2.000.000\n", {}, [1234567, 2e6]),
        ("# t y\n0 5.5\n1 6.5\n2 1\n", {"column": "y"}, [5.5, 6.5, 1]),
        ('"y"\n"1" 5.5\n"2" 6.5\n"3" 1\n', {"column": "y"}, [5.5, 6.5, 1]),
        (",0\n0,5\n1,7\n2,3\n", {"header": 1}, [5, 7, 3]),
        (",0\n0,5.5\n1,7.5\n2,3.5\n", {}, [5.5, 7.5, 3.5]),
        ("month,2019,2020\n1,5,6\n2,7,8\n", {"column": "2020"}, [6, 8]),
        ("2024\n5\n7\n", {"header": 1}, [5, 7]),
        ("2024-12-18\nyear,y\n2001,5\n2002,7\n", {}, [5, 7]),
        ("year,flow\nyr,1000 m3\n2001,5\n2002,7\n", {"column": "FLOW"}, [5, 7]),
        ("run,time\n1,5.5\n2,3.25\n3,4.5\n4,1\n", {}, [5.5, 3.25, 4.5, 1]),
        ("| year | y |\n|---|---|\n| 2001 | 5 |\n| 2002 | 7 |\n", {}, [5, 7]),
        ("date y\n2008-09-10 12:00 5\n2008-09-10 13:00 6\n", {}, [5, 6]),
        ("10-Sep-2008  5.5\n11-Sep-2008  6\n", {}, [5.5, 6]),
        ("y,note\n1,a\n2,b\n3,average year\n", {}, [1, 2, 3]),
        ("year,y\n2001,5\n2002\n2003,7\n", {}, [5, NAN, 7]),
        ("year,y\n2001,\n2002,\n2003,7\n", {}, [NAN, NAN, 7]),
        ("a,b\n1,9\n,\n5,3\n\n2,4\n", {"column": "a"}, [1, 5, 2]),
        ('Report\n""\ny\n1\n5\n3\n', {}, [1, 5, 3]),
        ("[[1], [null], [3]]", {}, [1, NAN, 3]),
        ('t,y\n1," $1,200.00 "\n2, $-   \n3, $  (300.00)\n', {}, [1200, 0, -300]),
        ("t;y\n1;1 200,50 kr\n2;3,00 kr\n", {}, [1200.5, 3]),
        ("t;y\n1;1,5\n2;3,0\n3;2,5\n____\n© Amt, 2024\nStand: 1.2.2024\n", {}, [1.5, 3, 2.5]),
        ("year,y\n2001,5\n2002,7\nyear,y\n2003,1\n", {}, [5, 7, 1]),
        ("year,y\n2001,5\n2002,7\n2003,1\n2004,1\nMin,1\nRange,6\n", {}, [5, 7, 1, 1]),
        (
            "Price,Close,Low\nTicker,A,A\nDate,,\n2024-01-02,5,4\n2024-01-03,7,6\n2024-01-04,1,1\n",
            {"column": "close"},
            [5, 7, 1],
        ),
        ('[{"page": 1}, [{"year": 2002, "y": 7}, {"year": 2001, "y": 5}]]', {}, [5, 7]),
        ('{"units": {"y": "m"}, "daily": {"t": [1, 2], "y": [5, 7]}}', {}, [5, 7]),
        ("name,y\na,5\nb,7\nTotal,12\n", {}, [5, 7]),
        ("name,y\na,\nb,7\nc,3\nd,\n", {}, [NAN, 7, 3, NAN]),
    ],
)
def test_values(text, options, values):
    np.testing.assert_array_equal(read(text, **options), values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (" \n", {}, "empty"),
        ("year,y\n", {}, "no rows of data"),
        ("year\n2001\n2002\n", {}, "No column of values"),
        ("quarter\n2001Q1\n2001Q2\n", {}, "No column of values"),
        ("geo,year,y\nA,2001,1\nA,2002,2\nB,2001,3\nB,2002,4\n", {}, "series for each 'geo'"),
        ("year,y\n2001,\n2002,NA\n", {}, "'y' has no values"),
        ("year,a,b\n2001,1,2\n2002,3,4\n", {}, "'a', 'b'.*--column"),
        ("year,y\n2001,1\n", {"column": "z"}, "--column 'z'.*'year', 'y'"),
        ("year,y\n2001,about 4\n2002,5\n2003,6\n", {}, "Line 2: 'about 4'.*--missing"),
        ("y\nabout 4\n5\n6\n", {}, "Line 2: 'about 4'"),
        ("y\n4\n5\noops\n6\n7\n", {}, "Line 4: 'oops'"),
        ("y\n4\n5\noops\n", {}, "Line 4: 'oops'"),
        ('t,y,note\n1,4,"a\nb"\n\n2,-Inf,c\n', {}, "Line 5: '-Inf'.*infinite"),
        ("y\n1\n1e999\n", {}, "Line 3.*infinite"),
        ("t;y\n1;1.125\n2;963\n", {}, "Line 2: '1.125'.*--decimal"),
        ("t;y\n1;1,5\n2;2.5\n3;3,5\n", {}, "Line 3: '2.5'.*--decimal"),
        ("3,4\n5,2\n1,1\n", {}, "--separator none.*--separator comma"),
        ("year,y\n2001,963\n2002,1,120\n", {}, "Line 3.*3 fields"),
        ("y\n$5\n€6\n", {}, "Line 3.*one unit"),
        ("y\n5%\n0.06\n", {}, "Line 3.*no % sign"),
        ('t,y,z\n1,4,"a\n2,5,b\n', {}, "Line 2 opens a quote"),
        (b"y\n1\n\xe9\n", {"encoding": "utf-8"}, "Line 3.*--encoding"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", {}, "not a table"),
        ("1\n", {"encoding": "nope"}, "--encoding 'nope'"),
        ("1\n", {"duplicates": "max"}, "--duplicates must be"),
        ("1\n", {"header": 9}, "--header 9"),
    ],
)
def test_errors_name_the_cause(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_empty_rows_are_skipped_and_counted():
    text = "y\n1\n\n3\n  \n4\n\n"
    skipped, kept = read(text), read(text, empty_rows="missing")
    assert skipped.tolist() == [1, 3, 4]
    assert re.search(r"2 empty rows were skipped \(lines 3, 5\).*write NA", told(skipped))
    np.testing.assert_array_equal(kept, [1, NAN, 3, NAN, 4])
    assert "lines 3, 5" in told(kept)
    np.testing.assert_array_equal(read("\n1\n3\n", empty_rows="missing"), [NAN, 1, 3])


@pytest.mark.parametrize("header", [True, False])
def test_the_missing_values_that_pandas_writes_in_a_lone_column_keep_their_place(header):
    series = pd.Series([NAN, 1.5, NAN, 3, NAN], name="y")
    np.testing.assert_array_equal(read(series.to_csv(index=False, header=header)), series)


@pytest.mark.parametrize(("text", "line"), [("y\n-\n1.5\n2.5\n", 2), ("0\n1.5\n2.5\n", 1)])
def test_a_first_value_that_may_be_a_heading_is_reported(text, line):
    assert f"--header {line}" in told(read(text))
    assert read(text, header=line).tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Débit m³", "cp1252"), ("Расход воды в реке", "cp1251")]
)
def test_a_guessed_encoding_is_reported(name, encoding):
    series = read(f"year;{name}\n2001;1\n2002;5\n".encode(encoding))
    assert series.name == name and encoding in told(series)


def test_skipped_rows_and_likely_missing_marks_are_reported():
    assert told(read("year,y\n2001,1\n2002,2\n")) == ""
    notes = told(read("Title\nyear,y\n2001,-999\n2002,#DIV/0!\n2003,2\nTotal,3\n"))
    assert re.search("Titles.*line 1.*Totals.*line 6.*errors.*line 4.*--missing=-999", notes)


def test_a_table_keeps_columns_of_unequal_length():
    text = b"a,b,who\n1,9,x\n5,4,x\n2,,y\n"
    frame = read_table(io.BytesIO(text))
    np.testing.assert_array_equal(frame, [[1, 9], [5, 4], [2, NAN]])
    assert list(read_table(io.BytesIO(text), columns=["B", 1])) == ["b", "a"]
