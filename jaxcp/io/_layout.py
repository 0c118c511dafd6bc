"""Find the table among titles, comments, units, totals and footnotes, and name its columns."""

import re
from dataclasses import replace

import pandas as pd

from jaxcp.io._cells import (
    FOOTNOTE,
    Table,
    is_date,
    is_datum,
    is_missing,
    is_void,
    matches,
    mostly,
    spread,
)
from jaxcp.io._columns import time_role
from jaxcp.io._options import Options

_EDGE_ROWS = 200
_TOTAL = re.compile(
    r"(?i)(grand )?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|mean|average|avg|median)\b"
)
_STATISTIC = re.compile(r"(?i)(min(imum)?|max(imum)?|std?(ev)?|sd|standard deviation|count)\b")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%/°$€£].*|-|(?i:units?|yyyy.*)")
_SPOILT_NUMBER = re.compile(r"(.*[\s<>~≈])?-?\d[\d.,]*(\W.*)?")

Rows = dict[int, list[str]]


def find_table(table: Table, options: Options, notes: list[str]) -> Table:
    """Return the rows of data alone, under their column names."""
    if table.named:
        if table.cells.empty:
            raise ValueError("The file has no rows of data.")
        return table
    table, comments = _without_comments(table, options.header_line)
    filled = table.cells[~table.empty_rows()]
    if options.header_line is not None:
        filled = filled[filled.index >= options.header_line]
    if filled.empty:
        after = f" from --header {options.header_line} on" if options.header_line else ""
        raise ValueError(f"The file has no rows of data{after}.")

    marks = options.missing_marks
    head = _rows(filled.iloc[:_EDGE_ROWS])
    body = spread(filled.iloc[min(len(filled) // 3, _EDGE_ROWS) :])
    used = [k for k in filled if (body[k] != "").any()]
    data = [k for k in used if _holds_data(body[k], marks)]
    first = _first_clean_row(head, data, marks)
    above = {line: row for line, row in head.items() if line < first}

    header = options.header_line
    if header is None:
        header = _find_header(table, above, used, data)
    elif header and header not in head:
        raise ValueError(f"--header {header} names a {table.unit} that is empty.")
    names = head[header] if header else []
    skipped = [
        line
        for line, row in above.items()
        if line != header and options.header_line != 0 and _is_preamble(line, row, header, data)
    ]
    if options.header_line is None and not header:
        header, names = _commented_header(comments, first, used)
    kept = [line for line in head if line != header and line not in skipped]
    if not kept:
        raise ValueError("The file has column names but no rows of data.")
    footer = _footer(_rows(filled.loc[kept[0] :].iloc[1:].tail(_EDGE_ROWS)), data, marks)
    last = filled.index[-len(footer) - 1]

    comment_lines = [line for line in comments if line != header]
    for lines, kind in ((skipped, "Titles or units"), (comment_lines, "Comments")):
        if lines:
            notes.append(f"{kind} were skipped: {table.places(lines)}.")
    if footer:
        notes.append(f"Totals or footnotes were skipped: {table.places(footer)}.")
    # Under the header of a lone column, an empty line may stand for a missing first value.
    start = header + 1 if len(used) == 1 and (header or not skipped) else kept[0]
    if header in head and (repeats := _repeats_of(header, filled.loc[:last])):
        notes.append(f"Repeats of the header were skipped: {table.places(repeats)}.")
        skipped += repeats
    table = replace(table, cells=table.cells.loc[start:last]).without(skipped)
    return _name_columns(table, header, names, notes)


def _rows(cells: pd.DataFrame) -> Rows:
    return dict(zip(cells.index, cells.to_numpy().tolist(), strict=True))


def _repeats_of(header: int, cells: pd.DataFrame) -> list[int]:
    """Where the header stands again, as it does in files that were joined end to end."""
    names = cells.loc[header]
    if any(map(is_datum, names)):
        return []
    alike = cells[cells[0] == names[0]].loc[header + 1 :]
    return list(alike.index[(alike == names).all(axis=1)])


def _without_comments(table: Table, header: int | None) -> tuple[Table, Rows]:
    if table.cells.empty:
        return table, {}
    first = table.cells[0]
    marked = first[matches(first, "#.*|```.*")]
    marked = marked[~is_missing(marked) & ~matches(marked, "##+") & (marked.index != header)]
    if matches(marked, r"#\d+").sum() > len(first) / 3:  # rows labelled #1, #2, ...
        return table, {}
    return table.without(marked.index), _rows(table.cells.loc[marked.index])


def _holds_data(cells: pd.Series, marks: list[str]) -> bool:
    return mostly(is_datum, [cell for cell in cells if not is_void(cell, marks)])


def _first_clean_row(head: Rows, data: list[int], marks: list[str]) -> int:
    """The first row with numbers or dates, and no other text, in the columns of `data`."""
    lines = list(head)
    for position, line in enumerate(lines):
        present = [head[line][k] for k in data if not is_void(head[line][k], marks)]
        if position == 0 and _is_numbered_header(head[line]):
            continue
        if not present and len(head[line]) == 1 and data:
            after = [head[later][0] for later in lines[position + 1 : position + 2]]
            # Python's csv module writes "" for the gap between a title and a lone header.
            if head[line] != ['""'] or all(is_datum(c) or is_void(c, marks) for c in after):
                return line
        if present and all(map(is_datum, present)):
            # A lone date or year is a title if a full row of names comes soon after.
            names_follow = any(
                all(
                    not is_void(head[later][k], marks) and not is_datum(head[later][k])
                    for k in data
                )
                for later in lines[position + 1 : position + 6]
            )
            if len(present) == len(data) or not names_follow:
                return line
    return lines[0] + 1


def _is_numbered_header(row: list[str]) -> bool:
    """Whether a row is ",0,1,2", which pandas writes above columns that have no names."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _find_header(table: Table, above: Rows, used: list[int], data: list[int]) -> int:
    """The row above the data that best names the columns, or 0."""

    def merit(line: int) -> tuple[int | bool, ...]:
        cells = [above[line][k] for k in used if not is_void(above[line][k])]
        spoilt = any(_SPOILT_NUMBER.fullmatch(above[line][k]) for k in data)
        return (
            # The column of labels often has no name.
            len(cells) + (len(cells) > 1 and not above[line][used[0]]),
            len(set(cells)) == len(cells) or len(set(cells)) > 2,  # not a ticker or unit, repeated
            len(used) > 1 and any(map(time_role, cells)) and not any(map(is_date, cells[:2])),
            not any(is_datum(above[line][k]) for k in data),
            not (spoilt and line - 1 in above),
            not any(map(_UNIT.fullmatch, cells)),
            line,
        )

    candidates = [line for line, row in above.items() if not all(is_void(row[k]) for k in used)]
    if not candidates:
        return 0
    best = max(candidates, key=merit)
    omits_labels = table.separator in (" ", "\t") and table.widths[best] == len(used) - 1
    is_title = len(used) > 1 and not any(above[best][1:]) and not omits_labels
    return 0 if is_title else best


def _is_preamble(line: int, row: list[str], header: int, data: list[int]) -> bool:
    """Whether a row above the first clean one is a title or units, and not data with a flaw."""
    if line < header or any(cell.startswith("---") for cell in row):
        return True
    if all(map(is_void, row)):
        return False
    if not header:
        return True
    if row[0] and data and 0 not in data and all(is_void(row[k]) for k in data):
        return False  # a text label whose values are missing
    # Units such as "1000 t" look like a spoilt number, but have no label beside them.
    if len(data) == 1 and _SPOILT_NUMBER.fullmatch(row[data[0]]):
        return False
    return not any(is_datum(row[k]) for k in data)


def _commented_header(comments: Rows, first: int, used: list[int]) -> tuple[int, list[str]]:
    """The header as NumPy and gnuplot write it: a comment just above the data."""
    row = comments.get(first - 1, [""])
    if row[0].startswith("#") and ":" not in row[0] and used == [k for k, c in enumerate(row) if c]:
        return first - 1, [row[0].lstrip("# ") or "#", *row[1:]]
    return 0, []


def _footer(tail: Rows, data: list[int], marks: list[str]) -> list[int]:
    """The closing rows that are not data, from the first that is surely a total or a footnote."""
    footer: list[int] = []
    doubtful: list[int] = []
    has_times = len(data) > 1 and 0 in data
    for line, row in reversed(tail.items()):
        text = [cell for cell in row if not is_void(cell, marks)]
        if not text:
            break
        wordy = not any(map(is_datum, text))
        lacks_time = (
            has_times and row[0] == text[0] and not (row[0][0].isdigit() or is_datum(row[0]))
        )
        set_apart = line - 1 not in tail and len(tail) > 1
        is_total = any(
            _TOTAL.match(cell) for k, cell in enumerate(row) if k in data or cell is text[0]
        )
        if (
            is_total
            or (FOOTNOTE.match(text[0]) and not is_datum(row[0]))
            or (wordy and (set_apart or (has_times and text == row[:1])))
            or (lacks_time and (set_apart or _STATISTIC.match(row[0])))
        ):
            footer, doubtful = [line, *doubtful, *footer], []
        elif wordy or lacks_time:
            doubtful.insert(0, line)
        else:
            break
    return footer


def _name_columns(table: Table, header: int, names: list[str], notes: list[str]) -> Table:
    cells = table.cells
    if header and table.widths is not None:
        names = _check_widths(table, table.widths[header], names, notes)
    kept = [k for k in cells if (names and names[k]) or (cells[k] != "").any()]
    labels: dict[int, str] = {}
    for k in kept:
        name = " ".join(names[k].split()) if names else ""
        name = name or ("value" if len(kept) == 1 else f"column {k + 1}")
        labels[k] = f"{name} ({k + 1})" if name in labels.values() else name
    numbers = table.stored_numbers
    return replace(
        table,
        cells=cells[kept].rename(columns=labels),
        stored_numbers=None if numbers is None else numbers.rename(columns=labels),
    )


def _check_widths(table: Table, width: int, names: list[str], notes: list[str]) -> list[str]:
    """Refuse rows whose cells cannot be matched to the header. Return the names, aligned."""
    widths = table.widths[table.cells.index[~table.empty_rows()]]
    if (
        table.separator in (" ", "\t")
        and (widths == width + 1).all()
        and (table.cells[width] != "").any()
    ):
        return ["", *names[:-1]]  # R and pandas print no name above the row labels
    extra = (table.cells.iloc[:, width:] != "").any(axis=1).to_numpy(dtype=bool)
    short = widths.index[widths < max((k + 1 for k, name in enumerate(names) if name), default=0)]
    if extra.any() or (table.separator == " " and len(short)):
        line = table.cells.index[extra][0] if extra.any() else short[0]
        text = str(table.separator).join(table.cells.loc[line].iloc[: table.widths[line]])
        raise ValueError(
            f"Line {line}: {text[:80]!r} has {table.widths[line]} fields, but the header has "
            f"{width}. Put quotes around cells that hold the separator, or give --separator or "
            "--header."
        )
    if len(short):
        notes.append(f"Cells absent from short rows count as missing: {table.places(short)}.")
    return names
