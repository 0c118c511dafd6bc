"""Independent partitions from the posterior, in time linear in the series for each."""

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool

from jaxcp._numerics import tree_where
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.blocks._ranges import unpack
from jaxcp.exact._filter import Filter

_MAX_ATTEMPTS = 64


def draw_partition(key: PRNGKey, filtered: Filter) -> Bool[Array, " size"]:
    """Walk back from the end, spending a uniform on each start in turn until it runs out."""
    tiles, block = filtered.tiles, filtered.tiles.block
    singles = jax.vmap(lambda packed: unpack(block, packed), 1)(tiles.table[0, :, : tiles.size])
    last_cohesion = tiles.by_time(tiles.last_cohesion)
    opened, closed = (tiles.by_time(table).T for table in filtered.log_tables())
    closed_before = jnp.roll(closed, 1, 0)
    empty = empty_stats(block)

    def visit(carry: tuple, inputs: tuple[Stats, ...]) -> tuple[tuple, tuple[Array, Array]]:
        stats, end, row, log_total, left = carry
        start, single, last, opened_here, closed_here, uniform = inputs
        stats = block.merge(single, stats)
        left -= jnp.exp(opened_here[row] + tiles.weigher(stats, start, end, last) - log_total)
        cut = left < 0
        row -= cut * filtered.tracks_count
        carry = tree_where(
            cut,
            (empty, start - 1, row, closed_here[jnp.maximum(row, 0)], uniform),
            (stats, end, row, log_total, left),
        )
        return carry, cut

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, _ = state
        row_key, walk_key = jax.random.split(jax.random.fold_in(key, number))
        row = jax.random.categorical(row_key, jnp.log(filtered.final))
        uniforms = jax.random.uniform(walk_key, (tiles.size,))
        carry = (empty, tiles.n - 1, row, closed[tiles.n - 1, row], uniforms[0])
        inputs = (
            jnp.arange(tiles.size, dtype=jnp.int32),
            singles,
            last_cohesion,
            opened,
            closed_before,
            uniforms,
        )
        return number + 1, lax.scan(visit, carry, inputs, reverse=True)[1]

    def failed(state: tuple[Array, Array]) -> Array:
        # Rounding can leave a sliver of the uniform unspent at index 0. Then draw again.
        return ~state[1][0] & (state[0] < _MAX_ATTEMPTS)

    _, partition = lax.while_loop(
        failed, attempt, (jnp.zeros((), int), jnp.zeros(tiles.size, bool))
    )
    return partition.at[0].set(False)
