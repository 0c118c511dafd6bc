"""Which changes to report.

A change whose location is uncertain has a low probability at every single time, so neither a
threshold nor the most probable partition can be trusted to keep it. Instead:

1. Take the narrowest windows that each expect more than half a change, without overlap. Each
   proposes a change at its most probable time.
2. Of two neighbours that mostly exclude each other, keep the stronger: they are one change.
3. Keep a change if its neighbourhood more likely than not holds one.
4. Report no more than the posterior median number of changes, the most probable first.
"""

import bisect
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcp._posterior._draws import PartitionDraws, interval

INTERVAL_LEVEL = 0.9
_REACH = 10  # A neighbourhood extends this many window widths, or halfway to the next window.


class Located(NamedTuple):
    points: Int[np.ndarray, " k"]
    probabilities: Float[np.ndarray, " k"]
    intervals: Int[np.ndarray, "k 2"]


def _windows(change_prob: np.ndarray) -> Int[np.ndarray, "k 3"]:
    """Rows of (first time, most probable time, last time)."""
    n, total = len(change_prob), np.append(0, np.cumsum(change_prob))
    lasts = np.searchsorted(total, total[:-1] + 0.5 + 1e-9) - 1
    firsts = np.flatnonzero((lasts < n) & (np.append(lasts[1:], n) > lasts))
    lasts = lasts[firsts]
    # Rounding makes ties break the same way whatever the data's units.
    order = np.lexsort((-np.round(total[lasts + 1] - total[firsts], 7), lasts - firsts))
    edges: list[int] = []  # first, last + 1, first, ... of the windows taken
    for first, last in zip(firsts[order].tolist(), lasts[order].tolist(), strict=True):
        slot = bisect.bisect_right(edges, first)
        if slot % 2 == 0 and (slot == len(edges) or last < edges[slot]):
            edges[slot:slot] = first, last + 1
    # Across a gap in the data all times tie; the latest is the first observation after it.
    rows = [
        (first, stop - 1 - np.round(change_prob[first:stop][::-1], 7).argmax(), stop - 1)
        for first, stop in zip(edges[::2], edges[1::2], strict=True)
    ]
    return np.array(rows, int).reshape(-1, 3)


def _nearest(windows: np.ndarray, draws: PartitionDraws) -> Int[np.ndarray, "k draws"]:
    """In each draw, the change nearest to each peak within its neighbourhood, or -1."""
    first, peak, last = windows.T
    halfway, reach = (last[:-1] + first[1:]) // 2, _REACH * (last - first + 1)
    low = np.maximum(np.append(1, halfway + 1), first - reach)[:, None]
    high = np.minimum(np.append(halfway, draws.n - 1), last + reach)[:, None]
    origins = np.arange(len(draws)) * draws.n
    keys = np.concatenate([[-draws.n], draws.keys, [(len(draws) + 1) * draws.n]])
    after = np.searchsorted(keys, peak[:, None] + origins)
    sides = np.stack([keys[after - 1], keys[after]]) - origins
    distance = np.where((low <= sides) & (sides <= high), abs(sides - peak[:, None]), np.inf)
    nearest = np.take_along_axis(sides, distance.argmin(0)[None], 0)[0]
    return np.where(np.isfinite(distance.min(0)), nearest, -1)


def locate(change_prob: np.ndarray, num_changes_prob: np.ndarray, draws: PartitionDraws) -> Located:
    """Apply the rule in this module's docstring."""
    windows = _windows(change_prob)
    present = _nearest(windows, draws) >= 0
    chance, both = present.mean(1), (present[:-1] & present[1:]).mean(1)
    rivals = np.flatnonzero(both < 0.5 * chance[:-1] * chance[1:])
    windows = np.delete(windows, rivals + (chance[rivals] >= chance[rivals + 1]), axis=0)

    chance = (_nearest(windows, draws) >= 0).mean(1)
    median = np.searchsorted(np.cumsum(num_changes_prob), 0.5 - 1e-9)
    strongest = np.argsort(-chance, kind="stable")[: min(median, (chance > 0.5).sum())]
    windows = windows[np.sort(strongest)]

    nearest, points = _nearest(windows, draws), windows[:, 1]
    spans = np.array([interval(row[row >= 0], INTERVAL_LEVEL, hpd=True) for row in nearest], int)
    low, high = spans.reshape(-1, 2).T
    intervals = np.stack([np.minimum(low, points), np.maximum(high, points)], 1)
    return Located(points, (nearest >= 0).mean(1), intervals)
