"""The one path from weighted exact posteriors to a `Posterior`. A plain fit has one weight."""

import collections
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._fit._prior import model_notes, prior_facts
from jaxcp._fit._ranking import top_partitions
from jaxcp._fit._settings import Settings
from jaxcp._host._inputs import as_generator
from jaxcp._host._solved import Report, Solved
from jaxcp._posterior import Posterior
from jaxcp._posterior._later import Later
from jaxcp._posterior._series import Series
from jaxcp._programs import deferred
from jaxcp._progress import step

_NEGLIGIBLE_WEIGHT = 1e-12
_MAX_DRIFTING_CELLS = 10_000_000  # Paths that move within blocks do not compress.
_FEWEST_DRAWS, _MOST_DRAWS = 100, 4000


def _default_num_draws(n: int) -> int:
    batch = 250 if n <= 160_000 else _FEWEST_DRAWS
    return max(min(40_000_000 // n, _MOST_DRAWS) // batch * batch, batch)


def _seeds(key: Any) -> list[int]:
    """For the draws' owners, the partitions and the paths."""
    return as_generator(key).integers(2**62, size=3).tolist()


def _slots(owners: Int[np.ndarray, " draws"]) -> dict[int, np.ndarray]:
    """The numbers of the draws that belong to each part."""
    return {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners).tolist()}


def _renumbered(draws: PartitionDraws | PathDraws, numbers: np.ndarray) -> np.ndarray:
    draw, time = np.divmod(draws.keys, draws.n)
    return numbers[draw] * draws.n + time


def _selected(draws: PartitionDraws, slots: np.ndarray) -> PartitionDraws:
    numbers = np.full(len(draws), -1)
    numbers[slots] = np.arange(len(slots))
    keys = _renumbered(draws, numbers)
    return PartitionDraws(draws.n, len(slots), keys[keys >= 0])


def _interleaved(pieces: list[tuple[np.ndarray, PathDraws]], count: int) -> PathDraws:
    if len(pieces) == 1:
        return pieces[0][1]
    keys = np.concatenate([_renumbered(paths, slots) for slots, paths in pieces])
    values, order = np.concatenate([p.values for _, p in pieces]), np.argsort(keys, kind="stable")
    return PathDraws(pieces[0][1].n, count, keys[order], values[order])


class Averages(NamedTuple):
    """`variance` is that of the parts' change probabilities, and `holders` which have each name."""

    change_prob: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    estimates: dict[str, Float[np.ndarray, " n"]]
    holders: dict[str, tuple[bool, ...]]


def _shown(words: str, progress: bool | None, work: Callable[..., Any], *arguments: Any) -> Any:
    with step(words, progress):
        return work(*arguments)


class Average:
    """Exact posteriors of one series with their posterior weights.

    Partitions, counts and draws average over all the parts. Estimates and paths take the first
    part's names, and each averages over the parts that have that name.

    Attributes:
        owners: The part from which each draw comes. By default they are drawn by weight.
    """

    def __init__(
        self,
        parts: Sequence[Solved],
        weights: Sequence[float] | np.ndarray,
        settings: Settings,
        owners: Int[np.ndarray, " draws"] | None = None,
    ) -> None:
        shares = np.maximum(np.asarray(weights, float) / np.sum(weights), np.finfo(float).tiny)
        kept = np.union1d(0, np.flatnonzero(shares > _NEGLIGIBLE_WEIGHT))
        self.parts, self.weights = [parts[i] for i in kept], shares[kept] / shares[kept].sum()
        self.n, self.seeds = len(parts[0].y), _seeds(settings.key)
        self._progress = settings.progress
        self._is_unseeded = self.seeds == _seeds(0) and not settings.num_samples and owners is None
        count = settings.num_samples or _default_num_draws(self.n)
        self.owners = self._owners(self.seeds[0], count) if owners is None else owners

    def _later(self, words: str, work: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return deferred(_shown, words, self._progress, work, *arguments)

    def _owners(self, seed: Any, count: int, among: np.ndarray | bool = True) -> np.ndarray:
        weights = self.weights * among
        return np.random.default_rng(seed).choice(len(weights), count, p=weights / weights.sum())

    def _draw(self, seed: Any, owners: np.ndarray) -> PartitionDraws:
        rng = np.random.default_rng(seed)
        keys = [
            _renumbered(self.parts[owner].draw(rng, len(slots)), slots)
            for owner, slots in _slots(owners).items()
        ]
        return PartitionDraws(self.n, len(owners), np.sort(np.concatenate(keys), kind="stable"))

    @cached_property
    def draws(self) -> PartitionDraws:
        return self._draw(self.seeds[1], self.owners)

    def _unseeded_draws(self) -> PartitionDraws:
        for_owners, for_draws, _ = _seeds(0)
        return self._draw(for_draws, self._owners(for_owners, _default_num_draws(self.n)))

    @cached_property
    def marginals(self) -> Averages:
        change_prob, squares = np.zeros(self.n), np.zeros(self.n)
        totals: dict[str, Any] = collections.defaultdict(float)
        shares: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(self.parts)))
        for number, (part, weight) in enumerate(zip(self.parts, self.weights, strict=True)):
            own, estimates = part.marginals()
            change_prob, squares = change_prob + weight * own, squares + weight * own**2
            if part.estimates_need_draws:
                slots = np.flatnonzero(self.owners == number)
                weight = len(slots) / len(self.owners)
                if len(slots) or not number:
                    draws = _selected(self.draws, slots) if len(slots) else self._spare_draws()
                    estimates = part.smoothed(draws)
            weight = max(weight, _NEGLIGIBLE_WEIGHT**2)  # The first part's names must survive.
            for name in estimates.keys() & totals.keys() if number else estimates:
                totals[name], shares[name][number] = totals[name] + weight * estimates[name], weight
        return Averages(
            change_prob.clip(0, 1),
            np.maximum(squares - change_prob**2, 0),
            {name: total / shares[name].sum() for name, total in totals.items()},
            {name: tuple(own > 0) for name, own in shares.items()},
        )

    def _spare_draws(self) -> PartitionDraws:
        return self._draw(self.seeds[1], np.zeros(_FEWEST_DRAWS, int))

    def _count_law(self) -> Float[np.ndarray, " n"]:
        law = np.zeros(self.n)
        if all(part.counts_exactly for part in self.parts):
            for part, weight in zip(self.parts, self.weights, strict=True):
                own = part.count_law()[: self.n]
                law[: len(own)] += weight * own
            return law
        # No change is one partition, whose probability needs no draws.
        counts = self.draws.num_changes
        counts = counts[counts > 0] if counts.any() else np.array([min(1, self.n - 1)])
        no_change = self.weights @ [part.no_change_prob for part in self.parts]
        law += np.bincount(counts, minlength=self.n) / len(counts) * (1 - no_change)
        law[0] += no_change
        return law

    def _paths_given(
        self,
        rng: np.random.Generator,
        owners: np.ndarray,
        draws: PartitionDraws,
        numbers: np.ndarray,
    ) -> dict[str, list[tuple[np.ndarray, PathDraws]]]:
        pieces = collections.defaultdict(list)
        for owner, slots in _slots(owners).items():
            for name, paths in self.parts[owner].paths(rng, _selected(draws, slots)).items():
                pieces[name].append((numbers[slots], paths))
        return pieces

    def _paths(self) -> dict[str, PathDraws]:
        """One path for each draw, or for the first of them if paths are large.

        Where a draw's part lacks a name, a fresh draw from the parts that have it stands in.
        """
        rng, count = np.random.default_rng(self.seeds[2]), len(self.owners)
        if drifting := max(len(part.block.drifting) for part in self.parts):
            count = min(count, max(_MAX_DRIFTING_CELLS // (self.n * drifting), _FEWEST_DRAWS))
        pieces = self._paths_given(rng, self.owners[:count], self.draws, np.arange(count))
        for holders in sorted(set(self.marginals.holders.values())):
            if len(lacking := np.flatnonzero(~np.array(holders)[self.owners[:count]])):
                owners = self._owners(rng, len(lacking), np.array(holders))
                extra = self._paths_given(rng, owners, self._draw(rng, owners), lacking)
                for name in (
                    name for name, own in self.marginals.holders.items() if own == holders
                ):
                    pieces[name] += extra[name]
        # A user's block may draw a parameter for which it gives no estimate.
        names = (
            pieces
            if len({type(part.block) for part in self.parts}) == 1
            else self.marginals.holders
        )
        whole = (name for name in names if sum(len(slots) for slots, _ in pieces[name]) == count)
        return {name: _interleaved(pieces[name], count) for name in list(whole)}

    def _report(self) -> Report:
        """What each engine says, through the part of it that lost most."""
        diagnostics: dict[str, dict[str, float]] = {}
        notes, count = [], len(self.owners)
        if any(part.estimates_need_draws for part in self.parts):
            notes.append(f"The estimates are averages over {count} independent partitions.")
        if not all(part.counts_exactly for part in self.parts):
            notes.append(f"The law of the number of changes comes from {count} independent draws.")
        lost = self.weights * [part.lost_mass for part in self.parts]
        for kind in dict.fromkeys(map(type, reversed(self.parts))):
            own = np.flatnonzero([type(part) is kind for part in self.parts])
            said, found = self.parts[own[lost[own].argmax()]].report(float(lost[own].sum()))
            notes, diagnostics = notes + said, diagnostics | found
        return notes, diagnostics

    def posterior(
        self, series: Series, model: Any = None, notes: Sequence[str] = (), **fields: Any
    ) -> Posterior:
        """`model` is the one to show, by default the first part's. `fields` override the rest."""
        first, model = self.parts[0], self.parts[0].model if model is None else model
        with step("averaging over blocks", self._progress):
            change_prob, _, estimates, _ = self.marginals
            own_notes, diagnostics = self._report()
        least_squares = self._later("Finding the least squares partition", self._least_squares)
        unseeded = Later(self._later("Drawing partitions", self._unseeded_draws))
        is_single = len(self.parts) == 1
        found: dict[str, Any] = {
            "method": max((part.method for part in self.parts), key="exact".__ne__),
            "log_evidence": first.log_evidence if is_single else None,
            "change_prob": change_prob,
            "estimates": estimates,
            "num_changes_prob": Later(self._later("Counting changes", self._count_law)),
            "draws": Later(self._later("Drawing partitions", getattr, self, "draws")),
            "_unseeded_draws": None if self._is_unseeded else unseeded,
            "_prior": Later(deferred(prior_facts, model.prior, self.parts, self.weights)),
            "_components": tuple(zip(self.weights.tolist(), self.parts, strict=True)),
            "_drifting": first.block.drifting,
            "_level": first.block.level,
            "_rank": self._later("Ranking partitions", top_partitions, self.parts, self.weights),
            "_least_squares": least_squares if is_single else None,
            "_draw_paths": self._later("Drawing parameters", self._paths),
        }
        return Posterior(
            y=series.values,
            index=series.index,
            name=series.name,
            columns=series.columns,
            model=model,
            notes=(*series.notes, *model_notes(model, series.values), *notes, *own_notes),
            diagnostics=diagnostics | fields.pop("diagnostics", {}),
            **found | fields,
        )

    def _least_squares(self) -> np.ndarray:
        points = self.parts[0].least_squares()
        return self.draws._least_squares() if points is None else points
