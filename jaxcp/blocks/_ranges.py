"""The statistics of any stretch of a series in one merge, from a disjoint sparse table."""

from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._numerics import as_float, tree_where

if TYPE_CHECKING:
    from jaxcp.blocks._base import Block


def pack(stats: Any) -> Float[Array, " fields"]:
    """One block's statistics as a vector. Moving one array compiles faster than moving many."""
    return ravel_pytree(jax.tree.map(as_float, stats))[0]


def pack_columns(stacked: Any) -> Float[Array, "fields many"]:
    """`pack` for stacked statistics. Under `vmap` it would interleave the fields in memory."""
    rows = (jnp.moveaxis(as_float(leaf), 0, -1) for leaf in jax.tree.leaves(stacked))
    return jnp.concatenate([row.reshape(-1, row.shape[-1]) for row in rows])


def unpack(block: "Block", packed: Float[Array, " fields"]) -> Any:
    """The inverse of `pack`."""
    return ravel_pytree(jax.tree.map(as_float, block.empty()))[1](packed)


def merge_packed(block: "Block", left: Array, right: Array) -> Any:
    """Merge two packed statistics, and leave the result unpacked."""
    return block.merge(unpack(block, left), unpack(block, right))


def meeting_level(start: Array, end: Array) -> Array:
    """The highest bit in which two indices differ; 0 if they are equal."""
    return 31 - lax.clz((start ^ end).astype(jnp.int32) | 1)


def _levels(
    block: "Block", singles: Float[Array, "fields size"]
) -> Float[Array, "levels fields size"]:
    size = singles.shape[1]
    levels = max((size - 1).bit_length(), 1)
    index = jnp.arange(size, dtype=jnp.int32)

    def merge(left: Array, right: Array) -> Array:
        return pack_columns(jax.vmap(partial(merge_packed, block), 1)(left, right))

    def double(halves: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], Array]:
        suffix, prefix = halves  # within groups of 2^level
        is_right = (index >> level) & 1 == 1
        middle = ((index >> level) | 1) << level
        whole_left = jnp.take(prefix, middle - 1, 1, mode="clip")
        whole_right = jnp.take(suffix, middle, 1, mode="clip")
        grown = merge(
            jnp.where(is_right, whole_left, suffix), jnp.where(is_right, prefix, whole_right)
        )
        halves = jnp.where(is_right, suffix, grown), jnp.where(is_right, grown, prefix)
        return halves, jnp.where(is_right, prefix, suffix)

    return lax.scan(double, (singles, singles), jnp.arange(levels, dtype=jnp.int32))[1]


class Ranges(eqx.Module):
    """Level l cuts time into groups of 2^(l + 1). Its entry for an index holds the statistics
    from there to the middle of the group. Any two indices straddle the middle of one group, so
    two entries cover the stretch between them, and nothing is ever subtracted.
    """

    block: "Block"
    table: Float[Array, "levels fields size"]

    @classmethod
    def of(cls, block: "Block", singles: Float[Array, "fields size"]) -> "Ranges":
        """Build the table from each observation's packed statistics."""
        return cls(block, _levels(block, singles))

    def between(self, start: Int[ArrayLike, ""], end: Int[ArrayLike, ""]) -> Any:
        """The statistics of the indices from `start` to `end` inclusive, for start ≤ end."""
        level = meeting_level(jnp.asarray(start), jnp.asarray(end))
        left, right = (
            self.table.at[level, :, index].get(mode="clip", wrap_negative_indices=False)
            for index in (start, end)
        )
        right = tree_where(start == end, self.block.empty(), unpack(self.block, right))
        return self.block.merge(unpack(self.block, left), right)
