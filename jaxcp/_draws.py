"""Posterior draws, stored by their changes so that memory does not grow as draws × n."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._fields import require_level

_CELLS_AT_ONCE = 4_000_000


@dataclasses.dataclass(frozen=True)
class PartitionDraws:
    """Draws of a partition of n times, chain after chain.

    Attributes:
        keys: The sorted values of `draw * n + changepoint`.
    """

    n: int
    num_draws: int
    keys: Int[np.ndarray, " changes"]
    num_chains: int = 1

    def __len__(self) -> int:
        return self.num_draws

    def __iter__(self) -> Iterator[Int[np.ndarray, " k"]]:
        """Each draw's change points."""
        return iter(np.split(self.keys % self.n, np.cumsum(self.num_changes)[:-1]))

    @property
    def num_changes(self) -> Int[np.ndarray, " draws"]:
        return np.bincount(self.keys // self.n, minlength=self.num_draws)

    def to_boolean(self, start: int = 0, stop: int | None = None) -> Bool[np.ndarray, "draws n"]:
        """Draws `start` to `stop` as boolean partitions."""
        stop = self.num_draws if stop is None else min(stop, self.num_draws)
        first, last = np.searchsorted(self.keys, [start * self.n, stop * self.n])
        partitions = np.zeros((stop - start, self.n), bool)
        partitions.flat[self.keys[first:last] - start * self.n] = True
        return partitions

    def _most_frequent(self, k: int) -> list[tuple[np.ndarray, float]]:
        """The k most frequent partitions, with their frequencies."""
        counts = collections.Counter(tuple(points.tolist()) for points in self)
        return [(np.array(p, int), count / len(self)) for p, count in counts.most_common(k)]

    def _least_squares(self, num_candidates: int = 200) -> Int[np.ndarray, " k"]:
        """Dahl's estimate: of some evenly spaced draws, the one nearest on average to all draws."""
        firsts = np.arange(self.num_draws + 1) * self.n
        edges = np.union1d(self.keys, firsts)

        def loss(points: np.ndarray) -> float:
            # Pairs of times that it joins, less twice the mean number that a draw joins too.
            own = np.diff([0, *points, self.n]).astype(float)
            shared = np.diff(np.union1d(edges, firsts[:-1, None] + points)).astype(float)
            return own @ own - 2 * (shared @ shared) / self.num_draws

        return min(list(self)[:: -(-self.num_draws // num_candidates)], key=loss)


def collect_partitions(partitions: Bool[np.ndarray, "draws n"]) -> PartitionDraws:
    """Store boolean partitions by their changes."""
    return PartitionDraws(partitions.shape[1], len(partitions), np.flatnonzero(partitions))


def _joined_keys(parts: Sequence[Any]) -> tuple[int, int, np.ndarray]:
    """The length, the number of draws and the keys of these draws, taken one after another."""
    n, firsts = parts[0].n, np.cumsum([0, *(part.num_draws for part in parts)])
    keys = [part.keys + first * n for part, first in zip(parts, firsts, strict=False)]
    return n, int(firsts[-1]), np.concatenate(keys)


def join_partitions(parts: Sequence[PartitionDraws], num_chains: int = 1) -> PartitionDraws:
    """The draws of each part in turn."""
    return PartitionDraws(*_joined_keys(parts), num_chains)


@dataclasses.dataclass(frozen=True)
class PathDraws:
    """Draws of one parameter at each of n times, run-length encoded.

    Attributes:
        keys: The sorted values of `draw * n + time` at which a new value begins.
    """

    n: int
    num_draws: int
    keys: Int[np.ndarray, " runs"]
    values: Float[np.ndarray, " runs"]

    @classmethod
    def from_dense(cls, paths: Float[np.ndarray, "draws n"]) -> Self:
        begins = np.ones(paths.shape, bool)
        begins[:, 1:] = paths[:, 1:] != paths[:, :-1]
        return cls(paths.shape[1], len(paths), np.flatnonzero(begins), paths[begins])

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        return cls(*_joined_keys(parts), np.concatenate([part.values for part in parts]))

    def at(self, times: Int[np.ndarray, " times"]) -> Float[np.ndarray, "draws times"]:
        return self._at_keys(np.arange(self.num_draws)[:, None] * self.n + times)

    def _at_keys(self, keys: Int[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return self.values[np.searchsorted(self.keys, keys, "right") - 1]

    def band(self, level: float, hpd: bool) -> Float[np.ndarray, "2 n"]:
        """The central, or the shortest, interval that holds `level` of the draws at each time."""
        # The band can move only where some draw does.
        times = np.unique(self.keys % self.n)
        pieces = np.array_split(times, -(-len(times) * self.num_draws // _CELLS_AT_ONCE))
        band = np.hstack([interval(self.at(piece), level, hpd) for piece in pieces])
        return band[:, np.searchsorted(times, np.arange(self.n), "right") - 1]


def interval(draws: Float[np.ndarray, "draws ..."], level: float, hpd: bool) -> np.ndarray:
    """The two ends of a central or a shortest interval, along the first axis."""
    require_level(level)
    if not hpd:
        return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ordered, span = np.sort(draws, axis=0), int(np.ceil(level * len(draws))) - 1
    first = np.argmin(ordered[span:] - ordered[: len(draws) - span], axis=0)
    return np.take_along_axis(ordered, np.stack([first, first + span]), axis=0)
