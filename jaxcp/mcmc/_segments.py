"""Scans that restart at every change, and work that is done once for each block."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcp._devices import by_device
from jaxcp._numerics import entry, tree_index, tree_where, with_entry
from jaxcp.blocks._base import Block, Stats, empty_stats
from jaxcp.partition import block_ends

_RUN = 32  # times that one vector write fills
MOST_UNROLLED = 4  # For more statistics than this, an unrolled loop compiles too slowly.
_SHORTEST_UNROLLED = 512  # Below this, unrolling does not repay its compile time.


def times(n: int) -> Int[Array, " n"]:
    """0, ..., n - 1."""
    return jnp.arange(n, dtype=jnp.int32)


def tree_entry(tree: PyTree, index: Array) -> PyTree:
    """`entry` of every leaf."""
    return jax.tree.map(lambda leaf: entry(leaf, index), tree)


def tree_slice(tree: PyTree, start: Array, size: int) -> PyTree:
    """So many entries of every leaf, from a start that is not negative."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, allow_negative_indices=False), tree
    )


def tree_with_entry(tree: PyTree, index: Array, values: PyTree) -> PyTree:
    """`with_entry` for every leaf."""
    return jax.tree.map(
        lambda leaf, value: with_entry(leaf, index, jnp.asarray(value, leaf.dtype)), tree, values
    )


def blank_stack(one: PyTree, size: int) -> PyTree:
    """Zeros for `size` pytrees like this one, which may be only a description of shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), one)


def _has_few_fields(items: PyTree) -> bool:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(items)) <= MOST_UNROLLED


def within_blocks(
    combine: Callable[[PyTree, PyTree], PyTree],
    items: PyTree,
    partition: Bool[Array, " n"],
    reverse: bool = False,
) -> PyTree:
    """Combine the items from the start of each time's block up to it, or from it to the end.

    `combine(earlier, later)` must be associative. Off the CPU this takes O(log n) parallel steps.
    """
    restarts = jnp.append(partition[1:], True) if reverse else jnp.append(True, partition[1:])

    def extend(total: PyTree, item: PyTree, restart: Array) -> PyTree:
        return tree_where(restart, item, combine(item, total) if reverse else combine(total, item))

    def sequential() -> PyTree:
        def visit(total: PyTree, inputs: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
            total = extend(total, *inputs)
            return total, total

        first = jax.tree.map(lambda leaf: leaf[0], items)
        unroll = 4 if len(partition) >= _SHORTEST_UNROLLED else 1
        return lax.scan(visit, first, (items, restarts), reverse=reverse, unroll=unroll)[1]

    def join(done: tuple[PyTree, Array], more: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        return extend(done[0], *more), done[1] | more[1]

    def double(level: Array, spans: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        # What wraps around meets only spans that already reach a restart.
        shift = (-1 if reverse else 1) * (1 << level)
        return jax.vmap(join)(jax.tree.map(lambda leaf: jnp.roll(leaf, shift, 0), spans), spans)

    def wide() -> PyTree:
        if _has_few_fields(items):
            return lax.associative_scan(jax.vmap(join), (items, restarts), reverse=reverse)[0]
        # That scan does less work, but holds 2 log n copies of `combine`. This loop holds one.
        levels = jnp.int32(0), jnp.int32((len(partition) - 1).bit_length())
        return lax.fori_loop(*levels, double, (items, restarts))[0]

    return by_device(sequential, wide)


def prefixes(
    block: Block, singles: Stats, partition: Bool[Array, " n"]
) -> tuple[Stats, Int[Array, " n"]]:
    """The statistics from the start of each time's block through that time, and that start."""
    items = singles, times(len(partition))
    return within_blocks(lambda a, b: (block.merge(a[0], b[0]), a[1]), items, partition)


def suffixes(
    block: Block, singles: Stats, partition: Bool[Array, " n"]
) -> tuple[Stats, Int[Array, " n"]]:
    """The statistics from each time through the end of its block, and one past that end."""
    items = singles, times(len(partition)) + 1
    return within_blocks(lambda a, b: (block.merge(a[0], b[0]), b[1]), items, partition, True)


