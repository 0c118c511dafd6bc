"""A series as a block sees it from inside its wrappers: transformed, adjusted or differenced."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import betaln

from jaxcp._automatic._candidates import likely_cuts
from jaxcp._automatic._cycles import Cycle
from jaxcp._automatic._grid import ChangePrior, Grid
from jaxcp._automatic._scales import NORMAL_MAD, mean_square, resolution, running_median
from jaxcp._automatic._scores import Scores, normal_scores
from jaxcp.blocks import Block, Ignoring
from jaxcp.blocks._differenced import Differenced, Lagged
from jaxcp.blocks._robust import OUTLIER_SCALE
from jaxcp.blocks._seasonal import Seasonal
from jaxcp.blocks._transformed import Transformed

_OUTLIER_PRIOR = 0.5, 50.0  # the beta distribution of their share
_NEIGHBOURS = 21  # The steps around a value set the scale by which it is wild.


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What all views of a series share.

    Attributes:
        sample: The positions that the search uses. A long series gives only some.
        times: The time of each position, if they are not evenly spaced.
    """

    sample: Bool[np.ndarray, " n"]
    times: Float[np.ndarray, " n"] | None
    prior: ChangePrior

    def time_of(self, positions: Int[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        return positions * 1.0 if self.times is None else self.times[positions] - self.times[0]

    @cached_property
    def all_times(self) -> Float[np.ndarray, " n"]:
        return self.time_of(np.arange(len(self.sample)))


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """Values for a block to explain, and the rest of the series' probability.

    Every view explains every observed value, each as a multiple of its unit of rounding. So the
    evidence is comparable between views, and between densities and counts.

    Attributes:
        values: NaN where the block sees nothing.
        log_rest: For each position, the log Jacobian, or the log probability of a value left out.
        rounding: The variance that rounding adds to the values.
        log_occam: The log of the prior mass near what was fitted and plugged in.
        freedom: How many numbers were fitted.
        wrappers: Those that give this view, the outermost first.
        phi: How much of each value's predecessor was subtracted from it.
    """

    frame: Frame
    values: Float[np.ndarray, " n"]
    log_rest: Float[np.ndarray, " n"]
    rounding: float
    log_occam: float = 0.0
    freedom: float = 0.0
    wrappers: tuple[Callable[[Block], Block], ...] = ()
    transform: str = "none"
    periods: tuple[float, ...] = ()
    has_outliers: bool = False
    phi: float = 0.0

    @classmethod
    def of(cls, frame: Frame, y: Float[np.ndarray, " n"]) -> Self:
        unit = resolution(y[~np.isnan(y)])
        return cls(frame, y, np.where(np.isnan(y), 0, np.log(unit)), unit**2 / 12)

    @cached_property
    def positions(self) -> Int[np.ndarray, " size"]:
        return np.flatnonzero(self.frame.sample & ~np.isnan(self.values))

    @cached_property
    def seen(self) -> Float[np.ndarray, " size"]:
        return self.values[self.positions]

    @cached_property
    def variance(self) -> float:
        return float(self.seen.var() + self.rounding)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.positions, likely_cuts(self.seen), self.frame.prior)

    @cached_property
    def log_factor(self) -> float:
        """What turns a block's evidence on this view into the series' own."""
        return float(self.log_rest[self.frame.sample].sum() + self.log_occam)

    def wrap(self, block: Block) -> Block:
        for wrapper in reversed(self.wrappers):
            block = wrapper(block)
        return block

    def _inside(self, wrapper: Callable[[Block], Block], **changed: Any) -> Self:
        return dataclasses.replace(self, wrappers=(*self.wrappers, wrapper), **changed)

    def logged(self) -> Self:
        """On the scale of log y; or of log(1 + y), for counts that include zero."""
        shift = int(np.nanmin(self.values) == 0)
        logs = np.log(self.values + shift)
        return self._inside(
            partial(Transformed, transform="log1p" if shift else "log"),
            values=logs,
            log_rest=self.log_rest - np.nan_to_num(logs),
            # Small values are the coarsest on this scale, and the likeliest to be tied.
            rounding=float(self.rounding / np.quantile(self.seen + shift, 0.1) ** 2),
            transform="log",
        )

    @cached_property
    def scores(self) -> Scores:
        return normal_scores(self.values, self.seen, np.sqrt(12 * self.rounding))

    def scored(self) -> Self:
        """Normal scores, which stand for a distribution of any shape."""
        return self._inside(
            partial(Transformed, knots=self.scores.knots),
            values=self.scores.values,
            log_occam=self.log_occam + self.scores.log_jacobian,
            rounding=self.scores.rounding,
            transform="scores",
        )

    def around(self, cycle: Cycle) -> Self:
        """The series less a cycle."""
        times = self.frame.times
        return self._inside(
            partial(Seasonal, periods=cycle.periods, coefficients=cycle.coefficients, times=times),
            values=self.values - cycle.values,
            log_occam=self.log_occam + cycle.log_occam,
            freedom=self.freedom + cycle.freedom,
            periods=cycle.periods,
        )

    @cached_property
    def without_outliers(self) -> Self | None:
        """The likeliest outliers, if any, come from a wide Cauchy law about their neighbours."""
        observed = np.flatnonzero(~np.isnan(self.values))
        values, (a, b) = self.values[observed], _OUTLIER_PRIOR
        if len(values) < 8:
            return None
        steps = abs(np.diff(values, prepend=values[1])) / np.sqrt(2)
        overall = max(np.median(steps) / NORMAL_MAD, np.sqrt(3 * self.rounding))
        excess = values - running_median(values, 5)
        far = np.flatnonzero(abs(excess) > 3 * overall)
        around = np.abs(far[:, None] + np.arange(_NEIGHBOURS) - _NEIGHBOURS // 2)
        local = np.median(steps[len(steps) - 1 - abs(len(steps) - 1 - around)], axis=1) / NORMAL_MAD
        scale = np.maximum(overall, local)
        squares = (excess[far] / scale) ** 2
        log_wild = np.log(OUTLIER_SCALE / np.pi / (OUTLIER_SCALE**2 + squares) / scale)
        log_ordinary = -0.5 * (squares + np.log(2 * np.pi * scale**2))
        is_wild = log_wild + np.log(a / (b + len(values))) > log_ordinary
        if not is_wild.any():
            return None
        positions, kept, log_rest = observed[far[is_wild]], self.values.copy(), self.log_rest.copy()
        kept[positions] = np.nan
        log_rest[positions] += log_wild[is_wild]
        count = self.frame.sample[positions].sum()
        log_prior = betaln(a + count, b + len(self.positions) - count) - betaln(a, b)
        return self._inside(
            partial(Ignoring, positions=positions),
            values=kept,
            log_rest=log_rest,
            log_occam=self.log_occam + log_prior,
            has_outliers=True,
        )

    def lagged(self, phi: float) -> Self:
        """Each value less phi times the one before. With phi = 1, those are the steps."""
        shocks = self.values - phi * np.append(np.nan, self.values[:-1])
        # A value after a gap has no shock. It gets the density of a step across that gap.
        observed = np.flatnonzero(~np.isnan(self.values))
        steps = np.diff(self.values[observed], prepend=self.seen.mean())
        variances = np.diff(observed, prepend=-1) * (mean_square(steps[1:]) + self.rounding)
        variances[0] = 2 * self.variance
        log_steps = np.log(3 / 8) - np.log(variances) / 2 - 2.5 * np.log1p(steps**2 / variances / 4)
        log_rest = self.log_rest.copy()
        log_rest[observed] += np.where(np.isnan(shocks[observed]), log_steps, 0)
        start = float(self.values[observed[0]])
        log_occam = 0 if phi == 1 else np.log(2 * np.pi * (1 - phi**2) / len(self.seen)) / 2
        return self._inside(
            partial(Differenced, start=start) if phi == 1 else partial(Lagged, phi=phi),
            values=shocks,
            log_rest=log_rest,
            rounding=self.rounding * (1 + phi**2),
            log_occam=self.log_occam + log_occam,
            phi=phi,
        )
