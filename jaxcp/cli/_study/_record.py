"""Keep an output folder to one set of simulated series, whatever its models are called."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp import _storage
from jaxcp.cli._study._file import StudyFile
from jaxcp.cli._study._tables import true_partition, true_path
from jaxcp.study._folder import Folder
from jaxcp.study._identity import describe_key

_FILE, _KIND, _VERSION = "scenario.npz", "study scenario", 1


@contextlib.contextmanager
def belonging_to(described: StudyFile, out: Path) -> Iterator[None]:
    """Refuse a folder of other series, and record these ones for the next run."""
    stated, folders = _stated(described), sorted(out.glob("replicates/*/study.npz"))
    stored = _read(out / _FILE)
    if not folders:
        _write(out / _FILE, stated)
    elif stored:
        _refuse(out, [name for name in stated if stated[name] != stored[name]])
    else:  # Release 0.1.0 kept no record.
        _refuse(out, _evident_changes(described, out, folders))
    yield
    if folders and not stored:  # Its models have now passed their own checks.
        _write(out / _FILE, stated)


def _write(file: Path, stated: dict[str, Any]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    _storage.write(file, {}, stated, kind=_KIND, version=_VERSION)


def _read(file: Path) -> dict[str, Any] | None:
    try:
        return _storage.read(file, kind=_KIND, version=_VERSION).metadata
    except FileNotFoundError:
        return None
    except _storage.DamagedFileError as error:
        raise ValueError(f"{error} Move it away, and it is written anew.") from None


def _refuse(out: Path, changes: list[str]) -> None:
    if changes:
        raise ValueError(
            f"{out} holds a different study: its {changes[0]} is not this file's. Its tables are "
            "left as they are. Choose another folder for --out"
        )


def _stated(described: StudyFile) -> dict[str, Any]:
    """What decides the series, by value and not by spelling."""
    digest = hashlib.sha256(described.scenario_table["type"].encode())
    for scenario in map(described.scenario, described.settings):
        paths = {name: path.tolist() for name, path in scenario.parameters.items()}
        digest.update(json.dumps([scenario.changepoints.tolist(), paths], sort_keys=True).encode())
    return {
        "grid": [list(axis) for axis in described.grid.labels.items()],
        "scenario": digest.hexdigest(),
        "seed": described.seed,
        "dtype": described.dtype,
    }


def _evident_changes(described: StudyFile, out: Path, manifests: list[Path]) -> list[str]:
    """What a folder without a record shows to differ, by its manifests and its tables' truth."""
    changes, stated = [], _stated(described)
    for manifest in manifests:
        with contextlib.suppress(_storage.DamagedFileError):  # Its own model's run reports it.
            stored = Folder.open(manifest.parent).identity
            same = {
                "grid": (stored.grid or []) == stated["grid"],
                "seed": stored.key == describe_key(jax.random.key(described.seed)),
                "dtype": stored.dtype == described.dtype,
            }
            changes += [name for name in same if not same[name]]
    if not (changes or described.axes or _has_the_same_truth(described, out)):
        changes.append("scenario")
    return changes


def _has_the_same_truth(described: StudyFile, out: Path) -> bool:
    scenario = described.scenario()
    tables = ("estimates", "parameter", true_path), ("change_prob", "partition", true_partition)
    for table, column, truth in tables:
        try:
            rows = pd.read_csv(out / f"{table}.csv", usecols=["model", column, "truth"]).dropna()
        except (FileNotFoundError, ValueError):  # It is not written yet, or no longer ours.
            continue
        for (_, name), own in rows.groupby(["model", column]):
            stored, now = own["truth"].to_numpy(float), truth(scenario, name)
            if now is None or now.shape != stored.shape:
                return False
            if not np.allclose(now, stored, rtol=1e-9, atol=0):
                return False
    return True
