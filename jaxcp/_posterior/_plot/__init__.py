"""A posterior as a picture: which panels to draw, and on what."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcp._fields import require_level
from jaxcp._posterior._change import SHARED
from jaxcp._posterior._plot._axis import literal
from jaxcp._posterior._plot._painter import Painter
from jaxcp._posterior._wording import listed

if TYPE_CHECKING:
    from jaxcp._posterior._posterior import Posterior

_WIDTH, _TALL, _SHORT, _MARGINS = 9, 2.4, 1.2, 0.7  # inches
_MOST_COLUMNS, _MOST_MOVED = 8, 4


class _Panel(NamedTuple):
    height: float
    draw: Callable[[Axes], None]


def _moved(post: "Posterior") -> list[str]:
    """The parameters that credibly moved, with the clearest at each change first."""
    ranked = [(rank, name) for own in post._every_change for rank, name in enumerate(own.shifts)]
    return list(dict.fromkeys(name for _, name in sorted(ranked, key=lambda pair: pair[0])))


def _data_panels(painter: Painter) -> list[_Panel]:
    columns = painter.post._columns
    height = _TALL if len(columns) == 1 else _SHORT
    if len(columns) <= _MOST_COLUMNS:
        return [_Panel(height, partial(painter.column, number)) for number in range(len(columns))]
    numbers = {column.prefix: number for number, column in enumerate(columns)}
    moved = dict.fromkeys(
        numbers.get(name.rpartition(".")[0] + ".") for name in _moved(painter.post)
    )
    shown = [number for number in moved if number is not None][:_MOST_MOVED]
    return [_Panel(3, painter.table), *(_Panel(height, partial(painter.column, j)) for j in shown)]


def _probability_panels(painter: Painter) -> list[_Panel]:
    parts = painter.post.partitions
    if painter.post.y.ndim == 1 or SHARED not in parts:
        names = sorted(parts, key=SHARED.__eq__) or [""]
        return [_Panel(_SHORT, partial(painter.probabilities, name)) for name in names]
    height = min(0.6 + 0.15 * len(parts), 3)
    shared = _Panel(_SHORT, partial(painter.probabilities, SHARED))
    return [_Panel(height, painter.probabilities_by_series), shared]


def _is_fixed(post: "Posterior", name: str) -> bool:
    """Whether an estimate is a constant of the model, such as a noise level that was given."""
    values = post._paths[name].values if name in post._paths else post.estimates[name]
    return bool(np.allclose(values, values[0], rtol=1e-9, atol=0))


def _default_names(post: "Posterior") -> list[str]:
    levels = {column.level for column in post._columns}
    if post.y.ndim > 1:
        others = [name for name in _moved(post) if name not in levels][:3]
    else:
        others = [k for k in post._measured if k not in levels and not _is_fixed(post, k)]
        others = others if post.cycle is None else ["adjusted", "cycle", *others]
    return ["data", *others, "probability"]


def _panels(painter: Painter, names: str | Sequence[str] | None) -> list[_Panel]:
    post = painter.post
    known = {"data": _data_panels, "probability": _probability_panels}
    single: dict[str, Callable[[Axes], None]]
    single = {name: partial(painter.estimate, name) for name in post.estimates}
    if post.y.ndim > 1:
        single |= {c.name: partial(painter.column, j) for j, c in enumerate(post._columns)}
    if post.cycle is not None:
        single |= {"cycle": painter.cycle, "adjusted": painter.adjusted}
    panels = []
    for name in (
        [names] if isinstance(names, str) else _default_names(post) if names is None else names
    ):
        if name not in known and name not in single:
            raise ValueError(
                f"there is no panel {name!r}. Choose from {listed([*known, *single], 20)}"
            )
        panels += known[name](painter) if name in known else [_Panel(_SHORT, single[name])]
    if not panels:
        raise ValueError("panels is empty, so there is nothing to draw")
    return panels


def _draw(painter: Painter, panels: list[_Panel], axes: Sequence[Axes]) -> None:
    for panel, axis in zip(panels, axes, strict=True):
        panel.draw(axis)
        axis.spines[["top", "right"]].set_visible(False)
        painter.time.label_ticks(axis)
    axes[-1].set_xlabel(literal(painter.time.name))


def _stack(painter: Painter, panels: list[_Panel], size: Any, new: Callable[..., Figure]) -> Figure:
    heights = [panel.height for panel in panels]
    figure = new(figsize=size or (_WIDTH, sum(heights) + _MARGINS), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    _draw(painter, panels, list(axes[:, 0]))
    figure.align_ylabels()
    return figure


def unmanaged_figure(post: "Posterior") -> Figure:
    """The default picture, unknown to pyplot, so that it opens no window and needs no closing."""
    painter = Painter(post, 0.9, hpd=False)
    return _stack(painter, _panels(painter, None), None, Figure)


def plot(post: "Posterior", level: float, hpd: bool, ax: Any, size: Any, names: Any) -> Figure:
    """See `Posterior.plot`."""
    require_level(level)
    painter = Painter(post, level, hpd)
    if ax is None:
        from matplotlib import pyplot

        return _stack(painter, _panels(painter, names), size, pyplot.figure)
    if size is not None:
        raise ValueError("figsize is for a new figure, so give it or ax, not both")
    axes = list(np.ravel(ax))
    panels = _panels(painter, names)
    if names is None and len(axes) == 1:
        panels = panels[:1] if post.y.ndim == 1 else [_Panel(_TALL, painter.table)]
    elif names is None and len(axes) == 2 and post.y.ndim == 1:
        panels = [panels[0], _Panel(_SHORT, partial(painter.probabilities, ""))]
    if len(axes) != len(panels):
        raise ValueError(
            f"there are {len(panels)} panels but {len(axes)} axes. Choose with panels="
        )
    _draw(painter, panels, axes)
    return axes[0].figure
