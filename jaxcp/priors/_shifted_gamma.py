"""Martínez and Mena's prior on a Pitman-Yor concentration. Importing it imports NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp import _random
from jaxcp._devices import bounded_while
from jaxcp._fields import replaced
from jaxcp._numerics import as_float, entry
from jaxcp.priors._base import declared


class ShiftedGamma(dist.Gamma):
    """The law of concentration + discount. Inference subtracts the discount, known or not."""

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        return "priors.shifted_gamma", {"shape": self.concentration, "rate": self.rate}, ""

    def _check_field(self, name: str) -> None:
        if name != "concentration":
            raise ValueError(f"shifted_gamma is for a Pitman-Yor concentration, not for {name}")

    def _placed(self, prior: Any) -> Any:
        """The prior whose concentration holds a draw from this law, with the discount taken off."""
        if not hasattr(prior, "discount"):
            return prior  # `_check_field` refuses it.
        return replaced(prior, concentration=prior.concentration - prior.discount)

    def _gibbs_step(self, prior: Any) -> Callable[[PRNGKey, Any, Array], Array] | None:
        """Where it holds, `draw_excess` given the current prior and partition, in logs."""
        is_conditioned = getattr(prior, "_is_conditioned", False)
        if is_conditioned or not declared(prior, "_counts_as_an_urn", False):
            return None
        return lambda key, now, cuts: jnp.log(
            self.draw_excess(key, now.concentration, now.discount, 1 + cuts.sum(), len(cuts))
        )

    def draw_excess(
        self,
        key: PRNGKey,
        theta: Float[ArrayLike, ""],
        sigma: Float[ArrayLike, ""],
        num_blocks: Int[ArrayLike, ""],
        n: int,
    ) -> Float[Array, ""]:
        """Their Proposition 1: the next x = θ + σ, given σ and the number of blocks among n times.

        Given two auxiliary draws, x has the density of a gamma times the polynomial
        (x + n - σ)(x + n + 1 - σ) ∏_{i < num_blocks - 1} (x + iσ), so it is a mixture of gammas.
        """
        a_key, b_key, wait_key, degree_key, gamma_key = jax.random.split(key, 5)
        minus_log_beta = jnp.log1p(_random.gamma(b_key, n) / _random.gamma(a_key, theta + 2))
        rate = self.rate - jnp.log(_random.uniform(wait_key)) / (theta + 1) + minus_log_beta

        def multiply(state: tuple[Array, Array]) -> tuple[Array, Array]:
            i, log_coefficients = state
            constant = jnp.where(i < 2, n + i - sigma, (i - 2) * sigma)
            raised = jnp.append(-jnp.inf, log_coefficients[:-1])
            return i + 1, jnp.logaddexp(raised, log_coefficients + jnp.log(constant))

        degrees = as_float(jnp.arange(n + 2))
        one = as_float(jnp.where(degrees == 0, 0, -jnp.inf))
        start = jnp.int32(0), one
        _, log_coefficients = bounded_while(lambda s: s[0] <= num_blocks, multiply, start, n + 1)
        shapes = self.concentration + degrees
        logits = log_coefficients + lax.lgamma(shapes) - shapes * jnp.log(rate)
        degree = jnp.argmax(logits + _random.gumbel(degree_key, (n + 2,)))
        return _random.gamma(gamma_key, entry(shapes, degree)) / rate
