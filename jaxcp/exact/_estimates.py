"""Product estimates: each block's estimate, averaged over the blocks that cover a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxcp import _devices
from jaxcp._arrays import matmul
from jaxcp._numerics import add_entry, with_entry
from jaxcp.blocks._base import Block, Parameters, Stats, empty_stats
from jaxcp.exact._backward import Collector, backward
from jaxcp.exact._filter import Filter
from jaxcp.exact._forms import in_either_form
from jaxcp.exact._tile import FEW_FIELDS, Tile

Estimator: TypeAlias = Callable[[Any, Stats], Parameters]
# Beyond this, marking every chunk for every tile would cost more than the tiles.
_MOST_CHUNKS_TO_MASK = 1024


def _up_to(width: int) -> Float[Array, "width width"]:
    """Multiplying by this takes cumulative sums."""
    return jnp.tri(width).T


def _margins(terms: Float[Array, "ends starts"]) -> tuple[Array, Array]:
    ends, starts = terms.shape
    return matmul(jnp.ones(ends), terms), matmul(terms, jnp.ones(starts))


def _covering(terms: Float[Array, "ends starts"]) -> Float[Array, " times"]:
    """On the diagonal, the sum over the blocks that hold each time."""
    return matmul(jnp.ones(len(terms)), jnp.tril(matmul(terms, _up_to(len(terms)))))


class _Differences(Collector):
    """Sums of relevance times value over the blocks that cover each time: those begun less those
    ended. The first value is the constant 1, whose total would be 1 without rounding.
    """

    estimator: Estimator = eqx.field(static=True)
    by_start: Float[Array, "groups values width"]
    by_end: Float[Array, "chunks values width"]

    def _sums(self, tile: Tile, relevance: Array, add_up: Callable[[Array], Any]) -> Any:
        """`add_up` of each value's `[ends, starts]` terms, stacked."""

        def terms() -> list[Float[Array, "values ends starts"]]:
            estimate = functools.partial(self.estimator, tile.weigher.block)
            stats = tile.joined() if self.estimator is _arrayed_estimates else tile.stats()
            leaves = jax.tree.leaves(jax.vmap(jax.vmap(estimate))(stats))
            values = (jnp.moveaxis(leaf.reshape(*relevance.shape, -1), 2, 0) for leaf in leaves)
            return [relevance[None], *(relevance * value for value in values)]

        if tile.entries[-1].shape[-2] <= FEW_FIELDS:
            sums = [add_up(term) for stacked in terms() for term in stacked]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *sums)
        # Large statistics are dear, and most tiles hold only blocks that span a clear change.
        shapes = jax.eval_shape(add_up, relevance)
        zeros = jax.tree.map(lambda x: jnp.zeros((self.by_end.shape[1], *x.shape)), shapes)
        is_negligible = relevance.max() < jnp.finfo(relevance.dtype).eps ** 2
        return _devices.cond(~is_negligible, lambda: jax.vmap(add_up)(jnp.vstack(terms())), zeros)

    def _with_margins(self, tile: Tile, relevance: Array) -> tuple[Self, Array]:
        by_start, by_end = self._sums(tile, relevance, _margins)
        added = dataclasses.replace(
            self,
            by_start=tile.added_to(self.by_start, by_start),
            by_end=add_entry(self.by_end, tile.end_chunk, by_end),
        )
        return added, by_start

    def add(self, tile: Tile, relevance: Array) -> Self:
        return self._with_margins(tile, relevance)[0]

    def split(self, merge: Any) -> Self:
        return dataclasses.replace(self, by_start=merge.split(self.by_start))

    def total(self) -> Float[Array, "chunks values width"]:
        by_start = self.by_start[: len(self.by_end)]
        net = matmul(by_start - self.by_end, _up_to(by_start.shape[-1]))
        return jnp.cumsum(net[..., -1:], 0) - net[..., -1:] + net + self.by_end


