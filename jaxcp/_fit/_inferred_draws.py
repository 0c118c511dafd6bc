"""Draws of the hyperparameters and the parameters, in step with draws from a quadrature's nodes."""

import collections
from collections.abc import Iterator

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._fit import _paths
from jaxcp._inference._count_mixture import GRID, given_count
from jaxcp._inference._lattice import Lattice
from jaxcp._inference._quadrature import Integrand
from jaxcp._inference._unknowns import Unknowns
from jaxcp._posterior._draws import PartitionDraws, PathDraws
from jaxcp.blocks import Block

_CELLS_PER_BATCH = 200_000


@jax.jit(static_argnums=2)
def _named(unknowns: Unknowns, positions: jax.Array, aliases: tuple) -> dict[str, jax.Array]:
    return jax.vmap(lambda position: unknowns.named(position, dict(aliases)))(positions)


def _mixed_coordinates(
    rng: np.random.Generator,
    integrand: Integrand,
    lattice: Lattice,
    nodes: np.ndarray,
    changes: np.ndarray,
) -> np.ndarray:
    """Draw the hyperparameter that was mixed into V(k), given each draw's node and count."""
    counts, cells = max(64, 1 << int(changes.max()).bit_length()), np.zeros(len(nodes))
    for node in np.unique(nodes):
        prior = integrand.unmixed_at(lattice.positions[node])[0].prior
        slots = np.flatnonzero(nodes == node)
        below = np.asarray(given_count(prior, integrand.n, counts))[changes[slots]].cumsum(1)
        cells[slots] = (below < rng.uniform(size=(len(slots), 1))).sum(1)
    return np.interp(cells + rng.uniform(-0.5, 0.5, len(cells)), np.arange(len(GRID)), GRID)


def hyperparameter_draws(
    rng: np.random.Generator,
    integrand: Integrand,
    lattice: Lattice,
    nodes: np.ndarray,
    draws: PartitionDraws,
    aliases: dict[str, str],
) -> dict[str, np.ndarray]:
    """Each hyperparameter as one chain of independent draws."""
    positions = lattice.spread_out(rng, nodes)
    if integrand.mixed_field:  # it is the model's last field
        last = _mixed_coordinates(rng, integrand, lattice, nodes, draws.num_changes)
        positions = np.column_stack([positions, last])
    named = _named(Unknowns(integrand.model), positions, tuple(aliases.items()))
    return {name: np.asarray(values)[None] for name, values in named.items()}


def _batches(
    blocks: list[Block], nodes: np.ndarray, draws: PartitionDraws, size: int, count: int
) -> Iterator[tuple[int, Block, np.ndarray]]:
    """For equal batches of the first draws: how many are real, their blocks and partitions."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)
    batch = int(np.clip(_CELLS_PER_BATCH // size, 1, 500))
    for first in range(0, count, batch):
        partitions = draws.to_boolean(first, min(first + batch, count))
        own = np.resize(nodes[first : first + len(partitions)], batch)
        full = np.pad(partitions, [(0, batch - len(partitions)), (0, size - draws.n)])
        yield len(partitions), jax.tree.map(lambda leaf, own=own: leaf[own], stacked), full


@jax.jit(static_argnums=4)
def _sample(
    key: PRNGKey, blocks: Block, y: jax.Array, partitions: jax.Array, max_blocks: int
) -> dict[str, jax.Array]:
    draw = jax.vmap(lambda key, block, cuts: block.sample_paths(key, y, cuts, max_blocks))
    return draw(jax.random.split(key, len(partitions)), blocks, partitions)


def draw_mixture_paths(
    key: PRNGKey, blocks: list[Block], nodes: np.ndarray, y: np.ndarray, draws: PartitionDraws
) -> dict[str, PathDraws]:
    """One path for each draw, from its own node's block, or for the first if paths are large."""
    count = len(draws)
    if blocks[0].drifting:
        count = min(count, max(_paths._MAX_DRIFTING_CELLS // draws.n, _paths._FEWEST_DRAWS))
    max_blocks = max(32, 1 << int(draws.num_changes.max()).bit_length())
    parts = collections.defaultdict(list)
    for number, (real, own, cuts) in enumerate(_batches(blocks, nodes, draws, len(y), count)):
        for name, path in _sample(
            jax.random.fold_in(key, number), own, y, cuts, max_blocks
        ).items():
            parts[name].append(PathDraws.from_dense(np.asarray(path)[:real, : draws.n]))
    return {name: PathDraws.concatenate(pieces) for name, pieces in parts.items()}


_smoothed = jax.jit(jax.vmap(lambda block, y, cuts: block.smoothed(y, cuts), (0, None, 0)))


def smoothed_average(
    blocks: list[Block], nodes: np.ndarray, y: np.ndarray, draws: PartitionDraws
) -> dict[str, np.ndarray]:
    """The average over the draws of a block's `smoothed` paths."""
    totals: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(draws.n))
    for real, own, cuts in _batches(blocks, nodes, draws, len(y), len(draws)):
        for name, paths in _smoothed(own, y, cuts).items():
            totals[name] += np.asarray(paths)[:real, : draws.n].sum(0)
    return {name: total / len(draws) for name, total in totals.items()}
