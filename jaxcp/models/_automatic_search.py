"""Evidence summed over the partitions that cut at a bounded set of candidate times.

This is NumPy on purpose. Compiling the exact engine for every family would take far longer than
the one fit that follows.
"""

import dataclasses
import heapq
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxcp.blocks import Block

_FEWEST_CELLS, _MOST_CELLS = 80, 200
_MOST_GAPS = 8
_RATES = 2.0 ** np.arange(-3, 7)  # multiples of the prior mean of the number of changes
_REFERENCE_RATE = 8.0
DEFAULT_CHANGES = 0.5


def likely_rate(num_changes: float, mean_changes: float = DEFAULT_CHANGES) -> float:
    """The posterior mean of a Poisson rate whose prior is a gamma with shape ½ and this mean."""
    return (0.5 + num_changes) / (1 + 0.5 / mean_changes)


NO_CUTS = np.zeros(0, int)


class Fitted(NamedTuple):
    """A family at its best settings, and the times at which it most probably changes."""

    block: Block
    changes: Int[np.ndarray, " k"]
    notes: tuple[str, ...] = ()
    residuals: Float[np.ndarray, " size"] | None = None
    is_persistent: bool = False


class Weighed(NamedTuple):
    """A family's log p(y) and log p(y, no change). Only the leaders are worth fitting.

    `fitted(True)` takes the settings that best explain the series without a change.
    """

    family: str
    log_evidence: float
    log_unchanged: float
    fitted: Callable[[bool], Fitted]

    @classmethod
    def over(
        cls, family: str, evidence: Float[np.ndarray, "2 settings"], fit: Callable[..., Fitted]
    ) -> Self:
        """Average over equally likely settings. `fit` takes the number of one, and the flag."""
        average = np.logaddexp.reduce(evidence, axis=1) - np.log(evidence.shape[1])
        fitted = cache(lambda unchanged: fit(evidence[int(unchanged)].argmax(), unchanged))
        return cls(family, float(average[0]), float(average[1]), fitted)


def _best_split(totals: np.ndarray, start: int, stop: int) -> tuple[float, int, int, int]:
    """The cut that most lowers the squared error, as a heap entry."""
    size, left = stop - start, np.arange(1, stop - start)
    excess = totals[start + 1 : stop] - totals[start] - left / size * (totals[stop] - totals[start])
    gains = excess**2 * size / (left * (size - left))
    return -gains.max(), start + 1 + int(gains.argmax()), start, stop


def _splits(signal: np.ndarray, count: int) -> list[int]:
    """The first cuts of binary segmentation."""
    totals = np.append(0, np.cumsum(signal))
    heap = [_best_split(totals, 0, len(signal))]
    cuts: list[int] = []
    while heap and len(cuts) < count:
        _, cut, start, stop = heapq.heappop(heap)
        cuts.append(cut)
        for part in ((start, cut), (cut, stop)):
            if part[1] - part[0] > 1:
                heapq.heappush(heap, _best_split(totals, *part))
    return cuts


