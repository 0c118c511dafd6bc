"""How noisy a series is, which of its values are spikes, and whether its noise changes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from jaxcp.models._automatic_search import DEFAULT_CHANGES, Search

_JUMP = 5.0  # A step of this many standard deviations is not noise.
_NEIGHBOURS = 10  # Steps on each side that set the local scale.
_MEDIAN_STEP = 0.954  # between independent normal values, in standard deviations
_MOST_SPIKES = 0.25  # More than this share are not isolated.
_SPIKY = 0.02
_DOUBT, _DOUBT_IF_HEAVY = 0.4, 0.03  # Below this chance that noise is steady, it may change.


def resolution(values: np.ndarray) -> float:
    """The smallest gap between distinct values: for rounded data, the unit of rounding."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if gaps.size else 0.0


def mean_square(steps: np.ndarray) -> float:
    """The mean of the squares, without jumps. Unlike a median, it survives many ties."""
    squares = np.sort(steps**2)
    if not squares.any():
        return 0.0
    size = len(squares)
    means = squares.cumsum() / np.arange(1, size + 1)
    if squares[size // 2] == 0:  # Most values are tied, so work down from the largest step.
        return float(means[squares <= _JUMP**2 * means][-1])
    precedes_jump = np.append(squares[1:], np.inf) > _JUMP**2 * means
    usual = 3 * size // 4
    return float(means[usual + precedes_jump[usual:].argmax()])


class Spikes(NamedTuple):
    """Values that stand out from the series' usual noise, and those of them that also stand out
    from the noise on each side.
    """

    overall: Bool[np.ndarray, " size"]
    local: Bool[np.ndarray, " size"]


def find_spikes(values: np.ndarray, least_scale: float) -> Spikes:
    """Runs of one or two values far from the median of five, which follows steps and slopes."""
    size = len(values)
    if size < 8:
        return Spikes(np.zeros(size, bool), np.zeros(size, bool))
    medians = np.sort(sliding_window_view(np.pad(values, 2, mode="reflect"), 5), axis=1)[:, 2]
    limit = 1 + np.sqrt(2 * np.log(size))  # just beyond the largest of so many normal values
    excess, steps = abs(values - medians) / limit, abs(np.diff(values))
    typical = np.median(steps) / _MEDIAN_STEP or np.sqrt(mean_square(steps) / 2)
    overall = excess > max(typical, least_scale)

    at, local = np.flatnonzero(overall), overall.copy()
    sides = sliding_window_view(np.pad(steps, _NEIGHBOURS + 1, mode="reflect"), _NEIGHBOURS)
    nearby = np.median(sides[np.stack([at, at + _NEIGHBOURS + 2])], axis=-1).max(0)
    local[at] = excess[at] > nearby / _MEDIAN_STEP
    return Spikes(*(spikes & (spikes.mean() <= _MOST_SPIKES) for spikes in (overall, local)))


def has_heavy_tails(residuals: list[np.ndarray], num_spikes: int) -> bool:
    """Whether spikes are common, or skewness or kurtosis within blocks is clearly not normal."""
    scores = np.concatenate([part / np.sqrt(np.mean(part**2) + 1e-12) for part in residuals])
    margin = max(0.2, 2 * np.sqrt(6 / len(scores)))  # two standard errors of the skewness
    is_odd = abs(np.mean(scores**3)) > 1.5 * margin or np.mean(scores**4) > 3 + 2 * margin
    return bool(is_odd or num_spikes > max(3, _SPIKY * len(scores)))


def _chance_of_steady_ranks(values: np.ndarray, lowest: float, mean_changes: float) -> float:
    """The chance of no change in the mean of the ranks' normal scores, from the quantile `lowest`
    up. Under independent noise of any shape, those scores have one and the same law.
    """
    _, groups, ties = np.unique(values.round(9), return_inverse=True, return_counts=True)
    if len(ties) == 1:
        return 1.0
    scores = ndtri(lowest + (1 - lowest) * (ties.cumsum() - ties / 2) / len(groups))[groups]
    scores = (scores - scores.mean()) / scores.std()
    search = Search(np.arange(len(scores)), scores, mean_changes)
    gain = 1 + search.counts
    log_marginals = 0.5 * (search.totals(scores) ** 2 / gain - np.log(gain))
    either, never = search.log_evidence(log_marginals[None])[:, 0]
    return float(np.exp(never - either))


def level_changes(values: Float[np.ndarray, " size"], mean_changes: float) -> bool:
    """Whether the level changes, judged by ranks, as in van der Waerden's test."""
    standardised = (values - values.mean()) / values.std()
    return _chance_of_steady_ranks(standardised, 0, mean_changes) < _DOUBT


def noise_changes(residuals: Float[np.ndarray, " size"], heavy_tails: bool = False) -> bool:
    """Whether the size of the residuals changes, judged in a way that heavy tails cannot fool.

    A normal likelihood reads a few large values, or a run of ties, as a change in variance. So,
    as in Fligner and Killeen's test, this uses normal scores of the absolute residuals' ranks.
    """
    chance = _chance_of_steady_ranks(abs(residuals), 0.5, DEFAULT_CHANGES)
    return chance < (_DOUBT_IF_HEAVY if heavy_tails else _DOUBT)


def noise_changes_anywhere(values: np.ndarray) -> bool:
    """The same for a long series, from the median size of the steps in each of many bins."""
    steps = abs(np.diff(values))
    width = max(8, len(steps) // 1024)
    sizes = np.median(steps[: len(steps) // width * width].reshape(-1, width), axis=1)
    return noise_changes(sizes / (sizes.max() or 1))
