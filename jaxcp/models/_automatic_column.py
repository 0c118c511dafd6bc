"""Choose the block for one column, and say how."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.blocks import Block
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.models import _automatic_noise as noise
from jaxcp.models._automatic_continuous import Continuous, constant, widened
from jaxcp.models._automatic_counts import is_binary, is_counts, weigh_binary, weigh_counts
from jaxcp.models._automatic_search import DEFAULT_CHANGES, Fitted, Search, Weighed

_GROWTH = 4
_SAMPLE_SIZES = 1024 * _GROWTH ** np.arange(4)
_NUM_STRETCHES = 8
_MOST_CHANGES = 60  # that the candidate times of one search can be trusted to hold
_HEAVY_LENGTH = 10  # Under heavy tails, large values cluster by chance into shorter blocks.
_PLAUSIBLE = 0.4  # From this chance on, no change is the reading to prefer.
_OVERWHELMING = 25.0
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
    min_length: int


def _chance_of_no_change(entries: list[_Entry]) -> float:
    logs = [(entry.weighed.log_evidence, entry.weighed.log_unchanged) for entry in entries]
    either, never = np.logaddexp.reduce(logs)
    return float(np.exp(never - either))


def _winner(entries: list[_Entry]) -> tuple[_Entry, Fitted]:
    """The family with most evidence, unless one that needs no change remains plausible.

    One model cannot express doubt about the model, and would be sure of a change that another
    family explains as a slope or as autocorrelation.
    """
    if _chance_of_no_change(entries) < _PLAUSIBLE:
        best = max(entries, key=lambda entry: entry.weighed.log_evidence)
        return best, best.weighed.fitted(False)
    best = max(entries, key=lambda entry: entry.weighed.log_unchanged)
    return best, best.weighed.fitted(True)


class _Column:
    """The observed values of a series."""

    def __init__(self, y: Float[np.ndarray, " n"], expected_changes: float | None) -> None:
        self.times = np.flatnonzero(~np.isnan(y))
        self.values, self.size = y[self.times], len(self.times)
        self.expected = DEFAULT_CHANGES if expected_changes is None else expected_changes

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
        for wanted in _SAMPLE_SIZES.tolist():
            if self.size <= wanted:
                yield np.ones(self.size, bool)
                return
            sample, width = np.zeros(self.size, bool), wanted // _NUM_STRETCHES
            for start in np.linspace(0, self.size - width, _NUM_STRETCHES).astype(int):
                sample[start : start + width] = True
            if np.ptp(self.values[sample]) == 0:  # Look where something does happen.
                start = max(int(np.argmax(self.values != self.values[0])) - width // 2, 0)
                sample[start : start + width] = True
            yield sample

    def _search(self, kept: Mask, min_length: int = 1) -> Search:
        mean_changes = max(self.expected * kept.mean(), min(self.expected, DEFAULT_CHANGES))
        return Search(self.times[kept], self.values[kept], mean_changes, min_length)

    def _entries(
        self, families: list[Weighed], spikes: Mask, sample: Mask, min_length: int = 1
    ) -> list[_Entry]:
        """A spike may lie anywhere and have any size. So every family explains every value."""
        charge = (spikes & sample).sum() * np.log(sample.sum() * np.ptp(self.values) or 1)
        charged = (
            f._replace(log_evidence=f.log_evidence - charge, log_unchanged=f.log_unchanged - charge)
            for f in families
        )
        return [_Entry(family, spikes, min_length) for family in charged]

    def _normal(self, sample: Mask, changing: bool, min_length: int) -> list[_Entry]:
        # Only where the variance changes can noisy neighbours excuse a spike.
        spikes = self._spikes.local if changing else self._spikes.overall
        search = self._search(sample & ~spikes, min_length)
        if np.ptp(search.values) == 0:
            return self._entries([constant(search.values[0])], spikes, sample)
        return self._entries(Continuous(search, changing).weigh(), spikes, sample, min_length)

    def _continuous(self, sample: Mask, min_length: int = 1) -> list[_Entry]:
        entries = self._normal(sample, False, min_length)
        best, fitted = _winner(entries)
        spikes = best.spikes[sample]
        if fitted.residuals is None:
            return entries
        residuals = np.full(len(spikes), np.inf)
        residuals[~spikes] = fitted.residuals
        if not sample.all() and self._noise_changes_anywhere:
            entries = self._normal(sample, True, min_length)
        elif noise.noise_changes(residuals, heavy_tails=min_length > 1):
            entries += self._normal(sample, True, min_length)

        best, fitted = _winner(entries)
        spikes = best.spikes[sample]
        longer = min(_HEAVY_LENGTH, self.size // 10)
        # Under persistent noise a large step lasts, and a least length would only misplace it.
        if min_length < longer and fitted.residuals is not None and not fitted.is_persistent:
            cuts = np.searchsorted(self.times[sample][~spikes], fitted.changes)
            if noise.has_heavy_tails(np.split(fitted.residuals, cuts), spikes.sum()):
                limited = self._continuous(sample, longer)
                loss = best.weighed.log_evidence - _winner(limited)[0].weighed.log_evidence
                # Without spikes to explain it, a short block that is this clear is real.
                return entries if loss > _OVERWHELMING and spikes.sum() < 2 else limited
        return entries

    def weigh(self, sample: Mask) -> list[_Entry]:
        """The families that could apply."""
        none = np.zeros(self.size, bool)
        if np.ptp(self.values) == 0:
            return self._entries([constant(self.values[0])], none, sample)
        if is_binary(self.values):
            return self._entries(weigh_binary(self._search(sample)), none, sample)
        entries = self._continuous(sample)
        if is_counts(self.values):
            families = weigh_counts(self._search(sample & ~self._count_spikes))
            entries += self._entries(families, self._count_spikes, sample)
        return entries


def choose_column(y: Float[np.ndarray, " n"], expected_changes: float | None) -> ColumnChoice:
    """Weigh the families on as much of the series as leaves the changes few enough to search."""
    column = _Column(y, expected_changes)
    if column.size == 0:
        return ColumnChoice(constant(0).fitted(True).block, 0, 1, ("No value is observed.",))
    for sample in column.samples():
        entries = column.weigh(sample)
        best, fitted = _winner(entries)
        # A change at the start of a stretch stands for any number in the gap before it.
        num_inner = sample[np.searchsorted(column.times, fitted.changes) - 1].sum()
        if num_inner * min(1 / sample.mean(), _GROWTH) > _MOST_CHANGES:
            break
    is_doubted = _chance_of_no_change(entries) < 1 - _PLAUSIBLE
    is_heavy = best.min_length > 1 and "variance" not in best.weighed.family
    may_be_skew = is_doubted and is_heavy and sample.all()
    if may_be_skew and not noise.level_changes(column.values, column.expected):
        fitted, num_inner = widened(best.weighed.fitted(True)), 0
    spikes = column.times[best.spikes]
    return ColumnChoice(
        Ignoring(fitted.block, spikes) if len(spikes) else fitted.block,
        float(max(num_inner / sample.mean(), len(fitted.changes))),
        best.min_length,
        (*_notes(best, entries, sample, spikes), *fitted.notes),
    )


def _notes(best: _Entry, entries: list[_Entry], sample: Mask, spikes: np.ndarray) -> Iterator[str]:
    chosen = best.weighed
    others = sorted((e.weighed for e in entries if e is not best), key=lambda f: -f.log_evidence)
    behind = (f"{f.family} {f.log_evidence - chosen.log_evidence:+.1f}" for f in others)
    rest = f" Approximate log evidence of the others, relative to it: {'; '.join(behind)}."
    yield f"The automatic model chose this family: {chosen.family}." + rest * bool(others)
    if others and (chance := _chance_of_no_change(entries)) >= 0.01:
        yield f"Over all the families, the probability of no change is about {chance:.2f}."
        if others[0].log_evidence > chosen.log_evidence:
            yield (
                "A change is in doubt, so the family chosen is the one that best does without. "
                "Raise the expected number of changes to see the other reading."
            )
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
