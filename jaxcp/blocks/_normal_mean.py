"""Normal observations with a changing mean and a known variance."""

from typing import NamedTuple

from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import host_capable
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, location, value_at
from jaxcp._numerics import LOG_2PI, as_float, log
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._moments import Moments, sample_normal


class _Stats(NamedTuple):
    moments: Moments  # weighted by precision
    log_base: Float[Array, ""]


@host_capable
class NormalMean(Block):
    """Normal observations with a changing mean and a known variance.

    y ~ N(mean, variance), with mean ~ N(loc, prior_variance). The estimate is "mean". This is the
    mean's block, given the variance, in Pedroso, Loschi and Quintana (2021).

    Args:
        loc: The prior mean of a block's level.
        prior_variance: The variance of the levels about `loc`.
        variance: The noise's variance: a number, or one number per observation.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    loc: Hyperparameter = location(noise="variance")
    prior_variance: Hyperparameter = hyperparameter(POSITIVE)
    variance: Hyperparameter = hyperparameter(POSITIVE, per_time=True)

    def empty(self) -> _Stats:
        return _Stats(Moments.of(0, weight=0), as_float(0))

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        variance = value_at(self.variance, t)
        return _Stats(Moments.of(y - self.loc, 1 / variance), -0.5 * (LOG_2PI + log(variance)))

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        return _Stats(left.moments.merge(right.moments), left.log_base + right.log_base)

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        precision, mean, squares = stats.moments
        gain = 1 + precision * self.prior_variance
        return stats.log_base - 0.5 * (log(gain) + squares + precision * mean**2 / gain)

    def _posterior_variance(self, stats: _Stats) -> Array:
        return self.prior_variance / (1 + stats.moments.weight * self.prior_variance)

    def estimates(self, stats: _Stats) -> Parameters:
        precision, mean, _ = stats.moments
        return {"mean": self.loc + mean * precision * self._posterior_variance(stats)}

    def sample_parameters(self, key: PRNGKey, stats: _Stats) -> Parameters:
        centre = self.estimates(stats)["mean"]
        return {"mean": sample_normal(key, centre, self._posterior_variance(stats))}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return sample_normal(key, parameters["mean"], value_at(self.variance, t), t)
