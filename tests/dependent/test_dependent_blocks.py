import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dependent import dense
from reference import block_posterior
from scipy import stats

import jaxcp
from jaxcp import blocks, priors
from jaxcp._numerics import tree_index

Y = np.array([0.3, 1.1, 0.8, np.nan, 3.2, 2.9, 4.0, 3.1, 3.3])
TIMES = 1e9 + np.array([0, 1, 1.5, 4, 5, 5.1, 9, 10, 12])
PRICE = np.array([0.1, 0.1, 0.1, 2, -1, 0.5, 0.5, 3, 1])
CASES = {
    "ou": (dense.ornstein_uhlenbeck, blocks.OrnsteinUhlenbeck(1, 0.3, 2, 1.5, 0.7, times=TIMES)),
    "white": (dense.ornstein_uhlenbeck, blocks.OrnsteinUhlenbeck(1, 0.3, 2, 1.5, 0, times=TIMES)),
    "trend": (dense.regression, blocks.Regression(1, 0.3, 2, 1.5, trend=True)),
    "everything": (
        dense.regression,
        blocks.Regression(
            *(1, 0.3, 2, 1.5),
            trend=True,
            lags=1,
            covariates={"price": PRICE},
            coefficient_loc=[0.1, 0.5, -1],
            coefficient_kappa=[4, 2, 0.5],
            times=TIMES,
        ),
    ),
}


def merged(block, singles, start, end, rng):
    """The statistics of a stretch, merged in a random order."""
    if end - start == 1:
        return tree_index(singles, start)
    middle = rng.integers(start + 1, end)
    halves = merged(block, singles, start, middle, rng), merged(block, singles, middle, end, rng)
    return block.merge(*halves)


@pytest.mark.parametrize("case", CASES)
def test_every_stretch_matches_a_multivariate_t(x64, case):
    density, block = CASES[case]
    singles, rng = block.statistics(Y), np.random.default_rng(0)
    name = getattr(block, "coefficient_names", ["mean"])[-1]
    assert block.log_marginal(block.empty()) == pytest.approx(0, abs=1e-12)
    for start in range(len(Y)):
        for end in range(start + 1, len(Y) + 1):
            own = merged(block, singles, start, end, rng)
            ours = block.log_marginal(own), block.estimates(own)[name]
            np.testing.assert_allclose(ours, density(block, Y, start, end), atol=1e-9)


@pytest.mark.parametrize("prior_variance", [None, 3.0])
def test_a_random_walk_matches_its_dense_precision_matrix(x64, prior_variance):
    block = blocks.RandomWalk(2, 5, 1, prior_variance)
    singles, rng = block.statistics(Y), np.random.default_rng(0)
    for start, end in [(0, 1), (0, 2), (0, 9), (1, 6), (2, 5), (3, 4), (3, 8)]:
        own = merged(block, singles, start, end, rng)
        log_marginal, path = dense.random_walk(block, Y, start, end)
        assert block.log_marginal(own) == pytest.approx(log_marginal)
    ends = block.estimates(own)
    assert (ends["first_mean"], ends["last_mean"]) == pytest.approx((path[1], path[-1]))
    cuts = np.isin(np.arange(9), [3, 8])
    np.testing.assert_allclose(jax.jit(block.smoothed)(Y, cuts)["mean"][3:8], path)


def test_the_exact_engine_matches_enumeration_on_a_trend(x64):
    density, block = CASES["trend"]
    truth = dense.enumerate_with(density, block, priors.Yao(0.3), Y)
    post = jaxcp.exact.posterior(jaxcp.ProductPartition(block, priors.Yao(0.3)), Y)
    np.testing.assert_allclose(post.log_evidence, truth.log_evidence)
    np.testing.assert_allclose(post.change_prob, truth.change_prob, atol=1e-10)
    np.testing.assert_allclose(post.estimates["slope"], truth.estimate, atol=1e-10)


def test_a_steep_late_trend_is_accurate_in_float32():
    y = np.full(20_200, np.nan)
    y[20_000:] = 50.0 * np.arange(200) + np.random.default_rng(0).normal(size=200)
    y[20_050:20_060] = np.nan
    block = blocks.Regression(0, 0.01, 2, 1, trend=True, coefficient_kappa=1e-3)
    own = tree_index(jax.jit(block.block_statistics)(y, jnp.zeros(len(y), bool)), 0)
    early = dense.regression(block, y[20_000:], 0, 200)
    assert block.log_marginal(own) == pytest.approx(early[0], abs=0.05)
    assert block.at_time(block.estimates(own), 20_100)["mean"] == pytest.approx(5000, abs=0.5)


@pytest.mark.parametrize("case", ["ou", "trend"])
def test_simulated_series_follow_the_marginal(case):
    block = CASES[case][1]
    cuts = jaxcp.partition.from_changepoints([4], 9)
    draw = jax.jit(jax.vmap(block.simulate, (0, None)))
    gaps = np.asarray(draw(jax.random.split(jax.random.key(0), 2000), cuts))[:, 4:] - 1
    if case == "ou":
        cov = 0.7 ** np.abs(TIMES[4:, None] - TIMES[4:]) + 1 / 0.3
    else:
        cov = np.eye(5) + 1 / 0.3 + np.outer(np.arange(5), np.arange(5))
    distances = (gaps @ np.linalg.inv(0.75 * cov) * gaps).mean(1)
    assert stats.kstest(distances, stats.f(5, 4).cdf).pvalue > 1e-3


def test_columns_add_their_own_observed_values(x64):
    counts = np.array([1, np.nan, 0, 2, 7, 9, np.nan, 8, 6])
    trend, poisson = CASES["trend"][1], blocks.Poisson(2, 1)
    block, y = blocks.Columns({"z": trend, "a.b": poisson}), np.column_stack([Y, counts])
    own = merged(block, block.statistics(y), 1, 8, np.random.default_rng(0))
    line, rate = dense.regression(trend, Y, 1, 8), block_posterior(poisson, counts, range(1, 8))
    assert block.tabulated(9)(own) == pytest.approx(line[0] + rate[0])
    reported = block.at_time(block.estimates(own), 3)
    assert (reported["z.slope"], reported["a.b.rate"]) == pytest.approx((line[1], rate[1]))
    assert block.drifting == ("z.mean",)
    with pytest.raises(ValueError, match=r"column 'a\.b': Poisson needs whole counts"):
        block.check_data(y + 0.5)
    with pytest.raises(ValueError, match="needs that many columns"):
        block.check_data(Y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: blocks.OrnsteinUhlenbeck(0, 1, 1, 1, 1.0), "phi must be at least 0 and below 1"),
        (lambda: blocks.OrnsteinUhlenbeck(0, 1, 1, 1, 0.5, times=[0, 2, 2]), "increasing"),
        (lambda: CASES["ou"][1].check_data(Y[:4]), "times has 9 entries"),
        (lambda: blocks.Regression(0, 1, 1, 1, covariates={"mean": PRICE}), "is taken"),
        (lambda: blocks.Regression(0, 1, 1, 1, covariates=Y), "one finite number"),
        (lambda: blocks.Regression(0, 1, 1, 1, lags=1, coefficient_loc=[0, 0]), "one for each"),
        (lambda: blocks.Regression(0, 1, 1, 1, covariates=PRICE[:3]).check_data(Y), "3 entries"),
    ],
)
def test_bad_arguments_name_their_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
