"""Models whose hyperparameters have batch axes, as they do under NumPyro's plates."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# In these fields, the last axis runs over times or coefficients rather than over models.
PER_TIME = ("covariates", "exposure", "mean", "times", "trials", "variance")
_VECTORS = (*PER_TIME, "coefficient_kappa", "coefficient_loc")


def fields(model: Any) -> list[tuple[str, eqx.Module, str]]:
    """For each leaf of a model: its path, the module that holds it, and its field's name."""
    found = []
    for path, _ in jax.tree.leaves_with_path(model):
        node, owner, name = model, model, ""
        for key in path:
            if isinstance(node, eqx.Module):
                owner, name, node = node, key.name, getattr(node, key.name)
            else:
                node = getattr(node, key.name) if hasattr(key, "name") else node[_index(key)]
        found.append((jax.tree_util.keystr(path).lstrip("."), owner, name))
    return found


def _index(key: Any) -> Any:
    return key.idx if hasattr(key, "idx") else key.key


def is_built_in(owner: eqx.Module, name: str) -> bool:
    """Whether one of jaxcp's own classes declares this field, so that its meaning is known."""
    own = (kind for kind in type(owner).__mro__ if kind.__module__.startswith("jaxcp."))
    return any(name in getattr(kind, "__dataclass_fields__", ()) for kind in own)


def batch_shapes(model: Any, n: int) -> list[tuple[int, ...]]:
    """The leading part of each leaf's shape that runs over models."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    shortest = min(shapes, key=len, default=())
    is_stacked = bool(shortest) and all(shape[: len(shortest)] == shortest for shape in shapes)
    batches = []
    for shape, (path, owner, name) in zip(shapes, fields(model), strict=True):
        is_known = is_built_in(owner, name)
        if is_stacked or not is_known:  # `vmap` gives every leaf the same leading axes.
            batch = shortest if is_stacked else ()
        else:
            batch = shape[:-1] if name in _VECTORS else shape
        if is_known and name in PER_TIME and shape[len(batch) :] not in ((), (1,), (n,)):
            raise ValueError(
                f"{path} has {shape[-1]} entries along its last axis, but the series has {n} "
                "times. For one value per series, add a last axis of length 1"
            )
        batches.append(batch)
    return batches


def check_concrete(model: Any, y: Any, shape: tuple[int, ...]) -> None:
    """Run `model.check_data` on each series of this shape in y, unless y is traced."""
    # Nor can a check be made that needs the value of a traced or batched hyperparameter.
    with contextlib.suppress(jax.errors.TracerArrayConversionError):
        values = np.asarray(y, float)
        if np.isinf(values).any():
            raise ValueError("the series has an infinite value. Use NaN for an unobserved one")
        if not any(batch_shapes(model, shape[0])):
            for series in values.reshape(-1, *shape):
                model.check_data(series)


def map_models(
    function: Callable[[Any, Array], Array], model: Any, n: int, shape: tuple, inputs: Array
) -> Array:
    """Apply `function(model, input)` over a batch. `inputs` has `shape` as its leading axes."""
    if not shape:
        return function(model, inputs)
    leaves, layout = jax.tree.flatten(model)
    batches = batch_shapes(model, n)

    def flattened(leaf: Any, batch: tuple[int, ...]) -> Array:
        own = np.shape(leaf)[len(batch) :]
        return jnp.broadcast_to(leaf, shape + own).reshape(-1, *own)

    pairs = zip(leaves, batches, strict=True)
    leaves = [flattened(leaf, batch) if batch else leaf for leaf, batch in pairs]
    axes = [0 if batch else None for batch in batches]
    mapped = jax.vmap(lambda leaves, x: function(jax.tree.unflatten(layout, leaves), x), (axes, 0))
    results = mapped(leaves, inputs.reshape(-1, *inputs.shape[len(shape) :]))
    return results.reshape(shape + results.shape[1:])
