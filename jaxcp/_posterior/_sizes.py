"""The parameters in the reported blocks, and the size of each change.

Both are given that the reported changes exist. Where the block runs on the host, its parameters are
drawn from their exact posterior in each reported block. Otherwise they are read from the paths.
"""

import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._host._given import in_blocks
from jaxcp._host._solved import Solved
from jaxcp._posterior._decision import INTERVAL_LEVEL, Located
from jaxcp._posterior._windows import running_total

Drawn: TypeAlias = dict[str, Float[np.ndarray, "draws k"]]

_FALSE_DISCOVERY_RATE = 0.02
_MOST_COMPONENTS = 4


@dataclasses.dataclass(frozen=True)
class Shift:
    """How one parameter moved at a change, given that the change is real.

    Attributes:
        before: The posterior median of the parameter before the change.
        after: The same after it.
        interval: A central 90% interval for `size`, or `None` if the model draws no parameters.
        percent: `size` as a percentage of `before`, for a rate or the level of data that are never
            negative. Otherwise `None`.
    """

    before: float
    after: float
    interval: tuple[float, float] | None = None
    percent: float | None = None

    @property
    def size(self) -> float:
        """`after - before`, so that a fall is negative."""
        return self.after - self.before


class Sides(NamedTuple):
    """Draws of each parameter before and after each change. NaN is a draw without that change."""

    before: Drawn
    after: Drawn


def _representatives(components: Sequence[tuple[float, Solved]], has_changes: bool) -> list[Solved]:
    """A few equally weighted exact posteriors of the first kind that allows such a report."""
    able = [
        (w, own) for w, own in components if not has_changes or own.model.prior.count_limit != 0
    ]
    if not able:
        return []
    kind: Any = jax.tree.structure(able[0][1].block)
    able = [(w, own) for w, own in able if kind == jax.tree.structure(own.block)]
    total = np.cumsum([weight for weight, _ in able])
    picks = np.searchsorted(
        total, total[-1] * (np.arange(_MOST_COMPONENTS) + 0.5) / _MOST_COMPONENTS
    )
    return [able[pick][1] for pick in (picks if np.ptp(picks) else picks[:1])]


def exact_draws(
    components: Sequence[tuple[float, Solved]],
    edges: Int[np.ndarray, " k+1"],
    spans: Int[np.ndarray, "rows k 2"],
) -> dict[str, Float[np.ndarray, "rows draws k"]] | None:
    """`in_blocks` under a mixture of exact posteriors, or None if they cannot draw on the host."""
    chosen = _representatives(components, len(edges) > 2)
    if not chosen or not all(own.draws_on_host for own in chosen):
        return None
    count = int(np.clip(400_000 // (len(edges) * chosen[0].y[0].size), 200, 2000))
    parts = [
        in_blocks(own.block, own.y, edges, spans, count * chosen.count(own) // len(chosen))
        for own in dict.fromkeys(chosen)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *parts)


def clear_times(located: Located, n: int) -> Int[np.ndarray, " k+1"]:
    """For each reported block, the time that is farthest from the intervals of its two ends."""
    low, high = located.intervals.T
    return (np.append(0, high) + np.append(low - 1, n - 1)) // 2


def sides_in_paths(
    paths: dict[str, PathDraws],
    drifting: dict[str, PartitionDraws],
    draws: PartitionDraws,
    found: Located,
) -> Sides:
    """Read a steady parameter inside the two blocks. Add up a drifting one's jumps in the window.

    `drifting` gives each of those the partition at whose changes it can jump.
    """
    sides, clear = Sides({}, {}), clear_times(found, draws.n)
    origins = np.arange(len(draws))[:, None] * draws.n
    ends = np.stack([origins + found.windows[:, 0], origins + found.windows[:, 1] + 1])
    first, stop = np.searchsorted(draws.keys, ends)
    for name, path in paths.items():
        if name in drifting:
            keys = drifting[name].keys
            jumps = running_total(path._at_keys(keys) - path._at_keys(keys - 1))
            before = path._at_keys(np.append(draws.keys, 1)[first] - 1)
            after = before + np.diff(jumps[np.searchsorted(keys, ends)], axis=0)[0]
        else:
            before, after = (path._at_keys(origins + at) for at in (clear[:-1], clear[1:]))
        for side, values in zip(sides, (before, after), strict=True):
            side[name] = np.where(stop > first, values, np.nan)[: path.num_draws]
    return sides


def quantiles(
    values: Float[np.ndarray, "m ..."], *levels: float
) -> Float[np.ndarray, "levels ..."]:
    """Nearest-rank quantiles along the first axis, past any NaN. It beats `np.nanquantile`."""
    last = np.maximum((~np.isnan(values)).sum(0) - 1, 0)
    ranks = np.multiply.outer(levels, last).round().astype(int)
    return np.take_along_axis(np.sort(values, 0), ranks, 0)


def _scores(before: np.ndarray, after: np.ndarray) -> Float[np.ndarray, " k"]:
    """How many standard deviations the difference lies from 0; of logarithms, if it is a scale."""
    with np.errstate(all="ignore"):
        is_scale = not ((before <= 0).any() or (after <= 0).any())
        moves = np.log(after / before) if is_scale else after - before
        low, middle, high = quantiles(moves, 0.16, 0.5, 0.84)
        return np.nan_to_num(np.abs(middle) / np.where(middle > 0, middle - low, high - middle))


def _credible(scores: Float[np.ndarray, "names k"]) -> np.ndarray:
    """Benjamini and Hochberg's rule at each change, so that many columns bring no more chaff."""
    shares = _FALSE_DISCOVERY_RATE * np.arange(1, len(scores) + 1) / len(scores)
    needed = np.array([statistics.NormalDist().inv_cdf(1 - share / 2) for share in shares])
    ordered = -np.sort(-scores, 0)
    return scores >= np.where(ordered >= needed[:, None], ordered, np.inf).min(0)


def credible_shifts(sides: Sides, count: int, relative: set[str]) -> list[dict[str, Shift]]:
    """For each change, the parameters that credibly moved, the clearest first."""
    names, tail = list(sides.before), (1 - INTERVAL_LEVEL) / 2
    if not names:
        return [{} for _ in range(count)]
    scores = np.array([_scores(sides.before[name], sides.after[name]) for name in names])
    # A lone parameter is very likely what changed, so its interval need only leave out zero.
    is_credible, rows = _credible(scores) | ((len(names) == 1) & (scores > 1.645)), {}
    for number in np.flatnonzero(is_credible.any(1)).tolist():
        before, after = (side[names[number]] for side in sides)
        ends = *quantiles(before, 0.5), *quantiles(after, 0.5)
        table = np.stack([*ends, *quantiles(after - before, tail, 1 - tail)], 1)
        rows[number] = table.tolist(), names[number] in relative

    def shift(number: int, change: int) -> Shift:
        (before, after, low, high), is_relative = rows[number][0][change], rows[number][1]
        percent = 100 * (after / before - 1) if is_relative and before > 0 else None
        return Shift(before, after, (low, high), percent)

    order = np.argsort(-scores, 0, kind="stable").T.tolist()
    return [
        {names[number]: shift(number, change) for number in own if is_credible[number, change]}
        for change, own in enumerate(order)
    ]
