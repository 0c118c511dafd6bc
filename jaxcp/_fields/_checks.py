"""Errors that name the field at fault."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcp._fields._declaration import (
    declarations,
    is_distribution,
    is_traced,
    known_support,
    to_float,
)
from jaxcp._fields._describe import describe
from jaxcp._fields._support import POSITIVE, REAL, Support


class CheckedModule(eqx.Module):
    """A module that checks its declared fields when it is built, and prints as code."""

    def __check_init__(self) -> None:
        for name, declaration in declarations(self).items():
            value = getattr(self, name)
            if value is None and self.__dataclass_fields__[name].default is None:
                continue
            if isinstance(value, dict | tuple) and declaration.is_data:
                continue  # The owner knows what to call the entries.
            subject = f"{type(self).__name__}: {name}"
            _check(subject, value, known_support(self, name), declaration.axes)

    def __repr__(self) -> str:
        # JAX prints modules as it traces, which must be quick and add nothing to the program.
        return f"<traced {type(self).__name__}>" if is_traced(self) else describe(self, exact=True)


def _require_axes(subject: str, value: Any, axes: int) -> None:
    if np.ndim(value) > axes:
        allowed = ("a single number", "a number or a flat list of them", "at most a matrix")[axes]
        raise ValueError(f"{subject} must be {allowed}, got shape {np.shape(value)}")


def _check(subject: str, value: Any, support: Support, axes: int = 0) -> None:
    """Traced values and distributions pass unchecked."""
    if isinstance(value, jax.core.Tracer) or is_distribution(value):
        return
    if not isinstance(value, int | float | np.ndarray | jax.Array):
        raise TypeError(f"{subject} must be a number, got {value!r}")
    # A JAX array may be a batch of values, as under a NumPyro plate. See `require_single`.
    if not isinstance(value, jax.Array):
        _require_axes(subject, value, axes)
    array = np.asarray(value, dtype=float)
    with np.errstate(invalid="ignore"):
        wrong = np.flatnonzero(~(np.isfinite(array) & support.contains(array)))
    if wrong.size:
        where = f" at position {wrong[0]}" if array.ndim else ""
        found = array.flat[wrong[0]]
        raise ValueError(f"{subject} must be {support.description}, got {found:g}{where}")


def require_arguments(
    preset: str, finite: dict[str, Any] | None = None, positive: dict[str, Any] | None = None
) -> None:
    """Check a preset's arguments, so that errors use the paper's names."""
    for support, values in ((REAL, finite), (POSITIVE, positive)):
        for name, value in (values or {}).items():
            _check(f"{preset}: {name}", to_float(value), support)


def require_count(name: str, value: Any, minimum: int) -> None:
    """Raise unless the value is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def require_level(level: float) -> None:
    """Raise unless an interval can hold this probability."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level}")


def require_integer(owner: object, name: str, minimum: int) -> None:
    """`require_count` for a static field."""
    require_count(f"{type(owner).__name__}: {name}", getattr(owner, name), minimum)


def require_entries(subject: str, entries: int, n: int) -> None:
    """Raise unless something that runs over times has one entry per observation."""
    if entries != n:
        raise ValueError(f"{subject} has {entries} entries, but the series has {n} observations")


def require_lengths(owner: object, n: int) -> None:
    """`require_entries` for each per-time field that is not a single number."""
    for name, declaration in declarations(owner).items():
        value = getattr(owner, name)
        if declaration.per_time and not is_distribution(value) and np.ndim(value):
            require_entries(f"{type(owner).__name__}: {name}", len(value), n)


def require_one_column(model: str, y: np.ndarray, advice: str = "") -> None:
    """Raise for a table of several series."""
    if y.ndim > 1:
        raise ValueError(f"{model} models one column, but y has {y.shape[1]}{advice}")


def require_single(model: object) -> None:
    """Raise for a batch of models, which only the NumPyro distributions take without `vmap`."""
    if isinstance(model, dict | tuple | list):
        for part in model.values() if isinstance(model, dict) else model:
            require_single(part)
    elif isinstance(model, eqx.Module) and not hasattr(type(model), "_is_stack"):
        declared = declarations(model)
        for name, value in vars(model).items():
            if name not in declared:
                require_single(value)
            elif isinstance(value, np.ndarray | jax.Array):
                _require_axes(f"{type(model).__name__}: {name}", value, declared[name].axes)


def require_fixed(model: object, *, may_be_batch: bool = False) -> None:
    """Raise if a hyperparameter is a distribution, which only `fit` can infer, or a batch."""
    for path, leaf in jax.tree.leaves_with_path(model, is_leaf=is_distribution):
        if is_distribution(leaf):
            name = jax.tree_util.keystr(path).lstrip(".")
            raise TypeError(f"{name} is a distribution, but this function needs a number")
    if not may_be_batch:
        require_single(model)
