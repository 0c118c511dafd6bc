"""One tile of blocks, as `[end, start]`, where `end` is the block's last index."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp._numerics import as_float, lookup, tree_index
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.blocks._ranges import merge_packed, pack, unpack
from jaxcp.exact._forms import kept_apart
from jaxcp.exact._weights import Weigher

FEW_FIELDS = 16  # Beyond this, code for each field would take long to compile.
_CHEAP_FIELDS = 3  # So few are quicker to merge for each use than to store.


def _diagonal_places(width: int) -> tuple[Int[np.ndarray, "width width"], ...]:
    """Where each block's two halves lie in a chunk's levels, laid end to end and then an empty one.

    A start past the end is masked later, but must stay valid, so it stands for the end itself.
    """
    ends, starts = np.indices((width, width), np.int32)
    level, levels = np.frexp((starts ^ ends) | 1)[1] - 1, max(width.bit_length() - 1, 1)
    return (
        np.where(starts < ends, level * width + starts, ends),
        np.where(starts < ends, level * width + ends, levels * width),
    )


class Tile(eqx.Module):
    """The blocks from one or more chunks of starts to one chunk of ends.

    Attributes:
        entries: The statistics from each start to a common point, and from there to each end. On
            the diagonal, the chunk's low levels of the table of ranges instead.
        singles: Each end's own statistics, for a block that can grow by one value at a time.
        log_factors: A further weight for each start, such as -inf to leave it out.
    """

    weigher: Weigher
    entries: tuple[Array, ...]
    last_cohesion: Float[Array, " starts"]
    start_chunk: Int[Array, ""]
    end_chunk: Int[Array, ""]
    singles: Float[Array, "fields width"] | None = None
    log_factors: Float[Array, " starts"] | None = None

    @property
    def is_diagonal(self) -> bool:
        return len(self.entries) == 1

    @property
    def width(self) -> int:
        return self.entries[-1].shape[-1]

    @property
    def num_chunks(self) -> int:
        return len(self.last_cohesion) // self.width

    @property
    def starts(self) -> Int[Array, " starts"]:
        return self.start_chunk * self.width + jnp.arange(len(self.last_cohesion), dtype=jnp.int32)

    def at_starts(self, table: Float[Array, "chunks rows width"]) -> Float[Array, "rows starts"]:
        """The part of a table that belongs to this tile's starts."""
        own = lax.dynamic_slice_in_dim(
            table, self.start_chunk, self.num_chunks, allow_negative_indices=False
        )
        return own.swapaxes(0, 1).reshape(table.shape[1], -1)

    def added_to(self, table: Array, values: Float[Array, "rows starts"]) -> Array:
        """The table with these values added at this tile's starts."""
        own = (self.at_starts(table) + values).reshape(len(values), -1, self.width).swapaxes(0, 1)
        return lax.dynamic_update_slice_in_dim(
            table, own, self.start_chunk, 0, allow_negative_indices=False
        )

    def weighted_by(self, log_factors: Float[Array, " starts"]) -> Self:
        """The tile with a further weight for each start."""
        if self.log_factors is not None:
            log_factors += self.log_factors
        return dataclasses.replace(self, log_factors=log_factors)

    def stats(self) -> Stats:
        merge = functools.partial(merge_packed, self.weigher.block)
        if not self.is_diagonal:
            return jax.vmap(jax.vmap(merge, (1, None)), (None, 1))(*self.entries)
        # `Ranges.between` for every pair, a field at a time so that each comes out contiguous.
        (table,), empty = self.entries, pack(self.weigher.block.empty())
        rows = jnp.column_stack([table.swapaxes(0, 1).reshape(table.shape[1], -1), empty])
        lefts, rights = (
            jnp.stack([lookup(row, places) for row in rows])
            if len(rows) <= FEW_FIELDS
            else rows[:, places]
            for places in map(jnp.asarray, _diagonal_places(self.width))
        )
        return jax.vmap(jax.vmap(merge, 1), 1)(lefts, rights)

    def joined(self) -> Stats:
        """`stats`, for the block's own marginals and estimates only."""
        if self.is_diagonal:
            return self.stats()
        block = self.weigher.block

        def join(left: Array, right: Array) -> Stats:
            return block._joined(unpack(block, left), unpack(block, right))

        return jax.vmap(jax.vmap(join, (1, None)), (None, 1))(*self.entries)

    def _grown(self, packed_singles: Array) -> Float[Array, "ends starts"]:
        """The log marginals by the block's own updates, which are quicker than merges."""
        block: Any = self.weigher.block
        offsets, shape = jnp.arange(self.width), (self.width, len(self.last_cohesion))
        singles = jax.vmap(functools.partial(unpack, block), 1)(packed_singles)
        if self.is_diagonal:
            before = jax.vmap(lambda _: empty_stats(block))(offsets)
            return block._grown_log_marginals(before, singles, offsets[:, None] >= offsets)
        is_after_first = jnp.broadcast_to(offsets[:, None] > 0, shape)
        first = dataclasses.replace(self, entries=(self.entries[0], self.entries[1][:, :1]))
        return block._grown_log_marginals(tree_index(first.stats(), 0), singles, is_after_first)

    def log_weights(self) -> Float[Array, "ends starts"]:
        of_pair: Callable[..., Array]
        stored: Stats
        if self.singles is not None:
            of_pair, stored = self.weigher.with_prior, self._grown(self.singles)
        else:
            is_cheap = self.entries[-1].shape[-2] <= _CHEAP_FIELDS and not self.is_diagonal
            of_pair, stored = self.weigher, None if is_cheap else self.joined()
        of_pair = functools.partial(of_pair, in_order=not self.is_diagonal)
        over_both = jax.vmap(jax.vmap(of_pair, (0, 0, None, 0)), (0, None, 0, None))
        starts = self.starts
        ends = self.end_chunk * self.width + jnp.arange(self.width, dtype=jnp.int32)

        def weights() -> Array:
            inputs = self.joined() if stored is None else stored
            own = as_float(over_both(inputs, starts, ends, self.last_cohesion))
            return own if self.log_factors is None else own + self.log_factors

        return kept_apart(weights, self.end_chunk, (len(ends), len(starts)))
