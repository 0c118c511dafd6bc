"""Positive values, such as waiting times, with a changing rate."""

from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_exponential, draw_gamma, host_capable
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log, log_gamma_integral
from jaxcp.blocks._base import Parameters, Time, Violations
from jaxcp.blocks._gamma_rate import GammaRate, RateStats


@host_capable
class Gamma(GammaRate):
    """Positive values of a known shape, with a changing rate.

    y ~ Gamma(concentration, r), with the block's rate r ~ Gamma(shape, rate). After m values its
    posterior is Gamma(shape + m · concentration, rate + Σ y), whose mean is the estimate "rate".

    Args:
        shape: The shape of the gamma prior on r.
        rate: Its rate. The prior mean of r is shape / rate, and a typical value of y grows with
            `rate`.
        concentration: The shape of the observations' law. Their coefficient of variation is 1 /
            √concentration.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    concentration: Hyperparameter = hyperparameter(POSITIVE)

    def single(self, y: Float[Array, ""], t: Time) -> RateStats:
        log_base = (self.concentration - 1) * log(y) - log_gamma_integral(
            self.concentration, 1, tabulating=True
        )
        return RateStats(as_float(self.concentration), y, log_base)

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return draw_gamma(key, self.concentration, parameters["rate"], t) / parameters["rate"]

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        return {"positive values": y <= 0}


@host_capable
class Exponential(GammaRate):
    """Waiting times with a changing rate.

    y ~ Exponential(r), with the block's rate r ~ Gamma(shape, rate). After m values its posterior
    is Gamma(shape + m, rate + Σ y), whose mean is the estimate "rate".

    Args:
        shape: The shape of the gamma prior on r.
        rate: Its rate. The prior mean of r is shape / rate, and a typical value of y grows with
            `rate`.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    def single(self, y: Float[Array, ""], t: Time) -> RateStats:
        return RateStats(as_float(1), y, as_float(0))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return draw_exponential(key, parameters["rate"], t) / parameters["rate"]

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        return {"values that are not negative": y < 0}
