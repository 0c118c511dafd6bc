"""How a module declares its hyperparameters."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxcp._arrays import is_on_host
from jaxcp._fields._support import REAL, Support

# A number, an array, or a NumPyro distribution for a value that is to be inferred.
Hyperparameter: TypeAlias = Any
# A range that depends on the owner's other fields, given the names of those not yet settled.
DependentSupport: TypeAlias = Callable[[Any, Collection[str]], Support]


class Declaration(NamedTuple):
    """What a field holds.

    Attributes:
        support: The range of each of its numbers.
        axes: How many axes one model's value may have. Any before them run over models.
        per_time: Whether its last axis runs over times.
        past_end: What a forecast does after the last of those values.
        is_data: Whether it is observed, so that it makes no sense to fit it.
        is_location: Whether it is a position on the data's scale.
        noise: For a location, the field whose value is about the variance around it.
    """

    support: Support | DependentSupport
    axes: int = 0
    per_time: bool = False
    past_end: str = "repeat the last"
    is_data: bool = False
    is_location: bool = False
    noise: str = ""

    def support_in(self, owner: Any, unsettled: Collection[str]) -> Support:
        return self.support(owner, unsettled) if callable(self.support) else self.support


def is_distribution(value: object) -> bool:
    """Whether this is a NumPyro distribution, without paying for NumPyro's import."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(value, module.Distribution)


def has_distribution(model: object) -> bool:
    """Whether any of a model's hyperparameters is to be inferred."""
    return any(map(is_distribution, jax.tree.leaves(model, is_leaf=is_distribution)))


def is_traced(*trees: object) -> bool:
    """Whether any leaf has no value yet, as under `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def to_float(value: Any) -> Any:
    # Python floats and NumPy arrays stay on the host, where float32 cannot round them.
    if isinstance(value, jax.Array) or is_distribution(value) or isinstance(value, str | None):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return value  # The check names the field in its error.
    return float(array) if array.ndim == 0 else array


def hyperparameter(support: Support | DependentSupport, **options: Any) -> Any:
    """A module field that holds a `Hyperparameter`, or None if that is its default.

    `options` are the other entries of a `Declaration`, and the arguments of `equinox.field`.
    """
    facts = {name: options.pop(name) for name in Declaration._fields if name in options}
    facts.setdefault("axes", int(facts.get("per_time", False)))
    options.setdefault("converter", to_float)
    return eqx.field(metadata={"declaration": Declaration(support, **facts)}, **options)


def location(**options: Any) -> Any:
    """A `hyperparameter` that is a position on the data's scale."""
    return hyperparameter(REAL, is_location=True, **options)


def declarations(owner: Any) -> dict[str, Declaration]:
    """A module's declared fields, in order."""
    return _declarations(owner.__class__)


@functools.cache
def _declarations(kind: type) -> dict[str, Declaration]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {f.name: f.metadata["declaration"] for f in fields if "declaration" in f.metadata}


def known_support(owner: Any, name: str) -> Support:
    """A declared field's range, as far as the plain numbers in earlier fields settle it."""
    declared = declarations(owner)
    names = list(declared)
    settled = [x for x in names[: names.index(name)] if isinstance(getattr(owner, x), float)]
    return declared[name].support_in(owner, set(names) - set(settled))


def value_at(value: Hyperparameter, t: Int[ArrayLike, ""]) -> Array:
    """A per-time hyperparameter at time t. Past its end, the last entry holds.

    Time is its last axis. On the host any others broadcast against t.
    """
    if is_on_host():
        value = np.atleast_1d(np.asarray(value, float))
        index = np.clip(t, 0, value.shape[-1] - 1) if value.shape[-1] > 1 else 0
        return value[*np.indices(value.shape[:-1], sparse=True), index]
    value = jnp.asarray(value, dtype=jnp.result_type(float))
    return value.at[t].get(mode="clip") if value.ndim else value
