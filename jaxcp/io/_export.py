"""Write tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# Spreadsheets in many countries split at semicolons, so a cell can also begin after one.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠])')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` as CSV, replacing any file at `path` only once the new one is complete.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers are written
    in full, missing values as empty cells. The index becomes the first column, unless it is the
    default one. The file is UTF-8, with a byte-order mark for Excel if it is not all ASCII.

    Args:
        frame: The table to write.
        path: Where to write it.

    Raises:
        OSError: The file cannot be written. What was at `path` is then unchanged.
    """
    import pandas as pd

    from jaxcp._storage import write_atomically

    frame = with_index_as_column(frame)
    safe = pd.DataFrame(
        {
            k: column if column.dtype.kind in "biufM" else column.astype(object).map(_as_text)
            for k, (_, column) in enumerate(frame.items())
        }
    )
    header = [_as_text(str(name)) for name in frame.columns]
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    write_atomically(
        Path(path).expanduser(), text.encode("utf-8" if text.isascii() else "utf-8-sig")
    )


def with_index_as_column(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the index into the first column, unless it is the default one."""
    import pandas as pd

    is_default = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return frame if is_default else frame.reset_index(allow_duplicates=True)


def _as_text(value: Any) -> Any:
    text = str(value)
    if _NUMBER.fullmatch(text) or not _FORMULA_START.search(text):
        return value
    return _FORMULA_START.sub(r"\1'", text)
