"""Forward filtering and backward sampling over a short list of candidate changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp._devices import bounded_while, by_device
from jaxcp._numerics import as_float, entry, fast_exp, finite_or_zero, tree_where, with_entry
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.mcmc._segments import times, tree_entry, tree_with_entry
from jaxcp.mcmc._target import Target


class Candidates(NamedTuple):
    """Times at which a change may fall, in order."""

    sites: Int[Array, " width"]
    links: Stats  # from each up to the next
    log_odds: Float[Array, " width"]  # besides those of the blocks


class Drawn(NamedTuple):
    """Lane i follows the block that candidate i opens, and a last lane the one before them all."""

    cuts: Bool[Array, " width"]
    last_lane: Int[Array, ""]
    starts: Int[Array, " width+1"]
    stats: Stats  # of each lane, through the last link
    met_nan: Bool[Array, ""]


def _relative(log_weights: Array) -> tuple[Array, Array]:
    """The weights as shares of the largest, and its log."""
    peak = finite_or_zero(log_weights.max())
    return fast_exp(log_weights - peak), peak


def _choose(uniform: Array, weights: Array) -> Array:
    target, last = uniform * weights.sum(), len(weights) - 1

    def advance(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, passed, chosen = at
        weight = entry(weights, index)
        return index + 1, passed + weight, jnp.where(weight > 0, index, chosen)

    def in_turn() -> Array:
        start = jnp.int32(0), as_float(0), jnp.int32(last)
        return lax.while_loop(lambda at: (at[0] <= last) & (at[1] <= target), advance, start)[2]

    def at_once() -> Array:
        is_reached = (weights > 0) & (jnp.append(0, jnp.cumsum(weights)[:-1]) <= target)
        return jnp.int32(last - jnp.argmax(is_reached[::-1]))

    return by_device(in_turn, at_once)


def filter_and_draw(
    uniforms: Float[Array, " width+1"],
    target: Target,
    before: tuple[Stats, Array],
    candidates: Candidates,
    after: tuple[Stats, Array],
    filled: tuple[Array, Array],
) -> Drawn:
    """Draw which candidates are changes, in O(width²).

    `before` holds the statistics and the start of the block that reaches the first candidate.
    `after` holds those of the rest of the block that leaves the last link, and its end.
    Outside the range `filled`, the candidates are padding.
    """
    block, width, empty = target.block, len(candidates.sites), empty_stats(target.block)
    lanes, starts = times(width + 1), jnp.append(candidates.sites, before[1])

    def forward(lane: Array, carry: tuple[Stats, Array, Array]) -> tuple[Stats, Array, Array]:
        (stats, opened, table), here = carry, tree_entry(candidates, lane)
        ends = jnp.maximum(here.sites, starts)
        weights, peak = _relative(opened + jax.vmap(target._inner_weight)(stats, starts, ends))
        return (
            jax.vmap(block.merge, (0, None))(tree_with_entry(stats, lane, empty), here.links),
            with_entry(opened, lane, jnp.log(weights.sum()) + peak + here.log_odds),
            with_entry(table, lane, weights),
        )

    stats = jax.vmap(lambda i: tree_where(i == width, before[0], empty))(lanes)
    opened = as_float(jnp.where(lanes == width, 0, -jnp.inf))
    carry = stats, opened, as_float(jnp.zeros((width, width + 1)))
    stats, opened, weights = by_device(
        lambda: lax.fori_loop(*filled, forward, carry),
        lambda: lax.fori_loop(jnp.int32(0), width, forward, carry),
    )
    close = jax.vmap(
        lambda own, start: target.log_weight(block.merge(own, after[0]), start, after[1])
    )
    final = opened + close(stats, starts)
    last = _choose(uniforms[width], _relative(final)[0])

    def backward(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lane, cuts = state
        earlier = _choose(entry(uniforms, lane), entry(weights, lane))
        earlier = jnp.where(earlier < lane, earlier, width)  # so that even NaN ends the loop
        return earlier, with_entry(cuts, lane, jnp.bool_(True))

    _, cuts = bounded_while(
        lambda at: at[0] < width, backward, (last, jnp.zeros(width, bool)), width
    )
    return Drawn(cuts, last, starts, stats, ~(final < jnp.inf).all())
