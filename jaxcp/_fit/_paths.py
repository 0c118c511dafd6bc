"""Draws of the parameters at each time, given draws of the partition."""

import collections

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._posterior._draws import PartitionDraws, PathDraws
from jaxcp.blocks import Block

_CELLS_PER_BATCH = 2_000_000
_MAX_DRIFTING_CELLS = 10_000_000  # Paths that move within blocks do not compress.
_FEWEST_DRAWS = 100


@jax.jit(static_argnums=4)
def _sample(
    key: PRNGKey, block: Block, y: jax.Array, partitions: jax.Array, max_blocks: int
) -> dict[str, jax.Array]:
    keys = jax.random.split(key, len(partitions))
    return jax.vmap(lambda key, p: block.sample_paths(key, y, p, max_blocks))(keys, partitions)


def draw_paths(
    key: PRNGKey, block: Block, y: np.ndarray, draws: PartitionDraws
) -> dict[str, PathDraws]:
    """One path for each draw, or for the first of them if paths are large. y may be padded."""
    count = len(draws)
    if block.drifting:
        count = min(count, max(_MAX_DRIFTING_CELLS // draws.n, _FEWEST_DRAWS))
    batch = int(np.clip(_CELLS_PER_BATCH // len(y), 1, 500))
    max_blocks = max(32, 1 << int(draws.num_changes.max()).bit_length())
    parts = collections.defaultdict(list)
    for first in range(0, count, batch):
        partitions = draws.to_boolean(first, min(first + batch, count))
        full = np.pad(partitions, [(0, batch - len(partitions)), (0, len(y) - draws.n)])
        paths = _sample(jax.random.fold_in(key, first), block, y, full, max_blocks)
        for name, path in paths.items():
            parts[name].append(PathDraws.from_dense(np.asarray(path)[: len(partitions), : draws.n]))
    return {name: PathDraws.concatenate(pieces) for name, pieces in parts.items()}
