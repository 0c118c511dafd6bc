"""Product estimates: each block's estimate, averaged over the blocks that cover a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcp._numerics import add_entry, with_entry
from jaxcp.blocks._base import Parameters, Stats, empty_stats
from jaxcp.exact._backward import Collector, backward
from jaxcp.exact._filter import Filter
from jaxcp.exact._forward import matmul
from jaxcp.exact._tiles import Tile

Estimator: TypeAlias = Callable[[Any, Stats], Parameters]
# Beyond this, marking every chunk for every tile would cost more than the tiles, so `whole` comes
# from differences after all. A series that long needs float64 anyway.
_MOST_CHUNKS_TO_MASK = 1024


class _Cover(Collector):
    """Sums of relevance times value over the blocks that cover each time.

    A block covers a chunk from its start on, up to its end, wholly, or lies inside it. Nothing
    is subtracted, so a huge variance in one stretch cannot swamp a tiny one in another. The
    first value is the constant 1, whose total would be 1 without rounding.
    """

    estimator: Estimator = eqx.field(static=True)
    by_start: Float[Array, "chunks values width"]
    by_end: Float[Array, "chunks values width"]
    whole: Float[Array, "chunks values 1"]
    inside: Float[Array, "chunks values width"]

    def add(self, tile: Tile, relevance: Array) -> Self:
        values = jax.vmap(jax.vmap(lambda s: self.estimator(tile.weigher.block, s)))(tile.stats())
        terms = [relevance, *(relevance * value for value in jax.tree.leaves(values))]
        if tile.is_diagonal:
            covering = jnp.tril(matmul(jnp.stack(terms), self._up_to())).sum(1)
            return dataclasses.replace(
                self, inside=with_entry(self.inside, tile.end_chunk, covering)
            )
        ones = jnp.ones(len(relevance))
        by_start = jnp.stack([matmul(ones, term) for term in terms])
        by_end = jnp.stack([matmul(term, ones) for term in terms])
        return dataclasses.replace(
            self,
            by_start=add_entry(self.by_start, tile.start_chunk, by_start),
            by_end=add_entry(self.by_end, tile.end_chunk, by_end),
            whole=self._whole_with(tile, by_end.sum(1, keepdims=True)),
        )

    def _whole_with(self, tile: Tile, total: Array) -> Array:
        if len(self.whole) > _MOST_CHUNKS_TO_MASK:
            return self.whole
        chunks = jnp.arange(len(self.whole))[:, None, None]
        return self.whole + ((tile.start_chunk < chunks) & (chunks < tile.end_chunk)) * total

    def _up_to(self) -> Float[Array, "width width"]:
        """Multiplying by this takes cumulative sums."""
        return jnp.tri(self.inside.shape[-1]).T

    def total(self) -> Float[Array, "chunks values width"]:
        partly = matmul(self.by_start, self._up_to()) + matmul(self.by_end, self._up_to().T)
        whole = self.whole
        if len(whole) > _MOST_CHUNKS_TO_MASK:
            begun, ended = (part.sum(-1, keepdims=True) for part in (self.by_start, self.by_end))
            whole = jnp.cumsum(begun - ended, 0) - begun
        return partly + whole + self.inside


def smooth(
    filtered: Filter, estimator: Estimator | None = None
) -> tuple[Float[Array, " size"], dict[str, Float[Array, " size"]]]:
    """The change probabilities and the product estimates."""
    tiles, block = filtered.tiles, filtered.tiles.block
    estimator = estimator or type(block).estimates
    layout: Any = jax.tree.structure(jax.eval_shape(estimator, block, empty_stats(block)))
    zeros = jnp.zeros((tiles.shape[0], 1 + layout.num_leaves, tiles.shape[1]))
    change_prob, _, cover = backward(
        filtered, _Cover(estimator, zeros, zeros, zeros[..., :1], zeros)
    )
    weight, *totals = tiles.by_time(cover.total())
    averages = layout.unflatten([total / weight for total in totals])
    return change_prob, jax.vmap(block.at_time)(averages, jnp.arange(tiles.size))


class _Matrix(Collector):
    tiled: Float[Array, "start_chunks starts end_chunks ends"]

    def add(self, tile: Tile, relevance: Array) -> Self:
        return type(self)(self.tiled.at[tile.start_chunk, :, tile.end_chunk].set(relevance.T))


def relevance_matrix(filtered: Filter) -> Float[Array, "size+1 size+1"]:
    """Entry (i, j) is the posterior probability that y[i:j] is a block."""
    tiles = filtered.tiles
    tiled = backward(filtered, _Matrix(jnp.zeros(tiles.shape * 2))).collector.tiled
    by_last_index = tiled.reshape(tiles.last_cohesion.size, -1)[: tiles.size, : tiles.size]
    return jnp.pad(by_last_index, ((0, 1), (1, 0)))
