"""The blocks that the automatic model adds, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcp
from jaxcp import blocks
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.blocks._negative_binomial import NegativeBinomial
from jaxcp.blocks._trend import Trend

pytestmark = pytest.mark.usefixtures("x64")

Y = np.array([9.0, np.nan, 1.2, 0.4, np.nan, np.nan, 2.9, 3.1, 2.2, 4.0])
AFTER_ONE = np.arange(len(Y)) == 1


@jax.jit
def last_block(block, y, partition):
    own = jax.tree.map(lambda leaf: leaf[-1], block.block_statistics(y, partition))
    return block.log_marginal(own), block.at_time(block.estimates(own), len(y) - 1), own


def draws_of(block, own, count=4000):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(block.sample_parameters, (0, None)))(keys, own)


def assert_mean(draws, expected):
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / np.sqrt(len(draws))


def trend_covariance(block, times):
    age = times - times[0]
    noise = block.phi ** abs(age[:, None] - age)
    return noise, 1 / block.kappa + np.outer(age, age) / block.slope_kappa


@pytest.mark.parametrize("phi", [0.0, 0.7])
def test_trend_is_a_multivariate_t(phi):
    block, times = Trend(0.5, 0.3, 3, 2, 5, phi), np.array([2, 3, 6, 7, 8, 9])
    noise, line = trend_covariance(block, times)
    law = stats.multivariate_t(np.full(6, 0.5), 2 / 3 * (noise + line), df=6)
    log_marginal, estimates, _ = last_block(block, Y, AFTER_ONE)
    assert log_marginal == pytest.approx(law.logpdf(Y[times]))
    fitted = 0.5 + line @ np.linalg.solve(noise + line, Y[times] - 0.5)
    assert estimates["mean"] == pytest.approx(fitted[-1])
    assert estimates["slope"] == pytest.approx(fitted[-1] - fitted[-2])


def test_trend_draws_centre_on_its_estimates():
    block = Trend(0.5, 0.3, 3, 2, 5, 0.7)
    _, estimates, own = last_block(block, Y, AFTER_ONE)
    for name, draws in block.at_time(draws_of(block, own), len(Y) - 1).items():
        assert_mean(draws, estimates[name])


def test_trend_simulates_its_own_covariance():
    block, partition = Trend(0, 2, 6, 5, 4, 0.6), np.arange(5) == 2
    keys = jax.random.split(jax.random.key(1), 4000)
    y = np.asarray(jax.jit(jax.vmap(block.simulate, (0, None)))(keys, partition))
    expected = sum(trend_covariance(block, np.arange(3)))
    for i, j in [(0, 0), (0, 2), (1, 2), (2, 2)]:
        assert_mean(y[:, 2 + i] * y[:, 2 + j], expected[i, j])
    assert_mean(y[:, 1] * y[:, 2], 0)


def test_negative_binomial_against_quadrature():
    block, y = NegativeBinomial(2, 0.5, 1.5), np.array([3, 0, np.nan, 11, 2])

    def joint(q):
        return stats.beta.pdf(q, 2, 1.75) * stats.nbinom.pmf([3, 0, 11, 2], 1.5, 1 - q).prod()

    marginal = integrate.quad(joint, 0, 1, epsabs=0)[0]
    mean = integrate.quad(lambda q: joint(q) * 1.5 * q / (1 - q), 0, 1, epsabs=0)[0] / marginal
    log_marginal, estimates, own = last_block(block, y, np.zeros(5, bool))
    assert log_marginal == pytest.approx(np.log(marginal))
    assert estimates["rate"] == pytest.approx(mean)
    assert_mean(draws_of(block, own)["rate"], mean)

    keys = jax.random.split(jax.random.key(2), 4000)
    counts = jax.jit(jax.vmap(lambda key: block.sample_observation(key, {"rate": 4.0}, 0)))(keys)
    assert_mean((np.asarray(counts) - 4.0) ** 2, 4 + 16 / 1.5)


def test_ignoring_is_the_same_as_missing():
    inner = blocks.Normal(0, 1, 2, 1)
    block = Ignoring(inner, [7, 3])
    blanked = Y.copy()
    blanked[[3, 7]] = np.nan
    assert last_block(block, Y, AFTER_ONE)[0] == last_block(inner, blanked, AFTER_ONE)[0]
    assert [float(block.observe(1.0, t).weight) for t in (2, 3)] == [1, 0]


def test_ignoring_names_what_is_wrong():
    with pytest.raises(ValueError, match="list of indices"):
        Ignoring(blocks.Poisson(1, 1), [1.5])
    model = jaxcp.ProductPartition(Ignoring(blocks.Poisson(1, 1), [5]), jaxcp.priors.Yao(0.1))
    with pytest.raises(ValueError, match="position 5 is beyond"):
        jaxcp.fit([1, 2, 3], model)
