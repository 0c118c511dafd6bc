"""The forward recursion, one observation at a time, keeping the most probable starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._fields import require_count, require_fixed
from jaxcp._model import ProductPartition, compact
from jaxcp._numerics import as_float, log, with_entry
from jaxcp.blocks._base import empty_stats
from jaxcp.online._hazard import hazard_of
from jaxcp.online._observations import observe, remember
from jaxcp.online._state import Hypotheses, State, condition_on


class Info(NamedTuple):
    """What one observation showed.

    Attributes:
        log_predictive: Its log density given the earlier ones; 0 if it is NaN.
        change_prob: The probability that it opened a block.
        recent_change_prob: The probability that one of the latest `window` times did.
        length: The most probable length of the current block.
        pruned_mass: The probability that this step discarded.
        rejected: Whether the value is infinite or has no density, as a count of -1 has none.
            `log_predictive` is then -inf, and the state treats the time as unobserved.
    """

    log_predictive: Float[Array, "*times"]
    change_prob: Float[Array, "*times"]
    recent_change_prob: Float[Array, "*times"]
    length: Int[Array, "*times"]
    pruned_mass: Float[Array, "*times"]
    rejected: Bool[Array, "*times"]


def init(
    model: ProductPartition, capacity: int = 256, *, window: int = 10, num_counts: int = 64
) -> State:
    """The state before any observation.

    The filter is the exact engine's forward recursion, with one hypothesis for each start of the
    current block. A new value multiplies each one's weight by its chance of going on and by the
    ratio of its block's marginals.

    Args:
        model: A `ProductPartition` whose prior does not depend on where the series ends.
        capacity: How many starts of the current block to keep. Time and memory per step are
            proportional to it. Up to this many times, none is pruned.
        window: How many of the latest times `recent_change_prob` covers.
        num_counts: For `BetaYao`, how many consecutive numbers of changes to keep. They follow the
            posterior, so the stream may hold any number.

    Returns:
        A `State` to pass to `update` or `run`.

    Raises:
        TypeError: If a hyperparameter is a distribution, or the block cannot take one value at a
            time.
        ValueError: If the prior has no hazard, or the block has no predictive density, as a
            `RandomWalk` with no `prior_variance` has none.
    """
    if not isinstance(model, ProductPartition):
        raise TypeError(f"the online filter needs a ProductPartition, got {type(model).__name__}")
    require_fixed(model)
    require_count("capacity", capacity, 2)
    require_count("window", window, 1)
    require_count("num_counts", num_counts, 2)
    counts = jnp.zeros(num_counts if hazard_of(model.prior).uses_count else 1)
    if model.block.multivariate:
        model = compact(model)
    zero, block = jnp.int32(0), model.block
    free = Hypotheses(as_float(-jnp.inf), zero, empty_stats(block), as_float(0), counts)
    return State(
        jax.tree.map(lambda x: as_float(x) if jnp.result_type(x).kind == "f" else x, model),
        zero,
        as_float(0),
        as_float(0),
        zero,
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), free),
        zero,
        as_float(jnp.full((block.memory, *block.observation_shape), jnp.nan)),
        window,
    )


def _make_room(old: Hypotheses, new: Hypotheses) -> tuple[Hypotheses, Float[Array, ""]]:
    """Put the new hypothesis in place of the least probable one, and return that one's mass."""
    # A young hypothesis has had no time to gather evidence, so the newest quarter are spared.
    is_spared = (old.length <= len(old.length) // 4) & (old.log_weight > -jnp.inf)
    slot = jnp.argmin(jnp.where(is_spared, jnp.inf, old.log_weight))
    kept = jax.tree.map(lambda leaves, leaf: with_entry(leaves, slot, leaf), old, new)
    return kept, jnp.exp(old.log_weight[slot])


def _narrow_counts(kept: Hypotheses) -> tuple[Hypotheses, Float[Array, ""], Bool[Array, ""]]:
    """Drop the less probable end of the window of counts. Also give its mass, and which end."""
    lowest, highest = (jnp.exp(kept.log_weight) @ kept.counts[:, end] for end in (0, -1))
    slides = lowest < highest
    counts = jnp.where(slides, kept.counts[:, 1:], kept.counts[:, :-1])
    left = counts.sum(1)
    safe = jnp.where(left > 0, left, 1)
    log_weight = jnp.where(left > 0, kept.log_weight + log(safe), -jnp.inf)
    kept = kept._replace(log_weight=log_weight, counts=counts / safe[:, None])
    return kept, jnp.minimum(lowest, highest), slides


@jax.jit
def update(state: State, observation: Float[ArrayLike, "..."]) -> tuple[State, Info]:
    """Take in the next observation.

    Args:
        state: From `init`, `update` or `run`.
        observation: One value, or one row. NaN is unobserved: time passes, and nothing is learnt.

    Returns:
        The new `State`, and an `Info` on what the observation showed.

    Raises:
        ValueError: If the observation has the wrong shape.
    """
    value, shape = as_float(observation), state._observation_shape
    if value.shape != shape:
        raise ValueError(
            f"update takes one observation, of shape {shape}, but got shape {value.shape}. "
            "For a series, use online.run"
        )
    single, rejected = observe(state.model.block, value, state._history, state.time)
    old, new, log_predictive = condition_on(state, single)
    old, new = (h._replace(log_weight=h.log_weight - log_predictive) for h in (old, new))
    kept, pruned = _make_room(old, new)
    fewest_changes = state._fewest_changes
    if hazard_of(state.model.prior).uses_count:
        kept, lost, slides = _narrow_counts(kept)
        pruned, fewest_changes = pruned + lost, fewest_changes + slides
    kept = kept._replace(log_weight=kept.log_weight - jnp.log1p(-pruned))

    log_predictive = jnp.where(jnp.isnan(value).all() | rejected, 0, log_predictive)
    state = State(
        state.model,
        state.time + 1,
        state.log_evidence + log_predictive,
        state.pruned_mass + pruned * (1 - state.pruned_mass),
        state.num_rejected + rejected,
        kept,
        fewest_changes,
        remember(state._history, jnp.where(rejected, jnp.nan, value)),
        state._window,
    )
    return state, Info(
        jnp.where(rejected, -jnp.inf, log_predictive),
        jnp.where(state.time > 1, jnp.exp(new.log_weight), 0),
        state.recent_change_prob(),
        kept.length[kept.log_weight.argmax()],
        pruned,
        rejected,
    )


@jax.jit
def _scan(state: State, y: Float[Array, "n ..."]) -> tuple[State, Info]:
    return lax.scan(update, state, y)


def run(state: State, y: Float[ArrayLike, "n ..."]) -> tuple[State, Info]:
    """`update` with each value of a series in turn, in one compiled loop.

    Args:
        state: From `init`, `update` or `run`.
        y: The series, with time first and NaN where unobserved.

    Returns:
        The last `State`, and an `Info` with an entry for each time.

    Raises:
        ValueError: If the observations have the wrong shape.
    """
    y, shape = as_float(y), state._observation_shape
    if y.ndim == 0 or y.shape[1:] != shape:
        raise ValueError(f"run takes a series of observations of shape {shape}, got {y.shape}")
    return _scan(state, y)
