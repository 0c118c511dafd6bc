"""A study's folder: a manifest that says which study it is, and one file per finished batch."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from jaxcp import _storage
from jaxcp.study import _resume
from jaxcp.study._identity import Identity
from jaxcp.study._layout import build
from jaxcp.study._results import Batch, Results, StudyWarning, report
from jaxcp.study._work import Work

_KIND, _VERSION = "study manifest", 2
_MANIFEST = "study.npz"
_BATCHES = "batch-*.npz"


@dataclasses.dataclass
class Folder:
    """The stored part of one study.

    Attributes:
        study: The name that every batch carries. It outlives upgrades, unlike the identity.
        identity: The study as it was last run.
        num_replicates: The most replicates that any run has asked for.
        earlier: What `history` tells of the runs before the last change of environment.
    """

    path: Path
    study: str
    identity: Identity
    num_replicates: int
    earlier: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @classmethod
    def open(cls, path: Path) -> Self:
        if not (path / _MANIFEST).is_file():
            raise FileNotFoundError(f"{path} is not a study folder: it has no {_MANIFEST}.")
        stored = _storage.read(path / _MANIFEST, kind=_KIND, version=_VERSION).metadata
        return cls(path, identity=Identity(**stored.pop("identity")), **stored)

    @classmethod
    def claim(cls, path: Path, work: Work, num_replicates: int, *, trust: bool) -> Self:
        """Start or resume this study in `path`. A folder that is refused is left untouched."""
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"out must be a folder, but {path} is a file.")
        path.mkdir(parents=True, exist_ok=True)
        try:
            folder = cls.open(path)
        except (FileNotFoundError, _storage.DamagedFileError) as error:
            folder = cls(path, work.identity.digest(), work.identity, num_replicates)
            # Reading the batches refuses any that another study wrote.
            num_batches = sum(1 for _ in folder.batches())
            if isinstance(error, _storage.DamagedFileError):
                if not num_batches:  # Then nothing shows that the file is ours to replace.
                    error.add_note("Move it away, or choose another folder.")
                    raise
                warnings.warn(f"{error} It is written anew.", StudyWarning, stacklevel=3)
            folder._write_manifest(work)
        else:
            folder._resume(work, num_replicates, trust)
        return folder

    def _resume(self, work: Work, num_replicates: int, trust: bool) -> None:
        try:
            notes = _resume.check(self.identity, work, self.batches(), trust=trust)
        except _resume.DifferentStudyError as reason:
            raise ValueError(
                f"{self.path} holds a different study: {reason}. Choose another folder, or read "
                "this one with study.load."
            ) from None
        for note in notes:
            warnings.warn(f"{self.path}: {note}", StudyWarning, stacklevel=4)
        is_upgraded = bool(work.identity.upgrades_since(self.identity))
        if is_upgraded:
            self.earlier = self.history()
        if is_upgraded or num_replicates > self.num_replicates:
            self.num_replicates = max(self.num_replicates, num_replicates)
            if os.access(self.path, os.W_OK):  # A finished study may be kept read-only.
                self._write_manifest(work)

    def _write_manifest(self, work: Work) -> None:
        self.identity = work.identity._replace(data=work.replicate.data_sample)
        manifest = {
            "study": self.study,
            "identity": self.identity._asdict(),
            "num_replicates": self.num_replicates,
            "earlier": self.earlier,
        }
        _storage.write(self.path / _MANIFEST, {}, manifest, kind=_KIND, version=_VERSION)

    def history(self) -> list[dict[str, Any]]:
        known = {name for run in self.earlier for name in run["batches"]}
        latest = {
            "environment": self.identity.environment,
            "settings": self.identity.settings,
            "samplers": self.identity.samplers,
            "batches": sorted({file.name for file in self.path.glob(_BATCHES)} - known),
        }
        return [*self.earlier, latest]

    def file(self, span: range) -> Path:
        return self.path / f"batch-{span[0]:06d}-{span[-1]:06d}.npz"

    def save(self, batch: Batch) -> None:
        _storage.write_atomically(self.file(batch.indices), batch.encode(self.study))

    def batches(
        self, on_damage: Callable[[Path, Exception], None] = lambda *_: None
    ) -> Iterator[Batch]:
        """Each sound batch, read one at a time."""
        for file in sorted(self.path.glob(_BATCHES)):
            try:
                batch, study = Batch.decode(file.read_bytes(), str(file))
            except _storage.DamagedFileError as error:
                on_damage(file, error)
            except FileNotFoundError:  # Another host has just set it aside.
                continue
            else:
                if study != self.study:
                    raise ValueError(
                        f"{file} belongs to a different study. Move it away, or choose another "
                        "folder."
                    )
                yield batch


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

    Raises:
        FileNotFoundError: If the folder holds no study.
        ValueError: If it is from a later release, or holds a batch of another study.
    """
    stored = Folder.open(Path(folder))
    layout, shape = stored.identity.layout, stored.identity.grid_shape
    results = Results(layout, stored.num_replicates * math.prod(shape))
    for batch in stored.batches(_warn_of_damage):
        results.add(batch)
    return report(results, lambda x: build(layout, iter(x)), shape, allow_nan, return_failures)


def history(folder: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """What computed a stored study: an entry for each set of library versions and platform.

    Args:
        folder: The `out` of a run.

    Returns:
        Dicts, oldest first. "environment" has the platform and the libraries' versions, "settings"
        what `posterior_summary` was asked for, "samplers" each sampler with its moves, and
        "batches" the files that were written. Release 0.1.0 recorded neither settings nor
        samplers, and they are `None` for its runs.

    Raises:
        FileNotFoundError: If the folder holds no study.
    """
    return Folder.open(Path(folder)).history()


def _warn_of_damage(file: Path, error: Exception) -> None:
    warnings.warn(f"{error} Run the study again to redo it.", StudyWarning, stacklevel=4)
