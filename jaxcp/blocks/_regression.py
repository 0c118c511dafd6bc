"""Linear regression on a trend, earlier values and covariates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._arrays import host_capable, on_host, split_key, xp
from jaxcp._fields import (
    POSITIVE,
    REAL,
    Hyperparameter,
    hyperparameter,
    is_distribution,
    require_entries,
    require_integer,
    value_at,
)
from jaxcp._numerics import as_float, tree_index
from jaxcp.blocks._base import Parameters, Time
from jaxcp.blocks._least_squares import Triangle
from jaxcp.blocks._moments import sample_normal
from jaxcp.blocks._student import LinearBlock
from jaxcp.blocks._times import time_at, times_field
from jaxcp.partition import block_starts


class _Stats(NamedTuple):
    triangle: Triangle  # a trend's times count from `first_time`
    first_time: Float[Array, ""]


def lagged(y: Float[ArrayLike, "n ..."], lags: int) -> Float[Array, "n ... lags+1"]:
    """Row t is y[t], y[t - 1], ..., y[t - lags], with NaN before the series starts."""
    y = as_float(y)
    padded = xp.pad(y, [(lags, 0)] + [(0, 0)] * (y.ndim - 1), constant_values=xp.nan)
    return xp.stack([padded[lags - k : len(padded) - k] for k in range(lags + 1)], axis=-1)


def conditioning_notes(y: Float[np.ndarray, " n"], lags: int) -> list[str]:
    """Say how many values an autoregression conditions on instead of modelling."""
    with on_host():
        lost = (np.isnan(lagged(y, lags)).any(1) & ~np.isnan(y)).sum()
    note = (
        f"The autoregression conditions on {lost} of the values and does not model them, because "
        "their lags are missing or come before the series."
    )
    return [note] if lost else []


def _as_columns(covariates: Any) -> dict[str, Any] | None:
    if covariates is None:
        return None
    if not hasattr(covariates, "keys"):
        table = covariates if isinstance(covariates, jax.Array) else np.asarray(covariates)
        if table.ndim not in (1, 2):
            raise ValueError(f"Regression: covariates must be a table, got shape {table.shape}")
        covariates = {f"x{j}": x for j, x in enumerate(table.reshape(len(table), -1).T)}
    columns = {str(name): covariates[name] for name in covariates}
    return {k: x if isinstance(x, jax.Array) else np.asarray(x, float) for k, x in columns.items()}


@host_capable
class Regression(LinearBlock):
    """y_t ~ N(level + slope · (t - t₀) + Σ_k lag_k · (y_{t-k} - loc) + Σ_j β_j x_tj, variance).

    t₀ is the time of the block's first observation, so the prior is the same wherever a block
    lies. As in `Normal`, variance ~ InvGamma(shape, scale) and level ~ N(loc, variance / kappa).
    Every other coefficient is N(coefficient_loc, variance / coefficient_kappa).

    The estimates are "variance", each coefficient by name and, without lags, the fitted "mean".
    Without a trend they include the "intercept": the mean where every regressor is 0.

    Args:
        loc: The prior mean of a block's level.
        kappa: How many observations the prior on the level is worth. A small value lets levels lie
            many standard deviations apart.
        shape: The shape of the variance's inverse gamma prior, which is worth 2 · shape
            observations.
        scale: That prior's scale. A typical variance is scale / shape.
        trend: Whether to include the "slope".
        lags: The order of the autoregression, with coefficients "lag1", "lag2", .... Lags reach
            across changes, so `observe` then takes a row of `y[t], ..., y[t - lags]`. A value with
            a missing lag is conditioned on, not modelled.
        covariates: Columns by name, or an array of shape (n, k) for "x0", "x1", ....
        coefficient_loc: A number, or one for each of `coefficient_names`.
        coefficient_kappa: Likewise.
        times: One increasing number per observation, where they are not evenly spaced.

    Raises:
        ValueError: If a hyperparameter is outside its range, or a covariate is not finite or has
            the name of an estimate.

    >>> from jaxcp import blocks
    >>> blocks.Regression(0, 0.01, 2, 1, trend=True, lags=2).coefficient_names
    ('slope', 'lag1', 'lag2')
    """

    trend: bool = eqx.field(static=True, default=False, kw_only=True)
    lags: int = eqx.field(static=True, default=0, kw_only=True)
    covariates: Any = hyperparameter(
        REAL, per_time=True, is_data=True, converter=_as_columns, default=None, kw_only=True
    )
    coefficient_loc: Hyperparameter = hyperparameter(REAL, axes=1, default=0.0, kw_only=True)
    coefficient_kappa: Hyperparameter = hyperparameter(POSITIVE, axes=1, default=1.0, kw_only=True)
    times: Float[Array, " n"] | None = times_field()

    def __check_init__(self) -> None:
        require_integer(self, "lags", 0)
        names = self.coefficient_names
        for field in ("coefficient_loc", "coefficient_kappa"):
            value = getattr(self, field)
            if not is_distribution(value) and np.shape(value) not in ((), (len(names),)):
                raise ValueError(f"Regression: {field} must be a number or one for each of {names}")
        for name, column in self._columns.items():
            if name in ("mean", "variance", "intercept") or names.count(name) > 1:
                raise ValueError(f"Regression: the name {name!r} is taken; rename that covariate")
            is_finite = isinstance(column, jax.core.Tracer) or np.isfinite(column).all()
            if column.ndim != 1 or not is_finite:
                raise ValueError(
                    f"Regression: covariate {name!r} must hold one finite number per observation"
                )

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The slope, the lags, then the covariates in alphabetical order."""
        slope = ["slope"] if self.trend else []
        return (*slope, *self._lag_names, *sorted(self._columns))

    @property
    def _columns(self) -> dict[str, Any]:
        return self.covariates or {}

    @property
    def _lag_names(self) -> list[str]:
        return [f"lag{k + 1}" for k in range(self.lags)]

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("mean",) if (self.trend or self._columns) and not self.lags else ()

    @property
    def level(self) -> str | None:
        return None if self.lags else "mean"

    @property
    def memory(self) -> int:
        return self.lags

    @property
    def _observes_rows(self) -> bool:
        return self.lags > 0

    def empty(self) -> _Stats:
        return _Stats(Triangle.of([0] * (len(self.coefficient_names) + 1), 0), as_float(0))

    def single(self, y: Float[Array, "..."], t: Time) -> _Stats:
        row = as_float(y) if self.lags else as_float(y)[..., None]
        if row.shape[-1:] != (self.lags + 1,):
            raise ValueError(
                f"Regression with lags={self.lags} observes {self.lags + 1} values at a time "
                f"(y[t] and its lags), got shape {row.shape}"
            )
        value, *earlier = (row[..., k] - self.loc for k in range(self.lags + 1))
        time = time_at(self.times, t)
        covariates = (value_at(self._columns[name], t) for name in sorted(self._columns))
        age = [0] if self.trend else []
        return _Stats(Triangle.of([*age, *earlier, *covariates, value], 1), time)

    def statistics(self, y: Float[ArrayLike, " n"]) -> _Stats:
        y = as_float(y)
        return self._observe_each(lagged(y, self.lags) if self.lags else y, self._indices(y))

    def observe_next(self, y: Float[Array, ""], history: Array, t: Time) -> _Stats:
        return self.observe(xp.stack([y, *history[: self.lags]], -1) if self.lags else y, t)

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        first_time = xp.where(left.triangle.weights[0] > 0, left.first_time, right.first_time)
        later = right.triangle
        if self.trend:
            (time, *means), *rows = later.rows
            later = later._replace(rows=((time + (right.first_time - first_time), *means), *rows))
        return _Stats(left.triangle.merge(later), first_time)

    def _per_coefficient(self, value: Hyperparameter) -> list[Array]:
        value, count = as_float(value), len(self.coefficient_names)
        return list(xp.moveaxis(xp.broadcast_to(value, (*value.shape[:-1], count)), -1, 0))

    def _kappas(self) -> list[Array]:
        return [as_float(self.kappa), *self._per_coefficient(self.coefficient_kappa)]

    def _posterior(self, stats: _Stats) -> Triangle:
        locs = self._per_coefficient(self.coefficient_loc)
        return stats.triangle.with_prior(self._kappas(), [0, *locs])

    def _gaussian(self, stats: _Stats) -> tuple[Array, Array, Array]:
        posterior = self._posterior(stats)
        return stats.triangle.weights[0], posterior.residual, posterior.log_gain(self._kappas())

    def _named(self, stats: _Stats, solved: list[Array], variance: Array) -> Parameters:
        named = dict(zip(self.coefficient_names, solved[1:], strict=True))
        intercept = solved[0] + self.loc * (1 - sum(named[name] for name in self._lag_names))
        if self.trend:
            intercept = intercept - named["slope"] * stats.first_time
        return {"intercept": intercept, **named, "variance": variance}

    def _mean_without_lags(self, parameters: Parameters, t: Time) -> Array:
        terms = [parameters[name] * value_at(x, t) for name, x in self._columns.items()]
        trend = parameters["slope"] * time_at(self.times, t) if self.trend else 0
        return parameters["intercept"] + trend + sum(terms)

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        kept = {k: v for k, v in parameters.items() if not (self.trend and k == "intercept")}
        return kept if self.lags else {"mean": self._mean_without_lags(parameters, t), **kept}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        if self.lags:
            raise NotImplementedError("an autoregression needs its earlier values: use simulate")
        return sample_normal(key, self._mean_without_lags(parameters, t), parameters["variance"], t)

    def sample_next(self, key: PRNGKey, stats: _Stats, history: Array, t: Time) -> Array:
        parameter_key, noise_key = split_key(key)
        # A trend counts from the block's first observation, which may be this one.
        starting_now = self.empty()._replace(first_time=time_at(self.times, t))
        drawn = self.sample_parameters(parameter_key, self.merge(stats, starting_now))
        carried = sum(drawn[f"lag{k + 1}"] * history[k] for k in range(self.lags))
        mean = self._mean_without_lags(drawn, t) + carried
        return sample_normal(noise_key, mean, drawn["variance"], t)

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        """Draw a series from the prior, with the values before it at `loc`."""
        n = len(partition)
        parameter_key, noise_key = jax.random.split(key)
        times = jnp.arange(n)

        def draw(key: PRNGKey, t: Time) -> Parameters:
            unobserved = self.empty()._replace(first_time=time_at(self.times, t))
            return self.sample_parameters(key, unobserved)

        def step(earlier: list[Array], inputs: tuple[Array, Parameters]) -> tuple[list, Array]:
            value, parameters = inputs
            value += sum(parameters[k] * x for k, x in zip(self._lag_names, earlier, strict=True))
            return [value, *earlier][: self.lags], value

        drawn = jax.vmap(draw)(jax.random.split(parameter_key, n), times)
        parameters = tree_index(drawn, block_starts(partition))
        noise = jnp.sqrt(parameters["variance"]) * jax.random.normal(noise_key, (n,))
        driven = jax.vmap(self._mean_without_lags)(parameters, times) + noise
        return lax.scan(step, [as_float(self.loc)] * self.lags, (driven, parameters))[1]

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        super().check_data(y)
        for name, column in self._columns.items():
            require_entries(f"Regression: covariate {name!r}", len(column), len(y))

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        if not self.lags:
            return super().notes(y)
        return super().notes(np.append(y, np.nan)) + conditioning_notes(y, self.lags)
