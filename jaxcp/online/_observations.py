"""Take in, and draw, one observation at a time, also where it depends on the ones before it.

`history` holds the latest values, newest first, and NaN before the series starts.
"""

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import blocks
from jaxcp._numerics import as_float, tree_where
from jaxcp.blocks._base import Block, Stats, Time, empty_stats
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.blocks._times import time_at
from jaxcp.blocks._trend import Trend


def memory(block: Block) -> int:
    """How many earlier values the block needs beside each observation."""
    if isinstance(block, blocks.Columns):
        return max(map(memory, block.blocks))
    if isinstance(block, Ignoring):
        return memory(block.block)
    if isinstance(block, blocks.RandomWalk) and block.prior_variance is None:
        raise ValueError("a flat RandomWalk has no predictive density: give it a prior_variance")
    if not hasattr(block, "lags") and type(block).statistics is not Block.statistics:
        raise TypeError(
            f"{type(block).__name__} overrides statistics, so it cannot take one value at a time. "
            "Give it a `lags` attribute, and let observe take y[t], ..., y[t - lags]"
        )
    return getattr(block, "lags", 0)


def observation_shape(block: Block) -> tuple[int, ...]:
    """The shape of one observation: that of a simulated one, if it is not a number."""
    if isinstance(block, blocks.Columns):
        return (len(block.blocks),)
    if not block.multivariate:
        return ()
    return jax.eval_shape(block.simulate, jax.random.key(0), jnp.zeros(1, bool)).shape[1:]


def remember(history: Float[Array, "lags ..."], value: Array) -> Float[Array, "lags ..."]:
    """The history one step later."""
    return jnp.concatenate([value[None], history])[: len(history)] if len(history) else history


def _observe(block: Block, value: Array, history: Array, t: Time) -> Stats:
    if isinstance(block, blocks.Columns):
        return tuple(_observe(b, value[j], history[:, j], t) for j, b in enumerate(block.blocks))
    if isinstance(block, Ignoring):
        times = t - jnp.arange(len(history) + 1)
        is_ignored = (times[:, None] == jnp.array(block.positions, int)).any(1)
        kept = jnp.where(is_ignored, jnp.nan, jnp.append(value, history))
        return _observe(block.block, kept[0], kept[1:], t)
    lags = memory(block)
    return block.observe(jnp.concatenate([value[None], history[:lags]]) if lags else value, t)


def observe(
    block: Block, value: Float[ArrayLike, "..."], history: Float[Array, "lags ..."], t: Time
) -> tuple[Stats, Bool[Array, ""]]:
    """The value's statistics and whether it is impossible, in which case they are empty."""
    stats = _observe(block, as_float(value), history, t)
    impossible = ~jnp.isfinite(block.log_marginal(stats))
    return tree_where(impossible, empty_stats(block), stats), impossible


def _next_ornstein_uhlenbeck(
    key: PRNGKey, block: blocks.OrnsteinUhlenbeck, stats: Stats, t: Time
) -> Array:
    parameter_key, noise_key = jax.random.split(key)
    drawn = block.sample_parameters(parameter_key, stats)
    lost = jnp.where(stats.size > 0, block._forgotten(time_at(block.times, t) - stats.last_time), 1)
    mean = lost * drawn["mean"] + (1 - lost) * (block.loc + stats.last)
    return mean + jnp.sqrt(drawn["variance"] * lost * (2 - lost)) * jax.random.normal(noise_key)


def _next_trend(key: PRNGKey, block: Trend, stats: Stats, t: Time) -> Array:
    parameter_key, noise_key = jax.random.split(key)
    is_new = stats.size == 0
    first = stats.first._replace(time=jnp.where(is_new, t, stats.first.time))
    drawn = block.sample_parameters(parameter_key, stats._replace(first=first))
    kept = jnp.where(is_new, 0, as_float(block.phi) ** (t - stats.last.time))
    residual = block.loc + stats.last.value - block.at_time(drawn, stats.last.time)["mean"]
    noise = jnp.sqrt(drawn["variance"] * (1 - kept**2)) * jax.random.normal(noise_key)
    return block.at_time(drawn, t)["mean"] + kept * residual + noise


def _next_normal(key: PRNGKey, block: blocks.RandomWalk, stats: Stats, t: Time) -> Array:
    """The predictive law is normal, so the slope and curvature of its logarithm give it."""

    def log_density(value: Array) -> Array:
        return block.log_marginal(block.merge(stats, block.single(value, t)))

    near = as_float(block.estimates(stats)["last_mean"])
    slope, curvature = jax.value_and_grad(jax.grad(log_density))(near)
    return near - slope / curvature + jax.random.normal(key) / jnp.sqrt(-curvature)


def _next_regression(
    key: PRNGKey, block: blocks.Regression, stats: Stats, history: Array, t: Time
) -> Array:
    parameter_key, noise_key = jax.random.split(key)
    # A trend counts from the block's first observation, which may be this one.
    starting_now = block.empty()._replace(first_time=time_at(block.times, t))
    drawn = block.sample_parameters(parameter_key, block.merge(stats, starting_now))
    carried = sum(drawn[f"lag{k + 1}"] * history[k] for k in range(block.lags))
    noise = jnp.sqrt(drawn["variance"]) * jax.random.normal(noise_key)
    return block._mean_without_lags(drawn, t) + carried + noise


def sample_next(key: PRNGKey, block: Block, stats: Stats, history: Array, t: Time) -> Array:
    """Draw the value at index t from the predictive law of a block with these statistics."""
    if hasattr(block, "sample_next"):
        return as_float(block.sample_next(key, stats, history, t))
    match block:
        case blocks.Columns():
            columns = enumerate(zip(jax.random.split(key, len(stats)), block.blocks, strict=True))
            return jnp.stack(
                [sample_next(k, b, stats[j], history[:, j], t) for j, (k, b) in columns]
            )
        case blocks.OrnsteinUhlenbeck():
            return _next_ornstein_uhlenbeck(key, block, stats, t)
        case Ignoring():
            return sample_next(key, block.block, stats, history, t)
        case Trend():
            return _next_trend(key, block, stats, t)
        case blocks.RandomWalk():
            return _next_normal(key, block, stats, t)
        case blocks.Regression():
            return _next_regression(key, block, stats, history, t)
    if type(block).simulate is not Block.simulate:
        raise TypeError(
            f"{type(block).__name__} overrides simulate, so its values may depend on each other. "
            "To forecast, give it a sample_next(key, stats, history, t) method"
        )
    parameter_key, data_key = jax.random.split(key)
    return as_float(
        block.sample_observation(data_key, block.sample_parameters(parameter_key, stats), t)
    )
