"""Workbooks, Parquet, JSON, standard input and the command-line flags."""

import argparse
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcp.io import read_series
from jaxcp.io._options import add_arguments, from_arguments

DAYS = ["1969-12-31", "1970-01-01", "2008-09-10"]
VALUES = [1.125, np.nan, 963.0]
FRAME = pd.DataFrame({"date": pd.to_datetime(DAYS), "flow": VALUES})
INDEXED = FRAME.set_index("date")
TEXT = FRAME.assign(date=DAYS)

WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "xlsx with a counter": FRAME.to_excel,
    "parquet": FRAME.to_parquet,
    "parquet with an index": INDEXED.to_parquet,
    "parquet with periods": INDEXED.to_period("D").to_parquet,
    "json lines": lambda path: TEXT.to_json(path, orient="records", lines=True),
    "json lists": lambda path: path.write_text(
        f'{{"unit": "m", "date": {DAYS}, "flow": [1.125, null, 963]}}'.replace("'", '"')
    ),
    "json series": TEXT.set_index("date")["flow"].to_json,
    "json by column": TEXT.set_index("date").to_json,
    "json by label": lambda path: TEXT.set_index("date").to_json(path, orient="index"),
    **{
        f"json {orient}": lambda path, orient=orient: TEXT.to_json(path, orient=orient)
        for orient in ("records", "columns", "index", "split", "table", "values")
    },
}


@pytest.mark.parametrize("writer", WRITERS)
def test_formats_read_alike_whatever_the_file_is_called(writer, tmp_path):
    WRITERS[writer](tmp_path / "data.xlsx")
    series = read_series((tmp_path / "data.xlsx").rename(tmp_path / "data"))
    assert list(map(str, series.index)) == DAYS
    np.testing.assert_array_equal(series, VALUES)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def test_sheets():
    sheets = {"About": [["Flows"]], "North": [[1], [5]], "South": [[2], [7]]}
    with pytest.raises(ValueError, match=r"'North', 'South'.*--sheet"):
        read_series(workbook(**sheets))
    assert read_series(workbook(**sheets), sheet="south").tolist() == [2, 7]
    assert read_series(workbook(**sheets), sheet=3).tolist() == [1, 5]


def test_numbers_typed_as_text_do_not_change_the_stored_ones():
    assert read_series(workbook(a=[[1.125], ["2,5"], [3]])).tolist() == [1.125, 2.5, 3]
    assert read_series(workbook(a=[["1.120"], [963], [813]])).tolist() == [1120, 963, 813]


def test_a_formula_without_a_result_is_not_a_missing_value():
    with pytest.raises(ValueError, match=r"Row 3: '=A2\*2'.*formula"):
        read_series(workbook(a=[["y"], [1], ["=A2*2"], [3]]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"[1, 2,\n]", "Line [12].*JSON"),
        (b"[]", "no values"),
        (b'[1, "x", 3]', "Record 2: 'x'"),
        (b"[1, Infinity]", "Record 2.*infinite"),
        (b'{"2001": 1, "2001": 2}', "'2001' stands twice"),
        (b"PK\x03\x04broken", "xlsx"),
        (b"PAR1\0broken", "Parquet"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
    ],
)
def test_damaged_files(data, message):
    with pytest.raises(ValueError, match=message):
        read_series(io.BytesIO(data))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"```json\n[3, 1.5]\n```\n")))
    series = read_series("-")
    assert series.tolist() == [3, 1.5] and isinstance(series.index, pd.RangeIndex)


def test_flags_become_keywords():
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    assert "%Y-%j" in parser.format_help()
    assert from_arguments(parser.parse_args([])) == {}
    flags = ["--separator", "tab", "--missing", "-9", "--missing", "x", "--time-column", "2"]
    options = from_arguments(parser.parse_args(flags))
    series = read_series(io.BytesIO(b"y\tk\n-9\t1\nx\t2\n4\t3\n"), **options)
    np.testing.assert_array_equal(series, [np.nan, np.nan, 4])


def test_the_flags_load_no_heavy_library():
    code = "import sys, jaxcp.io._options; print({'pandas', 'jax', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
