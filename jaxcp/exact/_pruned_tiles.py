"""Tiles over only the groups of starts that are still candidates."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcp import _random
from jaxcp._numerics import add_entry, entry, lookup, tree_index, tree_where
from jaxcp._one_kernel import one_kernel
from jaxcp.blocks._base import Block, Stats, empty_stats
from jaxcp.blocks._ranges import meeting_level, merge_packed, pack_columns, unpack
from jaxcp.exact._forms import Result
from jaxcp.exact._merging import Groups, Merge
from jaxcp.exact._tile import Tile
from jaxcp.exact._tiles import Carry, Tiles, fold_ahead, split_index
from jaxcp.exact._weights import CandidateRun

WIDTH = 64
LEVELS = WIDTH.bit_length() - 1


class Candidates(NamedTuple):
    """The groups that are alive at a chunk of ends, oldest first.

    Attributes:
        since: The statistics of what has followed each group.
        number: How many of the slots are filled.
        merges: How many merges have been made so far.
    """

    groups: Int[Array, "*chunks slots"]
    since: Float[Array, "*chunks slots fields"]
    number: Int[Array, "*chunks"]
    merges: Int[Array, "*chunks"]


class GroupTile(Tile):
    """The blocks from one group of starts. Its `start_chunk` is where the group was formed."""

    group: Int[Array, ""] = eqx.field(kw_only=True)
    group_starts: Int[Array, " width"] = eqx.field(kw_only=True)

    @property
    def starts(self) -> Int[Array, " width"]:
        return self.group_starts

    def at_starts(self, table: Float[Array, "chunks rows width"]) -> Float[Array, "rows width"]:
        chunks, offsets = split_index(self.starts, WIDTH)
        return _at(table, chunks, slice(None), offsets).T

    def added_to(self, table: Float[Array, "groups rows width"], values: Array) -> Array:
        return add_entry(table, self.group, values)


def _running_stats(block: Block, singles: Float[Array, "fields width"]) -> Stats:
    """The statistics of each `[end, start]` in a chunk. A start past the end stands for the end."""
    offsets, each = jnp.arange(WIDTH), jax.vmap(partial(unpack, block), 1)(singles)

    def extend(stats: Stats, inputs: tuple[Array, Stats]) -> tuple[Stats, Stats]:
        end, single = inputs
        stats = jax.vmap(
            lambda own, start: tree_where(start < end, block.merge(own, single), single)
        )(stats, offsets)
        return stats, stats

    return lax.scan(extend, each, (offsets, each))[1]


class OwnTile(Tile):
    """The diagonal, from running merges. On a CPU they are quicker than gathers from a table."""

    running: Stats = eqx.field(kw_only=True)

    def stats(self) -> Stats:
        return self.running

    def between(self, starts: Any, ends: Any) -> Float[Array, "fields many"]:
        return pack_columns(tree_index(self.running, (ends, starts)))

    def levels(self) -> Float[Array, "levels fields width"]:
        """This chunk's part of a table of `Ranges`."""
        level, index = np.indices((LEVELS, WIDTH)).reshape(2, -1)
        middle = (index >> level | 1) << level
        halves = self.between(np.minimum(index, middle), np.maximum(index, middle - 1))
        return halves.reshape(-1, LEVELS, WIDTH).swapaxes(0, 1)


