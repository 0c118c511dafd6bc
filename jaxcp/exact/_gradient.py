"""The derivative of the log evidence, in memory linear in the length of the series.

It is the posterior mean of the derivative of the log joint: Σ relevance · ∂ log weight over the
blocks, plus the same for V over the counts. So the recursion itself is never differentiated.
"""

import dataclasses
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._numerics import add_entry
from jaxcp.exact._backward import Collector, backward
from jaxcp.exact._filter import Filter, Rows, run_filter
from jaxcp.exact._tiles import Tile, Tiles


class _Score(Collector):
    """The gradient with respect to the float leaves of the tiles."""

    total: Tiles

    def add(self, tile: Tile, relevance: Array) -> Self:
        (part,) = eqx.filter_vjp(Tile.log_weights, tile)[1](relevance)
        table = self.total.table
        corners = self.total.corners(tile.start_chunk, None if tile.is_diagonal else tile.end_chunk)
        for corner, entries in zip(corners, part.entries, strict=True):
            entries = entries if tile.is_diagonal else entries[None]
            entries += lax.dynamic_slice(table, corner, entries.shape)
            table = lax.dynamic_update_slice(table, entries, corner)
        weigher = jax.tree.map(jnp.add, self.total.weigher, part.weigher)
        last_cohesion = add_entry(self.total.last_cohesion, tile.start_chunk, part.last_cohesion)
        return type(self)(Tiles(weigher, table, last_cohesion, self.total.count_weights))


def _gradient(filtered: Filter) -> Tiles:
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(filtered.tiles, eqx.is_inexact_array))
    total = backward(filtered, _Score(zeros)).collector.total
    count_weights = total.count_weights.at[: len(filtered.final)].set(filtered.final)
    return dataclasses.replace(total, count_weights=count_weights)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def evidence(tiles: Tiles, rows: Rows) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log evidence, and whether the bound on the count cut off more than a trace."""
    filtered = run_filter(tiles, rows)
    return filtered.log_evidence, filtered.truncated


@evidence.defjvp
def _evidence_jvp(rows: Rows, primals: tuple[Tiles], tangents: tuple[Tiles]) -> tuple[tuple, tuple]:
    filtered = run_filter(primals[0], rows)
    tangent = eqx.filter(tangents[0], jax.tree.map(eqx.is_inexact_array, primals[0]))
    slope = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, _gradient(filtered), tangent)))
    no_tangent = jax.custom_derivatives.zero_from_primal(filtered.truncated)
    return (filtered.log_evidence, filtered.truncated), (slope, no_tangent)
