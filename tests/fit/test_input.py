import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcp
from jaxcp import ProductPartition, blocks, priors

VALUES = [0.25, -0.25, None, 0.0, 9.0, 9.5, 8.5, 9.0]
FLOATS = np.array(VALUES, float)
DAYS = [datetime.date(2024, 1, day) for day in range(1, 9)]
MODEL = ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.05))


@pytest.mark.parametrize(
    ("y", "label"),
    [
        (VALUES, "4"),
        (tuple(VALUES), "4"),
        (jnp.asarray(FLOATS), "4"),
        (FLOATS[:, None], "4"),
        (np.ma.masked_equal(np.nan_to_num(FLOATS, nan=-1), -1), "4"),
        (pd.Series(VALUES, dtype="Float64"), "4"),
        (pd.Series(VALUES, pd.DatetimeIndex(DAYS)), "2024-01-05"),
        (pd.Series(VALUES, list("abcdefgh")), "e"),
        (pd.DataFrame({"day": DAYS, "y": VALUES}), "2024-01-05"),
        (pl.Series("y", VALUES), "4"),
        (pl.DataFrame({"day": DAYS, "y": VALUES}), "2024-01-05"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_containers_give_one_answer_and_keep_their_dates(y, label):
    post = jaxcp.fit(y, MODEL)
    assert post.log_evidence == jaxcp.fit(FLOATS, MODEL).log_evidence
    assert post.to_dict()["labels"] == [label]
    assert "Missing values keep their place in time: 1 of 8." in post.notes


def test_odd_dates_are_reported():
    assert "do not strictly increase" in jaxcp.fit(VALUES, MODEL, index=DAYS[::-1]).notes[0]
    uneven = [*DAYS[:-1], datetime.date(2025, 1, 1)]
    assert "unevenly spaced" in jaxcp.fit(VALUES, MODEL, index=pl.Series(uneven)).notes[0]


def counts(block):
    return {"model": ProductPartition(block, priors.Yao(0.1))}


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "empty"),
        ([np.nan, None], {}, "no observed values"),
        ([1, 2, np.inf], {}, "position 2 is infinite"),
        (pd.Series([1, -np.inf], [1990, 1991]), {}, r"position 1 \(1991\) is infinite"),
        ([1, "n/a", 3], {}, "position 1 is text: 'n/a'"),
        (pd.Series(["1", "2"]), {}, "position 0 is text"),
        ([1, 2j], {}, "position 1 is not a real number"),
        ("data.csv", {}, "read_series"),
        (3.0, {}, "must be a series"),
        (np.zeros(5_000_001), {}, "the limit is 5,000,000"),
        (np.zeros(100_001), {"model": MODEL, "method": "exact"}, "limited to 100,000"),
        (np.ones((4, 2)), {"model": MODEL}, "Normal models one column, but y has 2"),
        ([1, 2], {"index": [1]}, "index has 1 labels"),
        ([1, -2], counts(blocks.Poisson(1, 1)), "not negative, but the value at position 1 is -2"),
        ([1, 2.5], counts(blocks.Poisson(1, 1)), "fractional ones, but the value at position 1"),
        ([1, 2], counts(blocks.Poisson(1, 1, [1, 1, 1])), "exposure has 3 entries"),
        ([1, 2], counts(blocks.Bernoulli(1, 1)), "0 or 1, but the value at position 1"),
        ([4, 2], counts(blocks.Binomial(1, 1, 3)), "no more successes than trials"),
        ([1, 0], counts(blocks.Gamma(1, 1, 2)), "positive values"),
        ([1e200, -1e200], {"model": MODEL}, "too large to square"),
        ([1, 2], {"model": MODEL.block}, "model must be a ProductPartition"),
        ([1, 2], {"method": "gibbs"}, "method must be one of"),
        ([1, 2], {"num_samples": 0}, "num_samples must be an integer of at least 1"),
        ([1, 2], {"model": MODEL, "expected_changes": 1}, "from_expected_changes"),
    ],
)
def test_errors_name_the_cause_and_position(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcp.fit(y, **options)
