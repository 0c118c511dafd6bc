"""Every reading of one column that is worth weighing.

The views are tried on each scale in turn, without a cycle and then with one. Some are skipped
where the readings so far show that they cannot matter, which saves time and changes no answer
by much.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp._automatic import _discrete
from jaxcp._automatic._cycles import Background, Period
from jaxcp._automatic._known import Known
from jaxcp._automatic._normal import normal_readings
from jaxcp._automatic._periods import find_periods
from jaxcp._automatic._reading import NO_CHANGE, Reading, best
from jaxcp._automatic._robust import robust_readings
from jaxcp._automatic._scales import mean_square
from jaxcp._automatic._seasons import background_of, counts_around
from jaxcp._automatic._view import Frame, View

_HOPELESS = 25.0  # A view this far behind in log evidence gets no further families.
_NEARLY_LINEAR = 1.25  # Over a smaller ratio of values, the logarithm is the same scale again.
_FEWEST_FOR_SHAPE, _FEWEST_FOR_SCORES = 8, 30  # Fewer values cannot show the shape of their noise.
_PERSISTENT, _DEPENDENT = 0.6, 0.25  # values of phi from which steps, and shocks, are tried
_USUAL_PERIODS = (4.0, 7.0, 12.0, 24.0)


def _log_promise(view: View) -> float:
    """About the most evidence that normal noise could have on a view, were changes free."""
    near, far = (mean_square(view.seen[lag:] - view.seen[:-lag]) for lag in (1, 2))
    shocks = np.clip(far / 2, near / 2, near) + view.rounding
    return view.log_factor - len(view.seen) / 2 * np.log(2 * np.pi * np.e * shocks)


class _Group(NamedTuple):
    """A scale with or without a cycle, and its readings under normal noise."""

    view: View
    readings: list[Reading]
    periods: list[Period]


@dataclasses.dataclass
class Search:
    """The search over one column.

    Attributes:
        dated_periods: Those that the dates suggest.
        is_thorough: Whether to go beyond normal noise and counts on the data's own scale.
    """

    y: Float[np.ndarray, " n"]
    frame: Frame
    known: Known
    dated_periods: Sequence[float] = ()
    is_thorough: bool = True

    def readings(self) -> list[Reading]:
        """Those that agree with what is known."""
        positions = np.flatnonzero(~np.isnan(self.y))
        observed = self.y[positions]
        self.known.check(observed, span=np.ptp(self.frame.time_of(positions)) + 1)
        plain = View.of(self.frame, self.y)
        found = _discrete.noiseless_readings(plain)
        if np.ptp(plain.seen) == 0:
            return found
        if _discrete.is_binary(observed):
            found += _discrete.binary_readings(plain)
            if any(map(self.known.allows, found)):
                return list(filter(self.known.allows, found))
        for scale in self._scales(plain, found):
            found += filter(self.known.allows, self._on_scale(scale, found))
        if not (found := list(filter(self.known.allows, found))):
            raise ValueError(f"the automatic model has no family with {self.known} for this series")
        return found

    @cached_property
    def _are_counts(self) -> bool:
        return _discrete.is_counts(self.y[~np.isnan(self.y)])

    def _scales(self, plain: View, found: list[Reading]) -> Iterator[View]:
        """`found` grows as the scales are taken."""
        told, lowest = self.known.transform, np.nanmin(self.y)
        is_open = told is None and self.is_thorough
        if told in (None, "none"):
            yield plain
        is_curved = (lowest > 0 or self._are_counts) and _NEARLY_LINEAR * lowest < np.nanmax(self.y)
        if told == "log" or (is_open and is_curved):
            yield plain.logged()
        if told == "scores":
            yield plain.scored()
        elif is_open and len(plain.seen) >= _FEWEST_FOR_SCORES:
            scored = plain.scored()
            if not found or _log_promise(scored) > best(found).log_weight - _HOPELESS / 5:
                yield scored

    def _on_scale(self, scale: View, rivals: list[Reading]) -> list[Reading]:
        groups = [] if self.known.periods else [_Group(scale, self._normal(scale), [])]
        if cyclic := self._with_cycle(scale, groups[0].readings if groups else [], rivals):
            groups.append(cyclic)
        found = [reading for _, readings, _ in groups for reading in readings]
        leader = self._best([*found, *rivals]).log_weight
        for view, readings, periods in groups:
            if self._best(readings).log_weight > leader - _HOPELESS:
                found += self._others(view, readings)
            if self._are_counts and scale.transform == "none":
                counted = counts_around(scale, periods, readings) if periods else scale
                for own in filter(None, (counted, counted.without_outliers)):
                    found += _discrete.count_readings(own, self.y)
        return found

    def _best(self, readings: list[Reading]) -> Reading:
        return best(list(filter(self.known.allows, readings)) or readings)

    def _normal(self, view: View) -> list[Reading]:
        """Normal noise, on all the values and on those that are not outliers."""
        lines = self.known.family != "level"
        found = normal_readings(view, lines)
        if view.transform != "scores" and (kept := view.without_outliers):
            # A level under independent noise has a robust family, which dates a change better.
            is_served = self.is_thorough and self.frame.sample.all()
            found += [
                reading
                for reading in normal_readings(kept, lines)
                if reading.family != "level" or reading.noise or not is_served
            ]
        return found

    def _others(self, view: View, normal: list[Reading]) -> list[Reading]:
        """Robust noise, and the families of shocks and of steps, guided by the normal readings."""
        family = self.known.family
        is_wanted = self.is_thorough or family == "bends" or self.known.noise == "robust"
        if not is_wanted or len(view.seen) < _FEWEST_FOR_SHAPE:
            return []
        has_shape = view.transform != "scores"  # Scores are normal by design.
        has_steps = np.count_nonzero(np.diff(view.positions) == 1) >= _FEWEST_FOR_SHAPE
        has_steps &= self.frame.times is None or family == "bends"
        found = []
        if has_shape and family in (None, "level"):
            levels = [own for own in normal if own.family == "level" and own.is_changed]
            found += robust_readings(view, best(levels).changepoints if levels else NO_CHANGE)
            phi = best(own for own in normal if "autocorrelated" in own.noise).phi
            if has_steps and phi > _DEPENDENT:
                found += robust_readings(view.lagged(min(phi, 0.98)), NO_CHANGE)
        is_persistent = mean_square(np.diff(view.seen)) < 2 * view.variance * (1 - _PERSISTENT)
        if has_steps and (family == "bends" or (family is None and is_persistent)):
            # What a line took for outliers may be only the tips of bends.
            for own in dict.fromkeys((view, best(normal).view)):
                found += normal_readings(own.lagged(1), lines=False)
            if has_shape:
                found += robust_readings(view.lagged(1), NO_CHANGE)
        return found

    def _periods(self, background: Background, is_rough: bool) -> list[Period]:
        if self.known.periods is not None:
            return [Period(length) for length in self.known.periods]
        return find_periods(background, self.dated_periods or _USUAL_PERIODS, is_rough=is_rough)

    def _with_cycle(
        self, scale: View, acyclic: list[Reading], rivals: list[Reading]
    ) -> _Group | None:
        """Fit a cycle given rough blocks, and then again given the blocks that it uncovers."""
        if not self.known.periods and (not self.is_thorough or len(scale.seen) < _FEWEST_FOR_SHAPE):
            return None
        # A user who names the family gets a cycle only for what that family's changes leave over.
        pilots: list[Reading | None] = [None] if self.known.family is None or not acyclic else []
        if acyclic and ((leader := self._best(acyclic)).is_changed or not pilots):
            pilots.append(leader)
        for pilot in pilots:
            background = background_of(scale, pilot)
            if periods := self._periods(background, is_rough=pilot is None):
                break
        else:
            return None
        view = scale.around(background.cycle(periods, self.frame.all_times))
        readings = self._normal(view)
        leader = self._best(readings)
        better = background_of(scale, leader)
        is_hopeless = leader.log_weight < best([leader, *rivals]).log_weight - 2 * _HOPELESS
        if not is_hopeless and not np.array_equal(better.starts, background.starts):
            periods = self._periods(better, is_rough=False) or periods
            view = scale.around(better.cycle(periods, self.frame.all_times))
            readings = self._normal(view)
        return _Group(view, readings, periods)
