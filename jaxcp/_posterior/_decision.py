"""Which changes to report: the disjoint windows of time with the least expected loss.

Each window claims one change. The loss is

- 1 for each window that holds no change,
- 1 for each change that no window claims, and
- for each window, the chance that it would hold a change if the data said nothing about where
  changes are, plus 0.01 for each doubling of its width.

So a window pays only if the data have at least halved the chance that it is empty. The minimum is
taken over the reports that the prior allows and the windows whose odds the data have raised, with
each change dated at its most probable time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._draws import PartitionDraws
from jaxcp._posterior._prior_facts import PriorFacts
from jaxcp._posterior._windows import (
    Windows,
    chances_alone,
    running_total,
    single_times,
    worthwhile,
)

INTERVAL_LEVEL = 0.9


class Located(NamedTuple):
    """The reported changes. Windows and intervals are pairs of a first and a last time."""

    points: Int[np.ndarray, " k"]
    probabilities: Float[np.ndarray, " k"]
    intervals: Int[np.ndarray, "k 2"]
    windows: Int[np.ndarray, "k 2"]


def _in_order(windows: Windows, min_length: int) -> tuple[Windows, np.ndarray]:
    """The windows by their ends, and how many of them end early enough to precede each."""
    first = np.minimum(windows.first, windows.peak - (min_length - 1) // 2)
    last = np.maximum(windows.last, windows.peak + min_length // 2)
    order = np.argsort(last, kind="stable")
    return windows.take(order), np.searchsorted(last[order], first[order])


def _best_of_any_number(windows: Windows, min_length: int) -> Windows:
    """Weighted interval scheduling."""
    windows, before = _in_order(windows, min_length)
    best = [0.0]
    for gain, earlier in zip(windows.gain.tolist(), before.tolist(), strict=True):
        best.append(max(best[-1], best[earlier] + gain))
    reached_at, chosen, stop = np.searchsorted(best, best) - 1, [], len(before)
    while reached_at[stop] >= 0:
        chosen.append(reached_at[stop])
        stop = before[chosen[-1]]
    return windows.take(np.array(chosen[::-1], int))


def _best_of_number(windows: Windows, min_length: int, count: int) -> Windows:
    """The same with exactly `count` windows."""
    windows, before = _in_order(windows, min_length)
    layers = [np.zeros(len(before) + 1)]
    for _ in range(count):
        layers.append(np.maximum.accumulate(np.append(-np.inf, layers[-1][before] + windows.gain)))
    chosen, stop = [], len(before)
    for best in layers[:0:-1]:
        chosen.append(np.searchsorted(best, best[stop]) - 1)
        stop = before[chosen[-1]]
    return windows.take(np.array(chosen[::-1], int))


def _chances(windows: Windows, mass: np.ndarray, draws: PartitionDraws) -> Float[np.ndarray, " k"]:
    """The share of the draws with a change in each window, with its exact mean count as control."""
    expected = mass[windows.last + 1] - mass[windows.first]
    if not len(expected):
        return expected
    draw, time = np.divmod(draws.keys, draws.n)
    window = np.searchsorted(windows.first, time, "right") - 1
    cells = (window * len(draws) + draw)[(window >= 0) & (time <= windows.last[window])]
    counts = np.bincount(cells, minlength=len(expected) * len(draws)).reshape(-1, len(draws))
    share, mean, variance = (counts > 0).mean(1), counts.mean(1), counts.var(1)
    slope = np.divide(mean * (1 - share), variance, out=np.ones(len(mean)), where=variance > 0)
    return share + slope * (expected - mean)


def _intervals(windows: Windows, mass: np.ndarray) -> Int[np.ndarray, "k 2"]:
    """The shortest run of times about each peak with `INTERVAL_LEVEL` of its window's changes."""
    needed = INTERVAL_LEVEL * (mass[windows.last + 1] - mass[windows.first]) - 1e-9
    choices = windows.peak - windows.first + 1
    window, offsets = np.repeat(np.arange(len(choices)), choices), np.cumsum(choices) - choices
    low = np.arange(len(window)) + (windows.first - offsets)[window]
    high = np.maximum(np.searchsorted(mass, mass[low] + needed[window]) - 1, windows.peak[window])
    width = np.where(high <= windows.last[window], high - low, len(mass))
    held = np.round(mass.take(high + 1, mode="clip") - mass[low], 7)
    best = np.lexsort((-held, width, window))[offsets]
    return np.stack([low[best], high[best]], 1)


def locate(
    change_prob: Float[np.ndarray, " n"],
    draws: PartitionDraws,
    prior: PriorFacts = PriorFacts(),  # noqa: B008
    no_change_prob: float = 0.0,
) -> Located:
    """Minimise the loss in this module's docstring.

    Args:
        change_prob: The posterior probability of a change at each time.
        draws: Posterior partitions, which tell how often a window holds several changes.
        prior: What the prior expects and allows.
        no_change_prob: The posterior probability of no change at all, if it is known.
    """
    change_prob = np.asarray(change_prob, float)
    n, most = len(change_prob), 1 - no_change_prob
    rates = prior.rates(n)
    # The data may show that changes are rarer than was thought, without showing where they are.
    baseline = rates * min(1, change_prob.sum() / max(rates.sum(), 1e-300))
    candidates = worthwhile(change_prob, baseline, draws, most)
    if prior.is_independent:
        candidates = candidates.take(candidates.chance > chances_alone(rates, candidates))
    chosen = _best_of_any_number(candidates, prior.min_length)
    count = int(np.clip(len(chosen.gain), prior.fewest_changes, prior.most_changes))
    if count > len(chosen.gain):
        # The prior insists on changes that no window is worth.
        times = np.arange(prior.min_length, n - prior.min_length + 1)
        candidates = Windows.join([candidates, single_times(times, change_prob, baseline)])
    if count != len(chosen.gain):
        chosen = _best_of_number(candidates, prior.min_length, count)
    mass = running_total(change_prob)
    return Located(
        chosen.peak,
        np.clip(_chances(chosen, mass, draws), 0, most),
        _intervals(chosen, mass),
        np.stack([chosen.first, chosen.last], 1),
    )


def after_gaps(found: Located, is_observed: Bool[np.ndarray, " n"], prior: PriorFacts) -> Located:
    """Date a change that falls among missing values at the first value after them.

    It stays where it is if its window does not reach so far, or the next block would be too short.
    """
    observed = np.append(np.flatnonzero(is_observed), len(is_observed))
    later = observed[np.searchsorted(observed, found.points)]
    room = np.append(found.points[1:], len(is_observed)) - prior.min_length
    points = np.where(later <= np.minimum(room, found.windows[:, 1]), later, found.points)
    intervals = np.stack([found.intervals[:, 0], np.maximum(found.intervals[:, 1], points)], 1)
    return found._replace(points=points, intervals=intervals)
