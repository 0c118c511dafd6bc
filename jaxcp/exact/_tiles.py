"""The log weight of every possible block, served in tiles.

Time is cut into chunks. A tile holds the blocks that start in one chunk and end in another, as
`[end, start]`, where `end` is the block's last index. Off the diagonal all of them meet at one
level of the table of ranges, so a tile is an outer merge of two slices, with no dependence
between its entries.

A CPU takes square tiles one at a time, since one fits its cache. The wide form, for accelerators,
takes a strip: a tile whose starts fill as many chunks as memory allows.
"""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._devices import is_wide
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float, entry, lookup
from jaxcp.blocks._base import Block, empty_stats
from jaxcp.blocks._ranges import Ranges, meeting_level, pack_columns
from jaxcp.exact._forms import WIDE_CELLS, Result
from jaxcp.exact._tile import Tile
from jaxcp.exact._weights import CandidateRun, Weigher, prepare, size_of

Carry = TypeVar("Carry")

_CELLS_IN_A_TILE = 2**19  # The most statistics that a square tile holds.


def split_index(index: Array, width: int) -> tuple[Array, Array]:
    """`divmod` by a power of two, in two instructions."""
    return index >> (width.bit_length() - 1), index & (width - 1)


def _tile_width(size: int, fields: int) -> int:
    """A power of two. Tiles of 128 fill a core's L2 cache; narrower ones waste less padding."""
    by_size = 1 << (size - 1).bit_length() if size <= 128 else 64 if size <= 1024 else 128
    by_memory = max(math.isqrt(_CELLS_IN_A_TILE // fields), 8)
    return min(by_size, 1 << (by_memory.bit_length() - 1))


def fold_ahead(
    count: Array, fetch: Callable[[Array], Any], visit: Callable[[Carry, Any], Carry], carry: Carry
) -> Carry:
    """Visit `fetch(0)`, ..., `fetch(count - 1)`, each fetched a step ahead.

    XLA would otherwise fuse the slicing into a tile's loop, and then fail to vectorise it.
    """

    def step(index: Array, state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        return visit(*state), fetch(index + 1)

    first = jnp.int32(0)
    return lax.fori_loop(first, count, step, (carry, fetch(first)))[0]


class Tiles(eqx.Module):
    """A model on one series, padded to a whole number of chunks."""

    weigher: Weigher
    table: Float[Array, "levels fields padded"]
    last_cohesion: Float[Array, "chunks width"]  # by start
    count_weights: Float[Array, " size"]

    @classmethod
    def of(
        cls,
        model: ProductPartition,
        y: Float[ArrayLike, "size ..."],
        length: Int[ArrayLike, ""] | None,
    ) -> "Tiles":
        fields = sum(leaf.size for leaf in jax.tree.leaves(empty_stats(model.block)))
        width = _tile_width(size_of(model.block, y), max(fields, 1))
        weigher, singles, *prior_tables = prepare(model, y, length, width)
        return cls(weigher, Ranges.of(model.block, singles).table, *prior_tables)

    @property
    def block(self) -> Block:
        return self.weigher.block

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.block, self.table)

    @property
    def n(self) -> Int[Array, ""]:
        return self.weigher.n

    @property
    def size(self) -> int:
        return len(self.count_weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.last_cohesion.shape

    @property
    def num_groups(self) -> int:
        """The rows of a table of sums by start. There is one for each chunk, unless some merge."""
        return self.shape[0]

    @property
    def is_wide(self) -> bool:
        return is_wide()

    @property
    def strip_chunks(self) -> int:
        """How many chunks of starts a strip has."""
        chunks, width = self.shape
        return max(min(WIDE_CELLS // (width**2 * self.table.shape[1]), chunks - 1), 1)

    def by_time(self, chunked: Float[Array, "chunks *rows width"]) -> Float[Array, "*rows size"]:
        """Undo the chunking, and drop the padding that it added."""
        return jnp.moveaxis(chunked, 0, -2).reshape(*chunked.shape[1:-1], -1)[..., : self.size]

    def corners(self, start_chunk: Array, end_chunk: Array | None) -> list[tuple[Array, ...]]:
        """Where in the table a tile's entries begin. None stands for the diagonal."""
        width, zero = self.shape[1], jnp.int32(0)
        if end_chunk is None:
            return [(zero, zero, start_chunk * width)]
        level = meeting_level(start_chunk * width, end_chunk * width)
        return [(level, zero, chunk * width) for chunk in (start_chunk, end_chunk)]

    def tile(self, start_chunk: Array, end_chunk: Array | None = None) -> Tile:
        width = self.shape[1]
        levels = max(width.bit_length() - 1, 1) if end_chunk is None else 1
        shape = (levels, self.table.shape[1], width)
        entries = tuple(
            lax.dynamic_slice(self.table, corner, shape, allow_negative_indices=False)
            for corner in self.corners(start_chunk, end_chunk)
        )
        last = entry(self.last_cohesion, start_chunk)
        if end_chunk is None:
            end_chunk = start_chunk
        else:
            entries = tuple(levels[0] for levels in entries)
        return Tile(self.weigher, entries, last, start_chunk, end_chunk, self.singles(end_chunk))

    def singles(self, chunk: Array) -> Float[Array, "fields width"] | None:
        """`Tile.singles` for a chunk of ends."""
        if getattr(self.block, "_grown_log_marginals", None) is None:
            return None
        return lax.dynamic_slice_in_dim(self.table[0], chunk * self.shape[1], self.shape[1], 1)

    def strip(self, start_chunk: Array, end_chunk: Array) -> Tile:
        """The tile whose starts fill `strip_chunks` chunks. The caller leaves out any too late."""
        width = self.shape[1]
        starts = start_chunk * width + jnp.arange(self.strip_chunks * width, dtype=jnp.int32)
        ends = end_chunk * width + jnp.arange(width, dtype=jnp.int32)
        before = jnp.maximum(end_chunk * width - 1, 0)
        lefts = jax.vmap(self.ranges.between, (0, None))(jnp.minimum(starts, before), before)
        rights = jax.vmap(self.ranges.between, (None, 0))(end_chunk * width, ends)
        entries = pack_columns(lefts), pack_columns(rights)
        last = lax.dynamic_slice_in_dim(self.last_cohesion, start_chunk, self.strip_chunks).ravel()
        return Tile(self.weigher, entries, last, start_chunk, end_chunk, self.singles(end_chunk))

    def diagonals(self, read: Callable[[Tile], Array]) -> Float[Array, "chunks width width"]:
        """Read all the diagonal tiles, as many at once as memory allows."""
        chunks = jnp.arange(self.shape[0], dtype=jnp.int32)
        at_once = self.strip_chunks + 1
        return lax.map(lambda chunk: read(self.tile(chunk)), chunks, batch_size=at_once)

    def fold(self, end_chunk: Array, step: Callable[[Carry, Tile], Carry], carry: Carry) -> Carry:
        """Visit the tiles before the diagonal whose blocks end in this chunk."""
        if self.shape[0] == 1:
            return carry
        if self.is_wide:
            return self._fold_strips(end_chunk, step, carry)

        def fetch(visited: Array) -> tuple:
            # Nearest first, since the weightiest tiles let a sum skip the rest.
            start_chunk = jnp.maximum(end_chunk - 1 - visited, 0)
            tile = self.tile(start_chunk, end_chunk)
            return tile.entries, tile.last_cohesion, start_chunk

        def visit(carry: Carry, fetched: tuple) -> Carry:
            entries, last, start_chunk = fetched
            return step(carry, Tile(self.weigher, entries, last, start_chunk, end_chunk, singles))

        singles = self.singles(end_chunk)
        return fold_ahead(end_chunk, fetch, visit, carry)

    def _fold_strips(
        self, end_chunk: Array, step: Callable[[Carry, Tile], Carry], carry: Carry
    ) -> Carry:
        """Every chunk of ends takes all the strips, since a loop of known length never waits."""
        (chunks, width), span = self.shape, self.strip_chunks

        def visit(carry: Carry, first: Array) -> tuple[Carry, None]:
            tile = self.strip(jnp.minimum(first, chunks - 1 - span), end_chunk)
            is_due = (first * width <= tile.starts) & (tile.starts < end_chunk * width)
            return step(carry, tile.weighted_by(as_float(jnp.where(is_due, 0, -jnp.inf)))), None

        return lax.scan(visit, carry, jnp.arange(0, chunks - 1, span, dtype=jnp.int32))[0]

    def undo_merges(self, chunk: Array, step: Callable[[Carry, Any], Carry], carry: Carry) -> Carry:
        """Visit the merges of starts that were made after this chunk of ends, latest first."""
        return carry

    def as_small_loop(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """A loop over one chunk's times. Only where chunks are very many is it worth tuning."""
        return function

    @property
    def most_candidates(self) -> int:
        return self.size

    def num_candidates(self, end: Array) -> Int[Array, ""]:
        """How many starts a block that ends here may have."""
        return end + 1

    def run_from(self, end: Array, first: Array, count: int) -> CandidateRun:
        """So many candidates from this place on, in time order. Any out of range has no weight."""
        places = first + jnp.arange(count, dtype=jnp.int32)
        starts = jnp.maximum(places, 0)
        stats = jax.vmap(self.ranges.between, (0, None))(jnp.minimum(starts, end), end)
        log_factors = as_float(jnp.where(places < 0, -jnp.inf, 0))
        return CandidateRun(starts, stats, lookup(self.last_cohesion.ravel(), starts), log_factors)

    def resolved(self, key: PRNGKey, ends: Array, places: Array, is_wanted: Array) -> Array:
        """Draw a start from among those that each of these candidates stands for."""
        return places

    def without_merges(self) -> Self:
        """The same tiles, with each candidate standing for itself alone."""
        return self

    def ending_at(self, end: Array) -> tuple[Int[Array, " starts"], Float[Array, " starts"]]:
        """Every candidate start, in order, and the log weight of its block to `end`."""
        run = self.run_from(end, jnp.int32(0), self.most_candidates)
        return run.starts, run.log_weights(self.weigher, end)
