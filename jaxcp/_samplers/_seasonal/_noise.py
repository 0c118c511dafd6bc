"""The likelihood of a cycle, given everything else. It has a term for each time."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._numerics import as_float, log_rising, made_finite
from jaxcp.blocks._times import forgotten
from jaxcp.mcmc._segments import times
from jaxcp.partition import block_starts


class Expansion(NamedTuple):
    """A step d in the coefficients adds about score · x - ½ weight · x², where x = design @ d."""

    design: Float[Array, "n p"]
    score: Float[Array, " n"]
    weight: Float[Array, " n"]


class NormalNoise(eqx.Module):
    """The residuals from the trend are the cycle plus a first-order autoregression."""

    residuals: Float[Array, " n"]
    earliest: Int[Array, " n"]  # the earlier time that each term involves, or else its own
    kept: Float[Array, " n"]  # the correlation with that time
    weight: Float[Array, " n"]

    @classmethod
    def of(
        cls,
        residuals: Float[Array, " n"],
        variance: Float[ArrayLike, "*#n"],
        time: Float[Array, " n"],
        phi: Float[ArrayLike, ""] = 0.0,
        partition: Bool[Array, " n"] | None = None,
    ) -> "NormalNoise":
        """The correlation is phi to the power of the time elapsed, within a block."""
        t, is_observed = times(len(time)), ~jnp.isnan(residuals)
        previous = jnp.append(-1, lax.cummax(jnp.where(is_observed, t, -1))[:-1])
        is_linked = previous >= (0 if partition is None else block_starts(partition))
        earliest = jnp.where(is_linked & (as_float(phi) > 0), previous, t)
        lost = jnp.where(earliest < t, forgotten(as_float(phi), time - time[earliest]), 1)
        weight = is_observed / (variance * lost * (2 - lost))
        return cls(jnp.where(is_observed, residuals, 0), earliest, 1 - lost, weight)

    def _innovations(self, curve: Array) -> Array:
        errors = self.residuals - curve
        return errors - self.kept * errors[self.earliest]

    def terms(self, curve: Float[Array, " n"]) -> Float[Array, " n"]:
        return -0.5 * self.weight * self._innovations(curve) ** 2

    def expansion(self, curve: Float[Array, " n"], basis: Float[Array, "n p"]) -> Expansion:
        design = basis - self.kept[:, None] * basis[self.earliest]
        return Expansion(design, self.weight * self._innovations(curve), self.weight)


class CountNoise(eqx.Module):
    """Negative binomial counts, gathered exp(cycle) times as long as usual."""

    counts: Float[Array, " n"]
    rate: Float[Array, "*#n"]
    concentration: Float[Array, ""]

    @property
    def earliest(self) -> Int[Array, " n"]:
        return times(len(self.counts))

    def _size(self, curve: Array) -> Array:
        return self.concentration * jnp.exp(jnp.maximum(curve, -60))

    def terms(self, curve: Float[Array, " n"]) -> Float[Array, " n"]:
        size = self._size(curve)
        terms = log_rising(size, made_finite(self.counts))
        terms -= size * jnp.log1p(self.rate / self.concentration)
        return jnp.where(jnp.isnan(self.counts), 0, terms)

    def expansion(self, curve: Float[Array, " n"], basis: Float[Array, "n p"]) -> Expansion:
        score = jax.jvp(self.terms, (curve,), (jnp.ones_like(curve),))[1]
        # The curvature is the score less Σ (size / (size + j))² over j below the count.
        size, more = self._size(curve), jnp.maximum(made_finite(self.counts) - 1, 0)
        squares = (self.counts > 0) + size**2 * more / ((size + 0.5) * (size + 0.5 + more))
        return Expansion(basis, score, jnp.maximum(squares - score, 0))


Noise = NormalNoise | CountNoise
