"""The exact posterior of a node block under independent changes, on the host, in time n × nodes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._host import _nodes_given
from jaxcp._host._nodes_filter import NodeFilter
from jaxcp._host._nodes_ranking import rank
from jaxcp._host._solved import Marginals, Ranked, Recursive
from jaxcp._warnings import warn
from jaxcp.blocks._nodes import node_posterior, window_sums

_MOST_COUNTED_CELLS = 5e8
_CERTAIN = 50.0  # A cumulative hazard that no exponential draw outlasts.


class NodeRecursion(Recursive):
    """Every result is read from the forward pass, in probabilities."""

    def _build(self) -> NodeFilter:
        return NodeFilter(self.block, self.model.prior, self.y)

    @property
    def _filter(self) -> NodeFilter:
        return self.tables

    @cached_property
    def log_evidence(self) -> float:
        return self._filter.log_total + float(self._filter.odds.log_no_change)

    def marginals(self) -> Marginals:
        return self._marginals

    @cached_property
    def _marginals(self) -> Marginals:
        filtered = self._filter
        n, lag = filtered.n, filtered.shortest - 1
        values = np.stack(list(filtered.values.values()), 1)
        of_long, of_short = np.empty((2, n, values.shape[1]))
        # Entry lag + t is the probability that a block opens at t. One does at n.
        opened, running = np.zeros(lag + n + 1), np.zeros(len(values))
        opened[-1] = 1
        for first, weights, entered in map(filtered.chunk, reversed(filtered.firsts)):
            staying, entering = np.empty((2, *weights.shape))
            for i in reversed(range(len(weights))):
                running = running + opened[first + i + 1 + lag] * weights[i]
                opened[first + i] = np.multiply(running, entered[i], out=entering[i]).sum()
                running = np.subtract(running, entering[i], out=staying[i])
            times = slice(first, first + len(weights))
            of_long[times], of_short[times] = staying @ values, entering @ values
        with on_host():
            means = of_long + window_sums(of_short[::-1], filtered.shortest)[::-1]
            named = dict(zip(filtered.values, means.T, strict=True))
            estimates = filtered.block.at_time(named, np.arange(n))
        return np.append(0, opened[lag + 1 : -1].clip(0, 1)), estimates

    @property
    def _likely_counts(self) -> int:
        mean = self._marginals[0].sum()
        return int(mean + 8 * np.sqrt(mean)) + 16

    @property
    def counts_exactly(self) -> bool:
        cells = self._filter.n * len(self._filter.log_masses) * self._likely_counts
        return cells <= _MOST_COUNTED_CELLS

    def count_law(self) -> Float[np.ndarray, " n"]:
        n, counts = self._filter.n, self._likely_counts
        while (law := self._count_below(min(counts, n))).sum() < 1 - 1e-10 and counts < n:
            counts *= 2
        return np.pad(law, (0, n - len(law)))

    def _count_below(self, counts: int) -> Float[np.ndarray, " counts"]:
        filtered, lag = self._filter, self._filter.shortest - 1
        # Row lag + t is the law of the changes up to and at t, given that a block opens there.
        opened = np.zeros((lag + filtered.n + 1, counts + 1))
        opened[lag, 0] = 1
        by_node = np.zeros((counts, len(filtered.log_masses)))
        for first, weights, entered in map(filtered.chunk, filtered.firsts):
            for t, (weight, new, old) in enumerate(
                zip(weights, entered, 1 - entered, strict=True), first
            ):
                by_node *= old
                by_node += opened[t, :-1, None] * new
                opened[lag + t + 1, 1:] = by_node @ weight
        return opened[-1, 1:]

    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        """Walk back from the end, all draws at once: a block's node, and then its start."""
        filtered = self._filter
        n, lag, size = filtered.n, filtered.shortest - 1, len(filtered.log_masses)
        time, node, patience = np.full(count, n - 1), np.full(count, -1), np.zeros(count)
        keys = []
        for first, weights, entered in map(filtered.chunk, reversed(filtered.firsts)):
            # One running sum over a whole table lets one search serve every row or column.
            masses = np.append(0, weights.cumsum())
            with np.errstate(divide="ignore"):
                hazards = np.append(0, np.minimum(-np.log1p(-entered.T), _CERTAIN).cumsum())
            while (live := np.flatnonzero(time >= first)).size:
                ending = live[node[live] < 0]
                node[ending] = _nodes_given.choose(rng, masses, size, time[ending] - first)
                patience[ending] = rng.standard_exponential(len(ending))
                column = node[live] * len(weights)
                reach = hazards[column + time[live] - first + 1] - patience[live]
                step = np.searchsorted(hazards, reach) - 1 - column
                has_started = step >= 0
                start = first + step - lag
                keys.append((live * n + start)[has_started & (start > 0)])
                time[live] = np.where(has_started, start, first) - 1
                patience[live] = hazards[column] - reach
                node[live[has_started]] = -1
        return PartitionDraws(n, count, np.sort(np.concatenate(keys)))

    def ranked(self, k: int) -> Ranked:
        ranked, candidates = rank(self._filter, self._marginals[0], k)
        if candidates is not None:
            warn(
                f"Partitions are ranked among those whose changes fall at the {candidates:,} most "
                "probable times. Their probabilities are exact."
            )
        return ranked

    def probabilities(self, partitions: Sequence[np.ndarray]) -> Float[np.ndarray, " partitions"]:
        filtered = self._filter

        def log_weight(points: np.ndarray) -> float:
            edges = np.concatenate([[0], points, [filtered.n]]).astype(int)
            if np.diff(edges).min() < filtered.shortest:
                return -np.inf
            with on_host():
                marginals = node_posterior(filtered.links(edges) + filtered.log_masses)[1]
            return marginals.sum() + filtered.odds.log_odds[edges[:-1]].sum()

        return np.exp(np.minimum(np.array([*map(log_weight, partitions)]) - filtered.log_total, 0))

    def paths(self, rng: np.random.Generator, draws: PartitionDraws) -> dict[str, PathDraws]:
        if self.estimates_need_draws:
            return super().paths(rng, draws)
        return _nodes_given.paths(rng, self._filter, draws)

    def continued(
        self,
        rng: np.random.Generator,
        starts: Int[np.ndarray, " draws"],
        opens: Bool[np.ndarray, "draws horizon"],
    ) -> Float[np.ndarray, "draws horizon ..."]:
        if self.block.memory:
            return super().continued(rng, starts, opens)
        return _nodes_given.continued(rng, self._filter, starts, opens)
