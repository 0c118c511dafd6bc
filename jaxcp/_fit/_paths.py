"""The parameters at each time, given draws of the partition.

`block` serves every draw, or is a list from which `nodes` picks one for each. y may be padded.
"""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._numerics import tree_index
from jaxcp._posterior._draws import PartitionDraws, PathDraws
from jaxcp.blocks import Block

SMOOTHED_NOTE = "The estimates are averages over {} independent partitions."

_CELLS_PER_BATCH = 2_000_000  # A tenth of this where each draw needs its own table of statistics.
_MAX_DRIFTING_CELLS = 10_000_000  # Paths that move within blocks do not compress.
_FEWEST_DRAWS = 100


def _batches(
    block: Any, nodes: np.ndarray | None, draws: PartitionDraws, size: int, count: int
) -> Iterator[tuple[int, Block, np.ndarray]]:
    """For equal batches of the first draws: how many are real, their blocks and partitions."""
    if nodes is not None:
        block = jax.tree.map(lambda *leaves: np.stack(leaves), *block)
    batch = int(np.clip(_CELLS_PER_BATCH // (size if nodes is None else 10 * size), 1, 500))
    for first in range(0, count, batch):
        partitions = draws.to_boolean(first, min(first + batch, count))
        full = np.pad(partitions, [(0, batch - len(partitions)), (0, size - draws.n)])
        own = block if nodes is None else tree_index(block, np.resize(nodes[first:], batch))
        yield len(partitions), own, full


@jax.jit(static_argnums=(4, 5))
def _sample(
    key: PRNGKey, block: Block, y: jax.Array, cuts: jax.Array, max_blocks: int, axis: int | None
) -> dict[str, jax.Array]:
    draw = jax.vmap(lambda key, b, cuts: b.sample_paths(key, y, cuts, max_blocks), (0, axis, 0))
    return draw(jax.random.split(key, len(cuts)), block, cuts)


@jax.jit(static_argnums=3)
def _smoothed(block: Block, y: jax.Array, cuts: jax.Array, axis: int | None) -> dict:
    return jax.vmap(lambda block, cuts: block.smoothed(y, cuts), (axis, 0))(block, cuts)


def draw_paths(
    key: PRNGKey, block: Any, y: np.ndarray, draws: PartitionDraws, nodes: np.ndarray | None = None
) -> dict[str, PathDraws]:
    """One path for each draw, or for the first of them if paths are large."""
    count, axis = len(draws), None if nodes is None else 0
    if (block if nodes is None else block[0]).drifting:
        count = min(count, max(_MAX_DRIFTING_CELLS // draws.n, _FEWEST_DRAWS))
    max_blocks = max(32, 1 << int(draws.num_changes.max()).bit_length())
    parts = collections.defaultdict(list)
    for number, (real, own, cuts) in enumerate(_batches(block, nodes, draws, len(y), count)):
        paths = _sample(jax.random.fold_in(key, number), own, y, cuts, max_blocks, axis)
        for name, path in paths.items():
            parts[name].append(PathDraws.from_dense(np.asarray(path)[:real, : draws.n]))
    return {name: PathDraws.concatenate(pieces) for name, pieces in parts.items()}


def smoothed_average(
    block: Any, y: np.ndarray, draws: PartitionDraws, nodes: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The average of `Block.smoothed` over the draws."""
    totals: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(draws.n))
    for real, own, cuts in _batches(block, nodes, draws, len(y), len(draws)):
        for name, paths in _smoothed(own, y, cuts, None if nodes is None else 0).items():
            totals[name] += np.asarray(paths)[:real, : draws.n].sum(0)
    return {name: total / len(draws) for name, total in totals.items()}
