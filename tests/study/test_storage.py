import os
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as hnp

from jaxcp import _storage

FORMAT = {"kind": "sample", "version": 2}


@given(hnp.arrays(hnp.scalar_dtypes() | hnp.unicode_string_dtypes(), hnp.array_shapes(min_dims=0)))
def test_arrays_and_metadata_survive(array):
    content = _storage.encode({"a/b": array}, {"é": (1, None), "map": {10: 1, 9: 2}}, **FORMAT)
    record = _storage.decode(content, kind="sample", version=3, source="bytes")
    restored = record.arrays["a/b"]
    assert (restored.dtype, restored.shape) == (array.dtype, array.shape)
    assert restored.tobytes() == array.tobytes()
    assert record[1:] == ({"é": [1, None], "map": {"10": 1, "9": 2}}, 2)


def test_no_flipped_byte_or_cut_changes_what_is_read():
    content = _storage.encode({"x": np.arange(4)}, {"n": 4}, **FORMAT)
    for position in range(len(content)):
        flipped = bytearray(content)
        flipped[position] ^= 0x11
        for variant in (bytes(flipped), content[:position]):
            try:
                arrays, metadata, _ = _storage.decode(variant, **FORMAT, source="bytes")
            except _storage.DamagedFileError:
                continue
            assert (arrays["x"].tolist(), metadata) == ([0, 1, 2, 3], {"n": 4})


def test_an_edited_file_fails_its_checksum(tmp_path):
    _storage.write(tmp_path / "f", {}, {}, **FORMAT)
    with zipfile.ZipFile(tmp_path / "f", "a") as archive:
        archive.writestr("extra.npy", b"")
    with pytest.raises(_storage.DamagedFileError, match="checksum"):
        _storage.read(tmp_path / "f", **FORMAT)


@pytest.mark.parametrize(
    ("wanted", "message"), [({"version": 1}, "Upgrade jaxcp"), ({"kind": "model"}, "not a model")]
)
def test_another_kind_or_a_later_version_is_refused_but_not_damaged(tmp_path, wanted, message):
    _storage.write(tmp_path / "f", {}, {}, **FORMAT)
    with pytest.raises(ValueError, match=message) as caught:
        _storage.read(tmp_path / "f", **(FORMAT | wanted))
    assert caught.type is ValueError


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    _storage.write(tmp_path / "f", {"x": [1]}, {}, **FORMAT)
    with pytest.raises(TypeError, match="without pickle"):
        _storage.write(tmp_path / "f", {"x": np.array([{}])}, {}, **FORMAT)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        _storage.write(tmp_path / "f", {"x": [2]}, {}, **FORMAT)
    assert os.listdir(tmp_path) == ["f"]
    assert np.load(tmp_path / "f")["x"] == [1]
