"""Normal observations with a changing variance and a known mean."""

from typing import NamedTuple

import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import host_capable
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, location, value_at
from jaxcp._numerics import LOG_2PI, as_float, log_gamma_integral
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._moments import sample_normal, sample_variance, variance_estimate, variance_notes


class _Stats(NamedTuple):
    size: Float[Array, ""]
    squares: Float[Array, ""]


@host_capable
class NormalVariance(Block):
    """Normal observations with a changing variance and a known mean.

    y ~ N(mean, variance), with variance ~ InvGamma(shape, scale). The estimate is "variance". This
    is the variance's block, given the mean, in Pedroso, Loschi and Quintana (2021).

    Args:
        mean: A number, or one number per observation.
        shape: The shape of the variance's inverse gamma prior, which is worth 2 · shape
            observations.
        scale: That prior's scale. A typical variance is scale / shape.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    mean: Hyperparameter = location(noise="scale", per_time=True)
    shape: Hyperparameter = hyperparameter(POSITIVE)
    scale: Hyperparameter = hyperparameter(POSITIVE)

    def empty(self) -> _Stats:
        return _Stats(as_float(0), as_float(0))

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        return _Stats(as_float(1), (y - value_at(self.mean, t)) ** 2)

    def _posterior(self, stats: _Stats) -> tuple[Array, Array]:
        return self.shape + 0.5 * stats.size, self.scale + 0.5 * stats.squares

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        prior = log_gamma_integral(self.shape, self.scale, tabulating=True)
        return log_gamma_integral(*self._posterior(stats)) - prior - 0.5 * LOG_2PI * stats.size

    def estimates(self, stats: _Stats) -> Parameters:
        return {"variance": variance_estimate(*self._posterior(stats))}

    def sample_parameters(self, key: PRNGKey, stats: _Stats) -> Parameters:
        return {"variance": sample_variance(key, *self._posterior(stats))}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return sample_normal(key, value_at(self.mean, t), parameters["variance"], t)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return variance_notes(self.shape, y)
