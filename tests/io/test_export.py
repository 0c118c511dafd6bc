"""Writing CSV."""

import csv
import os

import numpy as np
import pandas as pd
import pytest

from jaxcp.io import read_series, write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", " @SUM(A1)", "-2+3", "a;=b", "a\r+b", "-4", "two-part", "é"]
    write_csv(pd.DataFrame({"+y": -1.5}, pd.Index(labels, name="=t")), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=t", "'=1+1", "' @SUM(A1)", "'-2+3", "a;'=b", "a\r'+b", *labels[5:])
    assert second == ("'+y", *["-1.5"] * 8)


def test_what_is_written_reads_back(tmp_path):
    index = pd.period_range("1972Q3", periods=3, freq="Q", name="quarter")
    series = pd.Series([-1 / 3, np.nan, 1e-300], index, name="rate")
    write_csv(series.to_frame(), tmp_path / "out.csv")
    pd.testing.assert_series_equal(read_series(tmp_path / "out.csv"), series, check_exact=True)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_csv(pd.DataFrame({"y": [1]}), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
