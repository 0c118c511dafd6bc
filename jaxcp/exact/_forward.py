"""The Yao and Barry-Hartigan recursion over any semiring, one tile at a time.

It fills two tables of shape `[chunk, row, offset]`. `opened` sums the weights of the partitions
of everything before an index, and `closed` those up to and including it:

    closed[row, end] = Σ_start opened[row, start] · weight[end, start]
    opened[:, end + 1] = advance(closed[:, end])

Rows are whatever the caller must track across a change, such as the number of changes so far.

Within a chunk each end depends on those before it. A CPU steps through them. The wide form uses
that the matrix D of these links is nilpotent: Σ Dʲ = (I + D)(I + D²)(I + D⁴)⋯ has log₂ width
factors, and the powers of every chunk's D can be taken at once, before the recursion starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp._arrays import matmul
from jaxcp._devices import is_wide
from jaxcp._numerics import as_float, entry, fast_exp, finite_or_zero, with_entry
from jaxcp.exact._tile import Tile
from jaxcp.exact._tiles import Tiles

# What so many changes do to a column of rows. None leaves it as it is.
Advance: TypeAlias = Callable[[Float[Array, " rows"], int], Float[Array, " rows"]] | None

_LOG_MOST_TERMS = 16.0  # above log n, so that all skipped terms together are still lost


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

    if is_wide():
        # Powers hold sums of nothing, whose second derivatives the plain logarithm would spoil.
        peak = lax.stop_gradient(finite_or_zero(jnp.maximum(total, largest)))
        ratio = jnp.exp(total - peak) + jnp.exp(opened[:, None] + weights - peak[..., None]).sum(-1)
        return jnp.where(ratio == 0, -jnp.inf, peak + jnp.log(jnp.where(ratio == 0, 1, ratio)))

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
    smaller = fast_exp(jnp.where(is_peak, peak - term, term - peak))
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


def shifted(column: Array, steps: int, fill: float) -> Array:
    """Move each row on by so many, or back if `steps` is negative."""
    steps = max(min(steps, len(column)), -len(column))
    return lax.pad(column, as_float(fill), [(steps, -steps, 0)])


def _advanced(advance: Advance, table: Float[Array, "rows times"], steps: int = 1) -> Array:
    return table if advance is None else jax.vmap(lambda c: advance(c, steps), 1, 1)(table)


def links_of(semiring: Semiring, weights: Float[Array, "chunks ends starts"]) -> Array:
    """Entry (e, f) of a chunk is the weight of the block that follows the end f and ends at e."""
    return lax.pad(weights, as_float(semiring.zero), [(0, 0, 0), (0, 0, 0), (-1, 1, 0)])


def through_links(semiring: Semiring, factors: Array, totals: Array, advance: Advance) -> Array:
    """Add what follows from `totals[row, end]` by any number of links within one chunk."""
    for level, factor in enumerate(factors):
        totals = semiring.add_tile(totals, _advanced(advance, totals, 2**level), factor)
    return totals


def link_factors(
    semiring: Semiring, links: Float[Array, "chunks width width"], advance: Advance
) -> Float[Array, "chunks factors width width"]:
    """The powers D, D², D⁴, ... for `through_links`; or Σ Dʲ, if a change alters no row."""
    levels, nothing = max(links.shape[-1].bit_length() - 1, 1), jnp.full_like(links, semiring.zero)
    add_products = jax.vmap(lambda total, left, right: semiring.add_tile(total, left, right.T))

    def square(power: Array, _: None) -> tuple[Array, Array]:
        return add_products(nothing, power, power), power

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, power = carry  # D + ... + Dᵐ, and Dᵐ
        return (add_products(total, total, power), add_products(nothing, power, power)), None

    if advance is None:
        return lax.scan(double, (links, links), length=levels)[0][0][:, None]
    return lax.scan(square, links, length=levels)[1].swapaxes(0, 1)


def _step_through(
    semiring: Semiring, earlier: Array, weights: Array, column: Array, advance: Advance
) -> Float[Array, "rows width"]:
    """One chunk's `closed`, given the sums over earlier starts and its first `opened` column."""
    by_start = weights.T

    def add_start(start: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, column = carry
        state = semiring.add_start(state, column[:, None], entry(by_start, start))
        # No later start reaches back to this end, so its total is complete.
        closed = semiring.read(jax.tree.map(lambda leaf: entry(leaf, start, axis=1), state))
        return state, closed if advance is None else advance(closed, 1)

    state, _ = lax.fori_loop(0, len(weights), add_start, (semiring.begin(earlier), column))
    return semiring.read(state)


def forward(
    tiles: Tiles,
    semiring: Semiring,
    first: Float[Array, " rows"],
    advance: Advance,
    weights_of: Callable[[Tile], Array] = Tile.log_weights,
) -> Tables:
    """Run the recursion from `opened[:, 0] = first`."""
    chunks, width = tiles.shape
    nothing = as_float(jnp.full((len(first), width), semiring.zero))
    prepared = None
    if tiles.is_wide:
        diagonals = tiles.diagonals(weights_of)
        prepared = (
            diagonals[..., :1],
            link_factors(semiring, links_of(semiring, diagonals), advance),
        )

    def fill_chunk(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        (opened, column), (chunk, prepared) = carry, inputs

        def add_tile(total: Array, tile: Tile) -> Array:
            return semiring.add_tile(total, tile.at_starts(opened), weights_of(tile))

        earlier = tiles.fold(chunk, add_tile, nothing)
        if prepared is None:
            weights = weights_of(tiles.tile(chunk))
            closed = _step_through(semiring, earlier, weights, column, advance)
        else:
            from_first, factors = prepared
            direct = semiring.add_tile(earlier, column[:, None], from_first)
            closed = through_links(semiring, factors, direct, advance)
        following = _advanced(advance, closed)
        own = jnp.hstack([column[:, None], following[:, :-1]])
        return (with_entry(opened, chunk, own), following[:, -1]), closed

    carry = (jnp.tile(nothing, (chunks, 1, 1)), as_float(first))
    inputs = jnp.arange(chunks, dtype=jnp.int32), prepared
    (opened, _), closed = lax.scan(fill_chunk, carry, inputs)
    return Tables(opened, closed)


def log_forward(tiles: Tiles, semiring: Semiring, counts: int | None) -> Tables:
    """The recursion in logs, with a row for each number of changes, or one row for None."""
    if counts is None:
        return forward(tiles, semiring, jnp.zeros(1), None)
    first = jnp.full(counts, -jnp.inf).at[0].set(0)
    return forward(tiles, semiring, first, lambda closed, steps: shifted(closed, steps, -jnp.inf))


def transition(log_weights: Array, opened: Array, closed: Array) -> Float[Array, "... ends starts"]:
    """P(a block's start | its end), from log tables."""
    return fast_exp(opened[..., None, :] + log_weights - finite_or_zero(closed)[..., None])


def count_forward(tiles: Tiles, markov: Tables, counts: int) -> Tables:
    """The law of the number of changes so far at each block end, under a Markov prior.

    `markov` is that prior's one-row recursion. Given it, these are plain probabilities, so a
    tile is a matrix product. One more row after `counts` collects all larger counts.
    """

    def weights_of(tile: Tile) -> Array:
        opened, closed = tile.at_starts(markov.opened), entry(markov.closed, tile.end_chunk)
        return transition(tile.log_weights(), opened[0], closed[0])

    def advance(closed: Array, steps: int) -> Array:
        return jnp.append(shifted(closed, steps, 0)[:-1], closed[-1 - steps :].sum())

    return forward(tiles, SUM, jnp.zeros(counts + 1).at[0].set(1), advance, weights_of)
