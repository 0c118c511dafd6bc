"""Random numbers for inner loops.

On a CPU, JAX runs Threefry's rounds as a loop over whole arrays, which costs as much as a sweep.
Here the same generator is unrolled, so that it fuses with what uses it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxcp._devices import bounded_while, by_device
from jaxcp._numerics import as_float, float_limit, tree_where

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MOST_SHRINKS = 200
# An accelerator always makes so many attempts. A gamma draw needs more with probability under
# 2e-8, and then gives its last proposal. A slice update that needs more stays where it is.
_GAMMA_ATTEMPTS, _SHRINKS = 6, 48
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


def _scramble(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def branch(key: PRNGKey, number: Int[ArrayLike, ""]) -> PRNGKey:
    """A cheap `jax.random.fold_in`. Threefry's keys need only differ, so a light hash will do."""
    high, low = _words(key)
    high ^= _scramble(low + np.uint32(0x9E3779B9) * (jnp.uint32(number) + 1))
    low += _scramble(high + _PARITY)
    return jax.random.wrap_key_data(jnp.stack([high, low]), impl="threefry2x32")


def branches(key: PRNGKey, count: int) -> list[PRNGKey]:
    """A cheap `jax.random.split`."""
    return [branch(key, number) for number in range(count)]


def uniform(key: PRNGKey, shape: tuple[int, ...] = (), dtype: Any = float) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), in steps of 2⁻³¹."""
    value = ((bits(key, shape) >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def coins(key: PRNGKey, chances: Float[Array, " n"]) -> Bool[Array, " n"]:
    """True with these probabilities. Two keyed rounds of a light hash stand in for Threefry."""
    high, low = _threefry(_words(key), jnp.uint32(0))
    words = _scramble(_scramble(lax.iota(jnp.uint32, len(chances)) + low) ^ high)
    return (words >> 1).astype(jnp.int32) < chances * 2.0**31


def log_odds_against(chance: Float[Array, "..."]) -> Float[Array, "..."]:
    """For a chance inside (0, 1). It is finite even where a device's division is approximate."""
    return jnp.log(jnp.maximum(1 / chance - 1, jnp.finfo(chance.dtype).epsneg))


def logistic(key: PRNGKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard logistic draws, made in float32: probabilities are right to about 1e-7."""
    return as_float(log_odds_against(uniform(key, shape, jnp.float32)))


def gumbel(key: PRNGKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Standard Gumbel draws, likewise."""
    return as_float(-jnp.log(-jnp.log(uniform(key, shape, jnp.float32))))


def _to_normal(first: Array, second: Array) -> Array:
    return jnp.sqrt(-2 * jnp.log(first)) * jnp.cos(2 * math.pi * second)


def normal(key: PRNGKey) -> Float[Array, ""]:
    """A standard normal draw, by Box and Muller's method."""
    return _to_normal(*uniform(key, (2,)))


def gamma(key: PRNGKey, shape: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """A Gamma(shape, 1) draw, by Marsaglia and Tsang's method."""
    shape = as_float(shape)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(number: Array) -> tuple[Array, Array]:
        u = uniform(branch(key, number), (4,))
        x = _to_normal(u[0], u[1])
        step = x * lax.rsqrt(9 * d)
        growth = step * (3 + step * (3 + step))  # (1 + step)³ - 1
        rejected = (step <= -1) | (
            jnp.log(u[2]) >= 0.5 * x * x + d * (3 * jnp.log1p(step) - growth)
        )
        boost = jnp.where(shape < 1, jnp.exp(jnp.log(u[3]) / shape), 1)
        return rejected, d * (1 + step) ** 3 * boost

    def in_turn() -> Array:
        start = jnp.int32(0), jnp.bool_(True), as_float(0)
        return lax.while_loop(
            lambda s: s[1] & (d > 0), lambda s: (s[0] + 1, *attempt(s[0])), start
        )[2]

    def at_once() -> Array:
        numbers, none = jnp.arange(_GAMMA_ATTEMPTS, dtype=jnp.int32), np.int32(2 * _GAMMA_ATTEMPTS)
        rejected, values = jax.vmap(attempt)(numbers)
        ranked = jnp.where(rejected, none - 1 - numbers, numbers), values
        # One reduction fuses with the attempts, so that they are never stored.
        _, value = lax.reduce(
            ranked, (none, as_float(0)), lambda a, b: tree_where(a[0] < b[0], a, b), (0,)
        )
        return jnp.where(d > 0, value, 0)

    return jnp.maximum(by_device(in_turn, at_once), jnp.sqrt(float_limit("tiny")))


def gammas(key: PRNGKey, shapes: Float[Array, " k"]) -> Float[Array, " k"]:
    """Independent gamma draws from one copy of the method, which is slow to compile."""
    return jax.vmap(gamma)(jax.vmap(branch, (None, 0))(key, jnp.arange(len(shapes))), shapes)


def slice_step(
    key: PRNGKey, log_density: Callable[[Array], Array], x: Array, low: Array, high: Array
) -> Float[Array, ""]:
    """Neal's slice update of x, by shrinking an interval that is fixed or placed at random."""
    height = log_density(x) + jnp.log(uniform(key))

    def propose(state: tuple[Array, ...]) -> tuple[Array, ...]:
        number, low, high, _, _ = state
        new = low + (high - low) * uniform(branch(key, number))
        low, high = jnp.where(new < x, new, low), jnp.where(new < x, high, new)
        is_inside = log_density(new) >= height
        return number + 1, low, high, jnp.where(is_inside, new, x), is_inside

    state: tuple[Array, ...] = jnp.int32(0), as_float(low), as_float(high), x, jnp.bool_(False)
    return bounded_while(lambda s: ~s[4] & (s[0] < _MOST_SHRINKS), propose, state, _SHRINKS)[3]


def below(uniform: Float[Array, ""], bound: Int[Array, ""]) -> Int[Array, ""]:
    """Turn a uniform draw into one of 0, ..., bound - 1; into 0 if there are none."""
    return jnp.maximum(jnp.minimum((uniform * bound).astype(jnp.int32), bound - 1), 0)
