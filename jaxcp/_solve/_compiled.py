"""The compiled exact engine, driven from the host."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import jax
import numpy as np

from jaxcp._draws import PartitionDraws, collect_partitions, join_partitions
from jaxcp._host._inputs import next_key, padded
from jaxcp._host._solved import Marginals, Ranked, Recursive, Report
from jaxcp._model import ProductPartition
from jaxcp._numerics import tree_index
from jaxcp._programs import platform, program
from jaxcp._warnings import warn
from jaxcp.exact import least_squares_partition
from jaxcp.exact._api import filter_series
from jaxcp.exact._estimates import by_name, smooth
from jaxcp.exact._filter import Filter, count_law
from jaxcp.exact._ranking import rank
from jaxcp.exact._sample import draw_partitions
from jaxcp.priors import Prior

MOST_DRAWS_AT_ONCE, _FEWEST_DRAWS_AT_ONCE = 4000, 250
_DRAWN_CELLS_AT_ONCE = 40_000_000
_TOLERANCE = 1e-9
_MAX_TABLE_CELLS = 30_000_000  # counts × times; several such tables are alive at once
_MAX_LOG_TERMS = 7e10  # counts × times², for the route that keeps every count in logs

_filter = program(filter_series, static_argnums=3)
_smooth = program(smooth)
_count_law = program(count_law, static_argnums=1)
_rank = program(rank, static_argnums=1)
_draw = program(draw_partitions, static_argnums=2)


@partial(program, static_argnums=3)
def _filter_and_smooth(models: ProductPartition, ys: jax.Array, ns: jax.Array, bound: int) -> tuple:
    filtered = jax.vmap(partial(filter_series, count_bound=bound))(models, ys, ns)
    return filtered, jax.vmap(smooth)(filtered)


def _count_bounds(prior: Prior, size: int) -> Iterator[int]:
    """Ever wider bounds on the number of changes, while they stay affordable."""
    most, bound = prior.most_changes(size), 63 if size > 128 else 127
    while bound < most:
        yield bound
        bound = 4 * bound + 3 if bound < 255 else 2 * bound + 1
        if min(bound, most) * size > _MAX_TABLE_CELLS:
            return
    too_slow = prior.tracks_count and most * size**2 > _MAX_LOG_TERMS and most > 255
    yield most - 1 if too_slow else most


class Compiled(Recursive):
    """Any block under any prior, in tiles."""

    _bound: int
    _lost_mass = 0.0  # It is known once the evidence is.

    def inputs(self) -> tuple[ProductPartition, np.ndarray, int]:
        """The model, the padded values and the length, as the engine takes them."""
        model = ProductPartition(self.model.block._compact(), self.model.prior)
        return model, padded(self.y, self.model), len(self.y)

    @classmethod
    def solve_together(cls, batch: Sequence[Self]) -> None:
        """Do the main passes under `vmap`, for inputs that differ only in their values."""
        models, ys, ns = jax.tree.map(lambda *xs: np.stack(xs), *(own.inputs() for own in batch))
        bound = next(_count_bounds(models.prior, ys.shape[1]))
        results = jax.device_get(_filter_and_smooth(models, ys, ns, bound))
        for number, own in enumerate(batch):
            filtered, smoothed = tree_index(results, number)
            if filtered.neglected_mass <= _TOLERANCE:  # The others widen the bound on their own.
                own._bound, own._marginals = bound, tree_index(smoothed, slice(len(own.y)))
                own._keep(filtered)

    def _build(self) -> Filter:
        """The forward pass at the first bound on the count that neglects nothing, or the widest."""
        model, y, n = self.inputs()
        for self._bound in _count_bounds(model.prior, len(y)):
            filtered = _filter(model, y, n, self._bound)
            self._lost_mass = float(filtered.neglected_mass)
            if not self._lost_mass > _TOLERANCE:
                break
        return filtered

    @cached_property
    def log_evidence(self) -> float:
        return float(self.tables.log_evidence)

    @property
    def lost_mass(self) -> float:
        return self._lost_mass

    def report(self, lost_mass: float) -> Report:
        notes, diagnostics = super().report(lost_mass)
        if lost_mass > _TOLERANCE:
            notes.append(
                warn(
                    f"Results are conditional on at most {self._bound} changes, the most that fit "
                    f"in memory. Up to {lost_mass:.2g} of the posterior lies beyond. A Yao prior "
                    "needs no such bound."
                )
            )
        return notes, diagnostics

    @cached_property
    def _marginals(self) -> Marginals:
        return jax.tree.map(lambda path: np.array(path)[: len(self.y)], _smooth(self.tables))

    def marginals(self) -> Marginals:
        return self._marginals[0], by_name(self.model.block, self._marginals[1])

    @cached_property
    def _law(self) -> np.ndarray | None:
        filtered, prior = self.tables, self.model.prior
        if prior.tracks_count:
            return np.asarray(filtered.final)
        expected = self._marginals[0].sum()
        for bound in _count_bounds(prior, filtered.tiles.size):
            if bound >= expected:
                law, lost = jax.device_get(_count_law(filtered, bound + 1))
                if lost <= _TOLERANCE:
                    return law
        return None

    @property
    def counts_exactly(self) -> bool:
        return self._law is not None

    def count_law(self) -> np.ndarray:
        return np.asarray(self._law)

    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        n, pieces, batch = len(self.y), [], _FEWEST_DRAWS_AT_ONCE
        if platform() != "cpu":  # A wide batch costs no more launches. A few sizes serve for all.
            widest = min(_DRAWN_CELLS_AT_ONCE // n, MOST_DRAWS_AT_ONCE) // batch
            batch *= min(1 << ((count - 1) // batch).bit_length(), max(widest, 1))
        for first in range(0, count, batch):
            cuts = np.asarray(_draw(next_key(rng), self.tables, batch))
            pieces.append(collect_partitions(cuts[: count - first, :n]))
        return join_partitions(pieces)

    def ranked(self, k: int) -> Ranked:
        # Rounding k up lets nearby values share a program.
        cuts, probabilities = jax.device_get(_rank(self.tables, max(8, 1 << (k - 1).bit_length())))
        pairs = enumerate(zip(cuts[:k], probabilities[:k].tolist(), strict=True))
        return [(np.flatnonzero(p), q) for i, (p, q) in pairs if q > 0 or i == 0 or p.any()]

    def least_squares(self) -> np.ndarray | None:
        model, y, n = self.inputs()
        chosen = least_squares_partition(model, y, length=n, count_bound=self._bound)
        return np.flatnonzero(chosen.partition)


class TightlyCompiled(Compiled):
    """For one of many posteriors. Each pays for the padding, so it stops at the next whole tile."""

    def inputs(self) -> tuple[ProductPartition, np.ndarray, int]:
        model, y, n = super().inputs()
        tile = 64 if 128 < n <= 1024 else 128
        return model, y[: n + -n % tile], n
