"""The kinds of picture that the papers share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcp import Posterior


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(3.1 * columns, 5), 2.2 * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _grid(table: pd.DataFrame, row: str, column: str, **sharing: Any) -> tuple[Figure, list]:
    """A column of titled panels for each value of `column`, with their rows of the table."""
    by_column = table.groupby(column, sort=False)
    figure, axes = panels(by_column[row].nunique().max(), by_column.ngroups, **sharing)
    cells = []
    for own_axes, (name, rows) in zip(axes.T, by_column, strict=True):
        parts = list(rows.groupby(row, sort=False))
        for axis, (label, own) in zip(own_axes, parts, strict=False):
            axis.set_title(f"{name}: {label}", fontsize=10)
            cells.append((axis, own))
        for axis in own_axes[len(parts) :]:
            axis.set_visible(False)
    return figure, cells


def bands(table: pd.DataFrame, row: str, column: str) -> Figure:
    """Tables from `study.average_estimates`: the average, its band and any truth."""
    figure, cells = _grid(table, row, column, sharey="row")
    for axis, own in cells:
        axis.fill_between(own["time"], own["lower"], own["upper"], alpha=0.3, linewidth=0)
        axis.plot(own["time"], own["average"], linewidth=1.2)
        if "truth" in own:
            axis.plot(own["time"], own["truth"], color="black", linewidth=0.7, linestyle="--")
    figure.supxlabel("time", fontsize=10)
    return figure


def bars(table: pd.DataFrame, row: str, column: str, height: str) -> Figure:
    """Laws or counts of `num_changes`."""
    figure, cells = _grid(table, row, column)
    for axis, own in cells:
        axis.bar(own["num_changes"], own[height])
        axis.set_xlim(own["num_changes"].min() - 1.5, own["num_changes"].max() + 1.5)
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.supxlabel("number of changes", fontsize=10)
    figure.supylabel(height, fontsize=10)
    return figure


def histograms(draws: Mapping[str, np.ndarray]) -> Figure:
    figure, axes = panels(1, len(draws))
    for axis, (name, values) in zip(axes.flat, draws.items(), strict=True):
        axis.hist(np.ravel(values), bins=40, density=True)
        axis.set_xlabel(name)
        axis.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def law_rows(post: Posterior, **labels: Any) -> list[dict[str, Any]]:
    """The posterior of each partition's number of changes, where it is at least 0.0001."""
    return [
        labels | {"partition": name, "num_changes": k, "probability": own.num_changes_prob[k]}
        for name, own in (post.partitions or {"all": post}).items()
        for k in np.flatnonzero(own.num_changes_prob >= 1e-4)
    ]
