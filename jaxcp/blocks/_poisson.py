"""Counts with a changing rate."""

import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_poisson, host_capable, xp
from jaxcp._fields import NOT_NEGATIVE, Hyperparameter, hyperparameter, is_distribution, value_at
from jaxcp._numerics import as_float, log, log_gamma_integral
from jaxcp.blocks._base import Parameters, Time, Violations, count_violations
from jaxcp.blocks._gamma_rate import GammaRate, RateStats


@host_capable
class Poisson(GammaRate):
    """Counts with a changing rate.

    y ~ Poisson(r · exposure), with the block's rate r ~ Gamma(shape, rate). Its posterior is
    Gamma(shape + Σ y, rate + Σ exposure), whose mean is the estimate "rate".

    Args:
        shape: How many events the prior is worth.
        rate: How much exposure the prior is worth. The prior mean of r is shape / rate.
        exposure: A number, or one number per observation. Where it is 0 the count must be 0 or NaN,
            and carries no information.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    exposure: Hyperparameter = hyperparameter(NOT_NEGATIVE, per_time=True, default=1.0)

    @property
    def level(self) -> str | None:
        return "rate" if np.all(np.asarray(self.exposure) == 1) else None

    def single(self, y: Float[Array, ""], t: Time) -> RateStats:
        exposure = value_at(self.exposure, t)
        # With no exposure a count of 0 is certain, and says nothing.
        log_exposure = log(xp.where((exposure == 0) & (y == 0), 1, exposure))
        return RateStats(y, exposure, y * log_exposure - log_gamma_integral(y + 1, 1))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return draw_poisson(key, parameters["rate"] * value_at(self.exposure, t), t)

    def _exposed(self, stats: RateStats, log_factor: Array) -> RateStats:
        """The statistics of single counts, had each been gathered exp(log_factor) times as long."""
        log_base = stats.log_base + stats.events * log_factor
        return RateStats(stats.events, stats.exposure * xp.exp(log_factor), log_base)

    def _sample_exposed(self, key: PRNGKey, rate: Array, log_factor: Array, t: Time) -> Array:
        """A count at this rate, gathered likewise."""
        return self.sample_observation(key, {"rate": rate * xp.exp(log_factor)}, t)

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        # An inferred exposure is positive.
        is_unexposed = not is_distribution(self.exposure) and as_float(self.exposure) == 0
        return count_violations(y) | {
            "a count of 0 where the exposure is 0": is_unexposed & (y > 0)
        }
