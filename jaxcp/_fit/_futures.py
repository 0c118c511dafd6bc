"""Draws of the future of a fitted series, for each kind of model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp import online
from jaxcp._fit import _passes
from jaxcp._fit._settings import in_float64, padded
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp.blocks._base import Block, empty_stats
from jaxcp.blocks._ranges import Ranges, pack_columns
from jaxcp.online._forecast import future_changes, future_values
from jaxcp.partition import block_starts

_CAPACITY = 1024


def filtered_future(
    key: PRNGKey, model: ProductPartition, y: np.ndarray, horizon: int, count: int
) -> tuple[online.Forecast, float]:
    """For a prior with a hazard. Also returns the mass that the filter pruned."""
    state, _ = online.run(online.init(model, min(max(len(y), 2), _CAPACITY), num_counts=128), y)
    return online.forecast(key, state, horizon, count), float(state.pruned_mass)


@jax.jit
def _continue(
    key: PRNGKey, block: Block, y: Array, starts: Array, opens: Bool[Array, "draws horizon"]
) -> Float[Array, "draws horizon ..."]:
    ranges = Ranges.of(block, pack_columns(block.statistics(y)))
    lags, n = block.memory, len(y)
    history = jnp.concatenate([y[::-1], jnp.full((lags, *y.shape[1:]), jnp.nan)])[:lags]

    def draw(key: PRNGKey, start: Array, opens: Array) -> Array:
        return future_values(key, block, ranges.between(start, n - 1), history, jnp.int32(n), opens)

    return jax.vmap(draw)(jax.random.split(key, len(starts)), starts, opens)


def extended_future(
    key: PRNGKey, model: ProductPartition, y: np.ndarray, horizon: int, count: int
) -> tuple[online.Forecast, float]:
    """For any prior: the exact posterior of a longer series whose end is unobserved.

    Also returns the mass beyond the bound on the count.
    """
    n = len(y)
    # A fixed number of changes describes the past. Otherwise leave room for the last to open one.
    extra = 0 if hasattr(model.prior, "num_changes") else horizon + model.prior.min_length - 1
    longer = np.pad(y, [(0, extra)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
    filtered, _ = _passes.widened_filter(model, padded(longer, model), n + extra)
    partition_key, value_key = jax.random.split(key)
    starts, opens = np.zeros(count, int), np.zeros((count, horizon), bool)
    for i, points in enumerate(_passes.draw_partitions(partition_key, filtered, count)[0]):
        starts[i] = points[points < n].max(initial=0)
        opens[i, points[(n <= points) & (points < n + horizon)] - n] = True
    draws = _continue(value_key, model.block, y, starts, opens)
    return online.Forecast(draws, opens), float(filtered.neglected_mass)  # type: ignore[arg-type]


@jax.jit(static_argnums=(3, 4))
def _bmcp_future(key: PRNGKey, model: Any, ends: dict, n: int, horizon: int) -> online.Forecast:
    rough = dict.fromkeys(model.names, jnp.ones(1))

    def path(key: PRNGKey, name: str, value: Array, length: Array, changes: Array) -> tuple:
        change_key, value_key = jax.random.split(key)
        keys = jax.random.split(value_key, horizon)
        opens = future_changes(
            change_key, model.priors[name], length, changes, jnp.int32(n), horizon
        )
        block, _ = model.conditional(name, jnp.zeros(1), rough)
        fresh = jax.vmap(block.sample_parameters, (0, None))(keys, empty_stats(block))
        return jnp.where(opens.cumsum() > 0, fresh["value"][block_starts(opens)], value), opens

    def draw(key: PRNGKey, ends: dict) -> online.Forecast:
        mean_key, variance_key, noise_key = jax.random.split(key, 3)
        mean, mean_opens = path(mean_key, "mean", *ends["mean"])
        variance, variance_opens = path(variance_key, "variance", *ends["variance"])
        values = mean + jnp.sqrt(variance) * jax.random.normal(noise_key, (horizon,))
        return online.Forecast(values, mean_opens | variance_opens)

    return jax.vmap(draw)(jax.random.split(key, len(ends["mean"][0])), ends)


def bmcp_future(key: PRNGKey, post: Posterior, model: Any, horizon: int, count: int) -> Any:
    """Carry on from the end of each kept MCMC draw, in turn."""
    n, ends = len(post.y), {}
    for name in model.names:
        draws, values = post.partitions[name].draws, post._paths[name].at(np.array([n - 1]))[:, 0]
        lengths = np.array([n - points.max(initial=0) for points in draws])
        chosen = np.arange(count) * len(values) // count
        ends[name] = values[chosen], lengths[chosen], draws.num_changes[chosen]
    return _bmcp_future(key, in_float64(model), ends, n, horizon)
