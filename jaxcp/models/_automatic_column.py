"""Choose the block for one column, and say how."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.blocks import Block
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.models import _automatic_noise as noise
from jaxcp.models._automatic_continuous import Continuous, constant
from jaxcp.models._automatic_counts import is_binary, is_counts, weigh_binary, weigh_counts
from jaxcp.models._automatic_search import Search, Weighed

_GROWTH = 4
_SAMPLE_SIZES = 1024 * _GROWTH ** np.arange(4)
_NUM_STRETCHES = 8
_MOST_CHANGES = 60  # that the candidate times of one search can be trusted to hold
_HEAVY_LENGTH = 10  # Under heavy tails, large values cluster by chance into shorter blocks.
_MOST_LISTED = 10

Mask: TypeAlias = Bool[np.ndarray, " size"]  # over the observed values


class ColumnChoice(NamedTuple):
    block: Block
    num_changes: float
    min_length: int
    notes: tuple[str, ...]


class _Entry(NamedTuple):
    """A family, and the spikes that it sets aside."""

    weighed: Weighed
    spikes: Mask
    log_evidence: float
    min_length: int = 1


def _ranked(entries: list[_Entry]) -> list[_Entry]:
    return sorted(entries, key=lambda entry: -entry.log_evidence)


class _Column:
    """The observed values of a series."""

    def __init__(self, y: Float[np.ndarray, " n"], expected_changes: float | None) -> None:
        self.times = np.flatnonzero(~np.isnan(y))
        self.values, self.size = y[self.times], len(self.times)
        self.expected = 1.0 if expected_changes is None else expected_changes

    @cached_property
    def _spikes(self) -> noise.Spikes:
        return noise.find_spikes(self.values, noise.resolution(self.values) / 2)

    @cached_property
    def _count_spikes(self) -> Mask:
        # Anscombe's transform gives Poisson counts a variance of 1.
        return noise.find_spikes(2 * np.sqrt(self.values + 3 / 8), 1.0).local

    @cached_property
    def _noise_changes_anywhere(self) -> bool:
        return noise.noise_changes_anywhere(self.values)

    def samples(self) -> Iterator[Mask]:
        """Ever longer stretches, spread evenly from the first value to the last."""
        for wanted in _SAMPLE_SIZES:
            if self.size <= wanted:
                yield np.ones(self.size, bool)
                return
            sample, width = np.zeros(self.size, bool), wanted // _NUM_STRETCHES
            for start in np.linspace(0, self.size - width, _NUM_STRETCHES).astype(int):
                sample[start : start + width] = True
            if np.ptp(self.values[sample]) == 0:  # Look where something does happen.
                start = max(np.argmax(self.values != self.values[0]) - width // 2, 0)
                sample[start : start + width] = True
            yield sample

    def _search(self, kept: Mask, min_length: int = 1) -> Search:
        mean_changes = max(self.expected * kept.mean(), min(self.expected, 1))
        return Search(self.times[kept], self.values[kept], mean_changes, min_length)

    def _entries(
        self, families: list[Weighed], spikes: Mask, sample: Mask, min_length: int = 1
    ) -> list[_Entry]:
        """A spike may lie anywhere and have any size. So every family explains every value."""
        charge = (spikes & sample).sum() * np.log(sample.sum() * np.ptp(self.values) or 1)
        return _ranked([_Entry(f, spikes, f.log_evidence - charge, min_length) for f in families])

    def _normal(self, sample: Mask, changing: bool, min_length: int) -> list[_Entry]:
        # Only where the variance changes can noisy neighbours excuse a spike.
        spikes = self._spikes.local if changing else self._spikes.overall
        search = self._search(sample & ~spikes, min_length)
        if np.ptp(search.values) == 0:
            return self._entries([constant(search.values[0])], spikes, sample)
        return self._entries(Continuous(search, changing).weigh(), spikes, sample, min_length)

    def _continuous(self, sample: Mask, min_length: int = 1) -> list[_Entry]:
        entries = self._normal(sample, False, min_length)
        fitted, spikes = entries[0].weighed.fitted(), entries[0].spikes[sample]
        if fitted.residuals is None:
            return entries
        residuals = np.full(len(spikes), np.inf)
        residuals[~spikes] = fitted.residuals
        if not sample.all() and self._noise_changes_anywhere:
            entries = self._normal(sample, True, min_length)
        elif noise.noise_changes(residuals):
            entries = _ranked(entries + self._normal(sample, True, min_length))

        fitted, spikes = entries[0].weighed.fitted(), entries[0].spikes[sample]
        longer = min(_HEAVY_LENGTH, self.size // 10)
        # Under persistent noise a large step lasts, and a least length would only misplace it.
        if min_length < longer and fitted.residuals is not None and not fitted.is_persistent:
            cuts = np.searchsorted(self.times[sample][~spikes], fitted.changes)
            if noise.has_heavy_tails(np.split(fitted.residuals, cuts), spikes.sum()):
                return self._continuous(sample, longer)
        return entries

    def weigh(self, sample: Mask) -> list[_Entry]:
        """The families that could apply, best first."""
        none = np.zeros(self.size, bool)
        if np.ptp(self.values) == 0:
            return self._entries([constant(self.values[0])], none, sample)
        if is_binary(self.values):
            return self._entries(weigh_binary(self._search(sample)), none, sample)
        entries = self._continuous(sample)
        if is_counts(self.values):
            families = weigh_counts(self._search(sample & ~self._count_spikes))
            entries += self._entries(families, self._count_spikes, sample)
        return _ranked(entries)


def choose_column(y: Float[np.ndarray, " n"], expected_changes: float | None) -> ColumnChoice:
    """Weigh the families on as much of the series as leaves the changes few enough to search."""
    column = _Column(y, expected_changes)
    if column.size == 0:
        return ColumnChoice(constant(0).fitted().block, 0, 1, ("No value is observed.",))
    for sample in column.samples():
        entries = column.weigh(sample)
        best, fitted = entries[0], entries[0].weighed.fitted()
        # A change at the start of a stretch stands for any number in the gap before it.
        num_inner = sample[np.searchsorted(column.times, fitted.changes) - 1].sum()
        if num_inner * min(1 / sample.mean(), _GROWTH) > _MOST_CHANGES:
            break
    spikes = column.times[best.spikes]
    return ColumnChoice(
        Ignoring(fitted.block, spikes) if len(spikes) else fitted.block,
        float(max(num_inner / sample.mean(), len(fitted.changes))),
        best.min_length,
        (*_notes(entries, sample, spikes), *fitted.notes),
    )


def _notes(entries: list[_Entry], sample: Mask, spikes: np.ndarray) -> Iterator[str]:
    best, *others = entries
    behind = (f"{e.weighed.family} {e.log_evidence - best.log_evidence:.1f}" for e in others)
    rest = f" Approximate log evidence of the others, relative to it: {'; '.join(behind)}."
    yield f"The automatic model chose this family: {best.weighed.family}." + rest * bool(others)
    if not sample.all():
        yield (
            f"The family was chosen on {sample.sum()} of the {len(sample)} values, in evenly "
            "spaced stretches. The fit uses the whole series."
        )
    if len(spikes):
        listed = ", ".join(map(str, spikes[:_MOST_LISTED])) + ", ..." * (len(spikes) > _MOST_LISTED)
        yield (
            f"Isolated spikes set aside as if missing: {len(spikes)} (index {listed}). "
            "To keep them, fit the model without its Ignoring."
        )
    if best.min_length > 1:
        yield f"The noise has heavy tails, so a block must last at least {best.min_length} steps."
