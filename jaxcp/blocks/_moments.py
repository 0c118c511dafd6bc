"""Centred statistics and the inverse gamma variance, shared by the Gaussian blocks."""

from typing import NamedTuple

import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_gamma, draw_normal, xp
from jaxcp._fields import Hyperparameter, is_distribution
from jaxcp._numerics import as_float


class Moments(NamedTuple):
    """A total weight, a weighted mean, and the weighted squared deviations from that mean."""

    weight: Float[Array, ""]
    mean: Float[Array, ""]
    squares: Float[Array, ""]

    @classmethod
    def of(cls, value: Float[Array, ""] | float, weight: Float[Array, ""] | float) -> "Moments":
        return cls(as_float(weight), as_float(value), as_float(0))

    def merge(self, other: "Moments") -> "Moments":
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        shift = gap * (other.weight / xp.where(weight > 0, weight, 1))
        return Moments(
            weight, self.mean + shift, self.squares + other.squares + self.weight * shift * gap
        )


def variance_estimate(shape: Array, scale: Array) -> Array:
    """The mean of InvGamma(shape, scale), or its mode where the mean is infinite."""
    return scale / xp.where(shape > 1, shape - 1, shape + 1)


def sample_variance(key: PRNGKey, shape: Array, scale: Array) -> Array:
    """Draw from InvGamma(shape, scale)."""
    return scale / draw_gamma(key, shape, scale)


def sample_normal(key: PRNGKey, mean: Array, variance: Array, *like: Array) -> Array:
    """Draw from N(mean, variance), once for each element of these and of `like`."""
    return mean + xp.sqrt(variance) * draw_normal(key, mean, variance, *like)


def variance_notes(shape: Hyperparameter, y: np.ndarray) -> list[str]:
    """Say when `variance_estimate` falls back on the mode."""
    fewest = 0 if np.isnan(y).any() else 1
    if is_distribution(shape) or shape + fewest / 2 > 1:
        return []
    return [
        f"With shape {shape:g} the variance of the shortest blocks has an infinite posterior "
        "mean, so the variance estimate uses their posterior mode."
    ]
