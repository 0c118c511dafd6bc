"""A regression whose intercept, slopes and variance each change at times of their own."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcp._fields import (
    POSITIVE,
    hyperparameter,
    location,
    require_arguments,
    require_entries,
    require_one_column,
)
from jaxcp._multipartition import Paths
from jaxcp._numerics import as_float
from jaxcp._samplers._conditionals import Coefficient, rough_variance
from jaxcp.blocks import Block
from jaxcp.models._bmcp import NormalMultipartition, partition_priors

_RESERVED = ("all", "intercept", "mean", "variance")


class MultipartitionRegression(NormalMultipartition):
    """What `multipartition_regression` returns."""

    mu0: float = location()
    var0: float = hyperparameter(POSITIVE)
    slope_var0: float = hyperparameter(POSITIVE)
    x: dict[str, Any] = eqx.field(default_factory=dict)

    def _fitted(self, paths: Paths) -> Array:
        """The sum of the terms whose coefficients are given."""
        terms = (paths[name] * as_float(x) for name, x in self.x.items() if name in paths)
        return sum(terms, as_float(paths.get("intercept", 0)))

    def conditional(self, name: str, y: Float[Array, " n"], paths: Paths) -> tuple[Block, Array]:
        self._require_length(len(y))
        residuals = y - self._fitted(paths)
        if name == "variance":
            return self._variance_block(len(y)), residuals
        if name == "intercept":
            block, x = Coefficient(self.mu0, self.var0), as_float(1)
        else:
            block, x = Coefficient(0.0, self.slope_var0), as_float(self.x[name])
        # Where x is 0 the value says nothing about the slope, as if it were missing.
        slopes = jnp.where(x == 0, jnp.nan, residuals / x)
        return block, Coefficient.rows(slopes, x * x / paths["variance"])

    def start(self, y: Float[Array, " n"]) -> dict[str, Any]:
        variance = rough_variance(y, self.d / 2, self.a / 2)
        return dict.fromkeys(self.x, 0.0) | {"intercept": self.mu0, "variance": variance}

    def report(self, paths: Paths) -> Paths:
        return paths | {"mean": self._fitted(paths)}

    def _require_length(self, n: int) -> None:
        for name, x in self.x.items():
            require_entries(f"multipartition_regression: x for {name!r}", len(x), n)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("multipartition_regression", y)
        self._require_length(len(y))

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        numbers = {name: getattr(self, name) for name in ("mu0", "var0", "slope_var0", "a", "d")}
        return "models.multipartition_regression", {"x": self.x, **numbers, "p": self.priors}, ""


def _covariate(name: str, values: Any) -> Any:
    if name in _RESERVED:
        raise ValueError(f"multipartition_regression: a covariate cannot be named {name!r}")
    is_traced = isinstance(values, jax.core.Tracer)
    values = values if is_traced else np.asarray(values, float)
    if values.ndim != 1 or not (is_traced or np.isfinite(values).all()):
        raise ValueError(
            f"multipartition_regression: x for {name!r} must be one finite number per observation"
        )
    return values


def multipartition_regression(
    x: Float[ArrayLike, " n"] | Mapping[str, Float[ArrayLike, " n"]],
    mu0: float,
    var0: float,
    slope_var0: float,
    a: float,
    d: float,
    p: Any = None,
) -> MultipartitionRegression:
    """A regression whose intercept, slopes and variance each have a partition of their own.

    y_t ~ N(intercept_t + slope_t · x_t, variance_t). It is the multipartition model of `bmcp`,
    with more parameters. Centre each covariate: the sampler updates one coefficient at a time, and
    mixes slowly where they are strongly correlated.

    Args:
        x: One covariate, whose parameter is named "slope", or a dict of several by name.
        mu0: In each of its blocks, the intercept is N(mu0, var0).
        var0: See `mu0`.
        slope_var0: In each of its blocks, a slope is N(0, slope_var0).
        a: In each of its blocks, the variance is InvGamma(shape d/2, scale a/2).
        d: See `a`.
        p: The probability of a change, as for `bmcp`.

    Returns:
        A `Multipartition`. It also reports the fitted "mean".

    Raises:
        ValueError: If a number is out of range, or a covariate is not finite or takes the name of
            another parameter.

    >>> multipartition_regression([-1, 0, 1], 0, 10, 10, 1, 2).names
    ('intercept', 'slope', 'variance')
    """
    preset = "multipartition_regression"
    positive: dict[str, Any] = {"var0": var0, "slope_var0": slope_var0, "a": a, "d": d}
    require_arguments(preset, finite={"mu0": mu0}, positive=positive)
    given = x.items() if isinstance(x, Mapping) else [("slope", x)]
    covariates = {str(name): _covariate(str(name), values) for name, values in given}
    priors = partition_priors(preset, p, ("intercept", *covariates, "variance"))
    return MultipartitionRegression(priors, x=covariates, mu0=mu0, **positive)
