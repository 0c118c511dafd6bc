"""The posterior under a prior that allows no change, in linear time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws
from jaxcp._host import _given
from jaxcp._host._ranges import Ranges
from jaxcp._host._solved import Marginals, Ranked, Solved
from jaxcp._host._table import over_time
from jaxcp._numerics import tree_index


class Whole(Solved):
    """The series is one block."""

    def _unbroken(self, count: int = 1) -> PartitionDraws:
        return PartitionDraws(len(self.y), count, np.zeros(0, int))

    @cached_property
    def log_evidence(self) -> float:
        return float(_given.log_likelihoods(self.block, self.y, self._unbroken())[0])

    def marginals(self) -> Marginals:
        block, n = self.block, len(self.y)
        if not block._runs_on_host:
            return np.zeros(n), self.smoothed(self._unbroken())
        with on_host():
            stats = tree_index(Ranges(block, self.y).between(np.array([0]), np.array([n])), 0)
            return np.zeros(n), over_time(block, block.estimates(stats), n)

    def count_law(self) -> np.ndarray:
        return np.ones(1)

    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        return self._unbroken(count)

    def ranked(self, k: int) -> Ranked:
        return [(self.least_squares(), 1.0)]

    def least_squares(self) -> np.ndarray:
        return np.zeros(0, int)

    def probabilities(self, partitions: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([len(points) == 0 for points in partitions], float)
