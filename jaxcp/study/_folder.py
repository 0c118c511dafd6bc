"""A study's folder: a manifest that says which study it is, and one file per finished batch."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxcp import _storage
from jaxcp.study._identity import Identity
from jaxcp.study._layout import arrays_in, build
from jaxcp.study._results import Batch, Results, StudyWarning, report

FORMAT_VERSION = 1
BATCH_KIND = "study batch"
_MANIFEST_KIND = "study manifest"
_MANIFEST = "study.npz"
_BATCHES = "batch-*.npz"
_NUM_REPLAYED = 4
_REPLAY_TOLERANCE = {"float64": 1e-8, "float32": 1e-4}


class Folder:
    """The stored part of one study.

    Attributes:
        study: The name that every batch carries. It outlives upgrades, unlike the identity.
        identity: The study as it was last run.
        num_replicates: The most replicates that any run has asked for.
    """

    def __init__(self, path: Path, study: str, identity: Identity, num_replicates: int) -> None:
        self.path, self.study, self.identity = path, study, identity
        self.num_replicates = num_replicates

    @classmethod
    def open(cls, path: Path) -> Self:
        _, stored, _ = _storage.read(path / _MANIFEST, kind=_MANIFEST_KIND, version=FORMAT_VERSION)
        return cls(path, stored["study"], Identity(**stored["identity"]), stored["num_replicates"])

    @classmethod
    def claim(
        cls, path: Path, identity: Identity, num_replicates: int, compute: Callable[[range], Batch]
    ) -> Self:
        """Start or resume this study in `path`. A folder that is refused is left untouched."""
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"out must be a folder, but {path} is a file.")
        path.mkdir(parents=True, exist_ok=True)
        try:
            folder = cls.open(path)
        except (FileNotFoundError, _storage.DamagedFileError) as error:
            folder = cls(path, identity.digest(), identity, num_replicates)
            # Reading the batches refuses any that another study wrote.
            num_batches = sum(1 for _ in folder.batches(lambda *_: None))
            if isinstance(error, _storage.DamagedFileError):
                if not num_batches:  # Then nothing shows that the file is ours to replace.
                    error.add_note("Move it away, or choose another folder.")
                    raise
                warnings.warn(f"{error} It is written anew.", StudyWarning, stacklevel=2)
        else:
            folder._check(identity, compute)
            same = folder.identity.program == identity.program
            current = same and not identity.upgrades_since(folder.identity)
            if current and num_replicates <= folder.num_replicates:
                return folder  # It may be finished and read-only.
            folder.identity = identity
            folder.num_replicates = max(folder.num_replicates, num_replicates)
        manifest = {
            "study": folder.study,
            "identity": identity._asdict(),
            "num_replicates": folder.num_replicates,
        }
        _storage.write(path / _MANIFEST, {}, manifest, kind=_MANIFEST_KIND, version=FORMAT_VERSION)
        return folder

    def file(self, span: range) -> Path:
        return self.path / f"batch-{span[0]:06d}-{span[-1]:06d}.npz"

    def save(self, batch: Batch) -> None:
        arrays, metadata = batch.to_record()
        metadata["study"] = self.study
        file = self.file(batch.indices)
        _storage.write(file, arrays, metadata, kind=BATCH_KIND, version=FORMAT_VERSION)

    def batches(self, on_damage: Callable[[Path, Exception], None]) -> Iterator[Batch]:
        """Each sound batch, read one at a time."""
        for file in sorted(self.path.glob(_BATCHES)):
            try:
                arrays, metadata, _ = _storage.read(file, kind=BATCH_KIND, version=FORMAT_VERSION)
            except _storage.DamagedFileError as error:
                on_damage(file, error)
            except FileNotFoundError:  # Another host has just set it aside.
                continue
            else:
                if metadata["study"] != self.study:
                    raise ValueError(
                        f"{file} belongs to a different study. Move it away, or choose another "
                        "folder."
                    )
                yield Batch.from_record(arrays, metadata)

    def _check(self, identity: Identity, compute: Callable[[range], Batch]) -> None:
        stored = self.identity
        if stored.key != identity.key:
            raise self._refusal(f"its key is {stored.key}, not {identity.key}")
        if stored.dtype != identity.dtype:
            raise self._refusal(f"it ran in {stored.dtype}, not {identity.dtype}")
        if stored.layout != identity.layout:
            raise self._refusal(f"it holds {_shapes(stored)}, not {_shapes(identity)}")

        changed = stored.program != identity.program
        upgrades = ", ".join(identity.upgrades_since(stored))
        if changed and not upgrades:
            raise self._refusal("simulate or analyse, or a number that they use, has changed")
        if changed or identity.opaque:
            count = self._replay(compute, f" after the change of {upgrades}" if upgrades else "")
            if changed and count:
                warnings.warn(
                    f"The study's program differs from the one in {self.path}, as is usual after "
                    f"a change of {upgrades}. {count} stored replicates were run again and agree, "
                    "so it is taken to be the same study.",
                    StudyWarning,
                    stacklevel=2,
                )

    def _replay(self, compute: Callable[[range], Batch], occasion: str) -> int:
        """Refuse the folder unless its first replicates come out the same again. Count them."""
        count = 0
        for batch in self.batches(lambda *_: None):
            for row, index in enumerate(batch.indices):
                if index in batch.errors:
                    continue
                again = compute(range(index, index + 1))
                pairs = zip(batch.leaves, again.leaves, strict=True)
                if not all(self._agree(old[row], new[0]) for old, new in pairs):
                    outcome = again.errors.get(index, "gave another result")
                    raise self._refusal(f"run again{occasion}, replicate {index} {outcome}")
                if (count := count + 1) == _NUM_REPLAYED:
                    return count
        return count

    def _agree(self, old: np.ndarray, new: np.ndarray) -> bool:
        if old.dtype.kind not in "fc":
            return np.array_equal(old, new)
        tolerance = max(_REPLAY_TOLERANCE[self.identity.dtype], 100 * np.finfo(old.dtype).eps)
        scale = np.abs(old).max(where=np.isfinite(old), initial=0)
        return np.allclose(new, old, rtol=0, atol=tolerance * scale, equal_nan=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.path} holds a different study: {reason}. Choose another folder, or read this "
            "one with study.load."
        )


def set_aside(file: Path, error: Exception) -> None:
    """Rename a damaged batch, so that it is redone and yet not lost."""
    kept = file.with_suffix(".damaged")
    message = f"{error} Its replicates will be run again, and the file is kept as {kept.name}."
    warnings.warn(message, StudyWarning, stacklevel=2)
    with contextlib.suppress(FileNotFoundError):  # Another host got there first.
        file.replace(kept)


def load(
    folder: str | os.PathLike[str], *, allow_nan: bool = False, return_failures: bool = False
) -> Any:
    """Read the results that `run` stored, even of a study that is unfinished or still running.

    Dicts, lists and tuples come back as they were. Named tuples and modules come back as dicts of
    their fields, because a folder holds no code. Replicates that are missing or damaged count as
    failed. Nothing is written.

    Args:
        folder: The `out` of a run.
        allow_nan: As in `run`.
        return_failures: As in `run`.

    Returns:
        What `run` returns.
    """
    path = Path(folder)
    if not (path / _MANIFEST).is_file():
        raise FileNotFoundError(f"{path} is not a study folder: it has no {_MANIFEST}.")
    stored = Folder.open(path)
    results = Results(stored.identity.layout, stored.num_replicates)
    for batch in stored.batches(_warn_of_damage):
        results.add(batch)
    tree = build(stored.identity.layout, iter(results.leaves))
    failures = results.failures(allow_nan=allow_nan)
    return report(tree, failures, stored.num_replicates, return_failures)


def _warn_of_damage(file: Path, error: Exception) -> None:
    warnings.warn(f"{error} Run the study again to redo it.", StudyWarning, stacklevel=4)


def _shapes(identity: Identity) -> str:
    arrays = arrays_in(identity.layout)
    return ", ".join(f"{name}: {array['dtype']}{array['shape']}" for name, array in arrays)
