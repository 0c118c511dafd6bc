"""The Yao and Barry-Hartigan recursion over any semiring, one tile at a time.

It fills two tables of shape `[chunk, row, offset]`. `opened` sums the weights of the partitions
of everything before an index, and `closed` those up to and including it:

    closed[row, end] = Σ_start opened[row, start] · weight[end, start]
    opened[:, end + 1] = advance(closed[:, end])

Rows are whatever the caller must track across a change, such as the number of changes so far.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp._numerics import as_float, entry, finite_or_zero, with_entry
from jaxcp.exact._tiles import Tile, Tiles

_LOG_MOST_TERMS = 16.0  # above log n, so that all skipped terms together are still lost


def matmul(a: Array, b: Array) -> Array:
    """Accelerators would otherwise multiply float32 at half precision."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Semiring(NamedTuple):
    """How to total `opened[row, start] · weights[end, start]` over starts, into `[row, end]`."""

    zero: float
    add_tile: Callable[[Array, Array, Array], Array]
    # One start at a time, the totals are a running state that `begin` makes and `read` reads.
    add_start: Callable[[Any, Float[Array, "rows 1"], Float[Array, " ends"]], Any]
    begin: Callable[[Array], Any] = lambda totals: totals
    read: Callable[[Any], Array] = lambda state: state


def _log_sum_tile(total: Array, opened: Array, weights: Array) -> Array:
    largest = (opened[:, None] + weights).max(-1)

    def add() -> Array:
        peak = finite_or_zero(jnp.maximum(total, largest))
        terms = jnp.exp(opened[:, None] + weights - peak[..., None])
        # XLA hands a sum to a library that is slow to start, which only a large tile repays.
        added = terms.sum(-1) if terms.size > 64**2 else matmul(terms, jnp.ones(len(weights)))
        return peak + jnp.log(jnp.exp(total - peak) + added)

    # Blocks that span a clear change mostly weigh too little to alter the total's last bit.
    is_lost = largest <= total + (jnp.log(jnp.finfo(total.dtype).eps) - _LOG_MOST_TERMS)
    return lax.cond(is_lost.all(), lambda: total, add)


def _log_sum_start(state: tuple[Array, Array], opened: Array, weights: Array) -> tuple:
    """The state is the largest term and the sum relative to it, so a step needs no reduction."""
    (peak, ratio), term = state, opened + weights
    is_peak = term > peak
    smaller = jnp.exp(jnp.where(is_peak, peak - term, term - peak))
    return jnp.where(is_peak, term, peak), jnp.where(is_peak, ratio * smaller + 1, ratio + smaller)


LOG_SUM = Semiring(
    -jnp.inf,
    _log_sum_tile,
    _log_sum_start,
    begin=lambda total: (
        jnp.maximum(total, jnp.finfo(total.dtype).min),
        as_float(total > -jnp.inf),
    ),
    read=lambda state: state[0] + jnp.log(state[1]),
)
LOG_MAX = Semiring(
    -jnp.inf,
    lambda total, opened, weights: jnp.maximum(total, (opened[:, None] + weights).max(-1)),
    lambda total, opened, weights: jnp.maximum(total, opened + weights),
)
SUM = Semiring(
    0.0,
    lambda total, opened, weights: total + matmul(opened, weights.T),
    lambda total, opened, weights: total + opened * weights,
)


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

    by_start = weights.T

    def add_start(start: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, column = carry
        state = semiring.add_start(state, column[:, None], entry(by_start, start))
        # No later start reaches back to this end, so its total is complete.
        complete = jax.tree.map(lambda leaf: entry(leaf, start, axis=1), state)
        return state, advance(semiring.read(complete))

    state, following = lax.fori_loop(0, len(weights), add_start, (semiring.begin(earlier), column))
    closed = semiring.read(state)
    opened = jnp.hstack([column[:, None], jax.vmap(advance, 1, 1)(closed[:, :-1])])
    return opened, closed, following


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
            return semiring.add_tile(total, entry(opened, tile.start_chunk), weights_of(tile))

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
