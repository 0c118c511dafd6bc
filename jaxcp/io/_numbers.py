"""Read a column of cells as floats, whatever its decimal mark, grouping and signs."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcp.io._cells import (
    CURRENCY,
    GROUP_MARKS,
    SPREADSHEET_ERRORS,
    TRUTH_VALUES,
    Table,
    is_missing,
    matches,
    spread,
)
from jaxcp.io._options import Options

_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
PLAIN_NUMBER = rf"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
_ASCII = str.maketrans("０１２３４５６７８９．，＋－−–", "0123456789.,+---")
_SENTINELS = (-999, -9999, -99999, -99.99, -999.9, -999.99)
_MARK_NAMES = {".": "point", ",": "comma"}


def _group_mark(decimal: str) -> str:
    return f"[{GROUP_MARKS}{'.' if decimal == ',' else ','}]"


def _spelling(decimal: str) -> str:
    """The pattern of a number with this decimal mark, grouped in thousands or lakhs or not."""
    group = _group_mark(decimal)
    thousands = rf"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    grouped = rf"{thousands}|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return rf"[-+]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


def to_floats(cells: pd.Series) -> np.ndarray:
    """Convert plain numbers, correctly rounded."""
    return pa.array(cells).cast(pa.float64()).to_numpy(zero_copy_only=False)


def read_numbers(table: Table, name: str, options: Options, notes: list[str]) -> np.ndarray:
    """The column as floats with NaN for missing values. Any other text is an error."""
    cells = table.cells[name]
    present = ~is_missing(cells, options.missing_marks).to_numpy()
    absent = cells[~present]
    if (failed := absent.str.lower().isin(SPREADSHEET_ERRORS)).any():
        notes.append(
            f"Spreadsheet errors in {name!r} were read as missing values: "
            f"{table.places(absent.index[failed])}."
        )
    stored = np.zeros(len(cells), bool)
    if table.stored_numbers is not None:
        stored = present & table.stored_numbers[name].loc[cells.index].to_numpy()
    values = np.full(len(cells), np.nan)
    values[stored] = to_floats(cells[stored])
    if (spelled := present & ~stored).any():
        values[spelled] = _read_spelled(table, cells[spelled], values[stored], options, notes)

    for mark in options.missing_marks:
        if re.fullmatch(PLAIN_NUMBER, mark):
            values[values == float(mark)] = np.nan
    if np.isinf(values).any():
        raise _infinite(table, cells, np.isinf(values))
    if np.isnan(values).all():
        raise ValueError(f"Column {name!r} has no values: every cell is empty or marked missing.")
    if (lowest := np.nanmin(values)) in _SENTINELS:
        notes.append(
            f"Column {name!r} holds {lowest:g} ({table.places(cells.index[values == lowest])}), "
            f"which was read as a value; if it marks a missing one, give --missing={lowest:g}."
        )
    return values


def _infinite(table: Table, cells: pd.Series, where: np.ndarray) -> ValueError:
    return ValueError(
        f"{table.cite(cells, where)} is infinite. Correct it, or read it as a missing value with "
        f"--missing={cells[where].iloc[0]}."
    )


def _read_spelled(
    table: Table, cells: pd.Series, stored: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray:
    plain = matches(cells, PLAIN_NUMBER)
    text = cells if plain.all() else _undecorated(table, cells, notes)
    fits = {mark: matches(text, _spelling(mark)) for mark in ".,"}
    if (neither := ~(fits["."] | fits[","])).any():
        if (infinite := matches(text.str.lower(), "[-+]?(?:inf|infinity|∞)")).any():
            raise _infinite(table, cells, infinite)
        value = cells[neither].iloc[0]
        if value.startswith("=") and table.unit == "row":
            raise ValueError(
                f"{table.cite(cells, neither)} is a formula with no stored result. "
                "Open the workbook in a spreadsheet and save it."
            )
        count = f" ({neither.sum():,} such cells)" if neither.sum() > 1 else ""
        raise ValueError(
            f"{table.cite(cells, neither)} is not a number{count}. Correct it, read it as a "
            f"missing value with --missing={value[:60]!r}, or choose another --column."
        )
    decimal = options.decimal or _find_decimal(table, text, fits, stored, notes)
    if not fits[decimal].all():
        raise ValueError(
            f"{table.cite(cells, ~fits[decimal])} does not fit the decimal {_MARK_NAMES[decimal]} "
            "used for this column. Correct it, or give the mark with --decimal."
        )
    if decimal == "," or not plain.all():
        text = text.str.replace(_group_mark(decimal), "", regex=True).str.replace(",", ".")
    return to_floats(text)


def _undecorated(table: Table, cells: pd.Series, notes: list[str]) -> pd.Series:
    """Remove units, and spell digits, signs and truth values plainly."""
    text = cells
    if (words := cells.str.lower()).isin(TRUTH_VALUES).all():
        return words.map(TRUTH_VALUES).astype(cells.dtype)
    if matches(text, "[-+0-9.,eE ]*[0-9]").all():
        return text
    for code, plain in _ASCII.items():
        text = text.str.replace(chr(code), chr(plain), regex=False)
    if (dashes := matches(text, f"{CURRENCY} *-|- *{CURRENCY}")).any():
        notes.append(f"{cells[dashes].iloc[0]!r} in {cells.name!r} was read as 0, as in accounts.")
        text = text.mask(dashes, "0")
    units = []
    unit = f"(?:%|{CURRENCY})"
    while (marked := matches(text, f".*{unit}.*")).any():
        units.append(re.findall(unit, text[marked].iloc[0])[0])
        if units[1:] == units[:1]:
            return text  # the sign stands inside a word, which is reported as such
        if len(units) > 1:
            raise ValueError(
                f"{table.cite(cells, marked)} is in {units[1]}, but others are in {units[0]}. "
                "Convert the column to one unit."
            )
        if units == ["%"] and (bare := ~marked & matches(text, "[-+0-9.,]*[1-9][0-9.,]*")).any():
            raise ValueError(
                f"{table.cite(cells, bare)} has no % sign, but others do. Write them all alike."
            )
        symbol = f"[ \u00a0\u202f]*{re.escape(units[0])}[ \u00a0\u202f]*"
        text = text.str.replace(f"^([-+(]?){symbol}|{symbol}([-)]?)$", r"\1\2", regex=True)
    if units:
        notes.append(f"The {units[0]} sign in {cells.name!r} was dropped; numbers are as written.")
    return text.str.replace(r"^\(([0-9.,].*)\)$|^([0-9.,].*)-$", r"-\1\2", regex=True)


def _find_decimal(
    table: Table, text: pd.Series, fits: dict[str, np.ndarray], stored: np.ndarray, notes: list[str]
) -> str:
    if not (fits["."].all() and fits[","].all()):
        return "." if fits["."].sum() >= fits[","].sum() else ","
    marked = matches(text, ".*[.,].*")
    if not marked.any():
        return "."

    # Every mark has three digits after it, as in 1.120, so it may be either kind.
    example = text[marked].iloc[0]
    mark, other = (".", ",") if "." in example else (",", ".")
    unmarked = to_floats(text[~marked].str.replace(f"[{GROUP_MARKS}]", "", regex=True))
    unmarked = np.abs(np.concatenate([unmarked, stored]))
    # 1.120 is out of place beside 963 unless it is 1120, but 101.250 is at home beside 100.
    leading = np.abs(to_floats(text[marked].str.replace("[.,].*", "", regex=True)))
    beside_hundreds = (
        len(unmarked) > 0
        and np.median(unmarked) >= max(100, 10 * np.median(leading))
        and unmarked.max() < 1000
    )
    elsewhere = _decimal_elsewhere(table)
    if not matches(text[marked], f"[^{other}]*").all():
        decimal = None
    elif beside_hundreds and matches(text[marked], ".*0").any() and elsewhere != mark:
        decimal = other  # whatever wrote 1.120 for a fraction would have written 963.000
    elif elsewhere:
        decimal = elsewhere
    elif table.separator == ",":
        decimal = "."
    elif beside_hundreds:
        decimal = None
    elif mark == "." or table.separator == ";":
        decimal = mark
    else:
        decimal = None
    if decimal is None:
        raise ValueError(
            f"{table.cite(text, marked)} may have a decimal {_MARK_NAMES[mark]} or a thousands "
            "separator. Give --decimal point or --decimal comma."
        )
    if "," in (mark, decimal) or table.separator == ";" or table.unit == "row":
        role = "the decimal mark" if decimal == mark else "a thousands separator"
        notes.append(
            f"In {text.name!r}, the {_MARK_NAMES[mark]} in {example!r} was read as {role}; "
            f"if that is wrong, give --decimal {_MARK_NAMES['.' if decimal == ',' else ',']}."
        )
    return decimal


def _decimal_elsewhere(table: Table) -> str | None:
    """The decimal mark that the other cells of a text file agree on, if they show one."""
    if table.stored_numbers is not None:
        return None
    cells = pd.concat([column for _, column in spread(table.cells, 50).items()])
    point, comma = (matches(cells, _spelling(mark)) for mark in ".,")
    shows_point, shows_comma = (point & ~comma).any(), (comma & ~point).any()
    return None if shows_point == shows_comma else "." if shows_point else ","
