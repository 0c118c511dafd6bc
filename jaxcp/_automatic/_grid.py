"""Sums and maxima over the partitions that cut at a bounded set of times, for many models at once.

A table has a row for each block between two such times, and a column for each model.
"""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._automatic._candidates import with_even_sample
from jaxcp._numerics import tree_index
from jaxcp.blocks._base import Block, Stats

Table: TypeAlias = Float[np.ndarray, "blocks models"]

_MEANS, _SHARES = np.array([[0.5], [16.0]]), np.array([[0.9], [0.1]])
_RATES = 2.0 ** np.arange(-4, 8)
_FEWEST_PLACES = 10  # A shorter series has the chance of a change at each time of one this long.
_IMPOSSIBLE = -1e100


@dataclasses.dataclass(frozen=True)
class ChangePrior:
    """The one prior on partitions: Yao's, whose expected number of changes is itself uncertain.

    Unless the user gave that number, it has a gamma distribution with shape ½. Its mean is ½ for
    nine series in ten, and 16 for the others.

    Attributes:
        probability: The chance of a change at each time, if it is known.
    """

    probability: float | None = None
    min_length: int = 1

    def odds(self, places: float) -> tuple[np.ndarray, np.ndarray]:
        """Values of the odds of a change at one time, and their log prior masses."""
        if self.probability is not None:
            return np.array([self.probability / (1 - self.probability)]), np.zeros(1)
        gammas = np.log(_RATES / _MEANS) / 2 - _RATES / _MEANS / 2  # The rates are even in logs.
        log_masses = np.logaddexp.reduce(gammas + np.log(_SHARES), 0)
        return _RATES / max(places, _FEWEST_PLACES), log_masses - np.logaddexp.reduce(log_masses)

    def likely_odds(self, num_changes: np.ndarray | float, places: float) -> np.ndarray:
        """Cautious odds given the number of changes: their posterior mean under the usual law."""
        if self.probability is not None:
            return np.full(np.shape(num_changes), self.probability / (1 - self.probability))
        rate = (0.5 + np.asarray(num_changes)) / (1 + 0.5 / _MEANS[0, 0])
        return rate / max(places, _FEWEST_PLACES)


class Evidence(NamedTuple):
    """For each model, log p(y, some change), log p(y, no change), and odds to cut by."""

    changed: Float[np.ndarray, " models"]
    unchanged: Float[np.ndarray, " models"]
    odds: Float[np.ndarray, " models"]


