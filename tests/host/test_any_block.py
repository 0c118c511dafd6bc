"""Blocks of every shape through the host engine, against a plain recursion on the whole table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcp
from jaxcp import ProductPartition, blocks, priors
from jaxcp._arrays import on_host
from jaxcp._host._ranges import Ranges
from jaxcp._host._tabled import Tabled

N, P = 140, 0.02
NORMAL = blocks.Normal(0, 0.1, 2, 1)
BLOCKS = {
    "trend": blocks.Trend(0, 0.1, 2, 1, 50, phi=0.4),
    "lags": blocks.Regression(0, 0.1, 2, 1, trend=True, lags=2),
    "reverting": blocks.OrnsteinUhlenbeck(0, 0.1, 2, 1, phi=0.5),
    "seasonal": blocks.Seasonal(blocks.Ignoring(NORMAL, [5]), 7.5, [[0.3, 0.2]]),
    "columns": blocks.Columns([NORMAL] * 4 + [blocks.Trend(0, 0.1, 2, 1, 50)]),
    "covariance": blocks.MultivariateNormal(0, 0.1, 6, np.eye(3)),
}


def plain(block, y, least=1):
    """The log of the total over all partitions, and each block's posterior probability."""
    n, (starts, stops) = len(y), np.triu_indices(len(y) + 1, least)
    weights = np.full((n + 1, n + 1), -np.inf)
    with on_host():
        stats = Ranges(block, y).between(starts, stops)
        weights[starts, stops] = block.log_marginal(stats) + np.log(P / (1 - P))
        values = block.estimates(stats)
    before, after = np.zeros(n + 1), np.zeros(n + 1)
    for t in range(1, n + 1):
        before[t] = np.logaddexp.reduce(before[:t] + weights[:t, t])
        after[n - t] = np.logaddexp.reduce(weights[n - t, n - t + 1 :] + after[n - t + 1 :])
    relevance = np.exp(before[:, None] + weights + after - before[n])
    return before[n], relevance, (starts, stops, values)


@pytest.mark.parametrize("name", BLOCKS)
def test_results_bands_and_forecasts(name):
    block, rng = BLOCKS[name], np.random.default_rng(1)
    shape = {"columns": (5,), "covariance": (3,)}.get(name, ())
    y = (rng.normal(size=(*shape, N)) + 5 * (np.arange(N) >= 50)).T
    y[20] = np.nan
    post = jaxcp.fit(y, ProductPartition(block, priors.Yao(P)))
    total, relevance, (starts, stops, values) = plain(block._compact(), y)
    assert post.log_evidence == pytest.approx(total + N * np.log1p(-P) - np.log(P), abs=1e-9)
    np.testing.assert_allclose(post.change_prob[1:], relevance.sum(1)[1:-1], atol=1e-9)
    times = np.arange(N)[:, None]
    covering = ((starts <= times) & (times < stops)) * relevance[starts, stops]
    with on_host():
        expected = block.at_time({k: covering @ v for k, v in values.items()}, np.arange(N))
    assert post.estimates.keys() == expected.keys() == post.bands().keys()
    for key, path in expected.items():
        np.testing.assert_allclose(post.estimates[key], path, rtol=1e-8, atol=1e-9)
    medians = post.forecast(3, num_samples=400).filter(like="median").to_numpy()
    assert medians.shape == (3, np.prod(shape)) and np.abs(medians - 5).max() < 2


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 40]), st.floats(-8, 1), st.integers(1, 12))
def test_dropping_starts_changes_nothing(seed, least, log_kappa, num_changes):
    rng, n = np.random.default_rng(seed), 250
    labels = np.searchsorted(np.sort(rng.integers(n, size=num_changes)), np.arange(n))
    levels, spreads = rng.choice([0, 0, 3, 30], 13), rng.choice([1, 1, 0.01, 10], 13)
    y = levels[labels] + spreads[labels] * rng.standard_t(3, n)
    block = (blocks.Normal(0, 10**log_kappa, 2, 1), blocks.NormalMean(0, 10**-log_kappa, 1))[
        seed % 2
    ]
    solved = Tabled(ProductPartition(block, priors.Yao(P, min_length=least)), y)
    relevance = plain(block, y, least)[1]
    np.testing.assert_allclose(solved.marginals()[0][1:], relevance.sum(1)[1:-1], atol=1e-9)
