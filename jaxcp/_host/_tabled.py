"""The exact posterior from the table of all blocks."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws
from jaxcp._host import _backward, _best
from jaxcp._host._forward import Forward, counted_forward, markov_forward
from jaxcp._host._solved import Marginals, Ranked, Recursive
from jaxcp._host._table import HostTable, ScannedTable


def _quietly() -> np.errstate:
    """The recursions take the logarithm of zero on purpose."""
    return np.errstate(all="ignore")


class Tabled(Recursive):
    """Any block under any prior, in time and memory that are at most quadratic in the length."""

    _expected_changes = 0.0

    @contextlib.contextmanager
    def _table(self) -> Iterator[HostTable | ScannedTable]:
        block = self.block
        with on_host() if block._runs_on_host else _quietly():
            yield (HostTable if block._runs_on_host else ScannedTable)(block, self.y)

    def _build(self) -> Forward:
        prior, cohesions = self.model.prior, self.cohesions
        with self._table() as table:
            if prior.tracks_count:
                return counted_forward(table, cohesions)
            return markov_forward(table, cohesions, prior.min_length)

    @cached_property
    def log_evidence(self) -> float:
        return self.tables.log_evidence

    @cached_property
    def lost_mass(self) -> float:
        return float(self.tables.neglected_mass)

    def marginals(self) -> Marginals:
        forward = self.tables
        with self._table() as table:
            change_prob, relevances = _backward.relevances(forward)
            self._expected_changes = change_prob.sum()
            return change_prob, table.estimates(relevances)

    def count_law(self) -> np.ndarray:
        with _quietly():
            return _backward.count_law(self.tables, self._expected_changes)

    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        with _quietly():
            return _backward.draw(rng, self.tables, count)

    def ranked(self, k: int) -> Ranked:
        with _quietly():
            return _best.ranked(self.tables, k)

    def least_squares(self) -> np.ndarray:
        forward, limited = self.tables, self.model.prior.count_limit is not None
        with _quietly():
            return _best.least_squares(forward, _backward.relevances(forward)[1], limited)
