"""Overdispersed counts with a changing rate."""

from typing import NamedTuple

from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_gamma, draw_poisson, host_capable, split_key, xp
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, replaced
from jaxcp._numerics import as_float, log_beta, log_rising
from jaxcp.blocks._base import Block, Parameters, Time, Violations, count_violations


class _Stats(NamedTuple):
    size: Float[Array, ""]
    events: Float[Array, ""]
    log_base: Float[Array, ""]


@host_capable
class NegativeBinomial(Block):
    """Counts with mean r, the block's "rate", and variance r + r² / concentration.

    r / (r + concentration) ~ Beta(shape, 1 + rate · concentration). So r has prior mean
    shape / rate, and as the concentration grows this becomes `Poisson(shape, rate)`.

    Args:
        shape: How many events the prior is worth.
        rate: How many observations the prior is worth.
        concentration: The smaller it is, the more the counts vary beyond Poisson's.

    Raises:
        ValueError: If a hyperparameter is outside its range.

    >>> block = NegativeBinomial(shape=2, rate=0.5, concentration=3)
    >>> float(block.estimates(block.empty())["rate"])
    4.0
    """

    shape: Hyperparameter = hyperparameter(POSITIVE)
    rate: Hyperparameter = hyperparameter(POSITIVE)
    concentration: Hyperparameter = hyperparameter(POSITIVE)

    @property
    def level(self) -> str | None:
        return "rate"

    def empty(self) -> _Stats:
        return _Stats(as_float(0), as_float(0), as_float(0))

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        return _Stats(as_float(1), y, log_rising(self.concentration, y) - log_rising(1, y))

    def _posterior(self, stats: _Stats) -> tuple[Array, Array]:
        return self.shape + stats.events, 1 + self.concentration * (self.rate + stats.size)

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        prior = log_beta(*self._posterior(self.empty()), tabulating=True)
        return log_beta(*self._posterior(stats)) - prior + stats.log_base

    def estimates(self, stats: _Stats) -> Parameters:
        return {"rate": (self.shape + stats.events) / (self.rate + stats.size)}

    def sample_parameters(self, key: PRNGKey, stats: _Stats) -> Parameters:
        above, below = draw_gamma(key, xp.stack(xp.broadcast_arrays(*self._posterior(stats))))
        return {"rate": self.concentration * above / below}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        mixing_key, count_key = split_key(key)
        mixing = draw_gamma(mixing_key, as_float(self.concentration), parameters["rate"], t)
        return draw_poisson(count_key, parameters["rate"] * (mixing / self.concentration))

    def _exposed(self, stats: _Stats, log_factor: Array) -> _Stats:
        """The statistics of single counts, had each been gathered exp(log_factor) times as long."""
        factor, events = xp.exp(log_factor), stats.events
        log_base = log_rising(self.concentration * factor, events) - log_rising(1, events)
        return _Stats(stats.size * factor, events, log_base)

    def _sample_exposed(self, key: PRNGKey, rate: Array, log_factor: Array, t: Time) -> Array:
        """A count at this rate, gathered likewise."""
        factor = xp.exp(log_factor)
        longer = replaced(self, concentration=self.concentration * factor)
        return longer.sample_observation(key, {"rate": rate * factor}, t)

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        return count_violations(y)
