"""One replicate of a study, as a traced function of its index."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, UInt32

from jaxcp.study._layout import describe


def replicate_keys(key: PRNGKeyArray, index: ArrayLike) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The keys that `run` gives to `simulate` and to `analyse` in one replicate.

    Use them to look at a replicate on its own. Random draws differ between precisions, so do that
    inside `jax.enable_x64(True)` unless the study ran in float32.
    """
    simulate_key, analyse_key = jax.random.split(jax.random.fold_in(key, index))
    return simulate_key, analyse_key


class Replicate:
    """`simulate` and `analyse`, traced once at the ambient precision.

    Attributes:
        leaves: The flattened result, as a function of the replicate's index.
        jaxpr: Its program.
        layout: A description of the result.
    """

    def __init__(
        self,
        simulate: Callable[[PRNGKeyArray], Any],
        analyse: Callable[[PRNGKeyArray, Any], PyTree],
        key: PRNGKeyArray,
    ) -> None:
        self.key = _typed_key(key)
        # As plain numbers the key is tied to no device.
        key_data, generator = (
            np.asarray(jax.random.key_data(self.key)),
            jax.random.key_impl(self.key),
        )

        @jax.jit
        def replicate(index: UInt32[Array, ""]) -> PyTree:
            root = jax.random.wrap_key_data(jnp.asarray(key_data), impl=generator)
            simulate_key, analyse_key = replicate_keys(root, index)
            result = analyse(analyse_key, simulate(simulate_key))
            return jax.tree_util.tree_map_with_path(_as_result, result)

        self.jaxpr, shapes = jax.make_jaxpr(replicate, return_shape=True)(np.uint32(0))
        self.leaves = lambda index: jax.tree.leaves(replicate(index))
        self.treedef = jax.tree.structure(shapes)
        if not jax.tree.leaves(shapes):
            raise ValueError(f"analyse must return at least one array, but returned {shapes!r}.")
        self.layout = describe(shapes)


def _typed_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}.")
    if key.shape:
        raise ValueError(f"key must be a single key, got an array of shape {key.shape}.")
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "The draws of an rbg key change under vmap, so results would depend on the batching. "
            "Use jax.random.key(seed, impl='threefry2x32')."
        )
    return key


def _as_result(path: Any, leaf: Any) -> Array:
    dtype = getattr(leaf, "dtype", None)
    if isinstance(leaf, int | float | complex) or getattr(dtype, "kind", None) in tuple("biufc"):
        return jnp.asarray(leaf)
    raise TypeError(
        f"analyse must return a pytree of booleans and NumPy's kinds of number, but "
        f"result{jax.tree_util.keystr(path)} is of type {dtype or type(leaf).__name__}."
    )