def per_block(
    function: Callable[[Stats, Array], PyTree],
    block: Block,
    singles: Stats,
    partition: Bool[Array, " n"],
) -> PyTree:
    """`function(statistics, start)` of the block that holds each time.

    On a CPU it is evaluated once a block, and elsewhere at all times at once.
    """

    def wide() -> PyTree:
        running, starts = prefixes(block, singles, partition)
        lasts = block_ends(partition) - 1
        return jax.vmap(function)(tree_index(running, lasts), starts)

    return by_device(lambda: _block_by_block(jax.jit(function), block, singles, partition), wide)


def _block_from(
    block: Block, singles: Stats, partition: Array, start: Array
) -> tuple[Array, Stats]:
    """The end and the statistics of the block that starts here."""
    n, at = len(partition), (start + 1, tree_entry(singles, start))

    def has_four_more(at: tuple[Array, Stats]) -> Array:
        return (at[0] + 4 <= n) & ~tree_slice(partition, at[0], 4).any()

    def add_four(at: tuple[Array, Stats]) -> tuple[Array, Stats]:
        a, b, c, d = map(partial(tree_index, tree_slice(singles, at[0], 4)), range(4))
        return at[0] + 4, block.merge(at[1], block.merge(block.merge(a, b), block.merge(c, d)))

    if n >= _SHORTEST_UNROLLED and _has_few_fields(singles):
        at = lax.while_loop(has_four_more, add_four, at)  # Each trip must wait for the last one.
    return lax.while_loop(
        lambda at: (at[0] < n) & ~entry(partition, at[0]),
        lambda at: (at[0] + 1, block.merge(at[1], tree_entry(singles, at[0]))),
        at,
    )


def first_blocks(
    block: Block, singles: Stats, partition: Bool[Array, " n"], room: int
) -> tuple[Int[Array, " room+1"], Stats]:
    """The edges and the statistics of so many blocks. Any to spare lie at n, and are empty."""
    n, empty = len(partition), empty_stats(block)

    def visit(state: tuple[Array, Array, Stats]) -> tuple[Array, Array, Stats]:
        place, edges, stacked = state
        end, stats = _block_from(block, singles, partition, entry(edges, place))
        return place + 1, with_entry(edges, place + 1, end), tree_with_entry(stacked, place, stats)

    def sequential() -> tuple[Array, Stats]:
        edges = jnp.where(times(room + 1) > 0, jnp.int32(n), 0)
        state = jnp.int32(0), edges, jax.vmap(lambda _: empty)(times(room))
        return lax.while_loop(lambda s: (s[0] < room) & (entry(s[1], s[0]) < n), visit, state)[1:]

    def wide() -> tuple[Array, Stats]:
        edges = jnp.searchsorted(jnp.cumsum(partition), times(room + 1), method="compare_all")
        stats = tree_index(suffixes(block, singles, partition)[0], jnp.minimum(edges[:-1], n - 1))
        return edges.astype(jnp.int32), jax.vmap(tree_where, (0, 0, None))(
            edges[:-1] < n, stats, empty
        )

    return by_device(sequential, wide)


def _block_by_block(function: Callable, block: Block, singles: Stats, partition: Array) -> PyTree:
    n = len(partition)

    def visit(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        start, values = state
        end, stats = _block_from(block, singles, partition, start)
        value = function(stats, start)

        def fill(piece: Array, values: PyTree) -> PyTree:
            # What overshoots the block is overwritten by the next.
            return jax.tree.map(partial(_write_run, start + piece * _RUN), values, value)

        return end, lax.fori_loop(jnp.int32(0), (end - start + _RUN - 1) // _RUN, fill, values)

    shapes = jax.eval_shape(function, tree_index(singles, 0), jnp.int32(0))
    state = jnp.int32(0), blank_stack(shapes, n + _RUN)
    return tree_index(lax.while_loop(lambda state: state[0] < n, visit, state)[1], slice(n))


def _write_run(start: Array, stack: Array, value: Array) -> Array:
    run = jnp.broadcast_to(value, (_RUN, *stack.shape[1:]))
    return lax.dynamic_update_slice_in_dim(stack, run, start, 0, allow_negative_indices=False)


def total(values: Float[Array, " n"]) -> Float[Array, ""]:
    """A sum in short pieces, since XLA hands a long one to a library that `one_kernel` lacks."""

    def in_pieces() -> Array:
        rows = jnp.pad(values, (0, -len(values) % _RUN)).reshape(-1, _RUN)
        return lax.scan(lambda sums, row: (sums + row, None), jnp.zeros_like(rows[0]), rows)[
            0
        ].sum()

    return by_device(in_pieces, values.sum)
