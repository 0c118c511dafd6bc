import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import ProductPartition, blocks, priors

FIXTURES = Path(__file__).with_name("format_1")
Y = [0.1, -0.2, np.nan, 5.0, 5.2, 4.9]


@pytest.fixture(scope="module")
def post():
    return jaxcp.fit(Y, ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.05)))


def test_round_trip(post, tmp_path):
    post.save(tmp_path / "first", top=8)
    jaxcp.load(tmp_path / "first").save(tmp_path / "second")
    loaded = jaxcp.load(tmp_path / "second")
    assert loaded.to_dict() == post.to_dict() and loaded.summary() == post.summary()
    pd.testing.assert_frame_equal(loaded.to_frame(0.5), post.to_frame(0.5))
    np.testing.assert_equal(loaded.top_partitions(8), post.top_partitions(8))
    np.testing.assert_equal(loaded.least_squares_changepoints(), post.least_squares_changepoints())
    np.testing.assert_equal(loaded.draws.to_boolean(), post.draws.to_boolean())
    with pytest.raises(ValueError, match="saved with its top 8"):
        loaded.top_partitions(9)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1961Q1", periods=6, freq="Q", name="quarter"),
        pd.date_range("2024-03-30", periods=6, tz="Europe/Paris"),
        pd.date_range("2024-03-30", periods=6, freq="h"),
        pd.Index(["=a", "b", "ç", "d", "e", "f"]),
        pd.Index(np.arange(6) / 2),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_survive(post, tmp_path, index):
    dataclasses.replace(post, index=index).save(tmp_path / "post", top=8)
    loaded = jaxcp.load(tmp_path / "post")
    assert loaded.index.equals(index) and loaded.index.name == index.name
    assert loaded.labels == [index[3]]


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "exact.npz").read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"cut\.npz is damaged"):
        jaxcp.load(tmp_path / "cut.npz")


def test_format_1_exact():
    post = jaxcp.load(FIXTURES / "exact.npz")
    assert round(post.log_evidence, 6) == -245.752923
    assert round(post.top_partitions(2)[1][1], 6) == 0.152241
    assert list(map(str, post.labels)) == ["1972Q4", "1980Q4"]
    assert post.to_frame().shape == (103, 9) and "BetaYao" in post.summary()
    assert post.least_squares_changepoints().tolist() == [47, 78, 79]


def test_format_1_multipartition():
    post = jaxcp.load(FIXTURES / "multipartition.npz")
    assert list(post.partitions) == ["mean", "variance"] and post.log_evidence is None
    assert post.partitions["mean"].changepoints[0] == 47
    assert post.bands(hpd=True)["variance"].shape == (2, 103) and "R-hat" in post.summary()
