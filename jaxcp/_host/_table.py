"""The log marginal and the estimates of every possible block, from the block's own methods.

Time is cut into chunks, and the table into strips: the blocks whose last index lies in one chunk.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp._host._inputs import padded
from jaxcp._host._ranges import join, largest_field, stacked
from jaxcp._numerics import as_float, tree_index, tree_where
from jaxcp.blocks._base import Block, Stats, empty_stats

# Arrays of this many numbers stay in the cache, and below the size at which memory is mapped.
_CELLS_AT_ONCE = 16_000
_FEWEST_BLOCKS_AT_ONCE = 256
_DIAGONAL_CELLS_AT_ONCE = 1_000_000
# So small that a block of this probability is lost even if its variance is 10¹² times the rest.
NO_MASS = 1e-22


class Strip(NamedTuple):
    """A value for each block that ends in the chunk that begins at `first`.

    The starts are those earlier ones that matter, and then every time in the chunk.
    """

    first: int
    starts: Int[np.ndarray, " starts"]
    values: Float[np.ndarray, "ends starts"]

    @property
    def ends(self) -> Int[np.ndarray, " ends"]:
        return self.starts[self.num_earlier :]

    @property
    def num_earlier(self) -> int:
        return len(self.starts) - len(self.values)


# From the log marginals of y[start:stop] for all starts, with stop at the end of the next strip,
# to the earlier starts that this strip needs.
Choice: TypeAlias = Callable[[Float[np.ndarray, " stop"]], Int[np.ndarray, " starts"]]


def strip_width(n: int) -> int:
    return min(1 << (n - 1).bit_length(), 32 if n <= 256 else 64)


class HostTable:
    """For a block that runs in NumPy. Use it inside `on_host()`."""

    def __init__(self, block: Block, y: Float[np.ndarray, "n ..."]) -> None:
        self.block, self.n, self.width = block, len(y), strip_width(len(y))
        padding = stacked(block, block.empty(), -self.n % self.width)
        self.singles = join(stacked(block, block.statistics(y), self.n), padding)
        self._field_size = largest_field(block)

    def _merged(self, left: Stats, right: Stats, *shape: int) -> Stats:
        return stacked(self.block, self.block.merge(left, right), *shape)

    def _within_chunks(self, visit: Callable[[np.ndarray, np.ndarray, Stats], None]) -> Stats:
        """Show `visit` the ends, starts and statistics of all blocks that lie within a chunk.

        Returns the statistics from each time to its chunk's end, and from its beginning.
        """
        size = self.n + -self.n % self.width
        step = max(4 * _DIAGONAL_CELLS_AT_ONCE // (self._field_size * self.width**2), 1)
        edges = []
        for first in range(0, size, step * self.width):
            times = np.arange(first, min(first + step * self.width, size))
            suffix = prefix = tree_index(self.singles, times[:, None])
            visit(times[:, None, None], times[:, None, None], tree_index(suffix, np.s_[:, None]))
            # The blocks that cross the middle of a group join a suffix of its left half to a
            # prefix of its right half.
            for half in 1 << np.arange(self.width.bit_length() - 1):
                lefts = tree_index(suffix, np.s_[::2, None])
                rights = tree_index(prefix, np.s_[1::2, :, None])
                stats = self._merged(lefts, rights, len(times) // (2 * half), half, half)
                halves = times.reshape(-1, half)
                visit(halves[1::2, :, None], halves[::2, None], stats)
                suffix = join(tree_index(stats, np.s_[:, -1]), tree_index(suffix, np.s_[1::2]), 1)
                prefix = join(tree_index(prefix, np.s_[::2]), tree_index(stats, np.s_[:, :, 0]), 1)
            edges.append((suffix, prefix))
        return jax.tree.map(lambda *fields: np.concatenate(fields), *edges)

    def _chunks(self, suffixes: Stats, prefixes: Stats) -> Iterator[tuple[Stats, Stats, Stats]]:
        """For each chunk, the statistics from every start up to it, those from its beginning to
        each of its times, and those from every start to its end.
        """
        before = stacked(self.block, self.block.empty(), 0)
        for chunk, first in enumerate(range(0, self.n, self.width)):
            through = tree_index(suffixes, chunk)
            if first:
                earlier = self._merged(before, tree_index(prefixes, (chunk, -1)), first)
                through = join(earlier, through)
            yield before, tree_index(prefixes, chunk), through
            before = through

    def _pieces(self, num_ends: int, num_starts: int) -> Iterator[slice]:
        cells = max(_CELLS_AT_ONCE // self._field_size, _FEWEST_BLOCKS_AT_ONCE)
        step = max(cells // max(num_ends, 1), 1)
        return (slice(low, min(low + step, num_starts)) for low in range(0, num_starts, step))

    def log_marginals(self, choose: Choice) -> Iterator[Strip]:
        """Each strip in turn. `choose` is called only when the strip before it has been read."""
        log_marginal = self.block.tabulated(self.n)
        grown = getattr(self.block, "_grown_log_marginals", None)
        diagonal = np.zeros((self.n + -self.n % self.width, self.width))

        def record(ends: np.ndarray, starts: np.ndarray, stats: Stats) -> None:
            diagonal[ends, starts % self.width] = log_marginal(stats)

        for chunk, (before, prefix, through) in enumerate(
            self._chunks(*self._within_chunks(record))
        ):
            first = chunk * self.width
            ends = np.arange(first, min(first + self.width, self.n))
            reach = np.broadcast_to(log_marginal(through), first + self.width)[: ends[-1] + 1]
            earlier = choose(reach)
            values = np.empty((len(ends), len(earlier) + len(ends)))
            values[:, len(earlier) :] = diagonal[ends, : len(ends)]
            rights = tree_index(prefix, np.s_[: len(ends), None])
            for piece in self._pieces(1 if grown else len(ends), len(earlier)):
                lefts = tree_index(before, earlier[piece])
                if grown:
                    is_inside = np.ones(values[:, piece].shape, bool)
                    values[:, piece] = grown(lefts, tree_index(self.singles, ends), is_inside)
                else:
                    values[:, piece] = log_marginal(self.block.merge(lefts, rights))
            yield Strip(first, np.append(earlier, ends), values)

    def estimates(self, relevances: Sequence[Strip]) -> dict[str, Float[np.ndarray, " n"]]:
        """Average each block's estimates over the blocks that cover a time.

        Nothing is subtracted, so a huge variance in one stretch cannot swamp a tiny one in another.
        """
        layout: Any = jax.tree.structure(self.block.estimates(self.block.empty()))
        totals = np.zeros((layout.num_leaves, self.n + -self.n % self.width))
        diagonal = np.zeros((totals.shape[1], self.width))
        for strip in relevances:
            diagonal[strip.ends, : len(strip.ends)] = strip.values[:, strip.num_earlier :]

        def weighted(stats: Stats, relevance: np.ndarray) -> np.ndarray:
            terms = np.zeros((len(totals), *relevance.shape))
            has_mass, values = relevance > 0, jax.tree.leaves(self.block.estimates(stats))
            for term, value in zip(terms, values, strict=True):
                np.multiply(relevance, value, out=term, where=has_mass)
            return terms

        def add_diagonal(ends: np.ndarray, starts: np.ndarray, stats: Stats) -> None:
            terms = weighted(stats, diagonal[ends, starts % self.width])
            totals[:, starts[:, 0]] += terms.sum(-2).cumsum(-1)
            if ends[0, 0, 0] > starts[0, 0, 0]:
                totals[:, ends[..., 0]] += _cumsum_back(terms.sum(-1))

        chunks = self._chunks(*self._within_chunks(add_diagonal))
        for strip, (before, prefix, _) in zip(relevances, chunks, strict=True):
            relevance = strip.values[:, : strip.num_earlier]
            rows, columns = (np.flatnonzero(relevance.sum(axis) > NO_MASS) for axis in (1, 0))
            by_start = np.zeros((len(totals), strip.first))
            by_end = np.zeros((len(totals), self.width))
            rights = tree_index(prefix, rows[:, None])
            for piece in self._pieces(len(rows), len(columns)):
                starts = strip.starts[columns[piece]]
                stats = self.block.merge(tree_index(before, starts), rights)
                terms = weighted(stats, relevance[np.ix_(rows, columns[piece])])
                by_start[:, starts] = terms.sum(1)
                by_end[:, rows] += terms.sum(2)
            totals[:, : strip.first] += by_start.cumsum(1)
            totals[:, strip.first : strip.first + self.width] += _cumsum_back(by_end)
        averages = layout.unflatten(list(totals[:, : self.n]))
        return over_time(self.block, averages, self.n)


def _cumsum_back(values: np.ndarray) -> np.ndarray:
    return values[..., ::-1].cumsum(-1)[..., ::-1]


def over_time(block: Any, parameters: dict, n: int) -> dict[str, Float[np.ndarray, " n"]]:
    """`at_time` at each of n times. Call it inside `on_host()`."""
    paths = block.at_time(parameters, np.arange(n))
    return {name: np.array(np.broadcast_to(paths[name], n)) for name in sorted(paths)}


@jax.jit
def _scan_blocks(
    block: Block, y: Float[Array, "size ..."], relevance: Float[Array, "ends starts"]
) -> tuple[Float[Array, "ends starts"], dict[str, Float[Array, " size"]]]:
    """Every block's log marginal, and the estimates under these probabilities for the blocks."""
    times = jnp.arange(len(y))

    def add_end(carry: tuple[Stats, dict], inputs: tuple) -> tuple[tuple, Array]:
        (stats, totals), (end, single, chances) = carry, inputs

        def extend(own: Stats, start: Array) -> Stats:
            return tree_where(start < end, block.merge(own, single), single)

        def add(total: Array, values: Array) -> Array:
            covering = jnp.where(chances > 0, chances * values, 0).cumsum()
            return total + jnp.where(times <= end, covering, 0)

        stats = jax.tree.map(as_float, jax.vmap(extend)(stats, times))
        totals = jax.tree.map(add, totals, jax.vmap(block.estimates)(stats))
        return (stats, totals), as_float(jax.vmap(block.log_marginal)(stats))

    empty = jax.vmap(lambda _: empty_stats(block))(times)
    zeros = jax.tree.map(lambda _: jnp.zeros(len(y)), block.estimates(empty_stats(block)))
    (_, totals), table = lax.scan(add_end, (empty, zeros), (times, block.statistics(y), relevance))
    return table, jax.vmap(block.at_time)(totals, times)


class ScannedTable:
    """For any other block. One small program serves both methods."""

    def __init__(self, block: Block, y: Float[np.ndarray, "n ..."]) -> None:
        self.block, self.n, self.y = block, len(y), padded(y, block)

    def log_marginals(self, choose: Choice) -> Iterator[Strip]:
        table = np.asarray(_scan_blocks(self.block, self.y, np.zeros((len(self.y),) * 2))[0])
        for first in range(0, self.n, width := strip_width(self.n)):
            stop = min(first + width, self.n)
            starts = np.append(choose(table[stop - 1, :stop]), np.arange(first, stop))
            yield Strip(first, starts, table[first:stop, starts])

    def estimates(self, relevances: Sequence[Strip]) -> dict[str, Float[np.ndarray, " n"]]:
        dense = np.zeros((len(self.y),) * 2)
        for strip in relevances:
            dense[np.ix_(strip.ends, strip.starts)] = strip.values
        paths = _scan_blocks(self.block, self.y, dense)[1]
        return {name: np.array(path)[: self.n] for name, path in paths.items()}
