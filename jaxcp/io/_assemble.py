"""The steps from a source to a frame of floats, in order."""

from collections.abc import Sequence

import pandas as pd

from jaxcp.io._cells import Table, is_missing
from jaxcp.io._columns import choose_time, choose_values, find_column
from jaxcp.io._labels import read_labels
from jaxcp.io._layout import find_table
from jaxcp.io._numbers import read_numbers
from jaxcp.io._options import Options
from jaxcp.io._source import Source, load
from jaxcp.io._spacing import check_spacing, put_in_order


def assemble(
    source: Source, columns: Sequence[str | int] | None, options: Options, *, single: bool
) -> pd.DataFrame:
    """Read `columns`, or else find them; with `single`, finding several is an error."""
    notes: list[str] = []
    table = find_table(load(source, options, notes), options, notes)
    names = [find_column(table, column, "--column") for column in columns or ()]
    if columns is not None and (not names or len(set(names)) < len(names)):
        raise ValueError(f"Give at least one column, and each only once, not {list(columns)}.")
    time_names = choose_time(table, names, options, notes)
    names = names or choose_values(table, time_names, options, notes, single=single)

    if time_names:
        table = _without_unlabelled_rows(table, time_names, names, notes)
    else:
        table = _settle_empty_rows(table, options, notes)
    frame = pd.DataFrame({name: read_numbers(table, name, options, notes) for name in names})
    if time_names:
        frame.index = read_labels(table, time_names, options, notes)
        frame = put_in_order(frame, table, options, notes)
        frame = check_spacing(frame, options, notes)
    elif frame.iloc[0].isna().all() and (mark := table.cells[names[0]].iloc[0]):
        notes.append(f"Position 0 is a missing value, marked {mark!r}.")  # it might be a unit
    frame.attrs["notes"] = notes
    return frame


def _without_unlabelled_rows(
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
    if table.named or not empty.any():
        return table
    lines = table.cells.index[empty]
    double_spaced = len(lines) > 2 and (empty[1:] != empty[:-1]).all()
    lack_separators = (
        table.cells.shape[1] > 1 and table.widths is not None and (table.widths[lines] < 2).all()
    )
    default = "skip" if double_spaced or lack_separators else "missing"
    where = table.places(lines)
    if (options.empty_rows or default) == "skip":
        notes.append(
            f"Empty rows were skipped ({where}), so positions do not count them; "
            "--empty-rows missing keeps their place."
        )
        return table.without(lines)
    notes.append(
        f"Empty rows were read as missing values ({where}), so later values keep their "
        "positions; --empty-rows skip drops them."
    )
    return table
