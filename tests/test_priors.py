import jax
import numpy as np
import pytest
from catalogue import PRIORS, N
from reference import all_partitions, assert_draws_follow, prior_probabilities
from scipy.special import poch

from jaxcp import partition, priors

pytestmark = pytest.mark.usefixtures("x64")

CASES = [(name, limits) for name in PRIORS for limits in ({}, {"min_length": 2})]
CASES += [("DirichletHMM", {"max_changes": 2}), ("PitmanYor", {"max_changes": 2})]


@pytest.mark.parametrize(("name", "limits"), CASES, ids=str)
def test_log_prob_count_law_and_draws(name, limits):
    @jax.jit
    def everything(prior, partitions, keys):
        draws = jax.vmap(lambda key: prior.sample(key, N))(keys)
        law, mean = prior.num_changes_prob(N), prior.expected_changes(N)
        return jax.vmap(prior.log_prob)(partitions), law, mean, draws

    prior, partitions = PRIORS[name](**limits), all_partitions(N)
    keys = jax.random.split(jax.random.key(0), 5000)
    log_probs, law, mean, draws = everything(prior, partitions, keys)
    truth = prior_probabilities(prior, N)
    np.testing.assert_allclose(np.exp(log_probs), truth, atol=1e-12)
    np.testing.assert_allclose(law, np.bincount(partitions.sum(1), truth), atol=1e-12)
    assert mean == pytest.approx(partitions.sum(1) @ truth)
    assert_draws_follow(draws, truth)


def test_martinez_and_mena_table_1():
    prior = priors.PitmanYor(0.35, 2.7)
    printed = {(): 29, (1,): 66, (2,): 39, (3,): 66, (1, 2): 136, (2, 3): 136, (1, 2, 3): 392}
    for points, thousandths in printed.items():
        probability = np.exp(prior.log_prob(partition.from_changepoints(points, 4)))
        assert round(1000 * probability) == thousandths
    np.testing.assert_allclose(prior.num_changes_prob(4), [0.029, 0.171, 0.408, 0.392], atol=5e-4)


@pytest.mark.parametrize(
    ("n", "expected", "sigma", "theta", "digits"),
    [
        (150, 2, 0.1, 0.1897, 4),
        (150, 49, 0.6, 3.0021, 4),
        (150, 99, 0.9, 0.4399, 4),
        (150, 2, 0.9, -0.8979, 4),
        (15, 1, 0.0, 0.356, 3),
        (15, 5, 0.6, 0.097, 3),
    ],
)
def test_martinez_and_mena_thetas(n, expected, sigma, theta, digits):
    prior = priors.PitmanYor.from_expected_changes(expected, n, discount=sigma)
    assert round(prior.concentration, digits) == theta


def test_theta_solves_martinez_and_menas_equation_6():
    # Their Table 2 prints 16.672 for this root, which is 16.67145.
    theta = priors.PitmanYor.from_expected_changes(11, 15, discount=0.3).concentration
    blocks = poch(theta + 0.3, 15) / (0.3 * poch(theta + 1, 14)) - theta / 0.3
    assert blocks == pytest.approx(12, abs=1e-9)
    assert theta == pytest.approx(16.672, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "limits", "tolerance"),
    [
        (priors.Yao, {}, 1e-9),
        (priors.Yao, {"min_length": 2}, 1e-9),
        (priors.BetaYao, {}, 1e-9),
        (priors.DirichletHMM, {}, 1e-9),
        (priors.FixedCount, {}, 1e-9),
        (priors.UniformCount, {}, 1e-9),
        (priors.Uniform, {}, 0.5),
    ],
)
def test_from_expected_changes(kind, limits, tolerance):
    prior = kind.from_expected_changes(1, N, **limits)
    mean = all_partitions(N).sum(1) @ prior_probabilities(prior, N)
    assert mean == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: priors.Yao(1.5), "Yao: p must be strictly between 0 and 1, got 1.5"),
        (lambda: priors.Yao(np.nan), "p must be"),
        (lambda: priors.BetaYao(1, 0), "b must be positive"),
        (lambda: priors.PitmanYor(1, 1), "discount must be at least 0 and below 1"),
        (lambda: priors.PitmanYor(0.2, -0.3), "concentration must be above -discount"),
        (lambda: priors.DirichletHMM(-1, 1), "alpha must be positive"),
        (lambda: priors.FixedCount(1.5), "num_changes must be an integer"),
        (lambda: priors.Yao(0.1, min_length=0), "min_length must be an integer of at least 1"),
        (lambda: priors.Yao.from_expected_changes(10, 10), "strictly between 0 and n - 1 = 9"),
        (lambda: priors.Yao.from_expected_changes(3, N, min_length=2), "cannot expect 3"),
        (lambda: priors.FixedCount(3, min_length=2).num_changes_prob(N), "need 8 observations"),
    ],
)
def test_errors_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
