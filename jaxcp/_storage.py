"""The one file format for what users store: named arrays and JSON metadata, without pickle.

A file is a zip archive that `numpy.load` can open. It holds `NAME.npy` for each array and
`header.json` with the kind of content, its format version, the metadata and a SHA-256 checksum.
"""

import hashlib
import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_HEADER = "header.json"


class DamagedFileError(ValueError):
    """A file is cut short or altered, or was never in this format."""


class Record(NamedTuple):
    """The content of a file, and the format version it was written in."""

    arrays: dict[str, np.ndarray]
    metadata: dict[str, Any]
    version: int


def write(
    path: str | os.PathLike[str],
    arrays: Mapping[str, ArrayLike],
    metadata: Mapping[str, Any],
    *,
    kind: str,
    version: int,
) -> None:
    """Write arrays and metadata atomically, as version `version` of this kind of file."""
    write_atomically(path, encode(arrays, metadata, kind=kind, version=version))


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file so that, after a crash, `path` holds the old content or the new."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():  # A pipe or device must be written to, not replaced.
        path.write_bytes(content)
        return
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:  # Name the user's file, not the temporary one.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], *, kind: str, version: int) -> Record:
    """Read and verify a file of this kind, written in `version` or an earlier one.

    Raises:
        DamagedFileError: If the file is unreadable or fails its checksum.
        ValueError: If it is sound, but of another kind or a later version.
    """
    return decode(Path(path).read_bytes(), kind=kind, version=version, source=str(path))


def encode(
    arrays: Mapping[str, ArrayLike], metadata: Mapping[str, Any], *, kind: str, version: int
) -> bytes:
    """The bytes that `write` stores."""
    members = {f"{name}.npy": _to_npy(name, array) for name, array in arrays.items()}
    text = json.dumps({"kind": kind, "version": version, "metadata": dict(metadata)})
    header = json.loads(text)  # Checksum what a reader will see: string keys, lists for tuples.
    members[_HEADER] = json.dumps(header | {"sha256": _checksum(header, members)}).encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def decode(content: bytes, *, kind: str, version: int, source: str) -> Record:
    """The inverse of `encode`. Errors call the content `source`."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members.pop(_HEADER))
        found_kind, found_version = header["kind"], int(header["version"])
    except MemoryError:
        raise
    except Exception as error:  # zipfile and zlib raise a dozen types on damaged input.
        raise DamagedFileError(f"{source} is damaged, or is not a jaxcp file ({error}).") from error

    if found_kind != kind:
        raise ValueError(f"{source} holds a {found_kind}, not a {kind}.")
    if found_version > version:
        raise ValueError(
            f"{source} is in format version {found_version}, and this jaxcp reads up to version "
            f"{version}. Upgrade jaxcp to read it."
        )
    if header.pop("sha256", None) != _checksum(header, members):
        raise DamagedFileError(f"{source} is damaged: its checksum does not match its content.")
    arrays = {
        name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
        for name, data in members.items()
    }
    return Record(arrays, header["metadata"], found_version)


def _to_npy(name: str, values: ArrayLike) -> bytes:
    array = np.asarray(values)
    if array.dtype.kind not in "biufcmMSU":
        raise TypeError(
            f"Cannot store {name!r}, of dtype {array.dtype}: only booleans, NumPy's numbers, "
            "dates and fixed-width strings can be stored without pickle."
        )
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _checksum(header: Mapping[str, Any], members: Mapping[str, bytes]) -> str:
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    return hashlib.sha256(json.dumps([header, digests], sort_keys=True).encode()).hexdigest()
