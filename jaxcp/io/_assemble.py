"""The steps from a source to a frame of floats, in order."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from jaxcp.io._cells import Table, find_name, is_missing, matches
from jaxcp.io._columns import choose_time, choose_values
from jaxcp.io._labels import read_labels
from jaxcp.io._layout import find_table
from jaxcp.io._numbers import read_numbers
from jaxcp.io._options import Options
from jaxcp.io._order import put_in_order
from jaxcp.io._source import Source, load
from jaxcp.io._spacing import check_spacing
from jaxcp.io._wide import stack_if_calendar, turn_if_wide


def assemble(
    source: Source,
    columns: Sequence[str | int] | None,
    options: Options,
    *,
    single: bool,
    beside: Sequence[str] = (),
) -> pd.DataFrame:
    """Read `columns`, or else find them; with `single`, finding several is an error.

    The columns `beside`, such as numbers of trials, are never taken for values, and come last.
    """
    notes: list[str] = []
    table = open_table(source, options, notes)
    if single and columns is None and options.time_column is None and not beside:
        table = stack_if_calendar(table, notes)
    time_names, names = choose_columns(table, table, columns, beside, options, notes, single=single)
    if time_names:
        table = without_unlabelled_rows(table, time_names, names, notes)
    else:
        table = _settle_empty_rows(table, options, notes)
    frame = read_values(table, names, options, notes)
    if time_names:
        frame.index = read_labels(table, time_names, options, notes)
        frame = check_spacing(put_in_order(frame, table, options, notes), options, notes)
    elif not table.named and options.header is None:
        notes += _notes_on_the_first_row(table.cells[names[0]])
    frame.attrs["notes"] = notes
    return frame


def open_table(source: Source, options: Options, notes: list[str]) -> Table:
    """The source's rows of data, with the times running down them."""
    return find_table(turn_if_wide(load(source, options, notes), options, notes), options, notes)


def choose_columns(
    table: Table,
    one_series: Table,
    columns: Sequence[str | int] | None,
    beside: Sequence[str],
    options: Options,
    notes: list[str],
    *,
    single: bool,
) -> tuple[list[str], list[str]]:
    """The columns of labels, judged on the rows of `one_series`, and those of numbers."""
    names = [find_name(list(table.cells), column, "--column") for column in columns or ()]
    if columns is not None and (not names or len(set(names)) < len(names)):
        raise ValueError(f"Give at least one column, and each only once, not {list(columns)}.")
    others = [find_name(list(table.cells), column, "The column") for column in beside]
    if twice := [name for name in others if (names + others).count(name) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named for two purposes.")
    time_names = choose_time(one_series, names + others, options, notes)
    rest = replace(table, cells=table.cells.drop(columns=others))
    names = names or choose_values(rest, time_names, options, notes, single=single)
    return time_names, names + others


def read_values(table: Table, names: list[str], options: Options, notes: list[str]) -> pd.DataFrame:
    """The named columns as floats."""
    return pd.DataFrame({name: read_numbers(table, name, options, notes) for name in names})


def without_unlabelled_rows(
    table: Table, time_names: list[str], names: list[str], notes: list[str]
) -> Table:
    """Drop the rows that have neither label nor value: the labels keep the rest in place."""
    unlabelled = table.cells[(table.cells[time_names] == "").all(axis=1)]
    void = pd.concat([is_missing(unlabelled[name]) for name in names], axis=1).all(axis=1)
    if not void.any():
        return table
    lines = unlabelled.index[void]
    notes.append(f"Rows with neither label nor value were skipped: {table.places(lines)}.")
    return table.without(lines)


def _settle_empty_rows(table: Table, options: Options, notes: list[str]) -> Table:
    """Without labels, dropping a row moves every later position, so either choice is reported."""
    empty = table.empty_rows()
    if table.named or table.unit == "record" or not empty.any():
        return table
    lines = table.cells.index[empty]
    rows = "1 empty row was" if len(lines) == 1 else f"{len(lines):,} empty rows were"
    if options.empty_rows == "missing":
        notes.append(f"{rows} read as missing ({table.places(lines)}).")
        return table
    notes.append(
        f"{rows} skipped ({table.places(lines)}). To keep the place of a missing value, write NA "
        "there, or give --empty-rows missing."
    )
    return table.without(lines)


def _notes_on_the_first_row(cells: pd.Series) -> list[str]:
    """Without labels, a unit or a header that is taken for a value moves every position."""
    first, rest = cells.iloc[0], cells.iloc[1:50]
    has_header = cells.index[0] > 1
    if first in ("-", '""') and has_header:
        remedy = f"if it belongs to the heading, give --header {cells.index[0]}"
        return [f"Position 0 is a missing value, marked {first!r}; {remedy}."]
    if first == "0" and not has_header and len(rest) and matches(rest, r".*\..*").all():
        return ["The 0 on line 1 was read as a value; if it is a column's name, give --header 1."]
    return []
