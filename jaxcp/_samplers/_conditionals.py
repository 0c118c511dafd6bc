"""The laws of a normal mean or variance given everything else, pared down for inner loops.

Each leaves out the factors of the likelihood that no partition can change, so that it is fit for
a Gibbs step and not for an evidence.
"""

import jax.numpy as jnp
from chex import PRNGKey
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Float

from jaxcp import _numerics, _random
from jaxcp._numerics import as_float, log_gamma_integral, lookup, stirling_remainder
from jaxcp.blocks._base import Block, Parameters, Stats, Time
from jaxcp.blocks._moments import Moments, variance_estimate

# The C library's logarithm is the faster on one number, and ours on an array.
log = custom_vmap(lambda x: jnp.log(x))
log.def_vmap(lambda _, batched, x: (_numerics.log(x), batched[0]))
log_ratio = custom_vmap(lambda above, below: jnp.log(above / below))
log_ratio.def_vmap(lambda _, batched, *both: (_numerics.log_ratio(*both), True))


def normal_log_density(x: Array, mean: ArrayLike, variance: ArrayLike) -> Array:
    return -0.5 * (_numerics.LOG_2PI + jnp.log(variance) + (x - mean) ** 2 / variance)


class Coefficient(Block):
    """A value ~ N(loc, variance), seen through rows of (measurement, its precision)."""

    loc: Float[ArrayLike, ""]
    variance: Float[ArrayLike, ""]

    @staticmethod
    def rows(measurements: Array, precisions: Array) -> Float[Array, "n 2"]:
        return jnp.stack(jnp.broadcast_arrays(measurements, precisions), 1)

    def empty(self) -> Moments:
        return Moments.of(0, weight=0)

    def single(self, y: Float[Array, "... 2"], t: Time) -> Moments:
        missing = jnp.isnan(y[..., 0])
        gap, precision = (
            jnp.where(missing, 0, y[..., 0] - self.loc),
            jnp.where(missing, 0, y[..., 1]),
        )
        return Moments(precision, gap, jnp.zeros_like(gap))

    def statistics(self, y: Float[ArrayLike, "n 2"]) -> Moments:
        return self.single(as_float(y), jnp.int32(0))

    def merge(self, left: Moments, right: Moments) -> Moments:
        return left.merge(right)

    def log_marginal(self, stats: Moments) -> Float[Array, ""]:
        gain = 1 + stats.weight * self.variance
        return -0.5 * (log(gain) + stats.squares + stats.weight * stats.mean**2 / gain)

    def log_likelihood(self, stats: Moments, value: Array) -> Float[Array, ""]:
        """What `log_marginal` averages over the prior."""
        return -0.5 * (stats.squares + stats.weight * (stats.mean - (value - self.loc)) ** 2)

    def log_prior(self, value: Array) -> Array:
        return normal_log_density(value, self.loc, self.variance)

    def estimates(self, stats: Moments) -> Parameters:
        trust = stats.weight * self.variance
        return {"value": stats.mean * trust / (1 + trust) + self.loc}

    def sample_parameters(self, key: PRNGKey, stats: Moments) -> Parameters:
        deviation = jnp.sqrt(self.variance / (1 + stats.weight * self.variance))
        return {"value": self.estimates(stats)["value"] + deviation * _random.normal(key)}


class Variance(Block):
    """A value ~ InvGamma(shape, scale), seen through residuals. Statistics are (count, squares)."""

    shape: Float[ArrayLike, ""]
    scale: Float[ArrayLike, ""]
    by_count: Float[Array, " n+1"]

    @classmethod
    def of(cls, shape: Float[ArrayLike, ""], scale: Float[ArrayLike, ""], n: int) -> "Variance":
        shapes = shape + 0.5 * as_float(jnp.arange(n + 1))
        prior = log_gamma_integral(shape, scale, tabulating=True)
        return cls(shape, scale, stirling_remainder(shapes, tabulating=True) - shapes - prior)

    def empty(self) -> Stats:
        return as_float(0), as_float(0)

    def single(self, y: Float[Array, ""], t: Time) -> Stats:
        return as_float(1), y * y

    def _posterior(self, stats: Stats) -> tuple[Array, Array]:
        return self.shape + 0.5 * stats[0], self.scale + 0.5 * stats[1]

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        shape, scale = self._posterior(stats)
        return lookup(self.by_count, stats[0]) - shape * log_ratio(scale, shape)

    def log_likelihood(self, stats: Stats, value: Array) -> Float[Array, ""]:
        """What `log_marginal` averages over the prior."""
        return -0.5 * (stats[0] * log(value) + stats[1] / value)

    def log_prior(self, value: Array) -> Array:
        constant = log_gamma_integral(self.shape, self.scale, tabulating=True)
        return -(self.shape + 1) * jnp.log(value) - self.scale / value - constant

    def estimates(self, stats: Stats) -> Parameters:
        return {"value": variance_estimate(*self._posterior(stats))}

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        shape, scale = self._posterior(stats)
        return {"value": scale / _random.gamma(key, shape)}


def rough_variance(y: Float[Array, " n"], shape: ArrayLike, scale: ArrayLike) -> Float[Array, ""]:
    """A variance to start from. It uses steps between neighbours, which few changes disturb."""
    steps = jnp.diff(y)
    return (scale + jnp.nansum(steps**2) / 4) / (shape + (~jnp.isnan(steps)).sum() / 2)
