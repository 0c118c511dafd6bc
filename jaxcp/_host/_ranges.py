"""Stacks of a block's statistics in NumPy. Call these inside `on_host()`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcp._numerics import tree_index
from jaxcp.blocks._base import Block, Stats


def join(first: Stats, second: Stats, axis: int = 0) -> Stats:
    return jax.tree.map(lambda *fields: np.concatenate(fields, axis), first, second)


def stacked(block: Block, stats: Stats, *shape: int) -> Stats:
    """Give every field these leading axes. A formula may leave some that it does not touch."""

    def broadcast(field: Any, empty: Any) -> np.ndarray:
        full = shape + np.shape(empty)
        return field if np.shape(field) == full else np.broadcast_to(np.asarray(field, float), full)

    return jax.tree.map(broadcast, stats, block.empty())


def largest_field(block: Block) -> int:
    """How many numbers the largest of one block's statistics holds."""
    return max(map(np.size, jax.tree.leaves(block.empty())), default=1)


class Ranges:
    """The statistics of any stretches of one series, from those of aligned stretches of 1, 2, 4,
    ... times. It takes linear memory, and nothing is ever subtracted.
    """

    def __init__(self, block: Block, y: Float[np.ndarray, "n ..."]) -> None:
        self.block, size = block, len(y)
        self.levels = [stacked(block, block.statistics(y), size)]
        while size := size // 2:
            halves = (tree_index(self.levels[-1], slice(side, 2 * size, 2)) for side in (0, 1))
            self.levels.append(stacked(block, block.merge(*halves), size))

    def between(self, starts: Int[np.ndarray, " many"], stops: Int[np.ndarray, " many"]) -> Stats:
        """The statistics of each `y[start:stop]`, stacked."""
        block, low, high = self.block, np.array(starts, int), np.array(stops, int)
        empty = stacked(block, block.empty(), len(low))
        left, right = (jax.tree.map(np.array, empty) for _ in range(2))

        def store(target: Stats, chosen: np.ndarray, stats: Stats) -> None:
            for field, values in zip(*map(jax.tree.leaves, (target, stats)), strict=True):
                field[chosen] = values

        for level in self.levels:
            if len(odd := np.flatnonzero((low % 2 == 1) & (low < high))):
                store(left, odd, block.merge(tree_index(left, odd), tree_index(level, low[odd])))
                low[odd] += 1
            if len(odd := np.flatnonzero((high % 2 == 1) & (low < high))):
                high[odd] -= 1
                store(right, odd, block.merge(tree_index(level, high[odd]), tree_index(right, odd)))
            low, high = (low + 1) // 2, high // 2
        return stacked(block, block.merge(left, right), len(low))
