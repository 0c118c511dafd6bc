"""The posterior of one partition."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._fields import require_level
from jaxcp._host._solved import Ranked
from jaxcp._posterior import _export, _sizes
from jaxcp._posterior._change import Change
from jaxcp._posterior._decision import Located, after_gaps, locate
from jaxcp._posterior._later import Later, accepts_later
from jaxcp._posterior._prior_facts import PriorFacts
from jaxcp._posterior._sizes import Shift
from jaxcp._programs import without_collection

if TYPE_CHECKING:
    import pandas as pd

_CLOSE_CALL = 0.7


@accepts_later("draws", "num_changes_prob", "_prior", "_unseeded_draws")
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PartitionPosterior:
    """What is known about the times at which some parameters change. `jaxcp.fit` builds it.

    Attributes:
        change_prob: The probability that each time opens a block.
        num_changes_prob: Entry k is P(k changes).
        estimates: The posterior mean, at each time, of each parameter that this partition governs.
        index: The series' own label for each time.
        draws: Posterior draws. Iterate for change points, or call `to_boolean()`.
    """

    change_prob: Float[np.ndarray, " n"]
    num_changes_prob: Float[np.ndarray, " n"]
    estimates: dict[str, Float[np.ndarray, " n"]]
    index: Any
    draws: PartitionDraws
    _drifting: tuple[str, ...] = ()
    _prior: PriorFacts = dataclasses.field(default_factory=PriorFacts)
    # Draws that are the same whatever the user's key, so that the reported changes are too.
    _unseeded_draws: PartitionDraws | None = None
    # An engine that can do better than counting draws supplies these.
    _rank: Callable[[int], Ranked] | None = None
    _least_squares: Callable[[], np.ndarray] | None = None
    # Called once, when the parameters' draws are first wanted.
    _draw_paths: Callable[[], dict[str, PathDraws]] = dict
    # The (weight, solved model) pairs that an exact posterior averages. They are not saved.
    _components: tuple[Any, ...] = ()
    # The posterior of which this is one of several partitions.
    _whole: Any = None

    def _with(self, **known: Any) -> Self:
        """A copy that keeps all that has been worked out, but for these attributes."""
        changed = copy.copy(self)
        vars(changed).update(known)
        return changed

    @cached_property
    def _paths(self) -> dict[str, PathDraws]:
        return self._draw_paths() if self._whole is None else self._whole._paths

    @cached_property
    def _relative(self) -> set[str]:
        """The parameters whose changes make sense as percentages."""
        return set() if self._whole is None else self._whole._relative

    @cached_property
    def _located(self) -> Located:
        draws = self._unseeded_draws or self.draws
        found = locate(self.change_prob, draws, self._prior)
        # The law of the count can be slow, and only a close call can hang on it.
        if 0 < found.probabilities.max(initial=0) < _CLOSE_CALL:
            found = locate(self.change_prob, draws, self._prior, float(self.num_changes_prob[0]))
        return after_gaps(found, self._is_observed, self._prior)

    @property
    def _is_observed(self) -> Bool[np.ndarray, " n"]:
        whole = self._whole
        return np.ones(len(self.change_prob), bool) if whole is None else whole._is_observed

    @property
    def _edges(self) -> Int[np.ndarray, " k+2"]:
        return np.concatenate([[0], self._located.points, [len(self.change_prob)]]).astype(int)

    @property
    def _measured(self) -> list[str]:
        """The estimates that belong to blocks. A cycle runs across them."""
        return [name for name in self.estimates if name != "cycle"]

    @cached_property
    @without_collection()
    def changes(self) -> list[Change]:
        """The reported changes in order of time, each with its uncertainty and size.

        They are the disjoint windows with the least expected loss, among those that the prior
        allows. A window that holds no change costs 1, and so does a change that no window claims.
        Each window also costs the chance that it would hold a change if the data said nothing
        about where changes are, plus 0.01 for each doubling of its width.
        """
        points, probabilities, intervals, windows = (part.tolist() for part in self._located)
        labels, sides = self.index[self._located.points], self._typical_values()
        return [
            Change(
                point,
                label,
                probabilities[number],
                tuple(intervals[number]),
                *sides[number],
                tuple(windows[number]),
                Later(partial(self._shifts_at, number)),  # type: ignore[arg-type]
            )
            for number, (point, label) in enumerate(zip(points, labels, strict=True))
        ]

    def _typical_values(self) -> list[tuple[dict[str, float], dict[str, float]]]:
        """`Change.before` and `Change.after`."""
        names, edges, (low, high) = self._measured, self._edges, self._located.intervals.T
        if not (names and len(low)):
            return [({}, {}) for _ in low]
        paths = np.stack([self.estimates[name] for name in names])
        medians = np.empty((len(edges) - 1, len(names)))
        for median, block in zip(medians, np.split(paths, edges[1:-1], 1), strict=True):
            ordered, size = np.sort(block), block.shape[1]
            median[:] = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
        drifts = np.isin(names, self._drifting)
        before = np.where(drifts, paths[:, low - 1].T, medians[:-1]).tolist()
        after = np.where(drifts, paths[:, high].T, medians[1:]).tolist()
        return [
            (dict(zip(names, first, strict=True)), dict(zip(names, second, strict=True)))
            for first, second in zip(before, after, strict=True)
        ]

    def _shifts_at(self, number: int) -> dict[str, Shift]:
        return self._shifts[number]

    def _governing(self, name: str) -> "PartitionPosterior":
        """The partition at whose changes this parameter moves."""
        return self

    def _sides(self, names: list[str]) -> _sizes.Sides:
        # Both sides are read at the same times, all over the change's interval. So a line that only
        # bends, somewhere in there, shows no jump.
        spans = np.vstack([[0, 0], self._located.intervals - [1, 0], [0, 0]])
        ends = np.stack([spans[:-1], spans[1:]])
        if (drawn := _sizes.exact_draws(self._components, self._edges, ends)) is None:
            paths = {name: self._paths[name] for name in names if name in self._paths}
            drifting = {name: self._governing(name).draws for name in self._drifting}
            return _sizes.sides_in_paths(paths, drifting, self.draws, self._located)
        return _sizes.Sides(
            {name: drawn[name][1, :, :-1] for name in names if name in drawn},
            {name: drawn[name][0, :, 1:] for name in names if name in drawn},
        )

    @cached_property
    def _shiftable(self) -> list[str]:
        return self._measured

    @cached_property
    def _shifts(self) -> list[dict[str, Shift]]:
        names = self._shiftable
        sides = self._sides(names)
        if sides.before or not names:
            return _sizes.credible_shifts(sides, len(self._located.points), self._relative)
        # A block that gives estimates but no draws leaves nothing to judge them by.
        return [
            {
                name: Shift(before[name], after[name])
                for name in names
                if before[name] != after[name]
            }
            for before, after in self._typical_values()
        ]

    @property
    def changepoints(self) -> Int[np.ndarray, " k"]:
        """The point estimate: the sorted positions of `changes`."""
        return np.array([change.index for change in self.changes], int)

    @property
    def labels(self) -> list[Any]:
        """The series' own labels for `changepoints`."""
        return [change.label for change in self.changes]

    @cached_property
    def _block_estimates(self) -> dict[float, dict[str, Float[np.ndarray, "3 blocks"]]]:
        """By level, what `segments` has worked out or a file has stored."""
        return {}

    def _in_segments(self, level: float) -> dict[str, Float[np.ndarray, "3 blocks"]]:
        """Each parameter's median, lower and upper limit in each reported block."""
        require_level(level)
        if level not in self._block_estimates:
            times = _sizes.clear_times(self._located, len(self.change_prob))
            exact = _sizes.exact_draws(self._components, self._edges, np.c_[times, times][None])
            found = self._block_estimates[level] = {}
            for name in self._measured:
                if exact is not None and name in exact:
                    drawn = exact[name][0]
                elif exact is None and name in self._paths:
                    drawn = self._paths[name].at(times)
                else:
                    found[name] = self.estimates[name][times] * [[1], [np.nan], [np.nan]]
                    continue
                found[name] = _sizes.quantiles(drawn, 0.5, (1 - level) / 2, (1 + level) / 2)
        return self._block_estimates[level]

    def segments(self, level: float = 0.9) -> "pd.DataFrame":
        """A table of the blocks between the reported changes.

        Args:
            level: The probability of each central interval.

        Returns:
            A row for each block. "start" and "end" are the labels of its first and last time, and
            "length" counts its times. Each parameter has its posterior median under its own name,
            and its interval under "NAME_lower" and "NAME_upper". A parameter that drifts is read
            in the middle of the block.

        Raises:
            ValueError: If `level` is not strictly between 0 and 1.
        """
        return _export.segments(self.index, self._edges, self._in_segments(level))

    def top_partitions(self, k: int = 5) -> Ranked:
        """The most probable partitions.

        Args:
            k: How many to give. There are fewer if fewer are possible, or were drawn.

        Returns:
            Pairs of change points and their posterior probability, the most probable first.

        Raises:
            ValueError: If `k` is below 1, or more than a saved posterior holds.
        """
        if k < 1:
            raise ValueError(f"k must be at least 1, got {k}")
        return (self._rank or self.draws._most_frequent)(k)

    def least_squares_changepoints(self) -> Int[np.ndarray, " k"]:
        """Dahl's estimate: the partition nearest to the chances that two times share a block.

        Returns:
            The change points of the partition that minimises Σ (1[s and t share a block] -
            P(s and t share a block))², summed over all pairs of times.
        """
        return (self._least_squares or self.draws._least_squares)()

    def threshold_changepoints(self, level: float = 0.5) -> Int[np.ndarray, " k"]:
        """The times whose own change probability is high.

        Args:
            level: The probability that a time must exceed.

        Returns:
            Their positions. A change whose date is uncertain may have none.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        if not 0 <= level <= 1:
            raise ValueError(f"level must lie between 0 and 1, got {level}")
        return np.flatnonzero(self.change_prob > level)

    def __repr__(self) -> str:
        points = np.array2string(self.changepoints, separator=", ", threshold=20)
        return f"<{type(self).__name__}: {len(self.change_prob)} times, changepoints {points}>"
