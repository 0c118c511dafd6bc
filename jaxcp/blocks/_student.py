"""What the Gaussian blocks with a conjugate variance share."""

import abc
from collections.abc import Callable

import jax
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_normal, split_key, xp
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, location
from jaxcp._numerics import (
    LOG_2PI,
    as_float,
    log_gamma_integral,
    log_ratio,
    lookup,
    stirling_remainder,
)
from jaxcp.blocks._base import Block, Parameters, Stats, Time
from jaxcp.blocks._least_squares import Triangle
from jaxcp.blocks._moments import sample_normal, sample_variance, variance_estimate, variance_notes


class StudentBlock(Block):
    """y ~ N(m, variance · C) with variance ~ InvGamma(shape, scale), so y is multivariate t."""

    loc: Hyperparameter = location(noise="scale")
    kappa: Hyperparameter = hyperparameter(POSITIVE)
    shape: Hyperparameter = hyperparameter(POSITIVE)
    scale: Hyperparameter = hyperparameter(POSITIVE)

    def _gaussian(self, stats: Stats) -> tuple[Array, Array, Array]:
        """The number of observations, (y - m)ᵀ C⁻¹ (y - m), and log det C.

        A subclass gives this, or else its own `_variance_posterior` and `_log_marginal_from`.
        """
        raise NotImplementedError

    def _variance_posterior(self, stats: Stats) -> tuple[Array, Array]:
        count, squares, _ = self._gaussian(stats)
        return self.shape + 0.5 * count, self.scale + 0.5 * squares

    def _count_term(self, count: Array) -> Array:
        shape = self.shape + 0.5 * count
        prior = log_gamma_integral(self.shape, self.scale, tabulating=True)
        remainder = stirling_remainder(shape, tabulating=True)
        return remainder - shape - prior - 0.5 * LOG_2PI * count

    def _log_marginal_from(self, table: Array | None, stats: Stats) -> Array:
        count, squares, log_det = self._gaussian(stats)
        shape = self.shape + 0.5 * count
        constant = self._count_term(count) if table is None else lookup(table, count)
        return constant - 0.5 * log_det - shape * log_ratio(self.scale + 0.5 * squares, shape)

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        return self._log_marginal_from(None, stats)

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        if type(self).log_marginal is not StudentBlock.log_marginal:
            return super().tabulated(max_count)
        grid_axes = max(map(np.ndim, (self.kappa, self.shape, self.scale)))
        table = self._count_term(as_float(xp.arange(max_count + 1)).reshape(-1, *[1] * grid_axes))
        return jax.tree_util.Partial(type(self)._log_marginal_from, self, table)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return variance_notes(self.shape, y)


class LevelBlock(StudentBlock):
    """The parameters are one "mean" and the "variance"."""

    @abc.abstractmethod
    def _level_posterior(self, stats: Stats) -> tuple[Array, Array]:
        """The mean's precision in units of the noise's, and its centre less `loc`."""

    def estimates(self, stats: Stats) -> Parameters:
        variance = variance_estimate(*self._variance_posterior(stats))
        return {"mean": self.loc + self._level_posterior(stats)[1], "variance": variance}

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        mean_key, variance_key = split_key(key)
        variance = sample_variance(variance_key, *self._variance_posterior(stats))
        precision, centre = self._level_posterior(stats)
        mean = sample_normal(mean_key, self.loc + centre, variance / precision)
        return {"mean": mean, "variance": variance}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        """A draw from the stationary law. `simulate` adds any correlation."""
        return sample_normal(key, parameters["mean"], parameters["variance"], t)


class LinearBlock(StudentBlock):
    """The parameters are the coefficients of a least squares problem, and the "variance"."""

    @abc.abstractmethod
    def _posterior(self, stats: Stats) -> Triangle:
        """The data with the prior as extra observations."""

    @abc.abstractmethod
    def _named(self, stats: Stats, solved: list[Array], variance: Array) -> Parameters:
        """The parameters, from the coefficients in the triangle's order."""

    def estimates(self, stats: Stats) -> Parameters:
        variance = variance_estimate(*self._variance_posterior(stats))
        return self._named(stats, self._posterior(stats).solve(), variance)

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        posterior, (noise_key, variance_key) = self._posterior(stats), split_key(key)
        variance = sample_variance(variance_key, *self._variance_posterior(stats))
        noise = draw_normal(noise_key, variance, self.loc, leading=(len(posterior.weights),))
        return self._named(stats, posterior.solve(list(xp.sqrt(variance) * noise)), variance)
