"""Summaries of a study, as tidy tables.

Each takes stacked results, or a dict of them by model or parameter. A dict adds a first column,
`name`, and the truth may then be a dict with the same names. With `grid`, the results have its axes
first, and each axis adds a column. A truth may then also be a function of the setting.
Failed replicates must be dropped first: none is skipped silently.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._fields import require_count
from jaxcp.study._cells import Cell, tabulate
from jaxcp.study._grid import Axes
from jaxcp.study._scores import (
    Truth,
    as_changepoints,
    count_matches,
    covering,
    f1_score,
    hausdorff,
)

if TYPE_CHECKING:
    from pandas import DataFrame

Stacked: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
BySetting: TypeAlias = Callable[[dict[str, Any]], Any]


def average_estimates(
    estimates: Stacked,
    truth: Stacked | BySetting | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.95),
    grid: Axes | None = None,
) -> DataFrame:
    """The average over replicates at each time, with a quantile band.

    Args:
        estimates: `float[replicates, n]`, such as product estimates or change probabilities.
        truth: The true `float[n]`, or `float[replicates, n]`, whose average is shown.
        quantiles: The lower and upper end of the band.
        grid: The study's grid, if it has one.

    Returns:
        A row per time: `time`, `average`, `lower`, `upper` and, if given, `truth`.

    Raises:
        ValueError: If the shapes do not agree, or a replicate holds NaN.
    """
    if len(quantiles) != 2 or not 0 <= quantiles[0] <= quantiles[1] <= 1:
        raise ValueError(f"quantiles must be an increasing pair in [0, 1], got {quantiles}.")

    def columns(cell: Cell) -> dict[str, Any]:
        rows = _rows(cell, "estimates").astype(float, copy=False)
        lower, upper = np.quantile(rows, quantiles, axis=0)
        table = {"time": range(len(lower)), "average": rows.mean(0), "lower": lower, "upper": upper}
        return table if truth is None else table | {"truth": _true_paths(cell, truth).mean(0)}

    return tabulate(estimates, grid, columns)


def partition_counts(
    partitions: Stacked, *, top: int | None = None, grid: Axes | None = None
) -> DataFrame:
    """How often each partition was a replicate's answer, the most frequent first.

    Args:
        partitions: `bool[replicates, n]`, such as each replicate's most probable partition.
        top: How many partitions to list. The default is all.
        grid: The study's grid, if it has one.

    Returns:
        A row per partition: `changepoints` (a tuple), `count`, and `share` of all replicates.

    Raises:
        ValueError: If the partitions are not booleans of that shape.

    Example:
        >>> partition_counts(np.array([[0, 1, 0], [0, 0, 0], [0, 1, 0]], dtype=bool))
          changepoints  count     share
        0         (1,)      2  0.666667
        1           ()      1  0.333333
    """
    if top is not None:
        require_count("top", top, 1)

    def columns(cell: Cell) -> dict[str, Any]:
        rows = _partitions(cell)
        counter = Counter(tuple((np.flatnonzero(row[1:]) + 1).tolist()) for row in rows)
        ranked = sorted(counter, key=lambda points: (-counter[points], points))[:top]
        counts = np.array([counter[points] for points in ranked])
        return {"changepoints": ranked, "count": counts, "share": counts / len(rows)}

    return tabulate(partitions, grid, columns)


def num_changes_counts(num_changes: Stacked, *, grid: Axes | None = None) -> DataFrame:
    """How often each number of changes was a replicate's mode.

    Args:
        num_changes: `int[replicates]`, each replicate's mode; or `float[replicates, k]`, its
            posterior over 0 to k - 1 changes.
        grid: The study's grid, if it has one.

    Returns:
        A row per number that occurred: `num_changes`, `count` and `share`.

    Raises:
        ValueError: If the numbers have neither form, or a replicate has failed.
    """

    def columns(cell: Cell) -> dict[str, Any]:
        modes, label = cell.values, cell.name or "num_changes"
        if modes.ndim == 2 and modes.dtype.kind == "f":
            modes = _rows(cell, label).argmax(axis=1)
        if modes.ndim != 1 or modes.dtype.kind not in "iu" or not len(modes):
            raise _wrong_form(label, "int[replicates] or float[replicates, k]", modes)
        _refuse_failed(modes < 0, label, "a negative number")
        numbers, counts = np.unique(modes, return_counts=True)
        return {"num_changes": numbers, "count": counts, "share": counts / len(modes)}

    return tabulate(num_changes, grid, columns)


def squared_error_per_block(
    estimates: Stacked,
    truth: Stacked | BySetting,
    num_blocks: ArrayLike | BySetting,
    *,
    grid: Axes | None = None,
) -> DataFrame:
    """Loschi et al.'s error: the sum of squared errors over n times the true number of blocks.

    Args:
        estimates: `float[replicates, n]`.
        truth: The true `float[n]`, or `float[replicates, n]`.
        num_blocks: The true number of blocks, or `int[replicates]`.
        grid: The study's grid, if it has one.

    Returns:
        A row per replicate: `replicate` and `squared_error`.

    Raises:
        ValueError: If the shapes do not agree, or a replicate holds NaN.
    """

    def columns(cell: Cell) -> dict[str, Any]:
        rows, counts = _rows(cell, "estimates"), np.asarray(cell.own(num_blocks, 1))
        if counts.shape not in ((), (len(rows),)):
            raise _wrong_form("num_blocks", f"one integer or int[{len(rows)}]", counts)
        require_count("num_blocks", counts.min().item(), 1)
        errors = np.mean((rows - _true_paths(cell, truth)) ** 2, axis=1) / counts
        return {"replicate": range(len(rows)), "squared_error": errors}

    return tabulate(estimates, grid, columns)


def partition_scores(
    partitions: Stacked, truth: Truth | BySetting, *, margin: int = 5, grid: Axes | None = None
) -> DataFrame:
    """Each replicate's `covering`, `f1_score` and `hausdorff` distance.

    Args:
        partitions: `bool[replicates, n]`, each replicate's estimated partition.
        truth: The true change points or partition. An array with a row for each replicate,
            `bool[replicates, n]` or `int[replicates, changes]`, gives each its own. A list of
            lists holds the sets of several annotators, over whom the scores are averaged.
        margin: The largest distance that F1 counts as a match.
        grid: The study's grid, if it has one.

    Returns:
        A row per replicate: `replicate`, `covering`, `f1` and `hausdorff`.

    Raises:
        ValueError: If the shapes do not agree.
    """

    def columns(cell: Cell) -> dict[str, Any]:
        pairs = list(zip(_partitions(cell), _true_sets(cell, truth), strict=True))
        return {
            "replicate": range(len(pairs)),
            "covering": [covering(row, true, len(row)) for row, true in pairs],
            "f1": [f1_score(row, true, margin=margin) for row, true in pairs],
            "hausdorff": [hausdorff(row, true) for row, true in pairs],
        }

    return tabulate(partitions, grid, columns)


def power_curve(
    partitions: Stacked,
    truth: Stacked | BySetting | None = None,
    *,
    margin: int = 5,
    grid: Axes | None = None,
) -> DataFrame:
    """How often changes are found at each setting, and how often false ones are.

    Args:
        partitions: `bool[*grid, replicates, n]`, the changes that each replicate reports.
        truth: The true change points, in any form of `partition_scores` but that for annotators.
        margin: How far a report may lie from a true change that it finds. Each finds at most one.
        grid: The study's grid.

    Returns:
        A row per cell. `power` is the average share of the true changes that a replicate finds
        (NaN if there are none), and `standard_error` its Monte Carlo error. `false_alarms` is the
        share of replicates with a report that finds no true change, and `any_change` the share
        with any report. Without `truth`, `power` is that last share, and the two are left out.

    Raises:
        ValueError: If the shapes do not agree.

    Example:
        >>> found = np.array([[[0, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 1, 0]]], dtype=bool)
        >>> power_curve(found, grid={"shift": [0, 2]})
           shift  replicates  power  standard_error
        0      0           2    0.5             0.5
        1      2           2    1.0             0.0
    """
    require_count("margin", margin, 0)

    def columns(cell: Cell) -> dict[str, Any]:
        rows = _partitions(cell)
        reports = rows[:, 1:].sum(1)
        shares, rest = (reports > 0) * 1.0, {}
        if truth is not None:
            sets = [as_changepoints(x, "truth", rows.shape[1]) for x in _true_sets(cell, truth)]
            found = [as_changepoints(row, "partitions") for row in rows]
            hits = np.array(
                [count_matches(*pair, margin) for pair in zip(found, sets, strict=True)]
            )
            shares = np.array([h / len(x) for h, x in zip(hits, sets, strict=True) if len(x)])
            rest = {"false_alarms": np.mean(reports > hits), "any_change": np.mean(reports > 0)}
        power = shares.mean() if len(shares) else np.nan
        error = shares.std(ddof=1) / len(shares) ** 0.5 if len(shares) > 1 else np.nan
        return {"replicates": [len(rows)], "power": power, "standard_error": error} | rest

    return tabulate(partitions, grid, columns)


def _rows(cell: Cell, label: Any) -> np.ndarray:
    rows, label = cell.values, cell.name or label
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not rows.size:
        raise _wrong_form(label, "numbers of shape [replicates, n]", rows)
    _refuse_failed(np.isnan(rows).any(axis=1), label, "NaN")
    return rows


def _partitions(cell: Cell) -> np.ndarray:
    if cell.values.ndim != 2 or cell.values.dtype != bool or not cell.values.size:
        raise _wrong_form(cell.name or "partitions", "bool[replicates, n]", cell.values)
    return cell.values


def _wrong_form(label: Any, form: str, array: np.ndarray) -> ValueError:
    advice = " For the results of a grid, pass grid." if array.ndim > 2 else ""
    return ValueError(f"{label} must be {form}, got {array.dtype}{list(array.shape)}.{advice}")


def _refuse_failed(failed: np.ndarray, label: Any, sign: str) -> None:
    if failed.any():
        raise ValueError(
            f"{label} has {sign} in {failed.sum()} of {len(failed)} replicates, first in replicate "
            f"{failed.argmax()}. Leave failed replicates out with study.drop_failed."
        )


def _true_paths(cell: Cell, truth: Any) -> np.ndarray:
    """`float[1, n]`, or `float[replicates, n]`."""
    own, (count, n) = cell.own(truth, 2), cell.values.shape
    if isinstance(own, Mapping):
        raise ValueError(f"truth is a dict of {list(own)}. Pass one of its entries.")
    paths = np.asarray(own, dtype=float)
    if paths.shape not in ((), (n,), (count, n)):
        form = f"one value for each of {n} times, or such a row for each of {count} replicates"
        raise _wrong_form("truth", form, paths)
    if paths.ndim < 2:
        return np.broadcast_to(paths, (1, n))
    _refuse_failed(np.isnan(paths).any(1), "truth", "NaN")
    return paths


def _true_sets(cell: Cell, truth: Any) -> list[Any]:
    """The truth of each replicate."""
    own, count = cell.own(truth, 2), len(cell.values)
    if getattr(own, "ndim", 0) < 2:
        return [own] * count
    rows = np.asarray(own)
    if rows.ndim == 2 and len(rows) == count:
        return list(rows)
    if rows.ndim > 2 or rows.dtype == bool:
        raise ValueError(
            f"truth has the shape {rows.shape}, but there are {count} replicates. Give each a row, "
            "and drop the same failures from both. For several annotators, give a list."
        )
    return [rows] * count
