"""The windows of time that are worth reporting, and what each would gain.

A window's gain is the fall in the expected loss of `_decision` when it joins the report.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxcp._draws import PartitionDraws

VAGUENESS_COST = 0.01  # for each doubling of a window's width
# The data must add this share of a window's baseline to its likelier times. The cost assumes
# independent changes, so without this a prior that spaces them out would pass for evidence.
_LEAST_NEWS = 0.15
_FINEST_CELL = 0.02  # in expected changes
_MOST_CELLS = 100_000


class Windows(NamedTuple):
    """Each window's first, most probable and last time, its chance of a change, and its gain."""

    first: Int[np.ndarray, " k"]
    peak: Int[np.ndarray, " k"]
    last: Int[np.ndarray, " k"]
    chance: Float[np.ndarray, " k"]
    gain: Float[np.ndarray, " k"]

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(field[which] for field in self))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def running_total(values: np.ndarray) -> np.ndarray:
    """Entry t is the sum of the values before t."""
    total = np.zeros(len(values) + 1)
    np.cumsum(values, out=total[1:])
    return total


def single_times(times: np.ndarray, change_prob: np.ndarray, baseline: np.ndarray) -> Windows:
    """A window for each of these times alone, whether it gains or not."""
    chance = change_prob[times]
    return Windows(times, times, times, chance, 2 * chance - 1 - baseline[times])


def _running_hazard(rates: np.ndarray) -> np.ndarray:
    return running_total(-np.log1p(-np.minimum(rates, 1 - 1e-12)))


def chances_alone(rates: Float[np.ndarray, " n"], windows: Windows) -> Float[np.ndarray, " k"]:
    """Each window's chance of a change, if changes come independently at these rates."""
    hazard = _running_hazard(rates)
    return -np.expm1(hazard[windows.first] - hazard[windows.last + 1])


def _cells(change_prob: np.ndarray, baseline: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Rows of the first, most probable and last time of the pieces that windows are made of.

    A time with under half its baseline costs more than it gains, so no window ends there. The
    others are pooled until they add a noticeable amount to the running `total`.
    """
    times = np.flatnonzero(change_prob > baseline / 2)
    size = max(_FINEST_CELL, total[-1] / _MOST_CELLS)
    opens = np.ones(len(times), bool)
    opens[1:] = np.floor(total[times[1:] + 1] / size) > np.floor(total[times[:-1]] / size)
    starts = np.flatnonzero(opens)
    # Rounding makes ties break the same way whatever the data's units. Across a gap in the data
    # all times tie, and the latest is the first observation after it.
    heights = np.round(change_prob[times], 7)
    is_top = heights == np.maximum.reduceat(heights, starts)[np.cumsum(opens) - 1]
    peaks = np.maximum.reduceat(np.where(is_top, times, 0), starts)
    return np.stack([times[starts], peaks, np.maximum.reduceat(times, starts)])


def _repeats(first: np.ndarray, last: np.ndarray, draws: PartitionDraws) -> Iterator:
    """The mean number of changes after the first in each run of 1, 2, ... consecutive cells."""
    draw, time = np.divmod(draws.keys, draws.n)
    starts = np.cumsum(np.bincount(first, minlength=draws.n))[time[:-1]] - 1
    ends = np.cumsum(np.bincount(last + 1, minlength=draws.n))[time[1:]]
    is_pair = (draw[1:] == draw[:-1]) & (starts >= 0) & (ends < len(last))
    cells = len(last)
    pairs = np.sort(((ends - starts) * cells + ends)[is_pair])  # by span, and then by end
    ending_here, within = np.zeros(cells), np.zeros(cells + 1)
    for span in range(cells):
        low, high = np.searchsorted(pairs, [span * cells, (span + 1) * cells])
        np.add.at(ending_here, pairs[low:high] - span * cells, 1 / len(draws))
        within = within[:-1] + ending_here[span:]
        yield within


def worthwhile(
    change_prob: Float[np.ndarray, " n"],
    baseline: Float[np.ndarray, " n"],
    draws: PartitionDraws,
    most: float,
) -> Windows:
    """Every window that gains, and gains more than any window inside it.

    The chance that a window holds a change is its expected number of changes, which is exact,
    less the expected number after the first, which comes from the draws. It is at most `most`.
    """
    found = [single_times(np.zeros(0, int), change_prob, baseline)]
    if not (change_prob > baseline / 2).any():
        return found[0]
    mass, expected = running_total(change_prob), running_total(baseline)
    hazard = _running_hazard(baseline)
    first, peaks, last = _cells(change_prob, baseline, mass + expected)
    running = mass, expected, hazard, running_total(np.maximum(change_prob - baseline, 0))
    totals, totals_after = (np.stack([own[at] for own in running]) for at in (first, last + 1))
    heights = np.round(change_prob[peaks], 7)
    peak, height, best = peaks, heights, np.zeros(len(first) + 1)
    for span, repeats in enumerate(_repeats(first, last, draws)):
        count = len(first) - span
        held, usual, own_hazard, news = totals_after[:, span:] - totals[:, :count]
        cost = VAGUENESS_COST * np.log2(last[span:] - first[:count] + 1) - np.expm1(-own_hazard)
        best = np.maximum(best[:-1], best[1:])
        if (2 * most - 1 - cost <= best).all():
            break
        peak = np.where(heights[span:] >= height[:count], peaks[span:], peak[:count])
        height = np.maximum(heights[span:], height[:count])
        chance = np.minimum(held - repeats, most)
        gain = np.round(2 * chance - 1 - cost, 9)
        is_raised = (held > usual - 1e-9) & (news > _LEAST_NEWS * usual)
        better = np.flatnonzero((gain > best) & is_raised)
        best[better] = gain[better]
        found.append(Windows(first[:count], peak, last[span:], chance, gain).take(better))
    return Windows.join(found)
