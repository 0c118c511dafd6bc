"""What a block gives once the partition is known: likelihoods, paths and future values.

Each comes from the block's own methods, in NumPy where it can and otherwise compiled.
"""

import collections
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._host._inputs import next_key, padded, with_missing
from jaxcp._host._ranges import Ranges, largest_field, stacked
from jaxcp._numerics import tree_index
from jaxcp.blocks import _ranges as compiled_ranges
from jaxcp.blocks._base import Block, Stats, emptied
from jaxcp.online._forecast import future_values

_CELLS_AT_ONCE = 2_000_000


def blocks_of(draws: PartitionDraws) -> tuple[np.ndarray, np.ndarray]:
    """Each block's key, which is `draw * n + start`, and its length."""
    edges = np.union1d(draws.keys, np.arange(len(draws) + 1) * draws.n)
    return edges[:-1], np.diff(edges)


def _statistics(
    block: Block, y: np.ndarray, draws: PartitionDraws
) -> Iterator[tuple[Int[np.ndarray, " blocks"], Int[np.ndarray, " blocks"], Stats]]:
    """`blocks_of` in batches, with each block's statistics."""
    ranges, n, (all_keys, all_lengths) = Ranges(block, y), draws.n, blocks_of(draws)
    step = max(_CELLS_AT_ONCE // (8 * largest_field(block)), 1)
    for first in range(0, len(all_keys), step):
        keys, lengths = all_keys[first : first + step], all_lengths[first : first + step]
        distinct, which = np.unique(lengths * n + keys % n, return_inverse=True)
        starts = distinct % n
        yield keys, lengths, tree_index(ranges.between(starts, starts + distinct // n), which)


def _batches(draws: PartitionDraws, size: int) -> Iterator[tuple[int, Bool[np.ndarray, "_ size"]]]:
    """For equal batches of padded partitions: how many are real, and the batch."""
    batch = int(np.clip(_CELLS_AT_ONCE // size, 1, 500 if len(draws) > 2000 else 32))
    for first in range(0, len(draws), batch):
        cuts = draws.to_boolean(first, first + batch)
        yield len(cuts), np.pad(cuts, [(0, batch - len(cuts)), (0, size - draws.n)])


@jax.jit
def _log_likelihoods(block: Block, y: Array, partitions: Array) -> Array:
    def total(partition: Array) -> Array:
        per_time = jax.vmap(block.log_marginal)(block.block_statistics(y, partition))
        return jnp.where(partition.at[0].set(True), per_time, 0).sum()

    return jax.vmap(total)(partitions)


def log_likelihoods(block: Block, y: np.ndarray, draws: PartitionDraws) -> np.ndarray:
    """log p(y | partition) for each."""
    if not block._runs_on_host:
        y = padded(y, block)
        batches = _batches(draws, len(y))
        return np.concatenate([np.asarray(_log_likelihoods(block, y, c))[:r] for r, c in batches])
    totals = np.zeros(len(draws))
    with on_host():
        for keys, _, stats in _statistics(block, y, draws):
            np.add.at(totals, keys // draws.n, block.log_marginal(stats))
    return totals


@jax.jit
def summed_paths(
    block: Block, y: Array, partitions: Bool[Array, "draws n"], weights: Float[Array, " draws"]
) -> dict[str, Float[Array, " n"]]:
    """The weighted sum of `Block.smoothed` over the partitions, as a pure function."""
    paths, weights = jax.vmap(block.smoothed, (None, 0))(y, partitions), weights[:, None]
    return {name: jnp.where(weights > 0, weights * own, 0).sum(0) for name, own in paths.items()}


def smoothed(block: Block, y: np.ndarray, draws: PartitionDraws) -> dict[str, np.ndarray]:
    """The average of `Block.smoothed` over the draws."""
    y = padded(y, block)
    totals: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(draws.n))
    for real, cuts in _batches(draws, len(y)):
        weights = (np.arange(len(cuts)) < real) / len(draws)
        for name, path in summed_paths(block, y, cuts, weights).items():
            totals[name] += np.asarray(path)[: draws.n]
    return dict(totals)


@jax.jit(static_argnums=4)
def _paths(key: PRNGKey, block: Block, y: Array, partitions: Array, max_blocks: int) -> dict:
    draw = jax.vmap(lambda key, partition: block.sample_paths(key, y, partition, max_blocks))
    return draw(jax.random.split(key, len(partitions)), partitions)


def compiled_paths(
    rng: np.random.Generator, block: Block, y: np.ndarray, draws: PartitionDraws
) -> dict[str, PathDraws]:
    """One draw of the parameters at every time for each partition."""
    y, parts = padded(y, block), collections.defaultdict(list)
    max_blocks = max(32, 1 << int(draws.num_changes.max()).bit_length())
    for real, cuts in _batches(draws, len(y)):
        for name, path in _paths(next_key(rng), block, y, cuts, max_blocks).items():
            parts[name].append(PathDraws.from_dense(np.asarray(path)[:real, : draws.n]))
    return {name: PathDraws.concatenate(pieces) for name, pieces in parts.items()}


def _runs(
    block: Any, n: int, keys: np.ndarray, lengths: np.ndarray, parameters: dict
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each path's keys and values: one for each block, or for each time if the path drifts."""
    drifting = set(block.drifting)
    for name, values in block.at_time(parameters, keys % n).items():
        if name not in drifting:
            yield name, keys, np.broadcast_to(values, keys.shape)
    if not drifting:
        return
    stop = keys[-1] + lengths[-1]
    step = max(_CELLS_AT_ONCE // sum(np.size(v) // len(keys) for v in parameters.values()) // 4, 1)
    for first in range(keys[0], stop, step):
        cells = np.arange(first, min(first + step, stop))
        own = tree_index(parameters, np.searchsorted(keys, cells, "right") - 1)
        paths = block.at_time(own, cells % n)
        yield from ((name, cells, paths[name]) for name in drifting & paths.keys())


def as_paths(
    block: Block, draws: PartitionDraws, batches: Iterable[tuple[np.ndarray, np.ndarray, dict]]
) -> dict[str, PathDraws]:
    """From batches of the blocks' keys, lengths and parameters. Call it inside `on_host()`."""
    parts = collections.defaultdict(list)
    for batch in batches:
        for name, *run in _runs(block, draws.n, *batch):
            parts[name].append(run)
    return {
        name: PathDraws(draws.n, len(draws), *map(np.concatenate, zip(*parts[name], strict=True)))
        for name in sorted(parts)
    }


def host_paths(
    rng: np.random.Generator, block: Block, y: np.ndarray, draws: PartitionDraws
) -> dict[str, PathDraws]:
    """`compiled_paths` in NumPy, for parameters that are fixed within a block."""

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray, dict]]:
        for keys, lengths, stats in _statistics(block, y, draws):
            drawn: dict = block.sample_parameters(rng, stats)
            drawn = {k: v if np.ndim(v) else np.full(len(keys), v) for k, v in drawn.items()}
            yield keys, lengths, drawn

    with on_host():
        return as_paths(block, draws, batches())


def in_blocks(
    block: Any,
    y: np.ndarray,
    edges: Int[np.ndarray, " k+1"],
    spans: Int[np.ndarray, "rows k 2"],
    count: int,
) -> dict[str, Float[np.ndarray, "rows count k"]]:
    """Unseeded draws of such parameters in the blocks of one partition.

    Each row gives the same draws at other times, which are spread from a span's first to its last.
    """
    rng, pieces = np.random.default_rng(0), collections.defaultdict(list)
    with on_host():
        stats = Ranges(block, y).between(edges[:-1], edges[1:])
        step = max(_CELLS_AT_ONCE // (count * largest_field(block)), 1)
        for start in range(0, len(edges) - 1, step):
            chunk = slice(start, start + step)
            first, last = spans[:, chunk].transpose(2, 0, 1)
            times = np.linspace(first, last + 1, count, endpoint=False, dtype=int, axis=1)
            shape = times.shape[1:]
            drawn = block.sample_parameters(rng, stacked(block, tree_index(stats, chunk), *shape))
            rows = [block.at_time(drawn, row) for row in times]
            for name in rows[0]:
                pieces[name].append([np.broadcast_to(row[name], shape) for row in rows])
    return {name: np.concatenate(own, -1) for name, own in pieces.items()}


@jax.jit
def _continued(
    key: PRNGKey, block: Block, y: Array, history: Array, starts: Array, opens: Array
) -> Array:
    ranges = compiled_ranges.Ranges.of(block, compiled_ranges.pack_columns(block.statistics(y)))

    def draw(key: PRNGKey, start: Array, opens: Array) -> Array:
        stats = ranges.between(start, len(y) - 1)
        return future_values(key, block, stats, history, jnp.int32(len(y)), opens)

    return jax.vmap(draw)(jax.random.split(key, len(starts)), starts, opens)


def continued(
    rng: np.random.Generator,
    block: Any,
    y: np.ndarray,
    starts: Int[np.ndarray, " draws"],
    opens: Bool[np.ndarray, "draws horizon"],
) -> Float[np.ndarray, "draws horizon ..."]:
    """Draw the next values, given where the last block began and which future times open one."""
    n, lags = len(y), block.memory
    history = with_missing(y[::-1][:lags], max(lags - n, 0))
    if not block._runs_on_host:
        return np.asarray(_continued(next_key(rng), block, y, history, starts, opens))
    history, values = np.repeat(history[:, None], len(starts), 1), []
    with on_host():
        distinct, which = np.unique(starts, return_inverse=True)
        stats = tree_index(Ranges(block, y).between(distinct, np.full(len(distinct), n)), which)
        for time, is_new in enumerate(opens.T, n):
            stats, times = emptied(block, stats, is_new), np.full(len(starts), time)
            values.append(np.asarray(block.sample_next(rng, stats, history, times), np.float64))
            seen = stacked(block, block.observe_next(values[-1], history, times), len(starts))
            stats = block.merge(stats, emptied(block, seen, ~np.isfinite(block.log_marginal(seen))))
            history = np.concatenate([values[-1][None], history])[:lags]
    return np.stack(values, 1)
