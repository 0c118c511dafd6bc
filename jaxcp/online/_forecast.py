"""Simulate the future of a series, with the changes that it may hold."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import xp
from jaxcp._fields import require_count, require_level
from jaxcp._numerics import as_float, tree_index, tree_where
from jaxcp.blocks._base import Block, Stats, Time, empty_stats
from jaxcp.online._hazard import hazard_of
from jaxcp.online._observations import observe, remember
from jaxcp.online._state import State
from jaxcp.priors import Prior


class Forecast(NamedTuple):
    """Independent draws of the future. From `vmap`, each array has the batch axes first.

    Attributes:
        draws: The values at each of the next times.
        changes: Whether each of those times opens a block, in the same draws.
    """

    draws: Float[Array, "draws horizon ..."]
    changes: Bool[Array, "draws horizon"]

    @property
    def _by_draw(self) -> Float[Array, "draws ..."]:
        return xp.moveaxis(self.draws, self.changes.ndim - 2, 0)

    @property
    def median(self) -> Float[Array, "horizon ..."]:
        """The point forecast. A new block's heavy tails make the mean a poor one."""
        return xp.median(self._by_draw, axis=0)

    def interval(self, level: float = 0.9) -> Float[Array, "2 horizon ..."]:
        """A central interval at each time.

        Args:
            level: The probability that it holds the value.

        Returns:
            The lower ends and the upper ends, stacked.

        Raises:
            ValueError: If the level is not between 0 and 1, or needs more draws.
        """
        require_level(level)
        # Between the draws of ranks r and m + 1 - r, a new one falls with chance 1 - 2r / (m + 1).
        ordered = xp.sort(self._by_draw, axis=0)
        rank = int((1 - level) / 2 * (len(ordered) + 1) + 1e-9)
        if rank < 1:
            raise ValueError(
                f"an interval of level {level} needs num_samples of at least "
                f"{math.ceil(2 * (1 - 1e-9) / (1 - level)) - 1}, but there are {len(ordered)} draws"
            )
        return xp.stack([ordered[rank - 1], ordered[-rank]])


def future_changes(
    key: PRNGKey, prior: Prior, length: Array, changes: Array, time: Time, horizon: int
) -> Bool[Array, " horizon"]:
    """Draw which of the next times open a block, given the current one's length and the count."""
    chance = hazard_of(prior).chance

    def step(carry: tuple[Array, Array, Array], uniform: Array) -> tuple[tuple, Array]:
        length, changes, t = carry
        opens = (t > 0) & (uniform < chance(length.clip(1), changes, t))
        return (jnp.where(opens, 0, length) + 1, changes + opens, t + 1), opens

    return lax.scan(step, (length, changes, time), jax.random.uniform(key, (horizon,)))[1]


def future_values(
    key: PRNGKey,
    block: Block,
    stats: Stats,
    history: Float[Array, "lags ..."],
    time: Time,
    opens: Bool[Array, " horizon"],
) -> Float[Array, "horizon ..."]:
    """Draw each next value from its predictive law, then treat it as observed."""

    def step(carry: tuple[Stats, Array, Time], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (stats, history, t), (key, opens) = carry, inputs
        stats = tree_where(opens, empty_stats(block), stats)
        value = as_float(block.sample_next(key, stats, history, t))
        stats = block.merge(stats, observe(block, value, history, t)[0])
        return (stats, remember(history, value), t + 1), value

    return lax.scan(step, (stats, history, time), (jax.random.split(key, len(opens)), opens))[1]


@jax.jit(static_argnames=("horizon", "num_samples"))
def forecast(key: PRNGKey, state: State, horizon: int, num_samples: int = 2000) -> Forecast:
    """Draw the next `horizon` values.

    The draws allow for not knowing where the current block began, nor its parameters, and for
    new blocks, whose parameters come from the prior. An autoregression whose latest values are
    unobserved has no forecast, and gives NaN.

    Args:
        key: A JAX random key.
        state: From `init`, `update` or `run`.
        horizon: How many times to look ahead.
        num_samples: The number of independent draws.

    Returns:
        A `Forecast` with the draws of the values and of their changes.

    Raises:
        ValueError: Unless `horizon` and `num_samples` are whole numbers of at least 1.
    """
    require_count("horizon", horizon, 1)
    require_count("num_samples", num_samples, 1)
    weights = jnp.where(state.time > 0, state._weights, 1)

    def draw(key: PRNGKey) -> Forecast:
        slot_key, count_key, change_key, value_key = jax.random.split(key, 4)
        now = tree_index(state._hypotheses, jax.random.choice(slot_key, len(weights), p=weights))
        extra = jax.random.choice(count_key, len(now.counts), p=now.counts)
        changes = state._fewest_changes + jnp.where(state.time > 0, extra, 0)
        block, prior = state.model.block, state.model.prior
        opens = future_changes(change_key, prior, now.length, changes, state.time, horizon)
        values = future_values(value_key, block, now.stats, state._history, state.time, opens)
        return Forecast(values, opens)

    return jax.vmap(draw)(jax.random.split(key, num_samples))
