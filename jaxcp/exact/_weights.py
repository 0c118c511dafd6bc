"""The weight that a model gives to one block of a series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float, lookup
from jaxcp.blocks._base import Block, Stats
from jaxcp.blocks._ranges import pack, pack_columns


def size_of(block: Block, y: Float[ArrayLike, "size ..."]) -> int:
    """The number of times in y. Raise unless its shape is that of one series for this block."""
    shape = as_float(y).shape
    if not shape or not shape[0]:
        raise ValueError(f"the series is empty: y has shape {shape}, and its first axis is time")
    if len(shape) > 1 and not block.multivariate:
        raise ValueError(
            f"{type(block).__name__} models one column, but y has shape {shape}. For a batch of "
            "series use jax.vmap, and for columns that change together use blocks.Columns"
        )
    return shape[0]


class Weigher(eqx.Module):
    """The model's weight for a block: its marginal likelihood times its prior weight."""

    block: Block
    log_marginal: Callable[[Stats], Array]
    cohesion: Float[Array, "#lengths"]  # a scalar where it is constant
    opening: Float[Array, " padded"] | None  # by start
    n: Int[Array, ""]
    min_length: int = eqx.field(static=True)

    def __call__(
        self, stats: Stats, start: Array, end: Array, last_cohesion: Array, in_order: bool = False
    ) -> Array:
        """`in_order` promises that start ≤ end."""
        return self.with_prior(self.log_marginal(stats), start, end, last_cohesion, in_order)

    def with_prior(
        self, log_marginal: Array, start: Array, end: Array, last_cohesion: Array, in_order: bool
    ) -> Array:
        length = end + 1 - start
        inner = (
            lookup(self.cohesion, jnp.maximum(length, 0)) if self.cohesion.ndim else self.cohesion
        )
        weight = log_marginal + jnp.where(end == self.n - 1, last_cohesion, inner)
        if self.opening is not None:
            weight += lookup(self.opening, start)
        if in_order and self.min_length == 1:
            return weight
        return jnp.where(length >= self.min_length, weight, -jnp.inf)


class CandidateRun(NamedTuple):
    """Neighbouring possible starts for a block with a given end."""

    starts: Int[Array, " starts"]
    stats: Stats
    last_cohesion: Float[Array, " starts"]
    log_factors: Float[Array, " starts"]

    def log_weights(self, weigher: Weigher, end: Array) -> Float[Array, " starts"]:
        weigh = jax.vmap(weigher, (0, 0, None, 0))
        return weigh(self.stats, self.starts, end, self.last_cohesion) + self.log_factors


def prepare(
    model: ProductPartition,
    y: Float[ArrayLike, "size ..."],
    length: Int[ArrayLike, ""] | None,
    width: int,
) -> tuple[Weigher, Float[Array, "fields padded"], Float[Array, "chunks width"], Array]:
    """The weigher, each observation's statistics, the last block's cohesion by start, and log V."""
    block, prior, size = model.block, model.prior, size_of(model.block, y)
    times = jnp.arange(-(-size // width) * width)
    n: Any = size if length is None else length

    singles = pack_columns(block.statistics(y))
    singles = jnp.pad(singles, ((0, 0), (0, len(times) - size)))
    singles = jnp.where(times < n, singles, pack(block.empty())[:, None])
    inner = as_float(prior.log_cohesion(as_float(jnp.maximum(jnp.arange(len(times) + 1), 1))))
    last = as_float(prior.log_last_cohesion(as_float(jnp.maximum(n - times, 1))))
    opening = prior._opening_table(size)
    if opening is not None:
        opening = jnp.where(times < n, jnp.pad(opening, (0, len(times) - size)), 0)
    weigher = Weigher(block, block.tabulated(size), inner, opening, jnp.int32(n), prior.min_length)
    # Were this a plain broadcast, XLA would rebuild all of it for every chunk.
    last = jnp.where(times < n, last, -1).reshape(-1, width)
    return weigher, singles, last, prior._count_table(n, size)
