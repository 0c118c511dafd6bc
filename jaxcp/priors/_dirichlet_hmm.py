"""Ko, Chong and Ghosh's left-to-right Dirichlet process hidden Markov chain."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcp._hyperparameters import Hyperparameter, hyperparameter, require_positive
from jaxcp._numerics import as_float, log_rising, log_sum_exp
from jaxcp.priors import _compositions
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._calibration import solve


class DirichletHMM(Prior):
    """A regime that has stayed m times stays again with probability (m + α) / (m + α + β).

    The last regime is unfinished, so it contributes only its stays.
    """

    alpha: Hyperparameter = hyperparameter()
    beta: Hyperparameter = hyperparameter()

    markov: ClassVar[bool] = True
    normalised: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_positive(self, "alpha beta")

    @classmethod
    def from_expected_changes(
        cls, expected: float, n: int, beta: float = 1.0, **limits: Any
    ) -> Self:
        """Choose α."""
        return solve(lambda x: cls(math.exp(-x), beta, **limits), expected, n)

    def log_last_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return log_rising(self.alpha, self.beta) - log_rising(self.alpha + (length - 1), self.beta)

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.log_last_cohesion(length) + jnp.log(self._hazard(length))

    def _hazard(self, length: Array, *_: Array) -> Array:
        return self.beta / (self.alpha + self.beta + (length - 1))

    def expected_changes(self, n: int) -> Float[Array, ""]:
        self.check_length(n)
        return super().expected_changes(n) if self.tracks_count else _renewal_mean(self, n)

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " counts"]:
        if self.tracks_count:
            return super()._log_cohesion_sums(n, size)
        # The cohesion is a law on lengths, so its convolution powers need no logarithms.
        inner, last = self._cohesion_tables(size)
        log_mass = log_sum_exp(inner)
        power = jnp.exp(inner - log_mass)
        rows, gap = jnp.eye(1, size + 1), jnp.arange(size + 1) - jnp.arange(size + 1)[:, None]
        counts = self.most_changes(size) + 1
        while len(rows) < counts:
            shift = jnp.where(gap >= 0, power[gap], 0)
            product = jnp.matmul(jnp.vstack([rows, power]), shift, precision=lax.Precision.HIGHEST)
            rows, power = jnp.vstack([rows, product[:-1]]), product[-1]
        sums = jnp.log(rows[:counts]) + log_mass * jnp.arange(counts)[:, None]
        return _compositions.add_block(sums, last, n)


@jax.jit(static_argnums=1)
def _renewal_mean(prior: DirichletHMM, n: int) -> Float[Array, ""]:
    inner, last = prior._cohesion_tables(n)

    def log_total(bonus_per_change: Array) -> Array:
        return _compositions.add_block(_compositions.any_number(inner + bonus_per_change), last, n)

    return jax.jvp(log_total, (as_float(0),), (as_float(1),))[1]
