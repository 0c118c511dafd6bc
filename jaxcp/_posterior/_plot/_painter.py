"""The panels of a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jaxcp._draws import interval
from jaxcp._posterior._change import SHARED
from jaxcp._posterior._plot._axis import TimeAxis, literal
from jaxcp._posterior._sizes import quantiles
from jaxcp._posterior._wording import name_of_column

if TYPE_CHECKING:
    from jaxcp._posterior._partition import PartitionPosterior
    from jaxcp._posterior._posterior import Posterior

_DATA, _ESTIMATE, _CHANGE, _CYCLE = "0.45", "#0072B2", "#D55E00", "#009E73"
_MOST_STEMS = 5000
_MOST_MARKS = 200  # More dashed lines would hide the data.
# More would not show in a picture.
_BAND_TIMES, _BAND_DRAWS = 1500, 1000
_MOST_ROW_NAMES = 20


def _label(axis: Axes, name: str) -> None:
    axis.set_ylabel("\n".join(literal(part, 20) for part in name.split("\n")))


class Painter:
    """Each public method draws one panel on the axes that it is given."""

    def __init__(self, post: "Posterior", level: float, hpd: bool) -> None:
        self.post, self.level, self.hpd = post, level, hpd
        self.time = TimeAxis(post.index)
        self.x, self._has_legend = self.time.x, False

    def _part(self, name: str) -> "PartitionPosterior":
        """The partition of this name, or else the union."""
        return self.post.partitions.get(name, self.post)

    def _mark_changes(self, axis: Axes, part: "PartitionPosterior", shade: bool = True) -> None:
        if not 0 < len(part.changes) <= _MOST_MARKS:
            return
        style: dict[str, Any] = {"color": _CHANGE, "transform": axis.get_xaxis_transform()}
        axis.vlines(self.x[part.changepoints], 0, 1, linewidth=0.9, linestyle="--", **style)
        low, high = np.transpose([change.interval for change in part.changes])
        spans = np.stack([self.time.edges[low], self.time.edges[high + 1]], 1)
        for left, right in spans if shade else ():
            axis.axvspan(left, right, color=_CHANGE, alpha=0.13, linewidth=0, zorder=0)

    def _points(self, axis: Axes, values: np.ndarray) -> None:
        size = 3.5 if len(values) < 1000 else 1
        marker = "." if len(values) < 50_000 else ","
        axis.plot(self.x, values, marker, color=_DATA, ms=size, label="data", rasterized=size == 1)

    def _band(self, name: str, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if (paths := self.post._paths.get(name)) is None:
            return None
        times = np.linspace(0, paths.n - 1, min(paths.n, _BAND_TIMES)).round().astype(int)
        times = np.union1d(times, [jumps[:_BAND_TIMES] - 1, jumps[:_BAND_TIMES]])
        draws = np.arange(0, paths.num_draws, -(-paths.num_draws // _BAND_DRAWS))
        values = paths._at_keys(draws[:, None] * paths.n + times)
        return times, interval(values, self.level, self.hpd)

    def _path(self, axis: Axes, name: str) -> None:
        """An estimate and its band. Each holds its value until a jump, which is then upright."""
        post, drifts = self.post, name in self.post._drifting or name == "cycle"
        part = post.partitions.get("level", post._governing(name))
        can_jump = name in post._shiftable or (name != "cycle" and "level" in post.partitions)
        jumps = np.flatnonzero((part.change_prob > 0.5) & can_jump)

        def corners(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = np.flatnonzero(np.isin(times, jumps) & drifts)
            x = self.x[times]
            return np.insert(x, at, x[at]), np.insert(values, at, values[..., at - 1], -1)

        band = self._band(name, jumps)
        label = name.rpartition(".")[2] + (f", with its {self.level:.0%} band" if band else "")
        x, path = corners(np.arange(len(self.x)), post.estimates[name])
        style = "default" if drifts else "steps-post"
        axis.plot(x, path, color=_ESTIMATE, linewidth=1.5, drawstyle=style, label=literal(label))
        if band is not None:
            x, (low, high) = corners(*band)
            step: Any = None if drifts else "post"
            axis.fill_between(x, low, high, step=step, color=_ESTIMATE, alpha=0.2, linewidth=0)

    def _of_column(self, values: np.ndarray, number: int) -> Float[np.ndarray, " n"]:
        return values.reshape(len(values), -1)[:, number]

    def column(self, number: int, axis: Axes) -> None:
        post, column = self.post, self.post._columns[number]
        y = self._of_column(post.y, number)
        self._points(axis, y)
        if column.level:
            self._path(axis, column.level)
        if column.level and post.cycle is not None and self._of_column(post.cycle, number).any():
            fitted = post.estimates[column.level] + self._of_column(post.cycle, number)
            axis.plot(self.x, fitted, color=_CYCLE, lw=0.8, zorder=1.9, label="with the cycle")
        if wild := [own.index for own in post.outliers if own.column in (None, column.name)]:
            style: dict[str, Any] = {"facecolors": "none", "edgecolors": _CHANGE, "linewidths": 0.9}
            axis.scatter(self.x[wild], y[wild], 45, label="outlier", **style)
        own = post if post.cycle is not None else post._governing(column.level or "")
        self._mark_changes(axis, post.partitions.get(column.prefix[:-1], own))
        _label(axis, name_of_column(column.name))
        if column.level and not self._has_legend:
            axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
            self._has_legend = True

    def estimate(self, name: str, axis: Axes) -> None:
        self._path(axis, name)
        self._mark_changes(axis, self.post._governing(name))
        _label(axis, name.replace(".", "\n").replace("_with_", "\nwith ").replace("_of_", "\nof "))
        path = self.post.estimates[name]
        if "variance" in name and 0 < 30 * path.min() < path.max():
            axis.set_yscale("log")

    def cycle(self, axis: Axes) -> None:
        if "cycle" in self.post.estimates:
            self._path(axis, "cycle")
        else:
            axis.plot(self.x, np.asarray(self.post.cycle), color=_CYCLE, linewidth=1)
        if "cycle" in self.post.partitions:
            self._mark_changes(axis, self.post.partitions["cycle"])
        _label(axis, "cycle")

    def adjusted(self, axis: Axes) -> None:
        self._points(axis, np.asarray(self.post.adjusted))
        if level := self.post._columns[0].level:
            self._path(axis, level)
        self._mark_changes(axis, self.post._governing(level or ""))
        _label(axis, "without\nthe cycle")

    def probabilities(self, name: str, axis: Axes) -> None:
        change_prob = self._part(name).change_prob
        if len(self.x) <= _MOST_STEMS:
            axis.vlines(self.x, 0, change_prob, color=_CHANGE, linewidth=1.5)
        else:
            axis.plot(self.x, change_prob, color=_CHANGE, linewidth=0.8)
        axis.set_ylim(0, 1.03)
        titles = {"": "P(change)", SHARED: "P(shared\nchange)"}
        _label(axis, titles.get(name, f"P(change in\n{name})"))

    def _image(self, axis: Axes, rows: np.ndarray, names: list[str], **style: Any) -> None:
        places = np.arange(len(rows) + 1) - 0.5
        image = axis.pcolorfast(self.time.edges, places, rows, **style)
        axis.set_ylim(places[-1], places[0])
        shown = range(0, len(names), -(-len(names) // _MOST_ROW_NAMES))
        axis.set_yticks(shown, [literal(names[row], 14) for row in shown], fontsize="small")
        axis.figure.colorbar(image, cax=axis.inset_axes((1.01, 0, 0.012, 1)))

    def table(self, axis: Axes) -> None:
        """Every column as a row of colours, in robust standard deviations from its median."""
        low, middle, high = quantiles(self.post.y, 0.05, 0.5, 0.95)
        scores = (self.post.y - middle) / np.where(high > low, (high - low) / 3.29, 1)
        names = [column.name for column in self.post._columns]
        self._image(axis, scores.T, names, cmap="RdBu_r", vmin=-3, vmax=3)
        self._mark_changes(axis, self._part(SHARED), shade=False)
        axis.set_ylabel("standardised columns")

    def probabilities_by_series(self, axis: Axes) -> None:
        parts = self.post._own_partitions
        rows = np.array([part.change_prob for part in parts.values()])
        self._image(axis, rows, list(parts), cmap="Oranges", vmin=0, vmax=1)
        _label(axis, "P(change)")
