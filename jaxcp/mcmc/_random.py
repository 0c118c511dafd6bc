"""Random numbers for inner loops.

On a CPU, JAX runs Threefry's rounds as a loop over whole arrays, which costs as much as a sweep.
Here the same generator is unrolled, so that it fuses with what uses it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxcp._numerics import as_float, log

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit(inline=True)
def _threefry(words: UInt32[Array, " 2"], counter: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), at the counters (0, `counter`)."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    x, y = jnp.broadcast_to(schedule[0], counter.shape), counter + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x, y = x + schedule[group % 3], y + (schedule[(group + 1) % 3] + np.uint32(group))
    return x, y


def _words(key: PRNGKey) -> UInt32[Array, " 2"]:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def bits(key: PRNGKey, shape: tuple[int, ...] = ()) -> UInt32[Array, "..."]:
    """What `jax.random.bits` gives for the default kind of key."""
    x, y = _threefry(_words(key), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))
    return x ^ y


def uniform(key: PRNGKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), in steps of 2⁻³¹."""
    value = (as_float((bits(key, shape) >> 1).astype(jnp.int32)) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def logistic(key: PRNGKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard logistic draws. Each exceeds -x with odds exp(x), finely resolved when small."""
    return log(1 / uniform(key, shape) - 1)


def gumbel(key: PRNGKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard Gumbel draws."""
    return -log(-log(uniform(key, shape)))


def _to_normal(first: Array, second: Array) -> Array:
    return jnp.sqrt(-2 * log(first)) * jnp.cos(2 * math.pi * second)


def normal(key: PRNGKey) -> Float[Array, ""]:
    """A standard normal draw, by Box and Muller's method."""
    return _to_normal(*uniform(key, (2,)))


def gamma(key: PRNGKey, shape: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """A Gamma(shape, 1) draw, by Marsaglia and Tsang's method."""
    shape = as_float(shape)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number = state[0]
        u = uniform(jax.random.fold_in(key, number), (4,))
        x = _to_normal(u[0], u[1])
        step = x * lax.rsqrt(9 * d)
        growth = step * (3 + step * (3 + step))  # (1 + step)³ - 1
        rejected = (step <= -1) | (log(u[2]) >= 0.5 * x * x + d * (3 * jnp.log1p(step) - growth))
        boost = jnp.where(shape < 1, jnp.exp(log(u[3]) / shape), 1)
        return number + 1, rejected, d * (1 + step) ** 3 * boost

    start = (jnp.int32(0), jnp.bool_(True), as_float(0))
    value = lax.while_loop(lambda state: state[1] & (d > 0), attempt, start)[2]
    return jnp.maximum(value, jnp.finfo(value.dtype).tiny ** 0.5)


def below(uniform: Float[Array, ""], bound: Int[Array, ""]) -> Int[Array, ""]:
    """Turn a uniform draw into one of 0, ..., bound - 1; into 0 if there are none."""
    return jnp.maximum(jnp.minimum((uniform * bound).astype(jnp.int32), bound - 1), 0)
