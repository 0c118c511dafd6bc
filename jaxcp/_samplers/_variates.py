"""Several keys, or several gamma draws, at once."""

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp import _random


def branches(key: PRNGKey, count: int) -> list[PRNGKey]:
    """A cheap `jax.random.split`."""
    return [_random.branch(key, number) for number in range(count)]


def gammas(key: PRNGKey, shapes: Float[Array, " k"]) -> Float[Array, " k"]:
    """Independent gamma draws from one copy of the method, which is slow to compile."""
    keys = jax.vmap(_random.branch, (None, 0))(key, jnp.arange(len(shapes)))
    return jax.vmap(_random.gamma)(keys, shapes)
