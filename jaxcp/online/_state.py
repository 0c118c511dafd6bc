"""What the online filter knows: weighted hypotheses about where the current block began."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._fields import require_count
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float, log, log_sum_exp
from jaxcp.blocks._base import Parameters, Stats, empty_stats
from jaxcp.online._hazard import hazard_of
from jaxcp.online._observations import observe


class Hypotheses(NamedTuple):
    """One for each start of the current block. A free slot has log weight -inf.

    `counts` is the law of the number of changes given the hypothesis, over a window that begins
    at the state's `fewest_changes`. It has one entry if the prior does not depend on the count.
    """

    log_weight: Float[Array, "*slots"]
    length: Int[Array, "*slots"]
    stats: Stats
    log_marginal: Float[Array, "*slots"]
    counts: Float[Array, "*slots counts"]


class State(eqx.Module):
    """The posterior of the current block, given the observations so far. `init` makes one.

    Attributes:
        model: The model.
        time: How many times have passed, observed or not.
        log_evidence: The sum of the log predictive densities so far.
        pruned_mass: One minus the product, over the steps, of the share of probability that was
            kept. While it is 0 the filter is exact.
        num_rejected: How many impossible values were treated as unobserved.
    """

    model: ProductPartition
    time: Int[Array, ""]
    log_evidence: Float[Array, ""]
    pruned_mass: Float[Array, ""]
    num_rejected: Int[Array, ""]
    _hypotheses: Hypotheses
    _fewest_changes: Int[Array, ""]
    _history: Float[Array, "lags ..."]
    _window: int = eqx.field(static=True)

    def _require_one_stream(self) -> None:
        if jnp.ndim(self.time):
            raise ValueError(
                f"this state holds a batch of streams, of shape {self.time.shape}. Use it under "
                "jax.vmap, as in jax.vmap(online.State.estimates)(states)"
            )

    @property
    def _observation_shape(self) -> tuple[int, ...]:
        self._require_one_stream()
        return self._history.shape[1:]

    @property
    def _weights(self) -> Float[Array, " slots"]:
        self._require_one_stream()
        return jnp.exp(self._hypotheses.log_weight)

    def length_prob(self, max_length: int | None = None) -> Float[Array, " max_length+1"]:
        """The law of the current block's length.

        Args:
            max_length: The last length to tell apart; by default the capacity.

        Returns:
            Entry k is the probability that it holds k times. The last collects all longer blocks.
        """
        last = len(self._weights) if max_length is None else max_length
        require_count("max_length", last, 1)
        return jnp.zeros(last + 1).at[self._hypotheses.length.clip(max=last)].add(self._weights)

    def recent_change_prob(self, window: Int[ArrayLike, ""] | None = None) -> Float[Array, ""]:
        """The probability of a recent change. The start of the series is not a change.

        Args:
            window: How many of the latest times count; by default the window given to `init`.

        Returns:
            The probability that one of them opened a block.
        """
        length, weights = self._hypotheses.length, self._weights
        is_recent = (length <= (self._window if window is None else window)) & (length < self.time)
        return jnp.minimum(jnp.where(is_recent, weights, 0).sum(), 1)

    @jax.jit
    def estimates(self) -> Parameters:
        """The posterior means at the latest time; the prior's before any.

        Returns:
            A number for each parameter, by name.
        """
        block, weights = self.model.block, self._weights
        weights = jnp.where(self.time > 0, weights, 1 / len(weights))
        values = jax.vmap(block.estimates)(self._hypotheses.stats)
        # A hypothesis with no weight may hold an infinite estimate.
        means = {k: (weights * jnp.where(weights > 0, v, 0)).sum() for k, v in values.items()}
        return block.at_time(means, jnp.maximum(self.time - 1, 0))

    @jax.jit
    def log_predictive(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log density of the next observation.

        Args:
            value: One observation, or an array of them.

        Returns:
            A log density for each.

        Raises:
            ValueError: If the last axes are not those of an observation.
        """
        shape = self._observation_shape
        value = as_float(value)
        batch = value.shape[: value.ndim - len(shape)]
        if value.shape[len(batch) :] != shape:
            raise ValueError(f"an observation has shape {shape}, got an array of {value.shape}")

        def at(value: Array) -> Array:
            single, impossible = observe(self.model.block, value, self._history, self.time)
            return jnp.where(impossible, -jnp.inf, condition_on(self, single)[2])

        return jax.vmap(at)(value.reshape(-1, *shape)).reshape(batch)


def _advance(state: State) -> tuple[Hypotheses, Hypotheses]:
    """Before the next value: the hypotheses whose block goes on, and the one of a new block."""
    hazard, old = hazard_of(state.model.prior), state._hypotheses
    changes = state._fewest_changes + jnp.arange(old.counts.shape[1])
    chance = hazard.chance(old.length.clip(1)[:, None], changes, state.time)
    stays, opens = old.counts * (1 - chance), state._weights @ (old.counts * chance)
    is_first = state.time == 0
    if hazard.uses_count:  # One more count is possible now. `update` narrows the window again.
        stays, opens = jnp.pad(stays, ((0, 0), (0, 1))), jnp.pad(opens, (1, 0))
    opens = opens.at[0].add(is_first.astype(opens.dtype))

    def split(masses: Array) -> tuple[Array, Array]:
        total = masses.sum(-1)
        safe = jnp.where(total > 0, total, 1)
        return jnp.where(total > 0, log(safe), -jnp.inf), masses / safe[..., None]

    (log_stay, stays), (log_open, opens) = split(stays), split(opens)
    return (
        old._replace(log_weight=old.log_weight + log_stay, counts=stays),
        Hypotheses(log_open, jnp.int32(0), empty_stats(state.model.block), as_float(0), opens),
    )


def condition_on(state: State, single: Stats) -> tuple[Hypotheses, Hypotheses, Float[Array, ""]]:
    """The old hypotheses and the new one given an observation, and its log predictive density."""
    block = state.model.block

    def extend(one: Hypotheses) -> Hypotheses:
        stats = block.merge(one.stats, single)
        log_marginal = block.log_marginal(stats)
        log_weight = one.log_weight + (log_marginal - one.log_marginal)
        # A value may have a density on its own and none in this block, as on overflow.
        log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
        return Hypotheses(log_weight, one.length + 1, stats, log_marginal, one.counts)

    old, new = _advance(state)
    old, new = jax.vmap(extend)(old), extend(new)
    return old, new, log_sum_exp(jnp.append(old.log_weight, new.log_weight))
