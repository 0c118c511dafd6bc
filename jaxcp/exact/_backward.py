"""The backward pass, which shows every tile of block relevances to a collector."""

from typing import Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp._numerics import add_entry, entry, with_entry
from jaxcp.exact._filter import Filter
from jaxcp.exact._tiles import Tile


class Collector(eqx.Module):
    """Accumulates a sum over blocks, weighted by their posterior probabilities."""

    def add(self, tile: Tile, relevance: Float[Array, "ends starts"]) -> Self:
        return self


C = TypeVar("C", bound=Collector)


class Swept(NamedTuple, Generic[C]):
    change_prob: Float[Array, " size"]
    end_masses: Float[Array, "chunks rows width"]  # P(a block ends here), by row
    collector: C


def _sweep_one_row(
    chance: Float[Array, "ends starts"], opens: Array, next_opens: Array, is_last: Array
) -> tuple[Float[Array, " starts"], Float[Array, " ends"]]:
    """The diagonal under a Markov prior, whose transitions can be computed before the loop."""
    width = len(chance)
    # Entry i is the mass that opens at i, and so the mass that closes at i - 1.
    padded = jnp.pad(chance, ((0, 0), (0, 1)))

    def step(done: Array, mass: Array) -> Array:
        end = width - 1 - done
        return mass + entry(mass, end + 1) * entry(padded, end)

    ending = jnp.append(False, is_last)
    mass = lax.fori_loop(0, width, step, jnp.append(opens, next_opens) + ending)
    return (mass - ending)[:-1], mass[1:]


def backward(filtered: Filter, collector: C) -> Swept[C]:
    """Pass the posterior mass from the end of the series back to its start."""
    tiles = filtered.tiles
    chunks, width = tiles.shape

    def mass_at(end: Array, next_opens: Array) -> Array:
        """P(a block ends here), by row, from P(one opens at the next index)."""
        closes = jnp.append(next_opens[1:], 0) if filtered.tracks_count else next_opens
        return jnp.where(end == tiles.n - 1, filtered.final, closes)

    def sweep_chunk(carry: tuple[Array, Array, C], chunk: Array) -> tuple[tuple, Array]:
        opens, next_opens, collector = carry

        def sweep_end(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
            own, next_opens = carry
            offset, log_weights = inputs
            mass = mass_at(chunk * width + offset, next_opens)
            reached, relevance = filtered.flows(
                log_weights[None], mass[:, None], chunk, chunk, offset
            )
            own += reached
            return (own, entry(own, offset, axis=1)), (mass, relevance[0])

        diagonal = tiles.tile(chunk)
        if filtered.tracks_count:
            inputs = (jnp.arange(width), diagonal.log_weights())
            (own, next_opens), (mass, relevance) = lax.scan(
                sweep_end, (entry(opens, chunk), next_opens), inputs, reverse=True
            )
        else:
            _, chance = filtered.flows(diagonal.log_weights(), jnp.ones((1, width)), chunk, chunk)
            is_last = chunk * width + jnp.arange(width) == tiles.n - 1
            own, mass = _sweep_one_row(chance, entry(opens, chunk)[0], next_opens, is_last)
            own, mass, next_opens, relevance = (
                own[None],
                mass[:, None],
                own[:1],
                chance * mass[:, None],
            )
        opens, collector = with_entry(opens, chunk, own), collector.add(diagonal, relevance)

        def sweep_tile(carry: tuple[Array, C], tile: Tile) -> tuple[Array, C]:
            opens, collector = carry
            reached, relevance = filtered.flows(tile.log_weights(), mass.T, tile.start_chunk, chunk)
            return add_entry(opens, tile.start_chunk, reached), collector.add(tile, relevance)

        opens, collector = tiles.fold(chunk, sweep_tile, (opens, collector))
        return (opens, next_opens, collector), mass.T

    rows = len(filtered.final)
    carry = (jnp.zeros((chunks, rows, width)), jnp.zeros(rows), collector)
    (opens, _, collector), masses = lax.scan(
        sweep_chunk, carry, jnp.arange(chunks, dtype=jnp.int32), reverse=True
    )
    return Swept(jnp.minimum(tiles.by_time(opens.sum(1)), 1).at[0].set(0), masses, collector)