class PrunedTiles(Tiles):
    """Tiles whose `table` holds only each observation's statistics. A candidate's place counts
    through the groups that are alive, and then through the end's own chunk.

    Attributes:
        prefixes: The statistics from the start of each chunk to each of its times.
        within: Each chunk's own table of ranges.
    """

    prefixes: Float[Array, "chunks fields width"]
    within: Float[Array, "chunks levels fields width"]
    groups: Groups
    merges: Merge | None  # None if the series is too short for any
    candidates: Candidates

    @property
    def num_groups(self) -> int:
        return len(self.groups.starts)

    @property
    def is_wide(self) -> bool:
        return False

    def as_small_loop(self, function: Callable[..., Result]) -> Callable[..., Result]:
        return one_kernel(function)

    def tile(self, start_chunk: Array, end_chunk: None = None) -> OwnTile:  # type: ignore[override]
        singles = lax.dynamic_slice_in_dim(self.table[0], start_chunk * WIDTH, WIDTH, 1)
        shared = self.weigher, (singles,), entry(self.last_cohesion, start_chunk)
        running = one_kernel(_running_stats)(self.block, singles)
        return OwnTile(
            *shared, start_chunk, start_chunk, self.singles(start_chunk), running=running
        )

    def extended(self, packed: Float[Array, "fields many"], by: Float[Array, " fields"]) -> Array:
        """Each of these statistics, followed by one more stretch."""
        return pack_columns(jax.vmap(partial(merge_packed, self.block), (1, None))(packed, by))

    def _alive(self, end_chunk: Array) -> Candidates:
        return jax.tree.map(lambda leaf: entry(leaf, end_chunk), self.candidates)

    def fold_over(
        self,
        alive: Candidates,
        end_chunk: Array,
        prefixes: Float[Array, "fields width"],
        step: Callable[[Carry, Tile], Carry],
        carry: Carry,
    ) -> Carry:
        """`fold`, for candidates that are not yet recorded."""
        singles = self.singles(end_chunk)

        def fetch(slot: Array) -> tuple[Array, Groups, Array]:
            number = entry(alive.groups, slot)
            group = jax.tree.map(lambda leaf: entry(leaf, number), self.groups)
            lefts = self.extended(group.suffixes, entry(alive.since, slot))
            last_cohesion = lookup(self.last_cohesion.ravel(), group.starts)
            return number, group._replace(suffixes=lefts), last_cohesion

        def visit(carry: Carry, fetched: tuple[Array, Groups, Array]) -> Carry:
            number, (starts, lefts, log_factors, extents), last_cohesion = fetched
            shared = self.weigher, (lefts, prefixes), last_cohesion, extents[2], end_chunk, singles
            return step(carry, GroupTile(*shared, log_factors, group=number, group_starts=starts))

        return fold_ahead(alive.number, fetch, visit, carry)

    def fold(self, end_chunk: Array, step: Callable[[Carry, Tile], Carry], carry: Carry) -> Carry:
        alive, prefixes = self._alive(end_chunk), entry(self.prefixes, end_chunk)
        return self.fold_over(alive, end_chunk, prefixes, step, carry)

    def undo_merges(
        self, chunk: Array, step: Callable[[Carry, Merge], Carry], carry: Carry
    ) -> Carry:
        if self.merges is None:
            return carry
        # No merge follows the last chunk, where the second index is clamped to the first.
        before, after = (entry(self.candidates.merges, at) for at in (chunk, chunk + 1))

        def undo(done: Array, carry: Carry) -> Carry:
            merge = jax.tree.map(lambda leaf: entry(leaf, after - 1 - done), self.merges)
            return step(carry, merge)

        return lax.fori_loop(jnp.int32(0), after - before, undo, carry)

    @property
    def most_candidates(self) -> int:
        return self.candidates.groups.shape[-1] * WIDTH

    def num_candidates(self, end: Array) -> Int[Array, ""]:
        chunk, offset = split_index(end, WIDTH)
        return lookup(self.candidates.number, chunk) * WIDTH + offset + 1

    def _located(self, end: Array, place: Array) -> tuple[Array, Array, Array]:
        """A candidate's group, its offset there, and whether that is the end's own chunk."""
        (chunk, _), (slot, offset) = split_index(end, WIDTH), split_index(place, WIDTH)
        is_own = slot >= lookup(self.candidates.number, chunk)
        return jnp.where(is_own, chunk, _at(self.candidates.groups, chunk, slot)), offset, is_own

    def run_from(self, end: Array, first: Array, count: int) -> CandidateRun:
        """`first` is a multiple of `count`, which divides a group. So most reads are slices."""
        block, (chunk, last), fields = self.block, split_index(end, WIDTH), slice(None)
        group, offset, is_own = self._located(end, first)

        def sliced(table: Array) -> Array:
            corner = group, *[jnp.int32(0)] * (table.ndim - 2), offset
            sizes = 1, *table.shape[1:-1], count
            return lax.dynamic_slice(table, corner, sizes, allow_negative_indices=False)[0]

        # An earlier group's block is its suffix, what has come since, and this chunk's prefix.
        since = _at(self.candidates.since, chunk, split_index(first, WIDTH)[0])
        prefix = unpack(block, _at(self.prefixes, chunk, fields, last))
        own_chunk = jnp.where(is_own, chunk, 0)  # Reads that go unused stay in the cache.

        def stats(suffix: Array, offset: Array) -> Stats:
            level = meeting_level(offset, last)
            left, right = (
                unpack(block, _at(self.within, own_chunk, level, fields, at))
                for at in (offset, last)
            )
            own = left, tree_where(offset < last, right, empty_stats(block))
            earlier = merge_packed(block, suffix, since), prefix
            return block.merge(*tree_where(is_own, own, earlier))

        starts, steps = sliced(self.groups.starts), jnp.arange(count, dtype=jnp.int32)
        is_real = first + steps < self.num_candidates(end)
        return CandidateRun(
            starts,
            jax.vmap(stats, (1, 0))(sliced(self.groups.suffixes), offset + steps),
            lookup(self.last_cohesion.ravel(), starts),
            jnp.where(is_real, sliced(self.groups.log_factors), -jnp.inf),
        )

    def ending_at(self, end: Array) -> tuple[Int[Array, " starts"], Float[Array, " starts"]]:
        firsts = jnp.arange(0, self.most_candidates, WIDTH, dtype=jnp.int32)
        runs = jax.vmap(lambda first: self.run_from(end, first, WIDTH))(firsts)
        run = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), runs)
        return run.starts, run.log_weights(self.weigher, end)

    def resolved(self, key: PRNGKey, ends: Array, places: Array, is_wanted: Array) -> Array:
        chunks = self.shape[0]

        def to_parent(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            depth, groups, offsets = state
            merges = tree_index(self.merges, jnp.maximum(groups - chunks, 0))
            shares = jnp.cumsum(jnp.where(merges.bins == offsets[:, None], merges.shares, 0), 1)
            uniforms = _random.uniform(_random.branch(key, depth), groups.shape)
            chosen = (shares < (uniforms * shares[:, -1])[:, None]).sum(1, dtype=jnp.int32)
            parents = jnp.where(chosen < WIDTH, *merges.parents.T), chosen % WIDTH
            groups, offsets = tree_where(groups >= chunks, parents, (groups, offsets))
            return depth + 1, groups, offsets

        groups, offsets, _ = self._located(ends, places)
        state = jnp.int32(0), jnp.where(is_wanted, groups, 0), offsets
        if self.merges is not None:
            state = lax.while_loop(lambda state: state[1].max() >= chunks, to_parent, state)
        return state[1] * WIDTH + state[2]

    def without_merges(self) -> Self:
        log_factors = jnp.minimum(self.groups.log_factors, 0)
        return dataclasses.replace(self, groups=self.groups._replace(log_factors=log_factors))


def _at(table: Array, *index: Array | slice) -> Array:
    return table.at[index].get(mode="clip", wrap_negative_indices=False)
