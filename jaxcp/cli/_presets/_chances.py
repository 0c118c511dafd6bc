"""The prior on changes, from a number of them, a column of chances, or known dates."""

import numpy as np
import pandas as pd

from jaxcp import priors
from jaxcp._posterior._series import Series, label_text
from jaxcp.models._scaled import yao_expecting

_AT_A_KNOWN_DATE = 0.5


def prior_for(
    series: Series,
    expected: float | None,
    column: np.ndarray | None,
    dates: list[str] | None,
    min_length: int,
) -> priors.Prior:
    """One chance of opening a block for all rows, unless the column or the dates say otherwise."""
    usual = yao_expecting(expected, len(series)).p
    if column is None and not dates:
        return priors.Yao(usual, min_length=min_length)
    p = np.full(len(series), float(usual))
    if column is not None:
        if (wrong := np.flatnonzero((column < 0) | (column > 1))).size:
            label = label_text(series.index, wrong[:1])[0]
            raise ValueError(
                f"--hazard needs probabilities, but is {column[wrong[0]]:g} at {label}"
            )
        p = np.where(np.isnan(column), p, column)
    p[[_position(series, date) for date in dates or ()]] = _AT_A_KNOWN_DATE
    return priors.Hazard(p, min_length=min_length)


def _position(series: Series, text: str) -> int:
    """The row with this label, or else the period that holds the date, or the next row after it."""
    index, labels = pd.Index(series.index), label_text(series.index, range(len(series)))
    if text in labels:
        position = labels.index(text)
    elif isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and text[:4].isdigit():
        try:
            moment = pd.to_datetime(text, format="ISO8601")
        except ValueError:
            raise ValueError(f"--known-date {text} is not a date such as 2024-03-31") from None
        if isinstance(index, pd.PeriodIndex):
            moment = moment.tz_localize(None).to_period(index.freq)
        elif moment.tz is None or index.tz is None:
            moment = moment.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")
        position = int(index.searchsorted(moment))
    else:
        position = 0
    if not 0 < position < len(series):
        raise ValueError(
            f"--known-date {text} names no row after the first. The labels run from {labels[0]} "
            f"to {labels[-1]}"
        )
    return position
