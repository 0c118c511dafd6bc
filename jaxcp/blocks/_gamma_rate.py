"""What the Poisson and gamma blocks share: a rate with a conjugate gamma prior."""

from typing import NamedTuple

from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_gamma
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log_gamma_integral
from jaxcp.blocks._base import Block, Parameters


class RateStats(NamedTuple):
    """The likelihood of a rate r is exp(log_base) r^events exp(-r exposure)."""

    events: Float[Array, ""]
    exposure: Float[Array, ""]
    log_base: Float[Array, ""]


class GammaRate(Block):
    shape: Hyperparameter = hyperparameter(POSITIVE)
    rate: Hyperparameter = hyperparameter(POSITIVE)

    def empty(self) -> RateStats:
        return RateStats(as_float(0), as_float(0), as_float(0))

    def _posterior(self, stats: RateStats) -> tuple[Array, Array]:
        return self.shape + stats.events, self.rate + stats.exposure

    def log_marginal(self, stats: RateStats) -> Float[Array, ""]:
        prior = log_gamma_integral(self.shape, self.rate, tabulating=True)
        return log_gamma_integral(*self._posterior(stats)) - prior + stats.log_base

    def estimates(self, stats: RateStats) -> Parameters:
        shape, rate = self._posterior(stats)
        return {"rate": shape / rate}

    def sample_parameters(self, key: PRNGKey, stats: RateStats) -> Parameters:
        shape, rate = self._posterior(stats)
        return {"rate": draw_gamma(key, shape, rate) / rate}
