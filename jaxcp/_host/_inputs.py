"""Models, series and seeds in the forms that let compiled programs be reused."""

from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._fields import is_distribution


def as_generator(key: PRNGKey | int) -> np.random.Generator:
    """The same generator for a seed as for its JAX key, without making that key."""
    if isinstance(key, int | np.integer):
        return np.random.default_rng(divmod(int(key) % 2**64, 2**32))
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())


def next_key(rng: np.random.Generator) -> PRNGKey:
    """A fresh JAX key, for a compiled step among steps on the host."""
    words: Any = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")  # This compiles nothing.


def in_float64(model: Any) -> Any:
    """Give every float leaf one type, so that new values never cause a recompilation.

    Arrays are copied, since JAX ties a NumPy array to the precision that first traced it.
    """

    def convert(leaf: Any) -> Any:
        if is_distribution(leaf):
            return leaf
        array = np.asarray(leaf)
        if array.dtype.kind == "f":
            return array.astype(np.float64)
        return array.copy() if isinstance(leaf, jax.Array | np.ndarray) else leaf

    return jax.tree.map(convert, model, is_leaf=is_distribution)


def with_missing(y: np.ndarray, extra: int) -> np.ndarray:
    """The series followed by so many unobserved values."""
    return np.pad(y, [(0, extra)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)


def padded(y: np.ndarray, model: Any) -> np.ndarray:
    """Pad with NaN to one of a few sizes, so that series of many lengths share a program."""
    n = len(y)
    if any(np.shape(leaf)[:1] == (n,) for leaf in jax.tree.leaves(model)):
        return y  # A model with a value per time is compiled for its length anyway.
    octave = 1 << (n - 1).bit_length()
    step = max(octave, 128) if n <= 1024 else octave // 4 if n <= 4096 else octave // 16
    return with_missing(y, -n % step)
