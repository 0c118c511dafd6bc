"""What a seasonal model has besides its cycle: a block, and a few numbers that all blocks share."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._fields import replaced, unchecked
from jaxcp._multipartition import Paths
from jaxcp._numerics import as_float, made_finite, tree_index
from jaxcp._samplers._seasonal._noise import CountNoise, Noise, NormalNoise
from jaxcp._samplers._sites import held
from jaxcp._samplers._standardised import LEAST_VARIANCE, Standardised, local_variance
from jaxcp.blocks import Block, NegativeBinomial, OrnsteinUhlenbeck, Trend
from jaxcp.blocks._base import prior_draws
from jaxcp.mcmc._segments import prefixes
from jaxcp.mcmc._target import PriorTables, Target
from jaxcp.online._forecast import future_values

_HIGHEST_PHI = 0.98
_VARIANCE_SHAPE = 3.0
_SLOPE_SD = 6.0  # in standard deviations of the adjusted series, over its whole span

Position = Float[Array, " shared"]


class Family(eqx.Module):
    """The shared numbers are unconstrained, and together are the `position`."""

    series: Standardised

    level: ClassVar[str] = "mean"

    @property
    def drifting(self) -> tuple[str, ...]:
        return ("cycle",)

    @property
    @abc.abstractmethod
    def start(self) -> Position:
        """A rough position."""

    @abc.abstractmethod
    def log_prior(self, position: Position) -> Array:
        """Up to a constant."""

    @abc.abstractmethod
    def target(self, position: Position, tables: PriorTables, curve: Array) -> Target:
        """The law of the trend's partition, given the cycle."""

    @abc.abstractmethod
    def noise(self, position: Position, partition: Array, paths: Paths) -> Noise:
        """The likelihood of the cycle, given the trend."""

    @abc.abstractmethod
    def report(self, paths: Paths, curve: Array) -> Paths:
        """The trend and the cycle in the data's units."""

    @abc.abstractmethod
    def scalars(self, position: Position) -> dict[str, Array]:
        """The position in the data's units."""

    @abc.abstractmethod
    def curve_of(self, reported: Paths) -> Float[Array, " n"]:
        """Undo `report`."""

    @abc.abstractmethod
    def future(
        self, key: PRNGKey, draw: tuple, opens: Bool[Array, " horizon"], curve: Array
    ) -> Float[Array, " horizon"]:
        """The next values, given the trend's (partition, reported paths, scalars) and the cycle."""


class Continuous(Family):
    """A level or a line in each block. The position is the log of the typical variance of a fresh
    shock, and then, if the noise is correlated, the logit of phi.
    """

    spread: Float[Array, ""]  # the variance of the series without its cycle
    rough_noise: Float[Array, ""]
    has_slope: bool = eqx.field(static=True)
    is_correlated: bool = eqx.field(static=True)

    @classmethod
    def of(cls, series: Standardised, pilot: Array, **options: bool) -> "Continuous":
        adjusted = series.values - pilot
        spread = jnp.maximum(made_finite(jnp.nanvar(adjusted), nan=1), LEAST_VARIANCE)
        noise = jnp.maximum(local_variance(adjusted, series.time), 1e-6 * spread)
        return cls(series, spread, noise, **options)

    @property
    def drifting(self) -> tuple[str, ...]:
        return ("mean", "cycle") if self.has_slope else ("cycle",)

    @property
    def _spacing(self) -> Array:
        return self.series.span / max(len(self.series.time) - 1, 1)

    @property
    def start(self) -> Position:
        return jnp.stack([jnp.log(self.rough_noise), as_float(-1)][: 1 + self.is_correlated])

    def log_prior(self, position: Position) -> Array:
        uniform_phi = jax.nn.log_sigmoid(position[1:]) + jax.nn.log_sigmoid(-position[1:])
        return uniform_phi.sum() - ((position[0] - jnp.log(self.rough_noise)) / 2) ** 2 / 2

    def _variance_and_phi(self, position: Position) -> tuple[Array, Array]:
        phi = _HIGHEST_PHI * jax.nn.sigmoid(position[1]) if self.is_correlated else as_float(0)
        return jnp.exp(position[0]) / (1 - phi**2), phi

    def _block(self, variance: Array, phi: Array) -> Block:
        """Its time runs in steps of the mean spacing."""
        steps = self.series.time / self._spacing
        fields = {"loc": as_float(0), "kappa": variance / (2 * self.spread), "phi": phi}
        fields |= {"shape": as_float(_VARIANCE_SHAPE), "scale": _VARIANCE_SHAPE * variance}
        if not self.has_slope:
            return unchecked(OrnsteinUhlenbeck, times=steps, **fields)
        slope_kappa = variance / self.spread * (len(steps) / _SLOPE_SD) ** 2
        return unchecked(Trend, times=steps, slope_kappa=slope_kappa, **fields)

    def target(self, position: Position, tables: PriorTables, curve: Array) -> Target:
        block = self._block(*self._variance_and_phi(position))
        return Target.of(block, tables, self.series.values - curve)

    def noise(self, position: Position, partition: Array, paths: Paths) -> Noise:
        residuals, steps = self.series.values - paths["mean"], self.series.time / self._spacing
        phi = self._variance_and_phi(position)[1]
        return NormalNoise.of(residuals, paths["variance"], steps, phi, partition)

    def report(self, paths: Paths, curve: Array) -> Paths:
        series, mean = self.series, self.series.to_data(paths["mean"])
        reported = {"mean": mean, "cycle": series.to_data(paths["mean"] + curve) - mean}
        if self.has_slope:
            reported["slope" + series.suffix] = paths["slope"] * series.spread / self._spacing
        return reported | {"variance" + series.suffix: paths["variance"] * series.spread**2}

    def scalars(self, position: Position) -> dict[str, Array]:
        variance, phi = self._variance_and_phi(position)
        noise = {"noise_sd": self.series.spread * jnp.sqrt(variance)}
        return noise | {"phi": phi} if self.is_correlated else noise

    def curve_of(self, reported: Paths) -> Float[Array, " n"]:
        return self.series.curve_of(reported)

    def future(
        self, key: PRNGKey, draw: tuple, opens: Bool[Array, " horizon"], curve: Array
    ) -> Float[Array, " horizon"]:
        partition, reported, scalars = draw
        variance = (scalars["noise_sd"] / self.series.spread) ** 2
        block = self._block(variance, as_float(scalars.get("phi", 0)))
        singles = block.statistics(self.series.values - self.curve_of(reported))
        stats = tree_index(prefixes(block, singles, partition)[0], -1)
        values = future_values(key, block, stats, jnp.zeros(0), jnp.int32(len(partition)), opens)
        return self.series.to_data(values + curve)


