"""Read spelled dates: quarters, months, weeks, days and instants."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxcp.io._cells import DATE_FILLER, MONTHS, TEXT, Table, matches, spread
from jaxcp.io._spacing import is_even

_YEAR = "(?P<year>[0-9]{4})"
_ANY_YEAR = "(?P<year>[0-9]{4}|[0-9]{2})"
# Month names have been replaced by m1 to m12 when these are tried.
_PERIODS = {
    "Q": (
        f"{_YEAR}[-/.:_ ]*[qtk] ?(?P<part>[1-4])",
        f"[qtk](?P<part>[1-4])[-/. ']*{_ANY_YEAR}",
        f"(?P<part>[1-4])q[-/ ]?{_ANY_YEAR}",
    ),
    "M": (
        f"{_YEAR}(?:[-/]|[-/.:_ ]*m ?)(?P<part>0?[1-9]|1[012])",
        f"(?P<part>0?[1-9]|1[012])[-/]{_YEAR}",
        f"m(?P<part>[0-9]+)[-/., ']+{_ANY_YEAR}",
    ),
}
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}[0-9:.]*(?:Z|[-+][0-9:]+)?)?"
_DAY = (
    "(?P<a>m?[0-9]{1,4})[-/., ]+(?P<b>m?[0-9]{1,2})[-/., ']+(?P<c>[0-9]{1,4})"
    "(?:[t, ]+(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}[0-9:.]*)? ?(?P<half>[ap]m)? ?"
    "(?P<zone>z|utc|gmt|[-+][0-9:]+)?)?"
)
_CLOCK = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?"
_NAMED_ZONE = ".*:[0-9]{2}(?: ?[AP]M)? (?:[A-Z]{1,3}[DES]T|GMT)"
_SUMMER_ZONE = "[A-Z]+DT|[CEW]EST|BST"
_LAST_SHORT_YEAR = 68  # as in POSIX, 69 is 1969 and 68 is 2068


def require_dates(table: Table, cells: pd.Series, valid: Any, kind: str = "a valid date") -> None:
    """Refuse a time column in which some cell is not `valid`."""
    if not np.all(valid):
        raise ValueError(
            f"{table.cite(cells, ~np.asarray(valid))} is not {kind}. Correct it, or give "
            "--date-order, --date-format or --time-column none."
        )


def from_instants(instants: Any) -> pd.Index:
    """Days, which print without a time, if every instant is at midnight; else the instants."""
    index = pd.DatetimeIndex(instants)
    return index.tz_localize(None).to_period("D") if index.is_normalized else index


def read_dates(
    table: Table, cells: pd.Series, order: str | None, notes: list[str]
) -> pd.Index | None:
    """The dates in `cells`, or `None` if they follow no known spelling."""
    if matches(cells, _NAMED_ZONE).all():
        return _read_in_named_zones(table, cells, order, notes)
    if matches(cells, _ISO).all():
        instants = _from_iso(cells, notes)
        require_dates(table, cells, instants.notna())
        return from_instants(instants)
    if matches(cells, _CLOCK).all():
        return _times_of_day(cells)
    text = _simplified(cells)
    if matches(text, "[0-9]{4}[-/][0-9]{2}").all() and _are_seasons(text):
        return None
    for frequency, patterns in _PERIODS.items():
        if _is_usual(text, patterns):
            parts = _extract(table, cells, text, patterns)
            years = _full_years(parts["year"], notes)
            per_year = 4 if frequency == "Q" else 12
            ordinals = (years - 1970) * per_year + _integers(parts["part"]) - 1
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    if _is_usual(text, weeks := (f"{_YEAR}[- ]?w(?P<part>[0-9]{{1,2}})",)):
        parts = _extract(table, cells, text, weeks)
        mondays = parts["year"] + " " + parts["part"] + " 1"
        instants = pd.to_datetime(mondays, format="%G %V %u", errors="coerce")
        notes.append("Each ISO week is labelled by its Monday.")
    elif _is_usual(text, (_DAY,)):
        return _read_days(table, cells, _extract(table, cells, text, (_DAY,)), order, notes)
    elif matches(text, r".*m[0-9].*\b[0-9]{4}\b.*|[0-9]{8}t.*").all():
        instants = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)
        instants = instants.dt.tz_localize(None)
    else:
        return None
    require_dates(table, cells, instants.notna())
    return from_instants(instants)


def _read_in_named_zones(
    table: Table, cells: pd.Series, order: str | None, notes: list[str]
) -> pd.Index | None:
    """Names such as CST are ambiguous, so use only that summer time is an hour ahead."""
    zones = cells.str.replace(".* ", "", regex=True)
    summer = matches(zones, _SUMMER_ZONE)
    if zones[summer].nunique() > 1 or zones[~summer].nunique() > 1:
        return None
    index = read_dates(table, cells.str.replace(" [A-Z]+$", "", regex=True), order, notes)
    if not isinstance(index, pd.DatetimeIndex) or zones.nunique() == 1:
        return index
    notes.append(f"The clocks change, so all times are shown in {zones[~summer].iloc[0]}.")
    return index - pd.to_timedelta(summer.astype(int), unit="h")


def _times_of_day(cells: pd.Series) -> pd.Index | None:
    clock = cells.where(matches(cells, ".*:.*:.*"), cells + ":00")
    times = pd.to_timedelta(clock, errors="coerce")
    # Times that start again have passed midnight, and must not be sorted.
    if not (times.is_monotonic_increasing or times.is_monotonic_decreasing):
        return None
    return pd.Index((pd.Timestamp(0) + times).dt.time) if times.max().days == 0 else None


def _are_seasons(text: pd.Series) -> bool:
    """Whether labels such as 2010/11 are each a year and the next."""
    return len(text) > 1 and all((int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in text)


def _simplified(cells: pd.Series) -> pd.Series:
    text = cells.str.lower()
    if matches(text, "[-0-9/.: ]*(?:[ap]m)?").all():
        return text
    text = text.str.replace(DATE_FILLER, "", regex=True).str.replace("\u00a0", " ")
    text = text.str.replace(r"([0-9])(?:st|nd|rd|th)\b", r"\1", regex=True)
    text = text.str.replace("[年月]", "-", regex=True).str.replace("日", "")
    words = set(re.findall(r"[^\W\d_]{3,}", " ".join(text.unique())))
    for word in sorted(words & MONTHS.keys(), key=len, reverse=True):
        text = text.str.replace(word, f" m{MONTHS[word]} ", regex=False)
    return text.str.strip(" ,.-")


def _is_usual(text: pd.Series, patterns: tuple[str, ...]) -> bool:
    sample = spread(text)
    return 2 * sum(matches(sample, pattern).sum() for pattern in patterns) >= len(sample)


def _extract(
    table: Table, cells: pd.Series, text: pd.Series, patterns: tuple[str, ...]
) -> dict[str, pd.Series]:
    """The named groups of whichever pattern matches each cell."""
    found = [pc.extract_regex(pa.array(text), f"^(?:{pattern})$") for pattern in patterns]
    groups = {}
    for name in re.compile(patterns[0]).groupindex:
        group = pc.coalesce(*(pc.struct_field(match, name) for match in found))
        groups[name] = pd.Series(pd.array(group, TEXT), text.index)
    require_dates(table, cells, groups[name].notna(), "a date like the others")
    return groups


def _integers(cells: pd.Series) -> np.ndarray:
    digits = pc.utf8_lpad(pc.utf8_ltrim(pa.array(cells), "m"), 1, "0")
    return digits.cast(pa.int64()).to_numpy(zero_copy_only=False)


def _full_years(cells: pd.Series, notes: list[str]) -> np.ndarray:
    years = _integers(cells)
    short = matches(cells, "[0-9]{1,2}")
    if short.all():
        # Keep neighbours within half a century, so that 68 and 69 do not fall 99 years apart.
        years = np.unwrap(years, period=100)
        years = years + (2000 if years.max() % 100 <= _LAST_SHORT_YEAR else 1900)
        years = years - (years.max() - 1969) // 100 * 100 if years.max() > 2068 else years
        notes.append(f"Two-digit years were read as {years.min()} to {years.max()}.")
        return years
    return np.where(short, years + np.where(years <= _LAST_SHORT_YEAR, 2000, 1900), years)


def _from_iso(text: pd.Series, notes: list[str]) -> pd.Series:
    zoned = matches(text, r".*:.*(?:Z|[-+][0-9:]+)")
    offsets = text[zoned].str.replace(r"^.*:[0-9.]*(Z|[-+][0-9:]+)$", r"\1", regex=True)
    mixed = zoned.any() and (not zoned.all() or offsets.nunique() > 1)
    if mixed and matches(text, r".{10}[T ]00:00[0:.]*(?:Z|[-+][0-9:]+)").all():
        text, mixed = text.str[:10], False  # local days, across a change of the clocks
    if mixed:
        notes.append("The times have different offsets, so they are shown in UTC.")
    return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(mixed))


def _read_days(
    table: Table, cells: pd.Series, parts: dict[str, pd.Series], order: str | None, notes: list[str]
) -> pd.Index:
    """Try each order of day, month and year, and accept one only if the rest are ruled out."""
    orders = [order] if order else ["dmy", "mdy"]
    if not order and matches(parts["a"], "[0-9]{2}").all() and matches(parts["c"], "..").all():
        orders += ["ymd"] if matches(cells, "[-0-9/: ]*").all() else []
    if len(cells) > 10_000:  # rule out what a sample can, since each reading is costly
        sample = {name: spread(part, 997) for name, part in parts.items()}
        orders = [name for name in orders if _in_order(sample, name, []).notna().all()] or orders
    remarks: dict[str, list[str]] = {name: [] for name in orders}
    readings = {name: _in_order(parts, name, remarks[name]) for name in orders}
    best = max(orders, key=lambda name: readings[name].notna().sum())
    require_dates(table, cells, readings[best].notna())

    valid = {name: from_instants(dates) for name, dates in readings.items() if dates.notna().all()}
    rivals = [name for name in valid if name != best and not valid[name].equals(valid[best])]
    if rivals:
        differs = np.asarray(valid[best] != valid[rivals[0]])
        likely = _likely_orders({name: valid[name] for name in (best, *rivals)}, cells)
        if len(likely) != 1:
            meanings = [f"{valid[name][differs][0]} (--date-order {name})" for name in valid]
            raise ValueError(f"{table.cite(cells, differs)} may be {' or '.join(meanings)}.")
        best = likely[0]
        notes.append(
            f"The date {cells[differs].iloc[0]!r} was read as {valid[best][differs][0]}; "
            "if that is wrong, give --date-order."
        )
    notes.extend(remarks[best])
    return valid[best]


def _likely_orders(readings: dict[str, pd.Index], cells: pd.Series) -> list[str]:
    if "dmy" in readings and matches(cells, r"[0-9]+\.[ 0-9]+\..*").all():
        return ["dmy"]  # nobody writes the month first with points
    if even := [name for name, index in readings.items() if is_even(index)]:
        return even
    return [
        name
        for name, index in readings.items()
        if len(index) > 12 and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    ]


def _in_order(parts: dict[str, pd.Series], order: str, notes: list[str]) -> pd.Series:
    """The instants under one order, which a four-digit year or a month's name overrules."""
    a, b, c = parts["a"], parts["b"], parts["c"]
    named_first, named_second = matches(a, "m.*"), matches(b, "m.*")
    year_first = matches(a, "[0-9]{4}") | ((order == "ymd") & ~named_first & matches(c, "..?"))
    month_first = ~year_first & (named_first | ((order == "mdy") & ~named_second))
    year = _full_years(a.where(year_first, c), notes)
    month = _integers(a.where(month_first, b))
    day = _integers(c.where(year_first, b.where(month_first, a)))
    hour = _integers(parts["hour"])
    hour = np.where(
        parts["half"] == "", hour, hour % 12 + 12 * (parts["half"] == "pm").to_numpy(int)
    )

    def padded(numbers: np.ndarray, width: int) -> pd.Series:
        digits = pc.utf8_lpad(pa.array(numbers).cast(pa.string()), width, "0")
        return pd.Series(pd.array(digits, TEXT), a.index)

    date = padded(year, 4) + "-" + padded(month, 2) + "-" + padded(day, 2)
    clock = padded(hour, 2) + parts["rest"].where(parts["rest"] != "", ":00")
    zone = parts["zone"].str.replace("z|utc|gmt", "Z", regex=True)
    return _from_iso(date + "T" + clock + zone, notes)
