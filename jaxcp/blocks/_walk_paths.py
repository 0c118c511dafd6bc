"""Gaussian paths that drift or revert within blocks, and start afresh at each change."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._numerics import as_float
from jaxcp.partition import block_ends, block_starts

FLAT_LEVEL_NOTE = (
    "Each block's level has an improper flat prior, whose constant is part of the model. So the "
    "evidence is not a density, and a proper prior on the level can favour another number of "
    "changes."
)


def anchors(observed: Bool[Array, " n"], partition: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Where each block's level has its prior: at its first observation, or else at its start."""
    so_far, starts = jnp.cumsum(observed), block_starts(partition)
    before = (so_far - observed)[starts]
    is_empty = so_far[block_ends(partition) - 1] == before
    return jnp.where(is_empty, starts == jnp.arange(len(starts)), observed & (so_far == before + 1))


def autoregression(
    shocks: Float[Array, " n"], kept: Float[Array, " n"], reverse: bool = False
) -> Float[Array, " n"]:
    """The path from 0 on which each value is its shock plus a `kept` share of the one before."""

    def step(before: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        shock, share = inputs
        value = shock + share * before
        return value, value

    return lax.scan(step, as_float(0), (shocks, kept), reverse=reverse)[1]


class Walk(NamedTuple):
    """The density ∝ exp(-½ Σ precision_t (x_t - value_t)² - ½ Σ link_t (x_t - x_{t-1})²).

    `link` is 0 where a block opens. `precision` and `information` hold what the values up to each
    time say about it, as in a Kalman filter in information form.
    """

    precision: Float[Array, " n"]
    information: Float[Array, " n"]
    link: Float[Array, " n"]

    @classmethod
    def filter(
        cls,
        precision: Float[Array, " n"],
        information: Float[Array, " n"],
        step_precision: Float[Array, ""],
        partition: Bool[Array, " n"],
    ) -> "Walk":
        """`information` is precision · value at each time."""
        link = jnp.where(jnp.append(True, partition[1:]), 0, as_float(step_precision))

        def absorb(known: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            own, link = inputs
            known = own + known * (link / jnp.where(link > 0, link + known[0], 1))
            return known, known

        inputs = (jnp.stack([precision, information], 1), link)
        filtered = lax.scan(absorb, as_float(jnp.zeros(2)), inputs)[1]
        return cls(filtered[:, 0], filtered[:, 1], link)

    def path(self, noise: Float[Array, " n"] | float = 0.0) -> Float[Array, " n"]:
        """The mean path, or a draw if `noise` is standard normal."""
        link = jnp.append(self.link[1:], 0)
        total = self.precision + link
        total = jnp.where(total > 0, total, 1)
        own = self.information / total + noise / jnp.sqrt(total)
        return autoregression(own, link / total, reverse=True)
