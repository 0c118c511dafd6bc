"""Weighted least squares by Gentleman's square-root-free rotations, unrolled into scalar code.

Sums of squares and products lose the residual to cancellation when a fit is good. This keeps the
triangular factor instead, so every quantity is a sum of positive terms or a weighted mean.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxcp._arrays import xp
from jaxcp._numerics import as_float, log


class Triangle(NamedTuple):
    """The cross products of [1, regressors, response], as Uᵀ diag(weights, residual) U.

    U is unit upper triangular, and `rows[i]` holds its entries right of the diagonal. So
    `weights[0]` is the count, and `rows[0]` holds the means.
    """

    weights: tuple[Float[Array, ""], ...]
    rows: tuple[tuple[Float[Array, ""], ...], ...]
    residual: Float[Array, ""]

    @classmethod
    def of(cls, values: Sequence[Any], weight: float) -> "Triangle":
        """One observation of the regressors and the response."""
        zero, size = as_float(0), len(values)
        below = ((zero,) * (size - i) for i in range(1, size))
        weights = (as_float(weight), *(zero,) * (size - 1))
        return cls(weights, (tuple(map(as_float, values)), *below), zero)

    def absorb(self, column: int, weight: Any, values: Sequence[Any]) -> "Triangle":
        """Add an observation that is 0 before this column, 1 in it, and `values` after it."""
        weights, rows = list(self.weights), list(self.rows)
        lead: Any = 1
        for i in range(column, len(weights)):
            total = weights[i] + weight * lead * lead
            inverse = 1 / xp.where(total > 0, total, 1)
            kept, gain = xp.where(total > 0, weights[i] * inverse, 1), weight * lead * inverse
            gaps = [value - lead * old for value, old in zip(values, rows[i], strict=True)]
            if i == 0:  # in this form the mean of equal values is exact
                rows[i] = tuple(old + gain * gap for old, gap in zip(rows[i], gaps, strict=True))
            else:
                rows[i] = tuple(kept * u + gain * x for u, x in zip(rows[i], values, strict=True))
            weights[i], weight = total, weight * kept
            lead, *values = gaps
        return Triangle(tuple(weights), tuple(rows), self.residual + weight * lead * lead)

    def merge(self, other: "Triangle") -> "Triangle":
        merged = self._replace(residual=self.residual + other.residual)
        for column in reversed(range(len(self.weights))):
            merged = merged.absorb(column, other.weights[column], other.rows[column])
        return merged

    def with_prior(self, kappas: Sequence[Any], locs: Sequence[Any]) -> "Triangle":
        """Add that each coefficient is N(loc, variance / kappa), as one observation apiece."""
        size, triangle = len(self.weights), self
        for i in reversed(range(size)):
            triangle = triangle.absorb(i, kappas[i], [*[0] * (size - 1 - i), locs[i]])
        return triangle

    def log_gain(self, kappas: Sequence[Any]) -> Array:
        """After `with_prior`, log det of the posterior precision over that of the prior."""
        gains = [weight / kappa for weight, kappa in zip(self.weights, kappas, strict=True)]
        # One log serves several factors, but no more than their product can hold.
        group = 8 if gains[0].dtype == np.float64 else 1
        return as_float(
            sum(log(math.prod(gains[i : i + group])) for i in range(0, len(gains), group))
        )

    def squares_at(self, coefficients: Sequence[Any]) -> Array:
        """The sum of squared residuals at these coefficients."""
        total = self.residual
        for i, (*couplings, value) in enumerate(self.rows):
            later = zip(couplings, coefficients[i + 1 :], strict=True)
            total = (
                total
                + self.weights[i] * (value - coefficients[i] - sum(u * b for u, b in later)) ** 2
            )
        return total

    def solve(self, noise: Sequence[Any] | None = None) -> list[Array]:
        """The coefficients. N(0, variance) `noise` makes them a draw from their posterior."""
        solved: list[Array] = []
        for i in reversed(range(len(self.weights))):
            *couplings, value = self.rows[i]
            if noise is not None:
                value = value + noise[i] / xp.sqrt(self.weights[i])
            solved.insert(0, value - sum(u * b for u, b in zip(couplings, solved, strict=True)))
        return solved
