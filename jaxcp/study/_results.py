"""Results on the host: finished batches, their stack, and the replicates that failed."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcp import _storage
from jaxcp.study._grid import arrange, locate
from jaxcp.study._layout import Layout, arrays_in

_KIND, _VERSION = "study batch", 1


class StudyWarning(UserWarning):
    """A study went on despite a problem, such as a failed replicate or a damaged batch."""


class Batch(NamedTuple):
    """The results of consecutive replicates, and the messages of those that raised."""

    indices: range
    leaves: list[np.ndarray]
    errors: dict[int, str]

    def encode(self, study: str = "") -> bytes:
        """The content of a file that belongs to this study, or of a message to another host."""
        arrays = {f"leaf{number}": leaf for number, leaf in enumerate(self.leaves)}
        span = {"start": self.indices.start, "stop": self.indices.stop}
        metadata = span | {"errors": self.errors, "study": study}
        return _storage.encode(arrays, metadata, kind=_KIND, version=_VERSION)

    @classmethod
    def decode(cls, content: bytes, source: str) -> tuple[Self, str]:
        """The batch, and the study that it belongs to."""
        arrays, metadata, _ = _storage.decode(content, kind=_KIND, version=_VERSION, source=source)
        leaves = [arrays[f"leaf{number}"] for number in range(len(arrays))]
        errors = {int(index): message for index, message in metadata["errors"].items()}
        return cls(range(metadata["start"], metadata["stop"]), leaves, errors), metadata["study"]


class Results:
    """Every replicate's result, allocated once and filled batch by batch."""

    def __init__(self, layout: Layout, num_replicates: int) -> None:
        self.names = [name for name, _ in arrays_in(layout)]
        self.leaves = placeholders(layout, num_replicates)
        self.done = np.zeros(num_replicates, dtype=bool)
        self.errors: dict[int, str] = {}

    def add(self, batch: Batch) -> None:
        """Take in a batch. An error never replaces a result, so the order does not matter."""
        wanted = np.arange(batch.indices.start, min(batch.indices.stop, len(self.done)))
        indices = wanted[~np.isin(wanted, list(batch.errors))]
        for stack, leaf in zip(self.leaves, batch.leaves, strict=True):
            stack[indices] = leaf[indices - batch.indices.start]
        self.done[indices] = True
        self.errors |= batch.errors

    def batch(self, indices: range) -> Batch:
        """The replicates in `indices`, each of which has finished or raised."""
        leaves = [leaf[indices.start : indices.stop] for leaf in self.leaves]
        return Batch(indices, leaves, {i: self.errors[i] for i in indices if not self.done[i]})

    def failures(self, *, allow_nan: bool) -> dict[int, str]:
        """Why each replicate without a sound result has none, by index."""
        reasons = {
            i: self.errors.get(i, "has not been run") for i in np.flatnonzero(~self.done).tolist()
        }
        if not allow_nan:
            for name, leaf in zip(self.names, self.leaves, strict=True):
                for index in np.flatnonzero(_has_nan(leaf)):
                    reasons.setdefault(int(index), f"has NaN in {name}")
        return dict(sorted(reasons.items()))


def placeholders(layout: Layout, count: int) -> list[np.ndarray]:
    """What stands for `count` missing results: NaN, -1 (all bits set) or False."""
    leaves = []
    for _, array in arrays_in(layout):
        dtype = np.dtype(array["dtype"])
        fill = np.array({"f": np.nan, "c": np.nan, "b": False}.get(dtype.kind, -1)).astype(dtype)
        leaves.append(np.full((count, *array["shape"]), fill, dtype))
    return leaves


def consecutive(indices: np.ndarray, longest: int) -> Iterator[range]:
    """Cut sorted indices into ranges of at most `longest`."""
    for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
        for start in run[::longest].tolist():
            yield range(start, min(start + longest, int(run[-1]) + 1))


def report(
    results: Results,
    unflatten: Callable[[list[np.ndarray]], PyTree],
    grid_shape: tuple[int, ...],
    allow_nan: bool,
    return_failures: bool,
) -> Any:
    """What the user gets. Failures go to a caller who asked for them, or else into a warning."""
    tree = unflatten([arrange(leaf, grid_shape) for leaf in results.leaves])
    failures: dict[Any, str] = results.failures(allow_nan=allow_nan)
    total = len(results.done)
    if grid_shape:
        located = ((locate(number, grid_shape), reason) for number, reason in failures.items())
        failures = dict(sorted(((*place, index), reason) for (place, index), reason in located))
    if return_failures:
        return tree, failures
    if failures:
        shown = [f"  replicate {index} {reason}" for index, reason in list(failures.items())[:5]]
        more = [f"  and {len(failures) - len(shown)} more"] if len(failures) > len(shown) else []
        lines = [
            f"{len(failures)} of {total} replicates have no sound result:",
            *shown,
            *more,
            "Pass return_failures=True to list them and use study.drop_failed to leave them out, "
            "or pass allow_nan=True if NaN is a valid result.",
        ]
        warnings.warn("\n".join(lines), StudyWarning, stacklevel=3)
    return tree


def drop_failed(results: PyTree, failures: Iterable[int | tuple[int, ...]]) -> PyTree:
    """Leave the failed replicates out of stacked results.

    Over a grid, a replicate that failed in one cell is left out of all, so that the cells are
    still compared on the same random numbers.

    Args:
        results: What `run` or `load` returned.
        failures: The failures returned with them, or any other indices of replicates.

    Returns:
        The same pytree, with fewer replicates.

    Example:
        >>> drop_failed({"error": np.array([0.1, np.nan, 0.3])}, {1: "has NaN"})
        {'error': array([0.1, 0.3])}
    """
    places = [np.atleast_1d(place) for place in failures]
    indices, axis = [place[-1] for place in places], len(places[0]) - 1 if places else 0
    return jax.tree.map(lambda leaf: np.delete(leaf, indices, axis=axis), results)


def _has_nan(leaf: np.ndarray) -> np.ndarray:
    if leaf.dtype.kind not in "fc":
        return np.zeros(len(leaf), dtype=bool)
    # A maximum propagates NaN, and needs no mask as large as the results.
    with np.errstate(invalid="ignore"):
        return np.isnan(leaf.max(axis=tuple(range(1, leaf.ndim)), initial=0))
