"""Turn formats that store typed values (xlsx, Parquet) into cells."""

import io
import warnings
from collections.abc import Sequence
from datetime import date, time
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxcp.io._cells import TEXT, Table, find_name, is_number, quoted
from jaxcp.io._export import with_index_as_column


def table_from_rows(rows: Sequence[Sequence[Any]], unit: str) -> Table:
    """Return the cells of rows of Python values, which may differ in length."""
    width = max(map(len, rows), default=0)
    columns = {k: [row[k] if k < len(row) else None for row in rows] for k in range(width)}
    return table_from_columns(columns, unit, named=False)


def table_from_columns(columns: dict[Any, list[Any]], unit: str, *, named: bool) -> Table:
    """Return the cells of equally long columns of Python values."""
    cells = pd.DataFrame({k: list(map(_text, c)) for k, c in columns.items()}, dtype=TEXT)
    numbers = pd.DataFrame({k: [type(v) in (int, float) for v in c] for k, c in columns.items()})
    cells.index = numbers.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(cells, unit, named, numbers)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value).strip()


def read_workbook(data: bytes, sheet: str | int | None, notes: list[str]) -> Table:
    """Return the cells of the chosen sheet, or of the only one that holds numbers."""
    sheets = _sheets(data, formulas=False)
    name = _choose_sheet(sheets, sheet)
    if len(sheets) > 1 and sheet is None:
        notes.append(f"Sheet {name!r} was read, as the only one with a column of numbers.")
    rows = sheets[name]
    # A workbook written by a program holds formulas without results, which read as empty cells.
    if any(None in row for row in rows):
        for row, formulas in zip(rows, _sheets(data, formulas=True)[name], strict=True):
            row[:] = [new if old is None else old for old, new in zip(row, formulas, strict=True)]
    return table_from_rows(rows, "row")


def _sheets(data: bytes, *, formulas: bool) -> dict[str, list[list[Any]]]:
    from openpyxl import load_workbook

    def value(cell: Any) -> Any:
        # A formula whose result is the empty text has been calculated.
        return "" if cell.value is None and cell.data_type in ("s", "str") else cell.value

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not used
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers declare too few rows
                sheets[sheet.title] = [list(map(value, row)) for row in sheet.iter_rows()]
            return sheets
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ValueError(
            f"The file is a zip archive but not a readable xlsx workbook ({error}). "
            "Unpack it, or save it as xlsx or CSV."
        ) from error


def _choose_sheet(sheets: dict[str, list[list[Any]]], wanted: str | int | None) -> str:
    names = list(sheets)
    if wanted is not None:
        return find_name(names, wanted, "--sheet")
    candidates = [
        name
        for name, rows in sheets.items()
        if sum(any(is_number(_text(value)) for value in row) for row in rows[:200]) > 1
    ]
    if len(candidates) > 1:
        raise ValueError(
            f"Several sheets hold numbers: {quoted(candidates)}. Choose one with --sheet."
        )
    if not candidates and len(names) != 1:
        raise ValueError(f"None of the sheets holds a column of numbers: {quoted(names)}.")
    return (candidates or names)[0]


def read_parquet(data: bytes) -> Table:
    """Return the cells of a Parquet file, with any pandas index as its first column."""
    from pyarrow.parquet import ParquetFile

    try:
        frame = ParquetFile(pa.BufferReader(data)).read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {error}") from error
    frame = with_index_as_column(frame)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    cells, numbers = {}, {}
    for position, (name, column) in enumerate(frame.items(), start=1):
        name = f"{name} ({position})" if str(name) in cells else str(name)
        numbers[name] = pd.api.types.infer_dtype(column) in ("integer", "floating", "decimal")
        if numbers[name] or (column.dtype.kind == "M" and column.dt.tz is None):
            column = pd.Series(pd.array(pa.array(column).cast(pa.string()), TEXT), frame.index)
        cells[name] = column.astype(TEXT).fillna("").str.strip()
    return Table(pd.DataFrame(cells), "row", True, pd.DataFrame(numbers, frame.index))
