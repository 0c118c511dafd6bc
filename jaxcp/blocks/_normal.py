"""Normal observations whose mean and variance change together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._hyperparameters import Hyperparameter, hyperparameter, require, require_positive
from jaxcp._numerics import LOG_2PI, as_float, log, log_gamma_integral, lookup, stirling_remainder
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._moments import Moments, sample_variance, variance_estimate, variance_notes


class Normal(Block):
    """y ~ N(mean, variance), variance ~ InvGamma(shape, scale), mean ~ N(loc, variance / kappa)."""

    loc: Hyperparameter = hyperparameter()
    kappa: Hyperparameter = hyperparameter()
    shape: Hyperparameter = hyperparameter()
    scale: Hyperparameter = hyperparameter()

    def __check_init__(self) -> None:
        require(self, "loc")
        require_positive(self, "kappa shape scale")

    def empty(self) -> Moments:
        return Moments.of(0, weight=0)

    def single(self, y: Float[Array, ""], t: Time) -> Moments:
        return Moments.of(y - self.loc, weight=1)

    def merge(self, left: Moments, right: Moments) -> Moments:
        return left.merge(right)

    def _variance_posterior(self, stats: Moments) -> tuple[Array, Array]:
        pull = self.kappa * stats.weight / (self.kappa + stats.weight)
        squares = stats.squares + pull * stats.mean**2
        return self.shape + 0.5 * stats.weight, self.scale + 0.5 * squares

    def _count_term(self, count: Array) -> Array:
        shape = self.shape + 0.5 * count
        return (
            stirling_remainder(shape, tabulating=True)
            - shape
            - log_gamma_integral(self.shape, self.scale, tabulating=True)
            - 0.5 * (jnp.log1p(count / self.kappa) + count * LOG_2PI)
        )

    def _data_term(self, stats: Moments) -> Array:
        # scale / shape of `_variance_posterior`, in one division.
        count, mean, squares = stats
        shape, kappa = self.shape + 0.5 * count, self.kappa + count
        scale = (self.scale + 0.5 * squares) * kappa + 0.5 * self.kappa * count * mean**2
        return -shape * log(scale / (shape * kappa))

    def log_marginal(self, stats: Moments) -> Float[Array, ""]:
        return self._count_term(stats.weight) + self._data_term(stats)

    def _log_marginal_from(self, table: Array, stats: Moments) -> Array:
        return lookup(table, stats.weight) + self._data_term(stats)

    def tabulated(self, max_count: int) -> Callable[[Moments], Float[Array, ""]]:
        if type(self).log_marginal is not Normal.log_marginal:
            return super().tabulated(max_count)
        table = self._count_term(as_float(jnp.arange(max_count + 1)))
        return jax.tree_util.Partial(Normal._log_marginal_from, self, table)

    def estimates(self, stats: Moments) -> Parameters:
        return {
            "mean": self.loc + stats.mean * stats.weight / (self.kappa + stats.weight),
            "variance": variance_estimate(*self._variance_posterior(stats)),
        }

    def jeffreys_estimates(self, stats: Moments) -> Parameters:
        """Loschi et al.'s Remark 4: the block's own mean and variance, with no shrinkage.

        Pass `Normal.jeffreys_estimates` as the `estimator` of `jaxcp.exact.posterior`. A block
        with no observations has neither, and keeps the prior's estimates.
        """
        variance = stats.squares / jnp.maximum(stats.weight, 1)
        return {
            "mean": self.loc + stats.mean,
            "variance": jnp.where(stats.weight > 0, variance, self.estimates(stats)["variance"]),
        }

    def sample_parameters(self, key: PRNGKey, stats: Moments) -> Parameters:
        mean_key, variance_key = jax.random.split(key)
        variance = sample_variance(variance_key, *self._variance_posterior(stats))
        noise = jnp.sqrt(variance / (self.kappa + stats.weight)) * jax.random.normal(mean_key)
        return {"mean": self.estimates(stats)["mean"] + noise, "variance": variance}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return parameters["mean"] + jnp.sqrt(parameters["variance"]) * jax.random.normal(key)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return variance_notes(self.shape, y)
