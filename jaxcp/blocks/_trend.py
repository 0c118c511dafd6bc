"""A straight line under serially correlated noise."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import host_capable, split_key, xp
from jaxcp._fields import BELOW_ONE, POSITIVE, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log, tree_index, tree_where
from jaxcp.blocks._base import Parameters, Time, prior_draws
from jaxcp.blocks._least_squares import Triangle
from jaxcp.blocks._moments import sample_normal
from jaxcp.blocks._student import LinearBlock
from jaxcp.blocks._times import forgotten, time_at, times_field
from jaxcp.blocks._walk_paths import autoregression
from jaxcp.partition import block_starts


class _Point(NamedTuple):
    time: Float[Array, ""]
    value: Float[Array, ""]


class _Stats(NamedTuple):
    """A step from point a to point b with correlation r says that a + (b - a) / (1 - r) lies on
    the line, with weight (1 - r) / (1 + r). The first point says so of itself, with weight 1.
    """

    size: Float[Array, ""]
    steps: Triangle
    log_det: Float[Array, ""]
    first: _Point
    last: _Point


def _line(parameters: Parameters, time: Array) -> Array:
    return parameters["intercept"] + parameters["slope"] * time


@host_capable
class Trend(LinearBlock):
    """A straight line under serially correlated noise.

    y_t = level + slope · (t - t₀) + noise, where t₀ is the time of the block's first observation.
    The noise has correlation phi^|s - t| within a block and variance ~ InvGamma(shape, scale), with
    level ~ N(loc, variance / kappa) and slope ~ N(0, variance / slope_kappa). The estimates are the
    fitted "mean", the "slope" per unit of time and the "variance".

    Args:
        loc: The prior mean of a block's level.
        kappa: How many observations the prior on the level is worth. A small value lets levels lie
            many standard deviations apart.
        shape: The shape of the variance's inverse gamma prior, which is worth 2 · shape
            observations.
        scale: That prior's scale. A typical variance is scale / shape.
        slope_kappa: A typical slope is 1 / √slope_kappa standard deviations per unit of time.
        phi: The correlation over one unit of time, at least 0 and below 1.
        times: One increasing number per observation, where they are not evenly spaced.

    Raises:
        ValueError: If a hyperparameter is outside its range, or `times` does not increase.

    >>> Trend(0, 0.1, 2, 1, slope_kappa=100, phi=0.5).phi
    0.5
    """

    slope_kappa: Hyperparameter = hyperparameter(POSITIVE)
    phi: Hyperparameter = hyperparameter(BELOW_ONE, default=0.0)
    times: Float[Array, " n"] | None = times_field()

    drifting: ClassVar[tuple[str, ...]] = ("mean",)

    def empty(self) -> _Stats:
        zero = as_float(0)
        return _Stats(zero, Triangle.of([0, 0], 0), zero, _Point(zero, zero), _Point(zero, zero))

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        point = _Point(time_at(self.times, t), as_float(y - self.loc))
        return self.empty()._replace(size=as_float(1), first=point, last=point)

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        elapsed = right.first.time - left.last.time
        # Engines merge a stretch with itself where they later mask the result.
        is_linked = (left.size > 0) & (right.size > 0) & (elapsed > 0)
        lost = forgotten(self.phi, xp.where(is_linked, elapsed, 1))
        link = [a + (b - a) / lost for a, b in zip(left.last, right.first, strict=True)]
        steps = left.steps.absorb(0, xp.where(is_linked, lost / (2 - lost), 0), link)
        return _Stats(
            left.size + right.size,
            steps.merge(right.steps),
            left.log_det + right.log_det + xp.where(is_linked, log(lost * (2 - lost)), 0),
            tree_where(left.size > 0, left.first, right.first),
            tree_where(right.size > 0, right.last, left.last),
        )

    def _posterior(self, stats: _Stats) -> Triangle:
        """The data with the prior as extra observations. Times count from the block's first."""
        data = stats.steps.absorb(0, xp.minimum(stats.size, 1), stats.first)
        (time, value), slope_row = data.rows
        data = data._replace(rows=((time - stats.first.time, value), slope_row))
        return data.absorb(1, self.slope_kappa, [0]).absorb(0, self.kappa, [0, 0])

    def _gaussian(self, stats: _Stats) -> tuple[Array, Array, Array]:
        (level, slope), _, squares = self._posterior(stats)
        gain = (level / self.kappa) * (slope / self.slope_kappa)
        return stats.size, squares, stats.log_det + log(gain)

    def _named(self, stats: _Stats, solved: list[Array], variance: Array) -> Parameters:
        level, slope = solved
        intercept = self.loc + level - slope * stats.first.time
        return {"intercept": intercept, "slope": slope, "variance": variance}

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        mean = _line(parameters, time_at(self.times, t))
        return {"mean": mean, "slope": parameters["slope"], "variance": parameters["variance"]}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        """A draw from the stationary law. `simulate` adds the correlation."""
        return sample_normal(key, self.at_time(parameters, t)["mean"], parameters["variance"])

    def sample_next(self, key: PRNGKey, stats: _Stats, history: Array, t: Time) -> Array:
        parameter_key, noise_key = split_key(key)
        is_new, time = stats.size == 0, time_at(self.times, t)
        first = stats.first._replace(time=xp.where(is_new, time, stats.first.time))
        drawn = self.sample_parameters(parameter_key, stats._replace(first=first))
        kept = xp.where(is_new, 0, as_float(self.phi) ** (time - stats.last.time))
        residual = self.loc + stats.last.value - _line(drawn, stats.last.time)
        mean = _line(drawn, time) + kept * residual
        return sample_normal(noise_key, mean, drawn["variance"] * (1 - kept**2))

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        n, starts = len(partition), block_starts(partition)
        parameter_key, noise_key = jax.random.split(key)
        drawn = tree_index(prior_draws(self, jax.random.split(parameter_key, n)), starts)
        time = time_at(self.times, jnp.arange(n))
        age = time - time[starts]
        kept = jnp.where(age > 0, as_float(self.phi) ** jnp.diff(time, prepend=-1), 0)
        shocks = jnp.sqrt(1 - kept**2) * jax.random.normal(noise_key, (n,))
        return _line(drawn, age) + jnp.sqrt(drawn["variance"]) * autoregression(shocks, kept)
