"""Take in one observation at a time, also where it depends on the ones before it.

`history` holds the latest values, newest first, and NaN before the series starts.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._numerics import as_float, tree_where
from jaxcp.blocks._base import Block, Stats, Time, empty_stats


def remember(history: Float[Array, "lags ..."], value: Array) -> Float[Array, "lags ..."]:
    """The history one step later."""
    return jnp.concatenate([value[None], history])[: len(history)] if len(history) else history


def observe(
    block: Block, value: Float[ArrayLike, "..."], history: Float[Array, "lags ..."], t: Time
) -> tuple[Stats, Bool[Array, ""]]:
    """The value's statistics and whether it is impossible, in which case they are empty."""
    stats = block.observe_next(as_float(value), history, t)
    impossible = ~jnp.isfinite(block.log_marginal(stats))
    return tree_where(impossible, empty_stats(block), stats), impossible