def _candidate_edges(values: np.ndarray) -> Int[np.ndarray, " cells+1"]:
    """Every position of a short series; else an even grid and the likeliest cuts of each kind."""
    size = len(values)
    if size <= _FEWEST_CELLS:
        return np.arange(size + 1)
    share = int(np.clip(size // 4, _FEWEST_CELLS, _MOST_CELLS)) // 8
    steps = np.diff(values, prepend=values[0])
    proposals: list[Any] = [
        np.linspace(0, size, share + 1).astype(int),
        _splits(values, 4 * share),
        _splits(steps, share),
        _splits(abs(steps), share),
        np.argsort(-abs(steps), kind="stable")[:share],
    ]
    return np.unique(np.concatenate(proposals))


@dataclasses.dataclass(frozen=True)
class Search:
    """Observed values, and every block that runs from one candidate edge to a later one.

    Attributes:
        times: The position of each value in the series.
        mean_changes: The prior mean of the number of changes, as in `likely_rate`.
    """

    times: Int[np.ndarray, " size"]
    values: Float[np.ndarray, " size"]
    mean_changes: float
    min_length: int = 1

    @cached_property
    def edges(self) -> Int[np.ndarray, " cells+1"]:
        after_gaps = np.argsort(-self._gap_bonus, kind="stable")[:_MOST_GAPS]
        return np.union1d(
            _candidate_edges(self.values), after_gaps[self._gap_bonus[after_gaps] > 0]
        )

    @cached_property
    def _gap_bonus(self) -> Float[np.ndarray, " size"]:
        """How much likelier, in logs, a change is before each value for the time gone unseen."""
        gaps = np.diff(self.times, prepend=self.times[0] - 1)
        return np.log(np.maximum(gaps / gaps.mean(), 1))

    @cached_property
    def cells(self) -> tuple[Int[np.ndarray, " blocks"], Int[np.ndarray, " blocks"]]:
        """Each block's first and last cell. Blocks that end together are adjacent."""
        last, first = np.tril_indices(len(self.edges) - 1)
        return first, last

    @cached_property
    def counts(self) -> Int[np.ndarray, " blocks"]:
        first, last = self.cells
        return self.edges[last + 1] - self.edges[first]

    def totals(self, terms: Float[np.ndarray, "*rows size"]) -> Float[np.ndarray, "*rows blocks"]:
        """The sum of the terms over each block."""
        first, last = self.cells
        by_cell = np.add.reduceat(terms, self.edges[:-1], axis=-1)
        running = by_cell.cumsum(-1)
        return running.take(last, -1) - (running - by_cell).take(first, -1)

    def _by_end(self, log_marginals: np.ndarray) -> list[np.ndarray]:
        log_marginals = log_marginals + self._gap_bonus[self.edges[self.cells[0]]]
        if self.min_length > 1:
            log_marginals = np.where(self.counts < self.min_length, -1e100, log_marginals)
        return np.split(log_marginals, np.cumsum(np.arange(1, len(self.edges) - 1)), axis=-1)

    def _odds(self, rate: np.ndarray | float) -> np.ndarray:
        return np.asarray(rate / max(len(self.values), 10))

    def log_evidence(
        self, log_marginals: Float[np.ndarray, "models blocks"]
    ) -> Float[np.ndarray, "2 models"]:
        """log p(y), summed over partitions and the rate of changes, and log p(y, no change)."""
        # `best` follows the best partition at one rate; `sums` holds all rates relative to it.
        best = np.zeros((len(log_marginals), len(self.edges)))
        sums = np.ones((*best.shape, len(_RATES)))
        log_odds = np.log(self._odds(_REFERENCE_RATE * self.mean_changes))
        for end, column in enumerate(self._by_end(log_marginals), 1):
            joint = best[:, :end] + column
            peak = joint.max(1)
            shares = np.exp(np.maximum(joint - peak[:, None], -300))  # denormals are slow
            best[:, end] = peak + log_odds
            sums[:, end] = (shares[:, None] @ sums[:, :end])[:, 0] * (_RATES / _REFERENCE_RATE)
        odds, log_prior = self._odds(_RATES * self.mean_changes), (np.log(_RATES) - _RATES) / 2
        log_prior -= np.logaddexp.reduce(log_prior)
        log_prior -= (len(self.values) - 1) * np.log1p(odds)
        # Rates far below the reference can underflow, and the first block is no change.
        by_rate = np.log(np.maximum(sums[:, -1], 1e-300)) + log_prior - np.log(odds)
        unchanged = log_marginals[:, self.counts.argmax()] + np.logaddexp.reduce(log_prior)
        return np.stack([best[:, -1] + np.logaddexp.reduce(by_rate, axis=1), unchanged])

    def best_cuts(self, log_marginals: Float[np.ndarray, " blocks"]) -> Int[np.ndarray, " k"]:
        """The most probable partition, as positions among the values, at the rate it implies."""
        columns, cuts = self._by_end(log_marginals), np.zeros(0, int)
        for _ in range(3):
            log_odds = np.log(self._odds(likely_rate(len(cuts), self.mean_changes)))
            best, opened_by = np.zeros(len(self.edges)), [0]
            for end, column in enumerate(columns, 1):
                joint = best[:end] + column
                opened_by.append(int(joint.argmax()))
                best[end] = joint[opened_by[-1]] + log_odds
            path = [opened_by[-1]]
            while path[-1]:
                path.append(opened_by[path[-1]])
            previous, cuts = cuts, self.edges[path[-2::-1]]
            if len(cuts) == len(previous):
                break
        return cuts