class _Cover(_Differences):
    """The same with nothing subtracted, so that a huge variance in one stretch cannot swamp a tiny
    one in another, even in float32. A block covers a chunk from its start on, up to its end,
    wholly, or lies inside it.
    """

    whole: Float[Array, "chunks values 1"]
    inside: Float[Array, "chunks values width"]

    def _spanning(self, by_start: Array, start_chunks: Array, end_chunk: Array) -> Self:
        """Add `[values, starts]` to the chunks strictly between each start's and the end's."""
        totals = by_start.reshape(len(by_start), len(start_chunks), -1).sum(-1)
        chunks = jnp.arange(len(self.whole))[:, None, None]
        is_between = (start_chunks < chunks) & (chunks < end_chunk)
        whole = self.whole + jnp.where(is_between, totals, 0).sum(-1, keepdims=True)
        return dataclasses.replace(self, whole=whole)

    def add(self, tile: Tile, relevance: Array) -> Self:
        if tile.is_diagonal:
            inside = with_entry(self.inside, tile.end_chunk, self._sums(tile, relevance, _covering))
            return dataclasses.replace(self, inside=inside)
        added, by_start = self._with_margins(tile, relevance)
        start_chunks = tile.start_chunk + jnp.arange(tile.num_chunks)
        return added._spanning(by_start, start_chunks, tile.end_chunk)

    def split(self, merge: Any) -> Self:
        by_start = merge.portions(self.by_start)
        return super().split(merge)._spanning(by_start, merge.parent_chunks, merge.chunk + 1)

    def total(self) -> Float[Array, "chunks values width"]:
        up_to, by_start = _up_to(self.inside.shape[-1]), self.by_start[: len(self.by_end)]
        return matmul(by_start, up_to) + matmul(self.by_end, up_to.T) + self.whole + self.inside


def _arrayed_estimates(block: Block, stats: Stats) -> Parameters:
    return block._arrayed().estimates(stats)


def by_name(block: Block, estimates: dict[str, Any]) -> dict[str, Any]:
    """Split like columns' estimates. Inside a program, each column would add to the compiling."""
    return block._arrayed()._by_name(estimates)


@in_either_form
def smooth(
    filtered: Filter, estimator: Estimator | None = None
) -> tuple[Float[Array, " size"], dict[str, Float[Array, " size"]]]:
    """The change probabilities and the product estimates. Pass a block's own on to `by_name`."""
    tiles, block = filtered.tiles, filtered.tiles.block
    estimate = estimator or _arrayed_estimates
    shapes = jax.eval_shape(estimate, block, empty_stats(block))
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes))
    zeros = jnp.zeros((tiles.shape[0], 1 + len(flat), tiles.shape[1]))
    by_start = jnp.zeros((tiles.num_groups, *zeros.shape[1:]))
    cover = _Differences(estimate, by_start, zeros)
    if len(zeros) <= _MOST_CHUNKS_TO_MASK:
        cover = _Cover(estimate, by_start, zeros, zeros[..., :1], zeros)
    change_prob, _, cover = backward(filtered, cover)
    totals, block = tiles.by_time(cover.total()), block if estimator else block._arrayed()
    averages = jax.vmap(unflatten, 1)(totals[1:] / totals[0])
    return change_prob, jax.vmap(block.at_time)(averages, jnp.arange(tiles.size))


class _Matrix(Collector):
    by_start: Float[Array, "starts ends"]

    def add(self, tile: Tile, relevance: Array) -> Self:
        corner = tile.start_chunk * tile.width, tile.end_chunk * tile.width
        return type(self)(lax.dynamic_update_slice(self.by_start, relevance.T, corner))


@in_either_form
def relevance_matrix(filtered: Filter) -> Float[Array, "size+1 size+1"]:
    """Entry (i, j) is the posterior probability that y[i:j] is a block."""
    tiles = filtered.tiles
    padded = backward(filtered, _Matrix(jnp.zeros((tiles.last_cohesion.size,) * 2))).collector
    by_last_index = padded.by_start[: tiles.size, : tiles.size]
    return jnp.pad(by_last_index, ((0, 1), (1, 0)))
