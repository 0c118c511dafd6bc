"""Read a long table, in which a column says which series each row belongs to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcp.io._assemble import choose_columns, open_table, read_values, without_unlabelled_rows
from jaxcp.io._cells import Table, find_name
from jaxcp.io._labels import read_labels
from jaxcp.io._options import Options
from jaxcp.io._order import is_text, put_in_order
from jaxcp.io._source import Source
from jaxcp.io._spacing import check_spacing

_UNNAMED = "(blank)"


def read_groups(
    source: Source,
    by: Sequence[str],
    columns: Sequence[str] | None,
    options: Options,
    *,
    beside: Sequence[str] = (),
) -> dict[str, pd.DataFrame | ValueError]:
    """Each group's rows as `assemble` would read them, or its error, in order of appearance."""
    notes: list[str] = []
    table = open_table(source, options, notes)
    keys = list(dict.fromkeys(find_name(list(table.cells), name, "--by") for name in by))
    table = table.without(table.cells.index[table.empty_rows()])
    groups = _group_of_each_row(table, keys, notes)

    longest = _rows(table, (groups == groups.mode()[0]).to_numpy())
    # Its key is constant in one group, so it labels nothing. Blank, it is not taken for values.
    blanks = dict.fromkeys(keys, "")
    table, longest = (replace(t, cells=t.cells.assign(**blanks)) for t in (table, longest))
    time_names, names = choose_columns(
        table, longest, columns, [*beside, *keys], options, notes, single=True
    )
    names = names[: -len(keys)]
    if time_names:
        table = without_unlabelled_rows(table, time_names, names, notes)

    # All rows together best show the decimal mark and the order of day and month.
    values = _if_readable(lambda own: read_values(table, names, options, own), notes)
    labels = None
    if time_names:
        labels = _if_readable(lambda own: read_labels(table, time_names, options, own), notes)

    def read(rows: np.ndarray) -> pd.DataFrame:
        part, own = _rows(table, rows), list(notes)
        frame = read_values(part, names, options, own) if values is None else values.iloc[rows]
        if time_names:
            index = read_labels(part, time_names, options, own) if labels is None else labels[rows]
            frame = put_in_order(frame.set_axis(index), part, options, own)
            frame = check_spacing(frame, options, own)
        else:
            frame = frame.reset_index(drop=True)
        frame.attrs["notes"] = own
        return frame

    groups = groups.loc[table.cells.index]
    places, found = groups.groupby(groups).indices, dict[str, pd.DataFrame | ValueError]()
    for name in groups.unique():
        try:
            found[name] = read(places[name])
        except ValueError as error:
            found[name] = error
    return found


def _rows(table: Table, rows: np.ndarray) -> Table:
    return replace(table, cells=table.cells.iloc[rows])


def _group_of_each_row(table: Table, keys: list[str], notes: list[str]) -> pd.Series:
    parts = []
    for key in keys:
        cells = table.cells[key]
        named = cells.mask(cells == "")
        if named.isna().any() and named.dropna().is_unique and cells.iloc[0]:  # merged cells
            notes.append(f"Empty cells in {key!r} were filled from the row above.")
            named = named.ffill()
        parts.append(named.fillna(_UNNAMED))
    return parts[0].str.cat(parts[1:], sep=", ") if parts[1:] else parts[0]


def _if_readable(read: Callable[[list[str]], Any], notes: list[str]) -> Any:
    """What `read` gives for the whole table, or `None` if each group must be read alone."""
    own: list[str] = []
    try:
        found = read(own)
    except ValueError:
        return None
    if isinstance(found, pd.Index) and is_text(found):  # Weeks or hours start again in each group.
        return None
    notes += own
    return found
