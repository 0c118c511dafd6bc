"""Priors under which all partitions with the same number of changes are equally likely."""

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import xp
from jaxcp._numerics import as_float, log_binomial, log_sum_exp
from jaxcp.priors._base import Length, Prior


class CountPrior(Prior):
    """A prior with constant cohesion, for which counting and sampling have closed forms."""

    def log_cohesion(self, length: Float[Array, "..."]) -> Float[Array, ""]:
        return as_float(0)

    def log_last_cohesion(self, length: Float[Array, "..."]) -> Float[Array, ""]:
        return as_float(0)

    def _slots(self, n: Length, changes: Array) -> Array:
        # Shortening every block by min_length - 1 leaves a free choice among this many gaps.
        return n - 1 - (changes + 1) * (self.min_length - 1)

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " size"]:
        changes = xp.arange(size)
        ways = log_binomial(self._slots(n, changes), changes)
        return ways + changes * self.log_cohesion(as_float(1))

    def _log_total(self, n: Length, size: int) -> Float[Array, ""]:
        return log_sum_exp(self._log_count_masses(n, size))

    def _draw(self, key: PRNGKey, n: int) -> Bool[Array, " n"]:
        count_key, order_key = jax.random.split(key)
        changes = jax.random.categorical(count_key, self._log_count_masses(n, n))
        order = jax.random.permutation(order_key, jnp.arange(1, n + 1))
        free = order <= self._slots(n, changes)
        chosen = jnp.zeros(n, bool).at[order].set(free & (jnp.cumsum(free) <= changes), mode="drop")
        stretched = jnp.arange(n) + jnp.cumsum(chosen) * (self.min_length - 1)
        return jnp.zeros(n, bool).at[jnp.where(chosen, stretched, n)].set(True, mode="drop")
