"""What a prior says about one change at a time, for samplers whose blocks are not independent."""

import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp import _random
from jaxcp._fields import replaced
from jaxcp._numerics import lookup
from jaxcp.mcmc._target import PriorTables, count_changes
from jaxcp.online._hazard import find_hazard
from jaxcp.partition import block_ends, block_starts
from jaxcp.priors import Prior

_RULED_OUT = -1e4  # stands in for a log weight of -inf that is to be subtracted


def log_split_odds(tables: PriorTables, start: Array, cut: Array, end: Array) -> Array:
    """The prior log odds of cutting the block from `start` up to `end`, without the count's."""
    n = len(tables.counts) - 1
    last = end + jnp.where(end == n, n + 1, 0)
    left, right = lookup(tables.cohesion, cut - start), lookup(tables.cohesion, last - cut)
    odds = left + right - jnp.maximum(lookup(tables.cohesion, last - start), _RULED_OUT)
    return odds if tables.openings is None else odds + lookup(tables.openings, cut)


def log_count_odds(tables: PriorTables, others: Int[Array, ""]) -> Float[Array, ""]:
    """The count's part in the log odds of one more change."""
    return lookup(tables.counts, others + 1) - jnp.maximum(lookup(tables.counts, others), -1e30)


def any_change(key: PRNGKey, partition: Bool[Array, " n"]) -> Int[Array, ""]:
    """One of the changes, each as likely as the others; 0 if there are none."""
    rank = _random.below(_random.uniform(key), count_changes(partition))
    return jnp.argmax(jnp.cumsum(partition, dtype=jnp.int32) > rank).astype(jnp.int32)


def changes_in(labels: Int[Array, " n"]) -> Bool[Array, " n"]:
    """The partition that has a change wherever the label does."""
    return jnp.append(False, labels[1:] != labels[:-1])


def neighbours(partition: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The start and the end of the block that would hold each time, were it not a change."""
    starts = jnp.append(0, block_starts(partition)[:-1])
    return starts.astype(jnp.int32), block_ends(partition).astype(jnp.int32)


def changes_ahead(
    key: PRNGKey, prior: Prior, partition: Bool[Array, " n"], horizon: int
) -> Bool[Array, " horizon"]:
    """Carry a partition on at the prior's hazard, with no change that its limits forbid."""
    n, limit = len(partition), prior.count_limit
    if limit is not None and hasattr(prior, "num_changes"):
        return jnp.zeros(horizon, bool)
    free = replaced(prior, min_length=1, max_changes=None)
    if (hazard := find_hazard(free)) is None:
        raise ValueError(
            f"{type(prior).__name__} does not say how likely a future change is. "
            "To forecast, use a Yao, BetaYao, DirichletHMM or Hazard prior"
        )

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (length, changes), (t, uniform) = carry, inputs
        is_allowed = (length >= prior.min_length) & (limit is None or changes < limit)
        opens = is_allowed & (uniform < hazard.chance(length, changes, t))
        return (jnp.where(opens, 0, length) + 1, changes + opens), opens

    start = n - block_starts(partition)[-1], count_changes(partition)
    return lax.scan(step, start, (n + jnp.arange(horizon), _random.uniform(key, (horizon,))))[1]


def held(opens: Bool[Array, " horizon"], current: Array, fresh: Array) -> Array:
    """`current` up to the first change, and from each change on, that time's entry of `fresh`."""
    latest = lax.cummax(jnp.where(opens, jnp.arange(1, len(opens) + 1), 0))
    return jnp.concatenate([current[None], fresh])[latest]
