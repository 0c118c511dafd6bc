"""Functions of float64 that a CPU vectorises, by taking a float's bits apart.

Other devices keep their own. A TPU emulates float64 with pairs of float32, so it has no such bits.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import Chebyshev, Polynomial

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_BIAS, _LOG_2 = 1023, math.log(2)


def _log_series(degree: int) -> tuple[float, ...]:
    """log m = 2 atanh r for r = (m - 1) / (m + 1). This is 2 atanh(r) / r in r², up to m = √2."""
    most = (1 - 2 / (2**0.5 + 1)) ** 2
    series = Chebyshev.interpolate(lambda z: 2 * np.arctanh(z**0.5) / z**0.5, degree, [0, most])
    return tuple(map(float, np.real(series.convert(kind=Polynomial).coef)))


_LOG = _log_series(7)
# exp x ≈ P(x) / P(-x), by Padé. Scaled so that P stays within [1, 2), and keeps any power in range.
_PADE = tuple(1.5 * math.comb(6, k) / math.perm(12, k) for k in range(7))


def polynomial(coefficients: tuple[Any, ...], x: Array) -> Array:
    """Estrin's scheme: its dependency chains are shorter than Horner's."""
    if len(coefficients) == 1:
        return coefficients[0]
    lows, highs = coefficients[::2], coefficients[1::2]
    pairs = tuple(low + high * x for low, high in zip(lows, highs, strict=False))
    return polynomial(pairs + lows[len(highs) :], x * x)


def _bits(x: Array) -> Int[Array, "..."]:
    return lax.bitcast_convert_type(x, jnp.int64)


def _power_of_two(biased: Array) -> Float[Array, "..."]:
    """Results are multiplied by this, since loops can drop a custom second derivative."""
    return lax.bitcast_convert_type(biased << 52, jnp.float64)


def _log_power_of_two(biased: Array) -> Float[Array, "..."]:
    # AVX2 cannot convert 64-bit integers, so place the exponent in a float's low bits.
    placed = lax.bitcast_convert_type(biased | _TWO_TO_52_BITS, jnp.float64)
    return (placed - (2.0**52 + _BIAS)) * _LOG_2


def _exponent_field(bits: Array) -> Int[Array, "..."]:
    return lax.shift_right_logical(bits, jnp.int64(52))


def _log_or_nan(x: Array) -> Array:
    """NaN unless the logarithm is finite."""
    # Split x into 2**exponent * mantissa, with the mantissa in [√½, √2).
    biased = jnp.minimum(_exponent_field(_bits(x) + ((_BIAS << 52) - _SQRT_HALF_BITS)), 2046)
    twice_mantissa = x * _power_of_two(2047 - biased)
    r = (twice_mantissa - 2) / jnp.where(x > 0, twice_mantissa + 2, jnp.nan)
    return _log_power_of_two(biased) + r * polynomial(_LOG, r * r)


def _log(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.where(x == jnp.inf, x, _log_or_nan(x)))


def _exp(x: Array) -> Array:
    # At these limits the divisor's bits are those of infinity and of 0.
    floor, ceiling = -(_BIAS + 1) * _LOG_2, _BIAS * _LOG_2
    x = jnp.where(x < floor, floor, x)
    x = jnp.where(x > ceiling, ceiling, x)
    halvings = jnp.round(x * (-1 / _LOG_2))
    rest = x + halvings * _LOG_2
    even, odd = polynomial(_PADE[::2], rest * rest), rest * polynomial(_PADE[1::2], rest * rest)
    # XLA would repeat all of this for each use of a product, but it keeps a quotient. It makes the
    # two divisions one, which if done here would overflow in a derivative.
    return (even + odd) / (even - odd) / _power_of_two(_bits(halvings + (2.0**52 + _BIAS)))


def _as_index(whole: Array) -> Int[Array, "..."]:
    # A plain conversion guards against overflow and NaN, and does so one entry at a time.
    return _bits(whole + 2.0**52).astype(jnp.int32)


@jax.jit
def as_index(whole: Float[Array, "..."]) -> Int[Array, "..."]:
    """Whole numbers that are not negative, as integers."""
    return lax.platform_dependent(whole, cpu=_as_index, default=lambda x: x.astype(jnp.int32))


def _on_a_cpu(own: Callable[..., Array], plain: Callable[..., Array]) -> Any:
    """It is jitted so that it is traced once, however many loops use it."""
    return jax.custom_jvp(jax.jit(lambda *xs: lax.platform_dependent(*xs, cpu=own, default=plain)))


log = _on_a_cpu(_log, jnp.log)
log.defjvps(lambda tangent, _, x: tangent / x)
log_ratio = _on_a_cpu(lambda a, b: _log_or_nan(a / b), lambda a, b: jnp.log(a / b))
log_ratio.defjvps(lambda t, _, above, below: t / above, lambda t, _, above, below: -t / below)
exp = _on_a_cpu(_exp, jnp.exp)
exp.defjvps(lambda tangent, value, _: tangent * value)
