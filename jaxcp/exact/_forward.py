"""The Yao and Barry-Hartigan recursion over any semiring, one tile at a time.

It fills two tables of shape `[chunk, row, offset]`. `opened` sums the weights of the partitions
of everything before an index, and `closed` those up to and including it:

    closed[row, end] = Σ_start opened[row, start] · weight[end, start]
    opened[:, end + 1] = advance(closed[:, end])

Rows are whatever the caller must track across a change, such as the number of changes so far.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp._numerics import as_float, entry, finite_or_zero, with_entry
from jaxcp.exact._tiles import Tile, Tiles


class Semiring(NamedTuple):
    zero: float
    # (total[row, end], opened[row, start], weights[end, start]) -> total[row, end]
    accumulate: Callable[[Array, Array, Array], Array]


def matmul(a: Array, b: Array) -> Array:
    """Accelerators would otherwise multiply float32 at half precision."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _log_sum(total: Array, opened: Array, weights: Array) -> Array:
    terms = opened[:, None] + weights
    peak = finite_or_zero(jnp.maximum(total, terms.max(-1)))
    return peak + jnp.log(jnp.exp(total - peak) + jnp.exp(terms - peak[..., None]).sum(-1))


LOG_SUM = Semiring(-jnp.inf, _log_sum)
LOG_MAX = Semiring(-jnp.inf, lambda total, a, w: jnp.maximum(total, (a[:, None] + w).max(-1)))
SUM = Semiring(0.0, lambda total, opened, weights: total + matmul(opened, weights.T))


class Tables(NamedTuple):
    opened: Float[Array, "chunks rows width"]
    closed: Float[Array, "chunks rows width"]

    def closed_at(self, end: Array) -> Float[Array, " rows"]:
        width = self.closed.shape[-1]
        return entry(entry(self.closed, end // width), end % width, axis=1)


def close_diagonal(
    semiring: Semiring,
    earlier: Float[Array, "rows width"],
    weights: Float[Array, "width width"],
    column: Float[Array, " rows"],
    advance: Callable[[Array], Array],
) -> tuple[Float[Array, "rows width"], Float[Array, "rows width"], Float[Array, " rows"]]:
    """Step through one chunk, given the sums over earlier starts and its first `opened` column.

    Returns its `opened` and `closed`, and the next chunk's first column.
    """

    def close(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        opened, column = carry
        offset, total, row = inputs
        opened = with_entry(opened, offset, column, axis=1)
        closed = semiring.accumulate(total[:, None], opened, row[None])[:, 0]
        return (opened, advance(closed)), closed

    inputs = (jnp.arange(len(weights)), earlier.T, weights)
    (opened, column), closed = lax.scan(
        close, (jnp.full_like(earlier, semiring.zero), column), inputs
    )
    return opened, closed.T, column


def forward(
    tiles: Tiles,
    semiring: Semiring,
    first: Float[Array, " rows"],
    advance: Callable[[Array], Array],
    weights_of: Callable[[Tile], Array] = Tile.log_weights,
) -> Tables:
    """Run the recursion from `opened[:, 0] = first`."""
    chunks, width = tiles.shape
    nothing = as_float(jnp.full((len(first), width), semiring.zero))

    def fill_chunk(carry: tuple[Array, Array], chunk: Array) -> tuple[tuple[Array, Array], Array]:
        opened, column = carry

        def add_tile(total: Array, tile: Tile) -> Array:
            return semiring.accumulate(total, entry(opened, tile.start_chunk), weights_of(tile))

        earlier, weights = tiles.fold(chunk, add_tile, nothing), weights_of(tiles.tile(chunk))
        own, closed, column = close_diagonal(semiring, earlier, weights, column, advance)
        return (with_entry(opened, chunk, own), column), closed

    carry = (jnp.tile(nothing, (chunks, 1, 1)), as_float(first))
    (opened, _), closed = lax.scan(fill_chunk, carry, jnp.arange(chunks, dtype=jnp.int32))
    return Tables(opened, closed)


def log_forward(tiles: Tiles, semiring: Semiring, counts: int | None) -> Tables:
    """The recursion in logs, with a row for each number of changes, or one row for None."""
    if counts is None:
        return forward(tiles, semiring, jnp.zeros(1), lambda closed: closed)
    first = jnp.full(counts, -jnp.inf).at[0].set(0)
    return forward(tiles, semiring, first, lambda closed: jnp.append(-jnp.inf, closed[:-1]))


def transition(log_weights: Array, opened: Array, closed: Array) -> Float[Array, "... ends starts"]:
    """P(a block's start | its end), from log tables."""
    return jnp.exp(opened[..., None, :] + log_weights - finite_or_zero(closed)[..., None])


def count_forward(tiles: Tiles, markov: Tables, counts: int) -> Tables:
    """The law of the number of changes so far at each block end, under a Markov prior.

    `markov` is that prior's one-row recursion. Given it, these are plain probabilities, so a
    tile is a matrix product. One more row after `counts` collects all larger counts.
    """

    def weights_of(tile: Tile) -> Array:
        opened, closed = (
            entry(markov.opened, tile.start_chunk),
            entry(markov.closed, tile.end_chunk),
        )
        return transition(tile.log_weights(), opened[0], closed[0])

    def advance(closed: Array) -> Array:
        return jnp.concatenate([jnp.zeros(1), closed[:-2], closed[-2:].sum(keepdims=True)])

    return forward(tiles, SUM, jnp.zeros(counts + 1).at[0].set(1), advance, weights_of)
