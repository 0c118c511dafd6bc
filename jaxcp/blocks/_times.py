"""Observation times that need not be evenly spaced."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxcp._arrays import xp
from jaxcp._fields import Support, hyperparameter, value_at
from jaxcp._numerics import as_float
from jaxcp.blocks._base import Time


class _Increasing(Support):
    def contains(self, value: Any) -> Any:
        return np.diff(value, prepend=-np.inf) > 0


def _elapsed(times: Any) -> Any:
    # Only differences matter, and float32 cannot hold them beside a distant origin.
    if times is None:
        return None
    if not isinstance(times, jax.Array):
        if np.asarray(times).dtype.kind not in "fiu":
            raise TypeError("times must be numbers, such as days since the first observation")
        times = np.asarray(times, dtype=float)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(f"times must hold one number per observation, got shape {times.shape}")
    return times - times[0]


def times_field() -> Any:
    """A module field for optional observation times."""
    return hyperparameter(
        _Increasing("finite and strictly increasing"),
        per_time=True,
        past_end="go on at their mean spacing",
        is_data=True,
        converter=_elapsed,
        default=None,
        kw_only=True,
    )


def time_at(times: Float[Array, " n"] | None, t: Time) -> Float[Array, ""]:
    """The time of index t. Past the last of `times`, it goes on at their mean spacing."""
    if times is None:
        return as_float(t)
    last = times.shape[-1] - 1
    spacing = as_float(times[..., -1]) / last if last else 1
    return value_at(times, t) + xp.maximum(t - last, 0) * spacing


def forgotten(phi: Float[Array, ""], elapsed: Float[Array, ""]) -> Float[Array, ""]:
    """1 - phi^elapsed: how much of its correlation an autoregression has lost."""
    phi = as_float(phi)
    exponent = xp.where(phi > 0, elapsed * xp.log(xp.where(phi > 0, phi, 1)), -xp.inf)
    # In float64 the cancellation is harmless, and exp is much the cheaper.
    return 1 - xp.exp(exponent) if phi.dtype == np.float64 else -xp.expm1(exponent)
