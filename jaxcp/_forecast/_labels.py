"""Labels for the times after a series."""

from typing import Any

import numpy as np
import pandas as pd


def future_labels(index: Any, horizon: int) -> Any:
    """The series' own labels, carried on, if they are evenly spaced. Otherwise the steps ahead."""
    index, steps = pd.Index(index), np.arange(1, horizon + 1)
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if frequency is not None:
            dates = pd.date_range(index[-1], periods=horizon + 1, freq=frequency, name=index.name)
            return dates[1:]
    elif len(index) > 1 and (isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iuf"):
        gaps = np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index)
        if gaps[0] != 0 and np.allclose(gaps, gaps[0], atol=0):
            if isinstance(index, pd.PeriodIndex):
                ordinals = index.asi8[-1] + gaps[0] * steps
                return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
            return pd.Index(index[-1] + gaps[0] * steps, name=index.name)
    return pd.Index(steps, name="steps_ahead")
