"""Successes out of a known number of trials, with a changing probability."""

from typing import NamedTuple

from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_bernoulli, draw_beta, draw_binomial, host_capable
from jaxcp._fields import COUNT, POSITIVE, Hyperparameter, hyperparameter, value_at
from jaxcp._numerics import as_float, log_beta, log_binomial
from jaxcp.blocks._base import Block, Parameters, Time, Violations, count_violations


class _Stats(NamedTuple):
    successes: Float[Array, ""]
    failures: Float[Array, ""]
    log_base: Float[Array, ""]


class _BetaProbability(Block):
    a: Hyperparameter = hyperparameter(POSITIVE)
    b: Hyperparameter = hyperparameter(POSITIVE)

    def empty(self) -> _Stats:
        return _Stats(as_float(0), as_float(0), as_float(0))

    def _posterior(self, stats: _Stats) -> tuple[Array, Array]:
        return self.a + stats.successes, self.b + stats.failures

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        prior = log_beta(self.a, self.b, tabulating=True)
        return log_beta(*self._posterior(stats)) - prior + stats.log_base

    def estimates(self, stats: _Stats) -> Parameters:
        a, b = self._posterior(stats)
        return {"probability": a / (a + b)}

    def sample_parameters(self, key: PRNGKey, stats: _Stats) -> Parameters:
        return {"probability": draw_beta(key, *self._posterior(stats))}


@host_capable
class Bernoulli(_BetaProbability):
    """Values of 0 or 1, with a changing probability of 1.

    y ~ Bernoulli(q), with q ~ Beta(a, b). Its posterior is Beta(a + successes, b + failures), whose
    mean is the estimate "probability".

    Args:
        a: How many successes the prior is worth.
        b: How many failures the prior is worth.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    @property
    def level(self) -> str | None:
        return "probability"

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        return _Stats(y, 1 - y, as_float(0))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return draw_bernoulli(key, parameters["probability"], t)

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        return {"values of 0 or 1": (y != 0) & (y != 1)}


@host_capable
class Binomial(_BetaProbability):
    """Successes out of a known number of trials, with a changing probability.

    y ~ Binomial(trials, q), with q ~ Beta(a, b). Its posterior is Beta(a + successes, b +
    failures), whose mean is the estimate "probability".

    Args:
        a: How many successes the prior is worth.
        b: How many failures the prior is worth.
        trials: A whole number, or one per observation. A time with 0 trials carries no information.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    trials: Hyperparameter = hyperparameter(COUNT, per_time=True, is_data=True)

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        trials = value_at(self.trials, t)
        return _Stats(y, trials - y, log_binomial(trials, y))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return draw_binomial(key, value_at(self.trials, t), parameters["probability"], t)

    def _violations(self, y: Float[Array, " n"]) -> Violations:
        return count_violations(y) | {"no more successes than trials": y > as_float(self.trials)}
