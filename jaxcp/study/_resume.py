"""Decide whether a folder holds the study that is being run."""

import itertools
from collections.abc import Iterable

import numpy as np

from jaxcp.study._agreement import Stored, beyond_chance, is_same
from jaxcp.study._identity import Identity
from jaxcp.study._layout import arrays_in, summarise
from jaxcp.study._results import Batch
from jaxcp.study._work import Work

_NUM_REPLAYED = 4
_NUM_COMPARED = 8


class DifferentStudyError(Exception):
    """Its message says how the stored study differs."""


def check(stored: Identity, work: Work, batches: Iterable[Batch], *, trust: bool) -> list[str]:
    """Raise `DifferentStudyError`, or return what the user should know about resuming."""
    upgrades = ", ".join(work.identity.upgrades_since(stored))
    notes = []
    if upgrades and (added := work.narrow_to(stored.layout)):
        notes.append(f"The stored replicates lack {', '.join(added)}, so None stands there.")
    now = work.identity
    _check_what_is_stated(stored, now)

    changed = stored.program != now.program
    if changed and not upgrades:
        raise DifferentStudyError("simulate or analyse, or a number that they use, has changed")
    if changed and stored.data is not None:
        pairs = itertools.zip_longest(
            stored.data, work.replicate.data_sample, fillvalue=list[float]()
        )
        if not all(is_same(np.array(old), np.array(new), now.dtype) for old, new in pairs):
            raise DifferentStudyError(f"after the change of {upgrades}, it simulates other data")
    has_moved = stored.platform != now.platform
    if not (changed or now.opaque or has_moved):
        return notes

    if trust and upgrades:
        evidence = "As trust_folder is set, no stored replicate was checked"
    else:
        evidence = _run_again(work, batches, upgrades, has_moved)
    if upgrades and evidence:
        notes.append(
            f"The study's program differs from the stored one, or may do so, after a change of "
            f"{upgrades}. {evidence}, so it is taken to be the same study."
        )
    if stored.samplers and stored.samplers != now.samplers:
        before, after = ("; ".join(each.samplers or ["none"]) for each in (stored, now))
        notes.append(f"The stored replicates were sampled by {before}, and new ones by {after}.")
    return notes


def _check_what_is_stated(stored: Identity, now: Identity) -> None:
    if stored.key != now.key:
        raise DifferentStudyError(f"its key is {stored.key}, not {now.key}")
    if stored.dtype != now.dtype:
        raise DifferentStudyError(f"it ran in {stored.dtype}, not {now.dtype}")
    if stored.grid != now.grid:
        old, new = (dict(each.grid or ()) or None for each in (stored, now))
        raise DifferentStudyError(f"its grid is {old}, not {new}")
    if stored.layout != now.layout:
        raise DifferentStudyError(
            f"it holds {summarise(stored.layout)}, not {summarise(now.layout)}"
        )
    if stored.settings is not None and stored.settings != now.settings:
        before, after = ("; ".join(each.settings or ["no engine"]) for each in (stored, now))
        raise DifferentStudyError(f"it used {before}, not {after}")


def _run_again(work: Work, batches: Iterable[Batch], upgrades: str, has_moved: bool) -> str:
    """Say how stored fits agree with the study as it is now, or "" if there are none."""
    sample, dtype = _sample(batches, work.replicate.grid.size), work.identity.dtype
    # Without an upgrade nothing should differ, and this check is made on every run.
    replayed = sample if has_moved or (upgrades and work.replicate.grid) else sample[:_NUM_REPLAYED]
    # Another device's rounding can make a rejection sampler, such as Poisson's, draw other data.
    most_strays, strays = len(replayed) // 4 * has_moved, 0
    for number, leaves in replayed:
        again = work.executor.compute(range(number, number + 1))
        pairs = zip(leaves, again.leaves, strict=True)
        strays += not all(is_same(old, new[0], dtype) for old, new in pairs)
        if strays > most_strays:
            break
    else:
        but = f", except for {strays} that the device's rounding may explain" if strays else ""
        return f"{len(replayed)} stored replicates were run again and agree{but}" if sample else ""

    index = number // work.replicate.grid.size
    outcome = f"replicate {index} {again.errors.get(number, 'gave another result')}"
    if not upgrades:
        raise DifferentStudyError(f"run again, {outcome}")
    names = [name for name, _ in arrays_in(work.replicate.layout)]
    if difference := beyond_chance(sample, work.rerun, names, dtype):
        raise DifferentStudyError(
            f"run again after the change of {upgrades}, {outcome}, {difference}. If nothing else "
            "has changed, trust_folder (--trust-folder for the command) skips this check"
        )
    return (
        f"{len(sample)} stored replicates were run again and agree within Monte Carlo error, "
        "though not draw for draw (an edit with a smaller effect would pass unseen)"
    )


def _sample(batches: Iterable[Batch], num_cells: int) -> list[Stored]:
    """The first sound fits, from cells all over the grid."""
    stride, sample = max(1, num_cells // _NUM_COMPARED), list[Stored]()
    for batch in batches:
        for row, number in enumerate(batch.indices):
            if number not in batch.errors and (not sample or number - sample[-1].number >= stride):
                sample.append(Stored(number, [leaf[row].copy() for leaf in batch.leaves]))
            if len(sample) == _NUM_COMPARED:
                return sample
    return sample
