"""The data against the fit: which values are wild, and what the model seems to lack."""

import collections
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._calendar import calendar_of
from jaxcp._fields import is_distribution
from jaxcp._posterior import _residuals
from jaxcp._posterior._columns import parts_of
from jaxcp._posterior._series import label_text
from jaxcp._posterior._sizes import quantiles
from jaxcp._posterior._wording import listed, name_of_column
from jaxcp.blocks import Block, Differenced, Ignoring

if TYPE_CHECKING:
    from jaxcp._posterior._posterior import Posterior

_WILD = 5.0  # standard deviations; more in a series so long that normal noise would reach it
_SHORT_BLOCK = 30  # A shorter one cannot show its own tails.
_LONG_BLOCK = 50
_FEWEST_VALUES, _MOST_VALUES = 10, 20_000  # to test for what the model lacks


@dataclasses.dataclass(frozen=True)
class Outlier:
    """A value that the model set aside, or that is wild against the fitted level and noise.

    Attributes:
        index: Its 0-based position.
        label: The series' own label for that position.
        value: The value itself.
        column: The name of its column, in a table. Otherwise `None`.
        is_ignored: Whether the model treated it as missing.
    """

    index: int
    label: Any
    value: float
    column: str | None = None
    is_ignored: bool = False


def _spreads(residuals: np.ndarray) -> Float[np.ndarray, " 3"]:
    """The median, and the standard deviation as the middle and as the tails show it."""
    (centre,) = quantiles(residuals, 0.5)
    return np.append(centre, quantiles(np.abs(residuals - centre), 0.5, 0.9) / [0.6745, 1.645])


def _has_memory(part: Any) -> bool:
    """Whether a part of a model lets a value depend on those before it."""
    if isinstance(part, Block) and not part.multivariate and part._wanders:
        return True
    phi, looks_back = getattr(part, "phi", 0), isinstance(part, Differenced)
    return looks_back or is_distribution(phi) or bool(np.any(phi) or getattr(part, "lags", 0))


def _whole_cycle(period: float, calendar: tuple[float, ...]) -> float:
    """The day, week or year of which a period is a harmonic; or else the period itself."""
    harmonics = [(own, max(round(own / period), 1)) for own in calendar]
    return next(
        (own for own, k in harmonics if k <= 6 and abs(own / k / period - 1) < 0.01), period
    )


