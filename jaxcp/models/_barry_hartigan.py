"""Barry and Hartigan's (1993) model for changes in a normal mean, with a constant variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._hyperparameters import (
    Hyperparameter,
    hyperparameter,
    require,
    require_fixed,
    require_one_column,
)
from jaxcp._numerics import as_float, log_binomial
from jaxcp.blocks._base import Block, Time
from jaxcp.blocks._moments import Moments, variance_estimate
from jaxcp.mcmc import Move, SampledModel, Sampler, dispersed_partition
from jaxcp.mcmc._one_kernel import one_kernel
from jaxcp.mcmc._samplers import default_moves
from jaxcp.mcmc._segments import per_block, total
from jaxcp.mcmc._target import PriorTables, Target, apply_moves
from jaxcp.priors import Prior
from jaxcp.priors._base import Length
from jaxcp.priors._count_prior import CountPrior

# With ties, W can be 0 and the posterior improper, so W is held above this share of W + B.
_LEAST_WITHIN = 1e-12
_LOG_W_WINDOW = 16.0


class UniformYao(CountPrior):
    """Yao's prior with p ~ Uniform(0, p0) integrated out."""

    p0: Hyperparameter = hyperparameter()

    def __check_init__(self) -> None:
        require(self, "p0", "above 0 and at most 1", lambda p0: (p0 > 0) & (p0 <= 1))

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        # ∫ p^k (1 - p)^(n-1-k) dp = P(Binomial(n, p0) > k) / (n C(n - 1, k)). The tail is summed
        # in logs, since it underflows as soon as k is far above n p0.
        k, p0 = jnp.arange(size), as_float(self.p0)
        stays = jnp.where(k + 1 < n, (n - k - 1) * jnp.log1p(-p0), 0)
        masses = log_binomial(n, k + 1) + (k + 1) * jnp.log(p0) + stays
        none = as_float(-np.inf)
        tails = lax.scan(lambda a, b: (jnp.logaddexp(a, b),) * 2, none, masses, reverse=True)[1]
        return tails - log_binomial(n - 1, jnp.minimum(k, n - 1)) - jnp.log(n * p0)


class _Block(Block):
    """A block given (μ₀, σ², w), less the factors that no partition changes."""

    mu0: Float[ArrayLike, ""]
    precision: Float[ArrayLike, ""]
    w: Float[ArrayLike, ""]
    log_w: Float[ArrayLike, ""]

    def empty(self) -> Moments:
        return Moments.of(0, weight=0)

    def single(self, y: Float[Array, ""], t: Time) -> Moments:
        return Moments.of(y, weight=1)

    def merge(self, left: Moments, right: Moments) -> Moments:
        return left.merge(right)

    def log_marginal(self, stats: Moments) -> Float[Array, ""]:
        squares = stats.squares + self.w * stats.weight * (stats.mean - self.mu0) ** 2
        return 0.5 * (jnp.where(stats.weight > 0, self.log_w, 0) - squares * self.precision)


class _State(NamedTuple):
    partition: Bool[Array, " n"]
    log_w: Float[Array, ""]
    mu0: Float[Array, ""]  # like every location here, measured from the mean of the series
    variance: Float[Array, ""]
    expected_variance: Float[Array, ""]  # given the partition and w
    block_means: Float[Array, " n"]


