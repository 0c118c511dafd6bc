"""Normal observations around a mean that drifts within a block."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, location
from jaxcp._numerics import LOG_2PI, as_float, log, tree_where
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._moments import sample_normal
from jaxcp.blocks._walk_paths import FLAT_LEVEL_NOTE, Walk, anchors


class _Stats(NamedTuple):
    """With x the mean at the first observation, the likelihood is
    exp(log_base - ½ precision (x - first)²), and the mean at the last observation is
    N(last + carried (x - first), spread).
    """

    precision: Float[Array, ""]
    first: Float[Array, ""]
    log_base: Float[Array, ""]
    carried: Float[Array, ""]
    last: Float[Array, ""]
    spread: Float[Array, ""]
    first_time: Float[Array, ""]
    last_time: Float[Array, ""]


@host_capable
class RandomWalk(Block):
    """Normal observations around a mean that drifts at random within a block.

    y_t ~ N(mean_t, 1 / noise_precision), with mean_t ~ N(mean_{t-1}, 1 / step_precision). This is
    the normal block of Monteiro, Assunção and Loschi (2011).

    `fit` and `smoothed` report the whole path, as "mean". A block's statistics know only its ends,
    so the method `estimates`, and with it `exact.posterior` and the online filter, give
    "first_mean" and "last_mean": the mean at the block's first and last observations.

    Args:
        noise_precision: One over the variance of the noise.
        step_precision: One over the variance of the mean's step from one time to the next.
        loc: The prior mean of the level at a block's first observation.
        prior_variance: That level's prior variance. With None its prior is flat, with density
            1/√(2π) as in the paper. Every block then needs an observation, and the model can be
            neither simulated nor filtered online.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    noise_precision: Hyperparameter = hyperparameter(POSITIVE)
    step_precision: Hyperparameter = hyperparameter(POSITIVE)
    loc: Hyperparameter = location(default=0.0)
    prior_variance: Hyperparameter = hyperparameter(POSITIVE, default=None)

    drifting: ClassVar[tuple[str, ...]] = ("mean",)

    @property
    def memory(self) -> int:
        if self.prior_variance is None:
            raise ValueError("a flat RandomWalk has no predictive density: give a prior_variance")
        return 0

    @property
    def _prior_precision(self) -> Array:
        return as_float(0 if self.prior_variance is None else 1 / self.prior_variance)

    def empty(self) -> _Stats:
        return _Stats(*[as_float(0)] * len(_Stats._fields))

    def single(self, y: Float[Array, ""], t: Time) -> _Stats:
        precision, value = as_float(self.noise_precision), as_float(y - self.loc)
        log_base, time = 0.5 * (xp.log(precision) - LOG_2PI), as_float(t)
        return _Stats(precision, value, log_base, as_float(1), value, as_float(0), time, time)

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        elapsed = xp.maximum(right.first_time - left.last_time, 0)
        spread = left.spread + elapsed / self.step_precision
        kept = 1 / (1 + spread * right.precision)
        weight, gap = kept * right.precision, right.first - left.last
        precision = left.precision + left.carried**2 * weight
        pull = weight * gap / xp.where(precision > 0, precision, 1)
        shift = left.carried * pull
        joined = _Stats(
            precision,
            left.first + shift,
            left.log_base + right.log_base + 0.5 * (log(kept) - left.precision * pull * gap),
            left.carried * kept * right.carried,
            right.last + right.carried * kept * (left.carried * shift - gap),
            right.spread + right.carried**2 * spread * kept,
            left.first_time,
            right.last_time,
        )
        return tree_where(left.precision > 0, tree_where(right.precision > 0, joined, left), right)

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        if self.prior_variance is None:
            is_seen = stats.precision > 0
            value = stats.log_base - 0.5 * log(xp.where(is_seen, stats.precision, 1))
            return xp.where(is_seen, value, -xp.inf)
        gain = 1 + stats.precision * self.prior_variance
        return stats.log_base - 0.5 * (log(gain) + stats.precision * stats.first**2 / gain)

    def estimates(self, stats: _Stats) -> Parameters:
        total = stats.precision + self._prior_precision
        shift = -stats.first * self._prior_precision / xp.where(total > 0, total, 1)
        return {
            "first_mean": self.loc + stats.first + shift,
            "last_mean": self.loc + stats.last + stats.carried * shift,
        }

    def _walk(self, y: Float[ArrayLike, " n"], partition: Bool[Array, " n"]) -> Walk:
        y, partition = as_float(y), jnp.asarray(partition)
        observed = ~jnp.isnan(y)
        precision = observed * self.noise_precision
        if self.prior_variance is not None:
            precision += anchors(observed, partition) / self.prior_variance
        information = jnp.where(observed, y - self.loc, 0) * self.noise_precision
        return Walk.filter(precision, information, self.step_precision, partition)

    def smoothed(self, y: Float[ArrayLike, " n"], partition: Bool[Array, " n"]) -> Parameters:
        """The posterior "mean" at each time given the partition, from a Kalman smoother."""
        return {"mean": self.loc + self._walk(y, partition).path()}

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, " n"],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> Parameters:
        noise = jax.random.normal(key, (len(partition),))
        return {"mean": self.loc + self._walk(y, partition).path(noise)}

    def sample_next(self, key: PRNGKey, stats: _Stats, history: Array, t: Time) -> Array:
        is_seen = stats.precision > 0
        carried = xp.where(is_seen, stats.carried, 1)
        steps = xp.where(is_seen, t - stats.last_time, 0) / self.step_precision
        level_variance = stats.spread + carried**2 / (stats.precision + self._prior_precision)
        variance = level_variance + steps + 1 / self.noise_precision
        return sample_normal(key, self.estimates(stats)["last_mean"], variance)

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        if self.prior_variance is None:
            raise ValueError("RandomWalk cannot simulate from a flat prior: give a prior_variance")
        path_key, noise_key = jax.random.split(key)
        mean = self.sample_paths(path_key, jnp.full(len(partition), jnp.nan), partition)["mean"]
        return mean + jax.random.normal(noise_key, mean.shape) / jnp.sqrt(self.noise_precision)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return [FLAT_LEVEL_NOTE] if self.prior_variance is None else []
