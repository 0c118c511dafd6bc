"""Normal observations that are serially correlated within a block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import host_capable, split_key, xp
from jaxcp._fields import BELOW_ONE, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log, tree_index
from jaxcp.blocks._base import Time, prior_draws
from jaxcp.blocks._moments import Moments, sample_normal
from jaxcp.blocks._student import LevelBlock
from jaxcp.blocks._times import forgotten, time_at, times_field
from jaxcp.blocks._walk_paths import autoregression
from jaxcp.partition import block_starts


class _Stats(NamedTuple):
    """A step from x to y with correlation r measures the mean as x + (y - x) / (1 - r), with
    weight (1 - r) / (1 + r). The first value measures it with weight 1.
    """

    size: Float[Array, ""]
    steps: Moments
    log_det: Float[Array, ""]
    first: Float[Array, ""]
    first_time: Float[Array, ""]
    last: Float[Array, ""]
    last_time: Float[Array, ""]


@host_capable
class OrnsteinUhlenbeck(LevelBlock):
    """`Normal`, with correlation phi^|s - t| between the values at times s and t of one block.

    Each block starts afresh from its stationary law, whose variance is the block's "variance". A
    gap of missing values weakens the correlation across it. A block's values are multivariate t
    with 2 · shape degrees of freedom and scale matrix (scale / shape) (phi^|s - t| + 1 / kappa).
    This is the block of Martínez and Mena (2014).

    Args:
        loc: The prior mean of a block's level.
        kappa: How many observations the prior on the level is worth. A small value lets levels lie
            many standard deviations apart.
        shape: The shape of the variance's inverse gamma prior, which is worth 2 · shape
            observations.
        scale: That prior's scale. A typical variance is scale / shape.
        phi: The correlation over one unit of time, at least 0 and below 1.
        times: One increasing number per observation, where they are not evenly spaced.

    Raises:
        ValueError: If a hyperparameter is outside its range, or `times` does not increase.

    >>> from jaxcp import blocks
    >>> blocks.OrnsteinUhlenbeck(0, 0.1, 2, 1, phi=0.8, times=[0, 1, 4.5]).phi
    0.8
    """

    phi: Hyperparameter = hyperparameter(BELOW_ONE)
    times: Float[Array, " n"] | None = times_field()

    def empty(self) -> _Stats:
        zero = as_float(0)
        return _Stats(zero, Moments.of(0, weight=0), zero, zero, zero, zero, zero)

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        value, time = as_float(y - self.loc), time_at(self.times, t)
        return _Stats(as_float(1), Moments.of(0, weight=0), as_float(0), value, time, value, time)

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        has_left, has_right = left.size > 0, right.size > 0
        elapsed = right.first_time - left.last_time
        # Engines merge a stretch with itself where they later mask the result.
        is_linked = has_left & has_right & (elapsed > 0)
        lost = forgotten(self.phi, xp.where(is_linked, elapsed, 1))
        innovation = lost * (2 - lost)
        inverse = xp.where(is_linked, 1 / innovation, 0)
        measured = left.last + (right.first - left.last) * (2 - lost) * inverse
        link = Moments.of(measured, weight=lost * lost * inverse)
        return _Stats(
            left.size + right.size,
            left.steps.merge(link).merge(right.steps),
            left.log_det + right.log_det + xp.where(is_linked, log(innovation), 0),
            xp.where(has_left, left.first, right.first),
            xp.where(has_left, left.first_time, right.first_time),
            xp.where(has_right, right.last, left.last),
            xp.where(has_right, right.last_time, left.last_time),
        )

    def _mean_posterior(self, stats: _Stats) -> Moments:
        start = Moments.of(stats.first, weight=xp.minimum(stats.size, 1))
        return Moments.of(0, weight=self.kappa).merge(start).merge(stats.steps)

    def _gaussian(self, stats: _Stats) -> tuple[Array, Array, Array]:
        precision, _, squares = self._mean_posterior(stats)
        return stats.size, squares, stats.log_det + log(precision / self.kappa)

    def _level_posterior(self, stats: _Stats) -> tuple[Array, Array]:
        return self._mean_posterior(stats)[:2]

    def sample_next(self, key: PRNGKey, stats: _Stats, history: Array, t: Time) -> Array:
        parameter_key, noise_key = split_key(key)
        drawn = self.sample_parameters(parameter_key, stats)
        lost = xp.where(
            stats.size > 0, forgotten(self.phi, time_at(self.times, t) - stats.last_time), 1
        )
        mean = lost * drawn["mean"] + (1 - lost) * (self.loc + stats.last)
        return sample_normal(noise_key, mean, drawn["variance"] * lost * (2 - lost))

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        n = len(partition)
        parameter_key, noise_key = jax.random.split(key)
        drawn = prior_draws(self, jax.random.split(parameter_key, n))
        parameters = tree_index(drawn, block_starts(partition))
        elapsed = jnp.diff(time_at(self.times, jnp.arange(n)), prepend=-1)
        lost = jnp.where(jnp.asarray(partition).at[0].set(True), 1, forgotten(self.phi, elapsed))
        shocks = jnp.sqrt(lost * (2 - lost)) * jax.random.normal(noise_key, (n,))
        path = autoregression(shocks, 1 - lost)
        return parameters["mean"] + jnp.sqrt(parameters["variance"]) * path
