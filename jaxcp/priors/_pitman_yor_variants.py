"""The other priors on compositions in Martínez and Mena's Table 1, and their prior on θ."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._fields import CheckedModule, Hyperparameter, hyperparameter, require_arguments
from jaxcp._numerics import as_float, log_rising
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._pitman_yor import PitmanYor, concentration_range, discount_range


def shifted_gamma(shape: float, rate: float) -> Any:
    """A prior on a Pitman-Yor concentration θ under which θ + σ ~ Gamma(shape, rate).

    The discount σ may itself be inferred. Martínez and Mena (2014) use this prior.

    Args:
        shape: The gamma law's shape.
        rate: Its rate.

    Returns:
        A NumPyro distribution, to pass as the `concentration`.

    Raises:
        ValueError: Unless both are positive.
    """
    from jaxcp.priors._shifted_gamma import ShiftedGamma

    require_arguments("shifted_gamma", positive={"shape": shape, "rate": rate})
    return ShiftedGamma(shape * 1.0, rate * 1.0)


class RestrictedPitmanYor(Prior):
    """A Pitman-Yor partition, conditioned on its blocks being stretches of time.

    This is the prior of Fuentes-García, Mena and Walker. Blocks of lengths n₁, ..., n_b have
    probability proportional to ∏_{i<b} (θ + iσ) · ∏_j (1 - σ)_{n_j - 1}. It favours one long block
    with single times at its ends, and normalising it takes time cubic in the length of the series.
    It is taken from Table 1 of Martínez and Mena (2014).

    Args:
        discount: σ, at least 0 and below 1. A larger one leaves the count less certain.
        concentration: θ, above -σ. A larger one gives more changes.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    discount: Hyperparameter = hyperparameter(discount_range)
    concentration: Hyperparameter = hyperparameter(concentration_range)

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return log_rising(1 - self.discount, length - 1)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        factors = jnp.log(self.concentration + jnp.arange(1, size) * self.discount)
        return jnp.concatenate([jnp.zeros(1), jnp.cumsum(factors)])


class PitmanYorChain(CheckedModule):
    """After t times in b blocks, the next opens a block with probability (θ + bσ) / (θ + t).

    The count has the same law as under `PitmanYor`, but changes tend to come early. A block's
    weight depends on its place, so this is not a `Prior` for a `ProductPartition`. Fit it with
    `models.martinez_mena(..., composition="chain")`. It is from Table 1 of that paper.

    Args:
        discount: σ, at least 0 and below 1. A larger one leaves the count less certain.
        concentration: θ, above -σ. A larger one gives more changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    discount: Hyperparameter = hyperparameter(discount_range)
    concentration: Hyperparameter = hyperparameter(concentration_range)

    _counts_as_an_urn: ClassVar[bool] = True

    def _log_steps(self, t: Array, blocks: Array) -> tuple[Array, Array]:
        """The log probabilities of staying and of changing at index t, after so many blocks."""
        log_total = jnp.log(self.concentration + as_float(t))
        stay, change = t - blocks * self.discount, self.concentration + blocks * self.discount
        return jnp.log(as_float(stay)) - log_total, jnp.log(as_float(change)) - log_total

    def log_prob(self, partition: Bool[Array, " n"]) -> Float[Array, ""]:
        """The log prior probability of a partition.

        Args:
            partition: True where an observation opens a block.

        Returns:
            A number.
        """
        partition = jnp.asarray(partition, bool)
        blocks = 1 + jnp.cumsum(partition)[:-1]
        stay, change = self._log_steps(jnp.arange(1, len(partition)), blocks)
        return jnp.where(partition[1:], change, stay).sum()

    def num_changes_prob(self, n: int) -> Float[Array, " n"]:
        """The prior law of the number of changes.

        Args:
            n: The number of times.

        Returns:
            An array whose entry k is P(k changes).
        """
        return PitmanYor(self.discount, self.concentration).num_changes_prob(n)

    def sample(self, key: PRNGKey, n: int) -> Bool[Array, " n"]:
        """Draw a partition.

        Args:
            key: A JAX random key.
            n: The number of times.

        Returns:
            `bool[n]`, true where an observation opens a block.
        """

        def visit(blocks: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            t, uniform = inputs
            opens = jnp.log(uniform) < self._log_steps(t, blocks)[1]
            return blocks + opens, opens

        inputs = (jnp.arange(1, n), jax.random.uniform(key, (n - 1,)))
        return jnp.append(False, lax.scan(visit, jnp.ones((), int), inputs)[1])
