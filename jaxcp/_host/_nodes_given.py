"""Draws of a node block's parameters and future values, once the partition is known.

The general forms would hold the statistics of many stretches for every time, which is too much when
each has thousands of nodes.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._host._given import as_paths, blocks_of
from jaxcp._host._inputs import next_key
from jaxcp._host._nodes_filter import NodeFilter
from jaxcp.blocks._nodes import node_posterior

_CELLS_AT_ONCE = 1 << 20
_WORST = -1e6  # A floor on relative log likelihoods, so that differences of their sums keep digits.


def choose(
    rng: np.random.Generator, masses: np.ndarray, size: int, rows: Int[np.ndarray, "..."]
) -> Int[np.ndarray, "..."]:
    """Draw a column in each of these rows. `masses` is the running sum of a whole table, from 0."""
    first = rows * size
    mass = rng.uniform(masses[first], masses[first + size])
    return np.minimum(np.searchsorted(masses, mass, "right") - 1 - first, size - 1)


def _draw_nodes(
    rng: np.random.Generator, filtered: NodeFilter, starts: np.ndarray, stops: np.ndarray
) -> Int[np.ndarray, " blocks"]:
    """A posterior draw of the node of each `y[start:stop]`."""
    n, size = filtered.n, len(filtered.log_masses)
    edges = np.union1d(starts, np.append(stops, [0, n]))
    links = filtered.links(edges)
    links = np.maximum(links - links.max(1, keepdims=True), _WORST)
    sums = np.vstack([np.zeros(size), links.cumsum(0)])
    distinct, which = np.unique(starts * (n + 1) + stops, return_inverse=True)
    lows, highs = np.searchsorted(edges, divmod(distinct, n + 1))
    nodes, step = np.empty(len(starts), int), max(_CELLS_AT_ONCE // size, 1)
    for first in range(0, len(distinct), step):
        batch, own = slice(first, first + step), (which >= first) & (which < first + step)
        log_joint = sums[highs[batch]] - sums[lows[batch]] + filtered.log_masses
        with on_host():
            weights, _ = node_posterior(log_joint)
        nodes[own] = choose(rng, np.append(0, weights.cumsum()), size, which[own] - first)
    return nodes


def paths(
    rng: np.random.Generator, filtered: NodeFilter, draws: PartitionDraws
) -> dict[str, PathDraws]:
    """One draw of the parameters at every time for each partition."""
    keys, lengths = blocks_of(draws)
    nodes = _draw_nodes(rng, filtered, keys % draws.n, keys % draws.n + lengths)
    drawn = {name: values[nodes] for name, values in filtered.values.items()}
    with on_host():
        return as_paths(filtered.block, draws, [(keys, lengths, drawn)])


@jax.jit
def _observations(key: Any, block: Any, parameters: dict, times: Any) -> Any:
    draw = jax.vmap(jax.vmap(block.sample_observation))
    return draw(jax.random.split(key, times.shape), parameters, times)


def continued(
    rng: np.random.Generator,
    filtered: NodeFilter,
    starts: Int[np.ndarray, " draws"],
    opens: Bool[np.ndarray, "draws horizon"],
) -> Float[np.ndarray, "draws horizon ..."]:
    """Draw the next values of a block with no memory, given which future times open one."""
    n, block, size = filtered.n, filtered.block, len(filtered.log_masses)
    current = _draw_nodes(rng, filtered, starts, np.full(len(starts), n))
    fresh = rng.choice(size, opens.shape, p=np.exp(filtered.log_masses))
    nodes = np.take_along_axis(np.column_stack([current, fresh]), opens.cumsum(1), 1)
    drawn = {name: values[nodes] for name, values in filtered.values.items()}
    times = np.broadcast_to(n + np.arange(opens.shape[1]), opens.shape)
    if not block._runs_on_host:
        return np.asarray(_observations(next_key(rng), block, drawn, times))
    with on_host():
        return np.asarray(block.sample_observation(rng, drawn, times), float)
