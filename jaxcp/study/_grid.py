"""A grid of settings. Inside a study, fit number r · cells + c is replicate r of cell c."""

import math
from collections.abc import Iterator, Mapping, Sized
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxcp.study._layout import hashable

# By name, a list of numbers or of equally long lists, or a dict of like pytrees by their labels.
Axes: TypeAlias = Mapping[str, Any]


class Grid:
    """The checked axes of a study. With none, it has one cell.

    Attributes:
        labels: For each axis, what stands for its values in tables and stored files.
        shape: The length of each axis.
        size: The number of cells.
    """

    def __init__(self, axes: Axes | None) -> None:
        if not isinstance(axes, Mapping | None) or not all(isinstance(k, str) for k in axes or ()):
            raise TypeError(f"grid must be a dict of lists by name, got {axes!r}.")
        self._values = {name: _values(name, axis) for name, axis in (axes or {}).items()}
        self._stacked = {name: _stack(name, values) for name, values in self._values.items()}
        self.labels: dict[str, list[Any]] = {
            name: list(map(str, axis))
            if isinstance(axis, Mapping)
            else self._stacked[name].tolist()
            for name, axis in (axes or {}).items()
        }
        self.shape = tuple(map(len, self.labels.values()))
        self.size = math.prod(self.shape)

    def __bool__(self) -> bool:
        return bool(self.shape)

    def traced_setting(self, cell: Int[Array, ""]) -> dict[str, PyTree]:
        places = jnp.unravel_index(cell.astype(int), self.shape)
        return {
            name: jax.tree.map(lambda stack, place=place: jnp.asarray(stack)[place], stacked)
            for (name, stacked), place in zip(self._stacked.items(), places, strict=True)
        }

    def setting(self, place: tuple[int, ...]) -> dict[str, Any]:
        return {name: axis[i] for (name, axis), i in zip(self._values.items(), place, strict=True)}

    def places(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.shape)

    def columns(self, place: tuple[int, ...]) -> dict[str, Any]:
        """A cell's entries in a table."""
        axes = zip(self.labels.items(), place, strict=True)
        return {name: hashable(labels[i]) for (name, labels), i in axes}


def arrange(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the order of the fits to the axes (*grid, replicates, ...)."""
    by_replicate = stack.reshape(len(stack) // math.prod(shape), *shape, *stack.shape[1:])
    return np.moveaxis(by_replicate, 0, len(shape))


def locate(number: int, shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """The place of a fit's cell, and its replicate."""
    replicate, cell = divmod(number, math.prod(shape))
    return tuple(map(int, np.unravel_index(cell, shape))), replicate


def _length(axis: Any) -> int:
    return len(axis) if isinstance(axis, Sized) and getattr(axis, "shape", None) != () else 0


def _values(name: str, axis: Any) -> list[Any]:
    if isinstance(axis, str | set | frozenset) or not _length(axis):
        raise ValueError(f"grid[{name!r}] must be a list of one or more values, got {axis!r}.")
    if isinstance(axis, Mapping):
        return list(axis.values())
    try:
        numbers = np.asarray(axis)
    except ValueError:  # The lists differ in length.
        numbers = np.array(None)
    if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
        raise ValueError(
            f"grid[{name!r}] must hold numbers, or lists of numbers of one length, got {axis!r}. "
            "For models of one kind, give a dict from a label to each."
        )
    return numbers.tolist() if numbers.ndim == 1 else list(numbers)


def _stack(name: str, values: list[Any]) -> PyTree:
    try:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *values)
        if all(leaf.dtype.kind in "biuf" for leaf in jax.tree.leaves(stacked)):
            return stacked
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f"The values of grid[{name!r}] must differ only in their numbers, since one program serves "
        "them all. For other differences, run a study for each with the same key."
    )