class Counts(Family):
    """A rate in each block. The position is the log of the dispersion: at the typical rate, the
    variance is 1 + dispersion times the mean.
    """

    mean: Float[Array, ""]
    rough_dispersion: Float[Array, ""]

    level: ClassVar[str] = "rate"

    @classmethod
    def of(cls, series: Standardised, pilot: Array) -> "Counts":
        mean, factor = typical_count(series.values), jnp.exp(pilot)
        misses = (series.values - mean * factor) / jnp.sqrt(mean * factor)
        return cls(series, mean, jnp.maximum(local_variance(misses, series.time) - 1, 0.2))

    @property
    def start(self) -> Position:
        return jnp.log(self.rough_dispersion)[None]

    def log_prior(self, position: Position) -> Array:
        return -(((position[0] + 1) / 2) ** 2) / 2

    def _block(self, dispersion: Array) -> NegativeBinomial:
        rate, concentration = 1 / self.mean, self.mean / dispersion
        return unchecked(
            NegativeBinomial, shape=as_float(1), rate=rate, concentration=concentration
        )

    def target(self, position: Position, tables: PriorTables, curve: Array) -> Target:
        block = self._block(jnp.exp(position[0]))
        target = Target.of(block, tables, self.series.values)
        return replaced(target, singles=block._exposed(target.singles, jnp.maximum(curve, -60)))

    def noise(self, position: Position, partition: Array, paths: Paths) -> Noise:
        return CountNoise(self.series.values, paths["rate"], self.mean / jnp.exp(position[0]))

    def report(self, paths: Paths, curve: Array) -> Paths:
        return {"rate": paths["rate"], "cycle": paths["rate"] * jnp.expm1(curve)}

    def scalars(self, position: Position) -> dict[str, Array]:
        return {"dispersion": jnp.exp(position[0])}

    def curve_of(self, reported: Paths) -> Float[Array, " n"]:
        share = reported["cycle"] / reported["rate"]
        return jnp.log1p(jnp.maximum(share, jnp.finfo(share.dtype).epsneg - 1))

    def future(
        self, key: PRNGKey, draw: tuple, opens: Bool[Array, " horizon"], curve: Array
    ) -> Float[Array, " horizon"]:
        _, reported, scalars = draw
        block, keys = self._block(scalars["dispersion"]), jax.random.split(key, (2, len(opens)))
        rates = held(opens, reported["rate"][-1], prior_draws(block, keys[0])["rate"])
        count = jax.vmap(block._sample_exposed, (0, 0, 0, None))
        return as_float(count(keys[1], rates, curve, jnp.int32(0)))


def typical_count(counts: Float[Array, " n"]) -> Float[Array, ""]:
    """The mean, kept above zero."""
    return jnp.maximum(jnp.nansum(counts), 0.5) / jnp.maximum((~jnp.isnan(counts)).sum(), 1)