def _row(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return stops * (stops - 1) // 2 + starts


class Grid:
    """The observed positions of a series, cut into cells.

    Attributes:
        edges: Where each cell begins among the positions, and then their number.
        starts, stops: Each block's first edge and last. Blocks that end together are adjacent.
    """

    def __init__(
        self, positions: Int[np.ndarray, " size"], cuts: Int[np.ndarray, " k"], prior: ChangePrior
    ) -> None:
        self.positions, self.prior, size = positions, prior, len(positions)
        # A change may fall anywhere in a gap, so the value after a long one is a candidate too.
        gaps = np.diff(positions, prepend=positions[0]).clip(max=max(size // 4, 1))
        longest = np.argsort(-gaps, kind="stable")[:8]
        cuts, stands_for = with_even_sample(np.append(cuts, longest[gaps[longest] > 2]), size)
        places = np.where(stands_for > 1, stands_for * np.median(gaps), gaps[cuts])
        self.places = float(gaps.sum())
        self.edges = np.concatenate([[0], cuts, [size]])
        last, self.starts = np.tril_indices(len(cuts) + 1)
        self.stops = last + 1
        self.whole = len(last) - len(cuts) - 1  # the row of the block that is the whole series
        times = np.append(positions[self.edges[:-1]], positions[-1] + 1)
        is_allowed = times[self.stops] - times[self.starts] >= prior.min_length
        is_allowed[self.whole] = False
        self._log_allowed = np.where(is_allowed, 0, _IMPOSSIBLE)[:, None]
        self._log_places = np.log(np.append(1, places))[self.starts, None]

    @cached_property
    def counts(self) -> Int[np.ndarray, "blocks 1"]:
        return (self.edges[self.stops] - self.edges[self.starts])[:, None]

    def statistics(self, block: Block, singles: Stats) -> Stats:
        """Every block's statistics, from those of each position and then of a missing value."""
        edges = self.edges
        while True:  # Halve every cell's rows, until each has one. The empty row stays last.
            halves = (np.diff(edges) + 1) // 2
            cell = np.repeat(np.arange(len(halves)), halves)
            left = edges[cell] + 2 * (np.arange(len(cell)) - (halves.cumsum() - halves)[cell])
            right = np.where(left + 1 < edges[cell + 1], left + 1, -1)
            pairs = (tree_index(singles, np.append(rows, -1)) for rows in (left, right))
            singles = block.merge(*pairs)
            edges = np.append(0, halves.cumsum())
            if len(cell) == len(halves):
                break
        table, lengths = tree_index(singles, self.starts), self.stops - self.starts
        for power in range(int(lengths.max() - 1).bit_length()):
            rows = np.flatnonzero((lengths - 1) >> power == 1)
            starts, stops = self.starts[rows], self.stops[rows]
            middles = starts + (1 << power)
            merged = block.merge(
                tree_index(table, _row(starts, middles)), tree_index(table, _row(middles, stops))
            )
            for field, values in zip(jax.tree.leaves(table), jax.tree.leaves(merged), strict=True):
                field[rows] = values
        return table

    def statistics_of(self, block: Any, values: Float[np.ndarray, " size"]) -> Stats:
        """The same for these values, with an axis over the block's settings."""
        missing = np.append(values, np.nan)[:, None]
        return self.statistics(block, block.observe(missing, np.append(self.positions, 0)[:, None]))

    def table(self, block: Block, values: Float[np.ndarray, " size"]) -> Table:
        """Every block's log marginal, for each of those settings."""
        return np.asarray(block.log_marginal(self.statistics_of(block, values)))

    def _by_end(self, table: Table) -> list[np.ndarray]:
        firsts = np.cumsum(np.arange(len(self.edges))).tolist()
        return [table[first : first + end] for end, first in enumerate(firsts[:-1], 1)]

    def evidence(self, table: Table, whole: np.ndarray | None = None) -> Evidence:
        """Sum over partitions and over the odds. `whole` may replace the unchanged series' row."""
        odds, log_masses = self.prior.odds(self.places)
        log_masses = log_masses - self.places * np.log1p(odds)
        reference = odds[2 * len(odds) // 3]
        # `best` follows the best partition at one odds; `sums` holds all the odds relative to it.
        best = np.zeros((len(self.edges), table.shape[1]))
        sums = np.ones((table.shape[1], len(self.edges), len(odds)))
        ratios, log_reference = odds / reference, np.log(reference)
        for end, column in enumerate(self._by_end(table + self._log_allowed + self._log_places), 1):
            joint = best[:end] + column
            peak = joint.max(0)
            shares = np.exp(np.maximum(joint - peak, -300))  # Denormals are slow.
            best[end] = peak + log_reference
            sums[:, end] = (shares.T[:, None] @ sums[:, :end])[:, 0] * ratios
        # Odds far below the reference can underflow, and the first block is no change.
        by_odds = np.log(sums[:, -1].clip(1e-300, 1e300)) + log_masses - np.log(odds)
        total = np.logaddexp.reduce(by_odds, axis=1)
        num_changes = np.exp(by_odds - total[:, None]) @ odds * self.places
        return Evidence(
            best[-1] + total,
            (table[self.whole] if whole is None else whole) + np.logaddexp.reduce(log_masses),
            self.prior.likely_odds(num_changes, self.places),
        )

    def best_blocks(self, table: Table, odds: np.ndarray) -> Bool[np.ndarray, "blocks models"]:
        """The blocks of each model's most probable partition that has a change."""
        models = np.arange(table.shape[1])
        best = np.zeros((len(self.edges), len(models)))
        opened_by = np.zeros(best.shape, int)
        for end, column in enumerate(self._by_end(table + self._log_allowed + np.log(odds)), 1):
            joint = best[:end] + column
            opened_by[end] = first = joint.argmax(0)
            best[end] = joint[first, models]
        chosen, ends = np.zeros(table.shape, bool), np.full(len(models), len(self.edges) - 1)
        while len(models):
            starts = opened_by[ends, models]
            chosen[_row(starts, ends), models] = True
            models, ends = models[starts > 0], starts[starts > 0]
        return chosen

    def changepoints(self, blocks: Bool[np.ndarray, " blocks"]) -> Int[np.ndarray, " k"]:
        """The positions in the series at which these blocks, but the first, begin."""
        return self.positions[self.edges[self.starts[blocks]][1:]]

    def best_changepoints(self, column: Float[np.ndarray, " blocks"], odds: float) -> np.ndarray:
        return self.changepoints(self.best_blocks(column[:, None], np.array([odds]))[:, 0])


def integrate(
    nodes: Float[np.ndarray, " nodes"], log_values: Float[np.ndarray, " nodes"], first: int = 0
) -> tuple[float, int, float]:
    """Average over a setting whose nodes, from `first` on, are equally likely.

    A long series can have a peak narrower than the nodes' spacing, so a parabola stands in for it.
    Returns the log of the average, the best node, and the best value of the setting.
    """
    best = first + int(log_values[first:].argmax())
    logs, value = log_values.copy(), float(nodes[best])
    if 0 < best < len(nodes) - 1:
        (x0, x1, x2), (y0, y1, y2) = nodes[best - 1 : best + 2], logs[best - 1 : best + 2]
        left, right = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
        bend = (right - left) / (x2 - x0)
        if bend < 0:
            slope = left + bend * (x1 - x0)
            shift = np.clip(-slope / (2 * bend), (x0 - x1) / 2, (x2 - x1) / 2)
            width = np.sqrt(-np.pi / bend) / ((x2 - x0) / 2)
            logs[best] += shift * (slope + bend * shift) + np.log(min(width, 1))
            value += float(shift)
    return float(np.logaddexp.reduce(logs[first:]) - np.log(len(nodes) - first)), best, value
