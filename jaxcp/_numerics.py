"""Special functions that vectorise on a CPU and keep their accuracy in float32."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxcp import _float64
from jaxcp._arrays import is_on_host, jit_unless_on_host, xp
from jaxcp._arrays import tree_where as tree_where

LOG_2PI = math.log(2 * math.pi)
MEDIAN_CHI_SQUARED = 0.4549  # with one degree of freedom

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def as_float(x: ArrayLike) -> Float[Array, "..."]:
    """Convert to an array of the ambient precision, which on the host is float64."""
    if is_on_host():
        return np.asarray(x, float)  # type: ignore[return-value]
    return jnp.asarray(x, dtype=jnp.result_type(float))


def float_limit(name: Literal["tiny", "max"]) -> Float[Array, ""]:
    """The ambient precision's least or greatest number. A TPU's float64 has float32's range."""

    def of(dtype: Any) -> Array:
        return as_float(float(getattr(np.finfo(dtype), name)))

    if is_on_host():
        return of(float)
    return lax.platform_dependent(tpu=lambda: of("f4"), default=lambda: of(jnp.result_type(float)))


def made_finite(x: ArrayLike, nan: float = 0.0) -> Float[Array, "..."]:
    """`jnp.nan_to_num`, within the range that the device has."""
    most = float_limit("max")
    return jnp.where(jnp.isnan(x), nan, jnp.clip(x, -most, most))


def _has_own_form(x: Array) -> bool:
    return not is_on_host() and x.dtype == jnp.float64


def log(x: ArrayLike) -> Float[Array, "..."]:
    """The natural logarithm. In float64 on a CPU, XLA calls libm for each entry; this does not."""
    x = as_float(x)
    return _log_for(x, tabulating=False)(x)


def log_ratio(above: ArrayLike, below: ArrayLike) -> Float[Array, "..."]:
    """log(above / below) for inner loops. Unless that is finite, it may give NaN."""
    above, below = as_float(above), as_float(below)
    if _has_own_form(above):
        return _float64.log_ratio(*jnp.broadcast_arrays(above, below))
    return xp.log(above / below)


def fast_exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp for inner loops. It overflows a little early, at 708.7."""
    return _float64.exp(x) if _has_own_form(x) else xp.exp(x)


def _stirling_series(x: Array, log: Callable[[Array], Array]) -> Array:
    # Step up by 8 with Γ(x + 1) = x Γ(x), to where the asymptotic series has converged.
    is_small = x < 8
    inverse = 1 / xp.where(is_small, x + 8, x)
    small = xp.where(is_small, x, 1)
    ends = small * (small + 7)
    stepped = (small + 8) ** 8 / (ends * (ends + 6) * (ends + 10) * (ends + 12))
    leading = 0.5 * log(xp.where(is_small, stepped * stepped, 1) * inverse)
    step_back = xp.where(is_small, x * log(1 + 8 / x) - 8, 0)
    return (
        leading + step_back + 0.5 * LOG_2PI + inverse * _float64.polynomial(_STIRLING, inverse**2)
    )


_remainder = jax.custom_jvp(jax.jit(_stirling_series, static_argnums=1), nondiff_argnums=(1,))


@_remainder.defjvp
def _remainder_jvp(log: Callable[[Array], Array], primals: tuple, tangents: tuple) -> tuple:
    # ψ(x) - log x, by the same step and the derivative of the same series.
    (x,), (tangent,) = primals, tangents
    small = jnp.minimum(x, 8)
    inverse = 1 / jnp.where(x < 8, x + 8, x)
    series = tuple((2 * k + 1) * c for k, c in enumerate(_STIRLING))
    ends = small * (small + 7)
    steps = (2 * small + 7) * sum(1 / (ends + offset) for offset in (0, 6, 10, 12))
    slope = -0.5 * inverse - inverse**2 * _float64.polynomial(series, inverse**2)
    return _remainder(x, log), tangent * (slope + jnp.where(x < 8, log(1 + 8 / small) - steps, 0))


def _log_for(x: Array, tabulating: bool) -> Callable[[Array], Array]:
    return _float64.log if _has_own_form(x) and not tabulating else xp.log


def _host_log_gamma(x: Any) -> Any:
    """Importing SciPy takes longer than a short series' tables do, so small arrays go without."""
    if x.size > 2048:
        from scipy.special import gammaln

        return gammaln(x)
    values = np.where(x > 0, x, np.inf).ravel().tolist()
    return np.where(np.isnan(x), x, np.fromiter(map(math.lgamma, values), float).reshape(x.shape))


