"""Split text into cells, finding the separator if it is not given."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcp.io._cells import FOOTNOTE, TEXT, Table, is_date, is_datum, is_number, is_void
from jaxcp.io._options import Options

# The likelier a character is to stand inside a cell, the later it is tried.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_CHARACTERS = 100_000
_ROWS_PER_CHUNK = 500


def split_text(text: str, options: Options, notes: list[str]) -> Table:
    """Return the cells of a CSV, TSV, space-separated or one-column file."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    separator = options.separator
    if declared := re.match(r'(?i)"?sep=(.)"?[,;\t]*\n', text):
        text = text[declared.end() - 1 :]
        separator = declared[1] if separator is None else separator
    if separator is None:
        separator = _find_separator(text, options, notes)
    if separator == " ":
        text = _single_spaced(text)
    if not separator or separator not in text:
        # pandas quotes a lone column's missing value. Keep the quotes, to tell it from no row.
        text = re.sub(r'(?m)^""$', '"' * 6, text)

    lines: list[int] = []
    rows = _rows(text, separator, lines)
    chunks = []
    while chunk := list(islice(rows, _ROWS_PER_CHUNK)):
        chunks.append(pa.array(chunk, pa.list_(pa.large_string())))
    records = pa.concat_arrays(chunks)
    fields = pc.utf8_trim(records.flatten(), " \t\n\u00a0\u202f\u3000\u200b\ufeff")
    offsets = records.offsets.to_numpy()
    widths = np.diff(offsets)

    if widths.max() > 2 and np.count_nonzero(widths) == 1:
        values = fields.to_pylist()
        if all(is_number(cell) or is_void(cell) for cell in values):
            notes.append("The file is one row of numbers, which was read as one series.")
            values = values if values[-1] else values[:-1]
            cells = pd.DataFrame({"value": values}, range(1, len(values) + 1), dtype=TEXT)
            return Table(cells, unit="field", named=True, separator=separator)
    columns = {
        k: pd.array(fields.take(pa.array(offsets[:-1] + k, mask=widths <= k)).fill_null(""), TEXT)
        for k in range(max(widths.max(), 1))
    }
    index = pd.Index(np.array(lines))
    return Table(pd.DataFrame(columns, index), separator=separator, widths=pd.Series(widths, index))


def _single_spaced(text: str) -> str:
    text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]{2,}|\t", " ", text)).replace("# ", "#")
    return re.sub(r"(?<=\d\d-\d\d-\d\d) (?=\d\d:\d\d)", "T", text) if ":" in text else text


def _rows(text: str, separator: str, lines: list[int]) -> Iterator[list[str]]:
    """Yield the rows, and append to `lines` the line on which each starts."""
    # A quote that is never closed swallows the rest of the file, this extra empty line included.
    stream = io.StringIO(text.removesuffix("\n") + "\n\n")
    reader = csv.reader(stream, delimiter=separator or "\x1f", skipinitialspace=True)
    start, row = 1, []
    try:
        for row in reader:
            lines.append(start)
            start = reader.line_num + 1
            yield row
    except csv.Error as error:
        raise ValueError(
            f"Line {start} cannot be split ({error}). Close its quote, or give --separator."
        ) from None
    if row:
        raise ValueError(f"Line {lines[-1]} opens a quote that is never closed.")


def _split_line(line: str, separator: str) -> list[str]:
    line = _single_spaced(line) if separator == " " else line
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields]


def _find_separator(text: str, options: Options, notes: list[str]) -> str:
    lines = text[:_SAMPLE_CHARACTERS].split("\n")
    if len(text) > _SAMPLE_CHARACTERS and len(lines) > 1:
        lines.pop()
    lines = [line for line in lines if line.strip() and not re.match("```|# ", line)][:300]
    body = [line for line in lines if re.search(r"\d", line) and not FOOTNOTE.match(line)] or lines
    body = body[len(body) // 3 :]  # clear of any titles
    splitting = []
    for separator in _SEPARATORS:
        rows = [_split_line(line, separator) for line in body]
        split = [row for row in rows if len(row) > 1]
        if not split:
            continue
        spaced_dates = sum(is_date(" ".join(row)) and not is_date(row[0]) for row in split)
        if separator == " " and 2 * spaced_dates > len(rows):
            continue
        if separator in ", " and _are_whole_numbers(lines, separator, options, notes):
            return ""
        if 2 * sum(any(map(is_datum, row)) for row in split) > len(rows):
            return separator
        if separator != " " and 2 * len(split) >= len(rows):
            splitting.append(separator)
        # Columns of very different lengths, or a stray tab: what is left must be a number.
        if separator != " " and all(is_datum(row[0]) for row in rows):
            return separator
    return splitting[0] if splitting else ""


def _are_whole_numbers(lines: list[str], mark: str, options: Options, notes: list[str]) -> bool:
    """Whether lines such as 12,5 or 1 200 are each one number, and not two columns."""
    lines = [line.strip() for line in lines]
    numbers = [line for line in lines if is_number(line)]
    if not numbers or lines[0] == ",0":  # the header that pandas gives an unnamed series
        return False
    first = lines.index(numbers[0])
    others = [line for line in lines[first:] if not is_number(line) and not is_void(line)]
    if len(others) > len(numbers) / 10:
        return False
    if mark == " " and not all(
        re.fullmatch(r"\D*\d{1,3}( \d{3})*([.,]\d+)?\D*", n) for n in numbers
    ):
        return False
    whole = r"[^,]*|[^,.]*(\.\d{3})*,[^,.]+|\D*\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?\D*"
    if mark == "," and not all(re.fullmatch(whole, number) for number in numbers):
        return False
    if options.decimal == mark:
        return True
    pairs = [number.split(mark) for number in numbers]
    header = _split_line(lines[first - 1], mark) if first else None
    if header and len(header) > 1 and (mark == "," or min(map(len, pairs)) == len(header)):
        return False
    if len(lines) == 1:
        return len(pairs[0]) < 3
    if len(set(map(len, pairs))) > 1 or any(re.match(r"0\d", pair[-1]) for pair in pairs):
        return True
    if len(pairs[0]) == 1:
        return True
    if len(pairs) > 2 and all(pair[0].isdecimal() for pair in pairs):
        steps = set(np.diff([float(pair[0]) for pair in pairs]))
        if header is None and (min(steps) > 0 or max(steps) < 0):
            notes.append(
                f"Lines such as {numbers[0]!r} were read as a label and a value; "
                "if each is one number, give --separator none."
            )
            return False
        if header is not None and steps in ({1}, {-1}):
            header = None  # it may be a title above two columns
    if header is None:
        name = "comma" if mark == "," else "space"
        raise ValueError(
            f"A line such as {numbers[0]!r} may be one number or several columns. "
            f"Give --separator none for one number, or --separator {name} for columns."
        )
    return True
