"""Autoregressive regimes whose coefficients and variance are independent beforehand.

The coefficients integrate out given the variance, but the variance does not. So every time carries
a standard logistic draw z, and a block that opens there has log variance = centre + width · z,
where the centre and width roughly fit that block's own posterior. Its weight, an unbiased estimate
of its marginal likelihood, then hardly depends on z, and any move on partitions applies.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Float

from jaxcp import _random
from jaxcp._numerics import LOG_2PI, as_float, log, log_gamma_integral, tree_where
from jaxcp._samplers._dphmm._regimes import (
    InverseGamma,
    Moved,
    Regimes,
    draw_hierarchy,
    total_variance,
)
from jaxcp.blocks import Block
from jaxcp.blocks._base import Parameters, Time
from jaxcp.blocks._least_squares import Triangle
from jaxcp.blocks._regression import conditioning_notes, lagged
from jaxcp.mcmc._metropolis import normals
from jaxcp.mcmc._segments import per_block


class _Stats(NamedTuple):
    triangle: Triangle
    first: Float[Array, ""]  # the extra value at the block's first time
    has_times: Float[Array, ""]


class _Regime(Block):
    """It observes rows of (an extra value, y_t, its lags)."""

    locs: list[Array]
    spreads: list[Array]
    noise: InverseGamma

    def empty(self) -> _Stats:
        return _Stats(Triangle.of([0] * len(self.locs), 0), as_float(0), as_float(0))

    def single(self, y: Float[Array, " row"], t: Time) -> _Stats:
        extra, value, *earlier = y
        return _Stats(Triangle.of([*earlier, value], 1), extra, as_float(1))

    def observe(self, y: Float[Array, " row"], t: Time) -> _Stats:
        return super().observe(y, t)._replace(first=y[0], has_times=as_float(1))

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        first, has_times = tree_where(left.has_times > 0, left[1:], right[1:])
        return _Stats(left.triangle.merge(right.triangle), first, has_times)

    def given(self, stats: _Stats, variance: Array) -> tuple[Triangle, list[Array]]:
        kappas = [variance / spread for spread in self.spreads]
        return stats.triangle.with_prior(kappas, self.locs), kappas

    def fitted(self, stats: _Stats) -> tuple[Array, Array]:
        """The centre and width of the log variance."""
        shape = self.noise.shape + jnp.maximum(stats.triangle.weights[0] - len(self.locs), 0) / 2
        scale = self.noise.scale + stats.triangle.residual / 2
        return log(scale / shape), 0.6 * jnp.sqrt(1 / shape + 1 / shape**2)

    def log_variance(self, stats: _Stats) -> Array:
        centre, width = self.fitted(stats)
        return centre + width * stats.first

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        log_variance, z = self.log_variance(stats), jnp.abs(stats.first)
        variance = jnp.exp(log_variance)
        posterior, kappas = self.given(stats, variance)
        count = stats.triangle.weights[0]
        log_joint = (
            -(self.noise.shape + count / 2) * log_variance
            - (self.noise.scale + posterior.residual / 2) / variance
            - (posterior.log_gain(kappas) + count * LOG_2PI) / 2
            - log_gamma_integral(*self.noise, tabulating=True)
        )
        value = log_joint + z + log(self.fitted(stats)[1] * (1 + jnp.exp(-z)) ** 2)
        # Without the first test, the values that only serve as lags could form regimes.
        return jnp.where((count == 0) | jnp.isnan(value), -jnp.inf, value)


class AutoregressiveRegimes(Regimes):
    """Coefficient j ~ N(mu_j, v2_j), with mu_j flat. Each regime has its own variance."""

    lags: int = eqx.field(static=True)
    spreads: tuple[InverseGamma, ...]
    noise: InverseGamma

    @property
    def _names(self) -> list[str]:
        return ["intercept", *(f"lag{k + 1}" for k in range(self.lags))]

    def preset(self) -> tuple[str, dict[str, Any]]:
        numbers = dict(zip("abcd", (*self.spreads[-1], *self.noise), strict=True))
        return "dphmm_ar", {"lags": self.lags, **numbers, "intercept_b": self.spreads[0].scale}

    def rows(self, y: Float[ArrayLike, " n"]) -> Float[Array, "n row"]:
        return lagged(y, self.lags)

    def _with_extra(self, extra: Array, y: Array) -> Float[Array, "n row"]:
        return jnp.column_stack([extra, self.rows(y)])

    def start(self, y: Array) -> tuple[Parameters, Parameters]:
        paths = dict.fromkeys(self._names, as_float(0)) | {"intercept": jnp.nanmean(y)}
        spreads = dict.fromkeys(self._names, as_float(1)) | {"intercept": total_variance(y)}
        shared = {f"mu_{k}": x for k, x in paths.items()} | {
            f"v2_{k}": x for k, x in spreads.items()
        }
        paths["variance"] = total_variance(y)
        return {name: jnp.full(len(y), value) for name, value in paths.items()}, shared

    def block(self, shared: Parameters) -> _Regime:
        locs, spreads = ([shared[f"{k}_{name}"] for name in self._names] for k in ("mu", "v2"))
        return _Regime(locs, spreads, self.noise)

    def log_density(self, row: Array, parameters: Parameters, shared: Parameters) -> Array:
        value, *earlier = row
        mean = sum(parameters[k] * x for k, x in zip(self._names, [1, *earlier], strict=True))
        return -0.5 * (log(parameters["variance"]) + (value - mean) ** 2 / parameters["variance"])

    def move(
        self, key: PRNGKey, moves: Any, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> Moved:
        block, (z_key, move_key) = self.block(shared), jax.random.split(key)
        singles = block.statistics(self._with_extra(paths["variance"], y))
        centre, width = per_block(lambda stats, _: block.fitted(stats), block, singles, cuts)
        z = (log(paths["variance"]) - centre) / width
        z = jnp.where(jnp.append(True, cuts[1:]), z, _random.logistic(z_key, z.shape))
        cuts, shares = moves(move_key, block, self._with_extra(z, y), cuts)
        singles = singles._replace(first=z)
        log_variance = per_block(lambda stats, _: block.log_variance(stats), block, singles, cuts)
        return cuts, shares, paths | {"variance": jnp.exp(log_variance)}

    def update(
        self, key: PRNGKey, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> tuple[Parameters, Parameters]:
        block, (regime_key, shared_key) = self.block(shared), jax.random.split(key)

        def draw(stats: _Stats, start: Array) -> Parameters:
            noise_key, variance_key = jax.random.split(jax.random.fold_in(regime_key, start))
            noise = jnp.sqrt(stats.first) * normals(noise_key, (self.lags + 1,))
            drawn = block.given(stats, stats.first)[0].solve(list(noise))
            count, squares = stats.triangle.weights[0], stats.triangle.squares_at(drawn)
            variance = self.noise.draw(variance_key, count, squares)
            return dict(zip(self._names, drawn, strict=True)) | {"variance": variance}

        singles = block.statistics(self._with_extra(paths["variance"], y))
        paths = per_block(draw, block, singles, cuts)

        def tie(inputs: tuple) -> tuple[Array, Array]:
            key, prior, path, spread = inputs
            return draw_hierarchy(key, prior, path, cuts, spread)

        priors = InverseGamma(*as_float(jnp.array(self.spreads)).T)
        stacked = jnp.stack([paths[name] for name in self._names]), jnp.stack(block.spreads)
        drawn = jax.lax.map(tie, (jax.random.split(shared_key, self.lags + 1), priors, *stacked))
        return paths, {
            f"{kind}_{name}": value
            for kind, values in zip(("mu", "v2"), drawn, strict=True)
            for name, value in zip(self._names, values, strict=True)
        }

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        usable = (~np.isnan(np.asarray(self.rows(y))).any(1)).sum()
        if usable <= self.lags + 1:
            raise ValueError(
                f"dphmm_ar with {self.lags} lags needs more than {self.lags + 1} values whose lags "
                f"are all observed, but the series has {usable}"
            )

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return conditioning_notes(y, self.lags)
