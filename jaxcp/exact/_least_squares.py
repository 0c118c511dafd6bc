"""Dahl's least-squares partition, minimised over all partitions rather than over draws.

With π(i, j) the probability that times i and j share a block, Σ (δ(i, j) - π(i, j))² is a constant
plus twice the sum of 1 - 2π(i, j) over the pairs i < j that the partition joins. That adds over
blocks, so dynamic programming minimises it.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import matmul
from jaxcp.exact._backward import Collector, backward
from jaxcp.exact._filter import Filter
from jaxcp.exact._forms import in_either_form
from jaxcp.exact._forward import transition


@in_either_form
def least_squares(filtered: Filter, counts: int | None) -> Bool[Array, " size"]:
    """The minimiser among the partitions with prior mass; `counts` is given if V rules some out."""
    tiles = filtered.tiles
    times = jnp.arange(tiles.size)
    opened, closed, masses = (
        tiles.by_time(table)
        for table in (*filtered.log_tables(), backward(filtered, Collector()).end_masses)
    )

    def extend(carry: Any, end: Array) -> tuple[Any, Any]:
        together, loss, best = carry  # π(·, end), each block's loss, the least loss before a start
        together = together.at[end].set(1)
        loss += lax.cumsum(jnp.where(times < end, 1 - 2 * together, 0), reverse=True)
        _, log_weights = tiles.ending_at(end)
        totals = best + jnp.where(log_weights > -jnp.inf, loss, jnp.inf)
        least = totals.min(1)
        before_next = least if counts is None else jnp.append(jnp.inf, least[:-1])
        best = best.at[:, end + 1].set(before_next, mode="drop")

        chance = transition(log_weights[None], opened, closed[:, end, None])[:, 0]
        together -= jnp.cumsum(matmul(masses[:, end], chance))
        return (together, loss, best), (least, totals.argmin(1))

    best: Float[Array, "rows size"] = jnp.full((counts or 1, tiles.size), jnp.inf).at[0, 0].set(0)
    zeros = jnp.zeros(tiles.size)
    _, (least, starts) = lax.scan(extend, (zeros, zeros, best), times)

    def step_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, row, partition = state
        start = jnp.minimum(starts[end, row], end)
        return start - 1, jnp.maximum(row - 1, 0), partition.at[start].set(start > 0)

    allowed = tiles.count_weights[: len(best)] > -jnp.inf
    row = jnp.where(allowed, least[tiles.n - 1], jnp.inf).argmin()
    state = (tiles.n.astype(int) - 1, row, jnp.zeros(tiles.size, bool))
    return lax.while_loop(lambda state: state[0] >= 0, step_back, state)[2]