def stirling_remainder(x: ArrayLike, *, tabulating: bool = False) -> Float[Array, "..."]:
    """log Γ(x) - x log x + x, which stays small where log Γ(x) is large.

    `tabulating` marks a call outside any hot loop, where compile time matters more than speed.
    """
    x = as_float(x)
    log = _log_for(x, tabulating)
    return _stirling_series(x, log) if is_on_host() else _remainder(x, log)


def log_gamma_integral(
    shape: ArrayLike, rate: ArrayLike, *, tabulating: bool = False
) -> Float[Array, "..."]:
    """log ∫ x^(shape - 1) exp(-rate x) dx = log Γ(shape) - shape log(rate)."""
    shape = as_float(shape)
    if is_on_host():
        return _host_log_gamma(shape) - shape * np.log(rate)
    log_mean = _log_for(shape, tabulating)(shape / rate)
    return stirling_remainder(shape, tabulating=tabulating) + shape * (log_mean - 1)


def log_beta(a: ArrayLike, b: ArrayLike, *, tabulating: bool = False) -> Float[Array, "..."]:
    """log B(a, b)."""
    a, b = as_float(a), as_float(b)
    if is_on_host():
        return _host_log_gamma(a) + _host_log_gamma(b) - _host_log_gamma(a + b)
    remainder, log = partial(stirling_remainder, tabulating=tabulating), _log_for(a, tabulating)
    remainders = remainder(a) + remainder(b) - remainder(a + b)
    return remainders + a * log(a / (a + b)) + b * log(b / (a + b))


@jit_unless_on_host
def log_rising(x: ArrayLike, steps: ArrayLike) -> Float[Array, "..."]:
    """log Γ(x + steps) - log Γ(x), without the cancellation. It is meant for tables."""
    x, steps = xp.broadcast_arrays(as_float(x), as_float(steps))
    before, after = stirling_remainder(xp.stack([x, x + steps]), tabulating=True)
    return after - before + steps * (xp.log(x + steps) - 1) + x * xp.log1p(steps / x)


def log_binomial(n: ArrayLike, k: ArrayLike) -> Float[Array, "..."]:
    """log C(n, k), or -inf where k is outside [0, n]."""
    n, k = as_float(n), as_float(k)
    inside = (k >= 0) & (k <= n)
    k = xp.where(inside, xp.minimum(k, n - k), 0)
    value = log_rising(xp.where(inside, n - k, 0) + 1, k) - log_rising(1, k)
    return xp.where(inside, value, -xp.inf)


def finite_or_zero(x: Array) -> Array:
    """A safe amount to subtract from log weights that may all be -inf."""
    return xp.where(xp.isfinite(x), x, 0)


def log_sum_exp(x: Array, axis: int = -1) -> Array:
    """log Σ exp(x), whose gradient is zero rather than NaN where every term is -inf."""
    peak = finite_or_zero(x.max(axis, keepdims=True))
    peak = peak if is_on_host() else lax.stop_gradient(peak)
    total = xp.exp(x - peak).sum(axis)
    is_empty = total == 0
    return xp.where(is_empty, -xp.inf, xp.log(xp.where(is_empty, 1, total)) + peak.squeeze(axis))


def tree_index(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf alike."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` for a traced index that is not negative. It compiles to less."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """`array.at[index].set(value)`, likewise."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def add_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].add(value)`, likewise."""
    return with_entry(array, index, entry(array, index) + value)


def lookup(table: Array, index: Array) -> Array:
    """`table[index]` for an index known to be in range, which spares the bounds checks.

    On the host, any further axes of the table broadcast against the last axes of the index.
    """
    if is_on_host():
        return table[np.asarray(index, np.intp), *np.indices(table.shape[1:], sparse=True)]
    at = table.at[_float64.as_index(index) if _has_own_form(index) else index.astype(jnp.int32)]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)
