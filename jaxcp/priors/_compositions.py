"""Sums and draws over compositions of an integer, weighted by a table of log cohesions.

Every table is indexed by a number of times, from 0 to `size`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._arrays import is_on_host, scan, updated, xp
from jaxcp._numerics import log_sum_exp


def _by_start(cohesion: Float[Array, " times"], end: Int[ArrayLike, ""]) -> Float[Array, " times"]:
    """The cohesion of the block from each start up to `end`."""
    padded = xp.concatenate([cohesion[::-1], xp.full_like(cohesion, -xp.inf)])
    first = len(cohesion) - 1 - end
    if is_on_host():
        return padded[first : first + len(cohesion)]
    return lax.dynamic_slice_in_dim(padded, first, len(cohesion))


def _no_blocks(cohesion: Float[Array, " times"]) -> Float[Array, " times"]:
    return updated(xp.full_like(cohesion, -xp.inf), 0, 0)


def add_block(
    sums: Float[Array, "*rows times"], cohesion: Float[Array, " times"], end: Int[ArrayLike, ""]
) -> Float[Array, "*rows"]:
    """The log weight of filling `end` times when one more block follows those in `sums`."""
    return log_sum_exp(sums + _by_start(cohesion, end))


def _add_and_open(sums: Array, cohesion: Array, opening: Array | None, end: Array) -> Array:
    """`add_block`, with the weight of opening the next block at `end`."""
    total = add_block(sums, cohesion, end)
    return total if opening is None else total + opening[end]


def any_number(
    cohesion: Float[Array, " times"], opening: Float[Array, " times"] | None = None
) -> Float[Array, " times"]:
    """The log weight of filling each number of times with any number of blocks."""

    def fill(sums: Array, end: Array) -> tuple[Array, None]:
        return updated(sums, end, _add_and_open(sums, cohesion, opening, end)), None

    return scan(fill, _no_blocks(cohesion), xp.arange(1, len(cohesion)))[0]


def by_number(
    cohesion: Float[Array, " times"], most: int, opening: Float[Array, " times"] | None = None
) -> Float[Array, "most+1 times"]:
    """The log weight of filling each number of times with 0, ..., `most` blocks."""

    def next_row(row: Array, _: Array) -> tuple[Array, Array]:
        ends, add = xp.arange(len(cohesion)), partial(_add_and_open, row, cohesion, opening)
        if is_on_host():
            return xp.stack([add(end) for end in ends]), row
        return lax.map(add, ends, batch_size=64), row

    return scan(next_row, _no_blocks(cohesion), xp.arange(most + 1))[1]


def draw(
    key: PRNGKey,
    sums: Float[Array, "rows times"],
    inner: Float[Array, " times"],
    last: Float[Array, " times"],
    changes: Int[ArrayLike, ""],
) -> Bool[Array, " times-1"]:
    """Draw blocks from the end, given `by_number` and a count, or one row of `any_number`."""
    n = len(inner) - 1

    def draw_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, row, partition = state
        logits = sums[row] + _by_start(jnp.where(end == n, last, inner), end)
        start = jax.random.categorical(jax.random.fold_in(key, end), logits)
        return start, jnp.maximum(row - 1, 0), partition.at[start].set(start > 0)

    state = (jnp.asarray(n, int), jnp.asarray(changes, int), jnp.zeros(n, bool))
    return lax.while_loop(lambda state: state[0] > 0, draw_block, state)[2]