class _Fit:
    """One column, less its cycle, and its fitted level, on a scale where noise is near normal."""

    def __init__(self, post: "Posterior", number: int) -> None:
        self.column, self.count, n = post._columns[number], len(post._columns), len(post.y)
        self.parts = list(parts_of(post._likelihood, number))
        own = post.partitions.get(self.column.prefix[:-1], post)
        self.edges = own._edges
        self.blocks = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))
        self.y = post.y.reshape(n, -1)[:, number]
        values = self.y if post.adjusted is None else post.adjusted.reshape(n, -1)[:, number]
        self.drifts = self.column.level in post._drifting
        depends = any(map(_has_memory, self.parts)) or any("phi" in k for k in post.hyperparameters)
        has = {"period": post.cycle is not None, "family": self.drifts, "noise": depends}
        self.lacks = {option for option in has if not has[option]} - set(post._chosen)
        self.has_level = self.column.level is not None or self._has_only_variance(post)
        level = post.estimates.get(self.column.level or "", np.zeros(n))
        self.least_noise = 0.0
        with np.errstate(all="ignore"):
            if str(self.column.level).endswith("rate") and not (self.y % 1 > 0).any():
                cycle = 0 if post.cycle is None else post.cycle.reshape(n, -1)[:, number]
                counts = self.y, level + cycle, level
                seen, fitted, level = (2 * np.sqrt(x + 3 / 8) for x in counts)  # Anscombe's
                values = level + seen - fitted
                self.least_noise = 1.0
            elif any(getattr(part, "transform", None) == "log" for part in self.parts):
                values, level = np.log(values), np.log(level)
        self.values, self.level = np.where(np.isfinite(values), values, np.nan), level

    def _has_only_variance(self, post: "Posterior") -> bool:
        own = [name for name in post.estimates if name.startswith(self.column.prefix)]
        return own == [self.column.prefix + "variance"]

    def ignored(self) -> Bool[np.ndarray, " n"]:
        is_ignored = np.zeros(len(self.y), bool)
        for part in self.parts:
            if isinstance(part, Ignoring):
                is_ignored[list(part.positions)] = True
        return is_ignored & ~np.isnan(self.y)

    def _standardised(self) -> Float[np.ndarray, " n"]:
        """The residuals in robust standard deviations, of their own block if it is long enough."""
        residuals, lengths = self.values - self.level, np.diff(self.edges)
        pieces = np.split(residuals, self.edges[1:-1])
        centres, middles, tails = np.where(lengths < 5, 0, np.transpose([*map(_spreads, pieces)]))
        residuals = residuals - centres[self.blocks]
        noise = np.where(lengths < _SHORT_BLOCK, _spreads(residuals)[1:].max(), tails)
        noise = np.fmax(np.fmax(noise, middles), self.least_noise)
        # A wild value may have been given a tiny block. Then the two beside it are the measure.
        tiny = np.flatnonzero(lengths[self.blocks] <= 2)
        before, after = self.edges[self.blocks[tiny]] - 1, self.edges[self.blocks[tiny] + 1]
        sides = np.where(before < 0, after, before), np.where(after < len(self.y), after, before)
        jumps = self.values[tiny] - self.level[np.array(sides)]
        residuals[tiny] = np.where(jumps.prod(0) > 0, np.abs(jumps).min(0), 0)
        with np.errstate(all="ignore"):
            return residuals / np.maximum(noise[self.blocks], self._resolution())

    def _resolution(self) -> float:
        """Rounded values may show no noise at all, and yet one step is not wild."""
        seen = self.values[~np.isnan(self.values)]
        steps = np.diff(np.unique(seen))
        is_rounded = 0 < len(steps) < len(seen) / 2
        return max(
            steps.min() / 2 if is_rounded else 0, 1e-4 * seen.std(), 1e-14 * np.abs(seen).max()
        )

    def wild(self) -> Bool[np.ndarray, " n"]:
        if not self.has_level or (~np.isnan(self.values)).sum() < 5:
            return np.zeros(len(self.y), bool)
        is_wild = np.abs(self._standardised()) > max(_WILD, np.sqrt(2 * np.log(100 * len(self.y))))
        is_pulse = (np.diff(self.edges) == 2) & (np.bincount(self.blocks, is_wild) == 2)
        return is_wild & ~is_pulse[self.blocks]

    def lack(self, outliers: Int[np.ndarray, " k"], index: Any) -> tuple[str, str] | None:
        """The first of a cycle, a trend and dependence that shows, and the option for it."""
        values = (self.values - self.level if self.drifts else self.values).copy()
        values[outliers] = np.nan
        values, blocks = values[:_MOST_VALUES], self.blocks[:_MOST_VALUES]
        if not (self.has_level and self.lacks) or (~np.isnan(values)).sum() < _FEWEST_VALUES:
            return None
        counts = np.bincount(blocks, ~np.isnan(values))
        residuals = values - (np.bincount(blocks, np.nan_to_num(values)) / counts.clip(1))[blocks]
        # Without noise, all that is left is rounding and the prior's pull.
        least = 1e-4 * np.nanstd(self.values) + 1e-14 * np.nanmax(np.abs(self.values))
        if np.nanstd(residuals) <= least:
            return None
        if "period" in self.lacks:
            period = _residuals.period_shown(residuals, self.count)
            # Many short blocks may be following a cycle, which then leaves no residuals.
            if blocks[-1] >= 8 and np.median(counts) < _LONG_BLOCK:
                about_one_line = _residuals.about_lines(values, 0 * blocks)[0]
                period = _residuals.period_shown(about_one_line, self.count) or period
            if period is not None:
                period = _whole_cycle(period, calendar_of(index).periods)
                return (
                    f"a cycle of about {period:g} steps",
                    f"period={period:g} (or blocks.Seasonal)",
                )
        if "family" in self.lacks and _residuals.shows_trend(values, blocks, self.count):
            return "a trend", 'family="trend" (or blocks.Trend)'
        if "noise" in self.lacks and _residuals.shows_dependence(residuals, self.count):
            return "serial dependence", 'noise="autocorrelated" (or blocks.OrnsteinUhlenbeck)'
        return None


def _too_early(post: "Posterior", outliers: list[Outlier]) -> list[str]:
    last = np.flatnonzero(post._is_observed)[-1:].tolist()
    if not {outlier.index for outlier in outliers}.union(post._located.points).intersection(last):
        return []
    return [
        f"The last value, at {label_text(post.index, last)[0]}, is far from those before it. "
        "It is too early to tell whether it is an outlier or the start of a change."
    ]


def review(post: "Posterior") -> tuple[list[Outlier], list[str]]:
    """The outliers in order of time, and the notes that the residuals call for."""
    outliers, lacking = [], collections.defaultdict(list)
    for number, column in enumerate(post._columns):
        fit, name = _Fit(post, number), column.name if post.y.ndim > 1 else None
        is_ignored = fit.ignored()
        positions = np.flatnonzero(is_ignored | fit.wild())
        outliers += [
            Outlier(at, label, float(fit.y[at]), name, bool(is_ignored[at]))
            for at, label in zip(positions.tolist(), post.index[positions], strict=True)
        ]
        # Of a model that is only described, nobody can say what it lacks.
        if not isinstance(post.model, str) and (lack := fit.lack(positions, post.index)):
            lacking[lack].append(name_of_column(column.name))
    notes = _too_early(post, outliers)
    for (pattern, option), names in sorted(lacking.items(), key=lambda item: -len(item[1]))[:3]:
        where = f" of {listed(names, 4)}" if post.y.ndim > 1 else ""
        notes.append(
            f"The residuals{where} show {pattern}, which this model lacks, so changes may be false "
            f"or missed. Try the automatic model with {option}."
        )
    return sorted(outliers, key=lambda outlier: outlier.index), notes