class _Sampler(Sampler):
    """Given (μ₀, σ², w) the partition is a product partition, and given it those are simple."""

    log_w0: Float[Array, ""]
    centre: Float[Array, ""]
    y: Float[Array, " n"]
    size: Float[Array, ""]
    least_within: Float[Array, ""]
    tables: PriorTables
    moves: tuple[Move, ...]

    def _over_blocks(self, function: Any, partition: Array) -> Any:
        block = _Block(0.0, 1.0, 1.0, 0.0)  # Only its statistics matter.
        return per_block(function, block, block.statistics(self.y), partition)

    def _given(self, key: PRNGKey, partition: Array, log_w: Array) -> _State:
        """Update w with the rest integrated out, and then draw σ² and μ₀."""
        blocks = self._over_blocks(lambda stats, _: stats, partition)
        opens = jnp.append(True, partition[1:]) & (blocks.weight > 0)
        terms = 1, blocks.squares, blocks.weight * blocks.mean**2
        count, within, between = (total(as_float(jnp.where(opens, term, 0))) for term in terms)
        within, shape = within + self.least_within, jnp.maximum(self.size - 1, 1) / 2

        def log_density(log_w: Array) -> Array:
            value = (count + 1) / 2 * log_w - shape * jnp.log1p(jnp.exp(log_w) * between / within)
            return jnp.where(log_w < self.log_w0, value, -jnp.inf)

        low = log_w - _LOG_W_WINDOW * _random.uniform(_random.branch(key, 0))
        log_w = _random.slice_step(
            _random.branch(key, 1), log_density, log_w, low, low + _LOG_W_WINDOW
        )
        w = jnp.exp(log_w)
        scale = (within + w * between) / 2
        variance = scale / _random.gamma(_random.branch(key, 2), shape)
        noise = _random.normal(_random.branch(key, 3))
        mu0 = noise * jnp.sqrt(variance / (w * jnp.maximum(self.size, 1)))
        return _State(partition, log_w, mu0, variance, variance_estimate(shape, scale), blocks.mean)

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> _State:
        n = len(self.y)
        partition = dispersed_partition(key, self.tables.prior, n, spread)
        steps = jnp.diff(self.y)
        variance = self.least_within + jnp.nansum(steps**2) / jnp.maximum(2 * self.size - 2, 1)
        log_w = self.log_w0 - 1 - 2 * as_float(spread)
        return _State(partition, log_w, as_float(0), variance, variance, as_float(jnp.zeros(n)))

    @one_kernel
    def step(self, key: PRNGKey, state: _State) -> tuple[_State, Float[Array, " moves"]]:
        block = _Block(state.mu0, 1 / state.variance, jnp.exp(state.log_w), state.log_w)
        target = Target.of(block, self.tables, self.y)
        partition, info = apply_moves(_random.branch(key, 0), self.moves, target, state.partition)
        return self._given(_random.branch(key, 1), partition, state.log_w), info

    def partitions(self, state: _State) -> dict[str, Bool[Array, " n"]]:
        return {"all": state.partition}

    def estimates(self, state: _State) -> dict[str, Float[Array, " n"]]:
        return {
            "mean": self.centre - jnp.expm1(state.log_w) * state.block_means,
            "variance": jnp.full(len(self.y), state.expected_variance),
        }

    def paths(self, key: PRNGKey, state: _State) -> dict[str, Float[Array, " n"]]:
        def draw(stats: Moments, start: Array) -> Array:
            # A block with nothing observed has the prior of a block of one.
            w = jnp.where(stats.weight > 0, jnp.exp(state.log_w), 1)
            share = -jnp.expm1(state.log_w) / jnp.where(w < 1, stats.weight, jnp.exp(state.log_w))
            noise = jnp.sqrt(state.variance * share) * _random.normal(_random.branch(key, start))
            return self.centre + (1 - w) * stats.mean + w * state.mu0 + noise

        mean = self._over_blocks(draw, state.partition)
        return {"mean": mean, "variance": jnp.full(len(self.y), state.variance)}

    def scalars(self, state: _State) -> dict[str, Float[Array, ""]]:
        return {"w": jnp.exp(state.log_w)}


class BarryHartigan(SampledModel):
    """See `barry_hartigan`."""

    prior: Prior
    w0: float = hyperparameter()

    def __check_init__(self) -> None:
        require(self, "w0", "above 0 and at most 1", lambda w0: (w0 > 0) & (w0 <= 1))

    def sampler(self, y: Float[Array, " n"]) -> Sampler:
        require_fixed(self)
        size = as_float((~jnp.isnan(y)).sum())
        centre = jnp.nansum(y) / jnp.maximum(size, 1)
        squares = jnp.nansum((y - centre) ** 2)
        least = _LEAST_WITHIN * jnp.where(squares > 0, squares, 1)
        tables, moves = PriorTables.of(self.prior, len(y)), default_moves(len(y), self.prior)
        return _Sampler(jnp.log(as_float(self.w0)), centre, y - centre, size, least, tables, moves)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("barry_hartigan", y)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        seen = y[~np.isnan(y)]
        if np.ptp(seen) == 0:
            return [
                "The observed values do not vary, so this model cannot learn a variance. "
                "Its estimate of the variance and its bands mean nothing."
            ]
        notes = []
        if np.mean(np.diff(seen) == 0) > 0.5:
            notes.append(
                "Most neighbouring values are equal. This model then favours blocks of equal "
                "values without limit, so the squares within blocks are held above "
                f"{_LEAST_WITHIN:g} of the total."
            )
        if len(seen) <= 3:
            notes.append("With under 4 values the variance has no mean, so its mode is given.")
        return notes


def barry_hartigan(p0: float | Prior = 0.2, w0: float = 0.2) -> BarryHartigan:
    """In a block of m values, y ~ N(μ, σ²) and μ ~ N(μ₀, σ₀²/m). σ² is the same in all blocks.

    μ₀ is flat, σ² has density 1/σ², and w = σ²/(σ² + σ₀²) ~ Uniform(0, w0), so results do not
    depend on units. The probability of a change is Uniform(0, p0), unless `p0` is a whole prior.

    >>> from jaxcp import models
    >>> models.barry_hartigan(0.05, 0.2)
    BarryHartigan(prior=UniformYao(p0=0.05), w0=0.2)
    """
    return BarryHartigan(p0 if isinstance(p0, Prior) else UniformYao(p0), w0)
