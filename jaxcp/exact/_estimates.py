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
# Beyond this, marking every chunk for every tile would cost more than the tiles.
_MOST_CHUNKS_TO_MASK = 1024


def _up_to(width: int) -> Float[Array, "width width"]:
    """Multiplying by this takes cumulative sums."""
    return jnp.tri(width).T


class _Differences(Collector):
    """Sums of relevance times value over the blocks that cover each time: those begun less those
    ended. The first value is the constant 1, whose total would be 1 without rounding.
    """

    estimator: Estimator = eqx.field(static=True)
    by_start: Float[Array, "chunks values width"]
    by_end: Float[Array, "chunks values width"]

    def _terms(self, tile: Tile, relevance: Array) -> list[Float[Array, "ends starts"]]:
        values = jax.vmap(jax.vmap(lambda s: self.estimator(tile.weigher.block, s)))(tile.stats())
        return [relevance, *(relevance * value for value in jax.tree.leaves(values))]

    def _with_margins(self, tile: Tile, relevance: Array) -> tuple[Self, Float[Array, "values 1"]]:
        terms, ones = self._terms(tile, relevance), jnp.ones(len(relevance))
        by_start = jnp.stack([matmul(ones, term) for term in terms])
        by_end = jnp.stack([matmul(term, ones) for term in terms])
        added = dataclasses.replace(
            self,
            by_start=add_entry(self.by_start, tile.start_chunk, by_start),
            by_end=add_entry(self.by_end, tile.end_chunk, by_end),
        )
        return added, by_end.sum(1, keepdims=True)

    def add(self, tile: Tile, relevance: Array) -> Self:
        return self._with_margins(tile, relevance)[0]

    def total(self) -> Float[Array, "chunks values width"]:
        net = matmul(self.by_start - self.by_end, _up_to(self.by_start.shape[-1]))
        return jnp.cumsum(net[..., -1:], 0) - net[..., -1:] + net + self.by_end


class _Cover(_Differences):
    """The same with nothing subtracted, so that a huge variance in one stretch cannot swamp a tiny
    one in another, even in float32. A block covers a chunk from its start on, up to its end,
    wholly, or lies inside it.
    """

    whole: Float[Array, "chunks values 1"]
    inside: Float[Array, "chunks values width"]

    def add(self, tile: Tile, relevance: Array) -> Self:
        if tile.is_diagonal:
            ones, up_to = jnp.ones(len(relevance)), _up_to(len(relevance))
            terms = self._terms(tile, relevance)
            covering = jnp.stack([matmul(ones, jnp.tril(matmul(term, up_to))) for term in terms])
            inside = with_entry(self.inside, tile.end_chunk, covering)
            return dataclasses.replace(self, inside=inside)
        added, total = self._with_margins(tile, relevance)
        chunks = jnp.arange(len(self.whole))[:, None, None]
        is_between = (tile.start_chunk < chunks) & (chunks < tile.end_chunk)
        return dataclasses.replace(added, whole=self.whole + is_between * total)

    def total(self) -> Float[Array, "chunks values width"]:
        up_to = _up_to(self.inside.shape[-1])
        partly = matmul(self.by_start, up_to) + matmul(self.by_end, up_to.T)
        return partly + self.whole + self.inside


def smooth(
    filtered: Filter, estimator: Estimator | None = None
) -> tuple[Float[Array, " size"], dict[str, Float[Array, " size"]]]:
    """The change probabilities and the product estimates."""
    tiles, block = filtered.tiles, filtered.tiles.block
    estimator = estimator or type(block).estimates
    layout: Any = jax.tree.structure(jax.eval_shape(estimator, block, empty_stats(block)))
    zeros = jnp.zeros((tiles.shape[0], 1 + layout.num_leaves, tiles.shape[1]))
    cover = _Differences(estimator, zeros, zeros)
    if len(zeros) <= _MOST_CHUNKS_TO_MASK:
        cover = _Cover(estimator, zeros, zeros, zeros[..., :1], zeros)
    change_prob, _, cover = backward(filtered, cover)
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
