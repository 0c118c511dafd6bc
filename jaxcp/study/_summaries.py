"""The papers' summaries of a study, as tidy tables.

Each takes stacked results, or a dict of them by model or parameter. A dict adds a first column,
`name`. Failed replicates must be dropped first: none is skipped silently.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._hyperparameters import require_count
from jaxcp.study._scores import Truth, covering, f1_score, hausdorff

if TYPE_CHECKING:
    from pandas import DataFrame

Stacked: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]


def average_estimates(
    estimates: Stacked,
    truth: Stacked | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.95),
) -> DataFrame:
    """The average over replicates at each time, with a quantile band.

    Args:
        estimates: `float[replicates, n]`, such as product estimates or change probabilities.
        truth: The true `float[n]`, or a dict of them with the names of `estimates`.
        quantiles: The lower and upper end of the band.

    Returns:
        A row per time: `time`, `average`, `lower`, `upper` and, if given, `truth`.
    """
    if len(quantiles) != 2 or not 0 <= quantiles[0] <= quantiles[1] <= 1:
        raise ValueError(f"quantiles must be an increasing pair in [0, 1], got {quantiles}.")

    def columns(name: Any, values: ArrayLike) -> dict[str, Any]:
        rows = _rows(values, name or "estimates").astype(float, copy=False)
        lower, upper = np.quantile(rows, quantiles, axis=0)
        table = {"time": range(len(lower)), "average": rows.mean(0), "lower": lower, "upper": upper}
        return table if truth is None else table | {"truth": _path(truth, name, len(lower))}

    return _table(estimates, columns)


def partition_counts(partitions: Stacked, *, top: int | None = None) -> DataFrame:
    """How often each partition was a replicate's mode, the most frequent first.

    Args:
        partitions: `bool[replicates, n]`, each replicate's most probable partition.
        top: How many partitions to list. The default is all.

    Returns:
        A row per partition: `changepoints` (a tuple), `count`, and `share` of all replicates.

    Example:
        >>> partition_counts(np.array([[0, 1, 0], [0, 0, 0], [0, 1, 0]], dtype=bool))
          changepoints  count     share
        0         (1,)      2  0.666667
        1           ()      1  0.333333
    """
    if top is not None:
        require_count("top", top, 1)

    def columns(name: Any, values: ArrayLike) -> dict[str, Any]:
        rows = _partitions(values, name)
        counter = Counter(tuple((np.flatnonzero(row[1:]) + 1).tolist()) for row in rows)
        ranked = sorted(counter, key=lambda points: (-counter[points], points))[:top]
        counts = np.array([counter[points] for points in ranked])
        return {"changepoints": ranked, "count": counts, "share": counts / len(rows)}

    return _table(partitions, columns)


def num_changes_counts(num_changes: Stacked) -> DataFrame:
    """How often each number of changes was a replicate's mode.

    Args:
        num_changes: `int[replicates]`, each replicate's mode; or `float[replicates, k]`, its
            posterior over 0 to k - 1 changes.

    Returns:
        A row per number that occurred: `num_changes`, `count` and `share`.
    """

    def columns(name: Any, values: ArrayLike) -> dict[str, Any]:
        modes, label = np.asarray(values), name or "num_changes"
        if modes.ndim == 2 and modes.dtype.kind == "f":
            modes = _rows(modes, label).argmax(axis=1)
        if modes.ndim != 1 or modes.dtype.kind not in "iu" or not len(modes):
            raise ValueError(
                f"{label} must be int[replicates] or float[replicates, k], got {_type(modes)}."
            )
        _refuse_failed(modes < 0, label, "a negative number")
        numbers, counts = np.unique(modes, return_counts=True)
        return {"num_changes": numbers, "count": counts, "share": counts / len(modes)}

    return _table(num_changes, columns)


def squared_error_per_block(estimates: Stacked, truth: Stacked, num_blocks: int) -> DataFrame:
    """Loschi et al.'s error: the sum of squared errors over n times the true number of blocks.

    Args:
        estimates: `float[replicates, n]`.
        truth: The true `float[n]`, or a dict of them with the names of `estimates`.
        num_blocks: The true number of blocks.

    Returns:
        A row per replicate: `replicate` and `squared_error`.
    """
    require_count("num_blocks", num_blocks, 1)

    def columns(name: Any, values: ArrayLike) -> dict[str, Any]:
        rows = _rows(values, name or "estimates")
        errors = np.mean((rows - _path(truth, name, rows.shape[1])) ** 2, axis=1) / num_blocks
        return {"replicate": range(len(rows)), "squared_error": errors}

    return _table(estimates, columns)


def partition_scores(partitions: Stacked, truth: Truth, *, margin: int = 5) -> DataFrame:
    """Each replicate's `covering`, `f1_score` and `hausdorff` distance.

    Args:
        partitions: `bool[replicates, n]`, each replicate's estimated partition.
        truth: The true change points, or a list with one set per annotator. With a dict of
            `partitions`, a dict gives the truth for each of their names.
        margin: The largest distance that F1 counts as a match.

    Returns:
        A row per replicate: `replicate`, `covering`, `f1` and `hausdorff`.
    """

    def columns(name: Any, values: ArrayLike) -> dict[str, Any]:
        rows = _partitions(values, name)
        true = _entry(truth, name) if isinstance(partitions, Mapping) else truth
        return {
            "replicate": range(len(rows)),
            "covering": [covering(row, true, len(row)) for row in rows],
            "f1": [f1_score(row, true, margin=margin) for row in rows],
            "hausdorff": [hausdorff(row, true) for row in rows],
        }

    return _table(partitions, columns)


def _table(stacked: Stacked, columns: Callable[[Any, ArrayLike], dict[str, Any]]) -> DataFrame:
    import pandas as pd

    if not isinstance(stacked, Mapping):
        return pd.DataFrame(columns(None, stacked))
    if not stacked:
        raise ValueError("There is nothing to summarise: the dict of results is empty.")
    tables = []
    for name, values in stacked.items():
        table = pd.DataFrame(columns(name, values))
        table.insert(0, "name", [name] * len(table))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _rows(values: ArrayLike, label: Any) -> np.ndarray:
    rows = np.asarray(values)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not rows.size:
        raise ValueError(f"{label} must be numbers of shape [replicates, n], got {_type(rows)}.")
    _refuse_failed(np.isnan(rows).any(axis=1), label, "NaN")
    return rows


def _partitions(values: ArrayLike, name: Any) -> np.ndarray:
    rows = np.asarray(values)
    if rows.ndim != 2 or rows.dtype != bool or not rows.size:
        raise ValueError(f"{name or 'partitions'} must be bool[replicates, n], got {_type(rows)}.")
    return rows


def _refuse_failed(failed: np.ndarray, label: Any, sign: str) -> None:
    if failed.any():
        raise ValueError(
            f"{label} has {sign} in {failed.sum()} of {len(failed)} replicates, first in replicate "
            f"{failed.argmax()}. Leave failed replicates out with study.drop_failed."
        )


def _entry(truth: Any, name: Any) -> Any:
    if not isinstance(truth, Mapping):
        return truth
    if name not in truth:
        wanted = "one of its entries" if name is None else f"one with an entry for {name!r}"
        raise ValueError(f"truth is a dict of {list(truth)}. Pass {wanted}.")
    return truth[name]


def _path(truth: Stacked, name: Any, n: int) -> np.ndarray:
    path = np.asarray(_entry(truth, name), dtype=float)
    if path.shape not in ((), (n,)):
        raise ValueError(f"truth must have one value for each of {n} times, got {_type(path)}.")
    return np.broadcast_to(path, n)


def _type(array: np.ndarray) -> str:
    return f"{array.dtype}{list(array.shape)}"
