import functools
import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from dependent import dense
from dependent.chains import assert_chains_find, chain_means
from reference import all_partitions, assert_draws_follow, partition_index, prior_probabilities
from scipy import stats

import jaxcp
from jaxcp import _devices, blocks, models, priors

Y = np.array([0.2, 0.5, np.nan, 0.4, 4.1, 3.0, 3.6])
TIMES = np.array([0, 1, 2, 3, 5, 6, 6.5])
N = len(Y)


def urn_chain(sigma, theta):
    cuts = all_partitions(N)[:, 1:]
    before, t = np.cumsum(all_partitions(N), 1)[:, :-1] + 1, np.arange(1, N)
    change = (theta + before * sigma) / (theta + t)
    return np.where(cuts, change, 1 - change).prod(1)


def exchangeable(sigma, theta):
    return prior_probabilities(priors.PitmanYor(sigma, theta), N)


@functools.cache
def likelihood_nodes():
    def node(phi, weight):
        block = blocks.OrnsteinUhlenbeck(0, 0.1, 1, 1, phi, times=TIMES)
        table = functools.partial(dense.ornstein_uhlenbeck, block, Y)
        return weight, {"phi": phi}, *dense.by_partition(table, N)

    return list(map(node, *dense.nodes(stats.uniform(), 24)))


@functools.cache
def truth(prior):
    sigmas, excesses = (
        zip(*dense.nodes(law, count), strict=True)
        for law, count in ((stats.beta(2, 2), 12), (stats.gamma(1), 24))
    )
    prior_nodes = [
        (v * w, {"sigma": sigma, "theta": x - sigma}, prior(sigma, x - sigma))
        for (sigma, v), (x, w) in itertools.product(sigmas, excesses)
    ]
    return dense.mixture(likelihood_nodes(), prior_nodes, N, "mean")


def model(**options):
    return models.martinez_mena(sigma=dist.Beta(2.0, 2.0), times=TIMES, **options)


def test_quadrature_over_phi_sigma_and_theta_matches_enumeration():
    means, probabilities, log_evidence = truth(exchangeable)
    post = jaxcp.fit(Y, model())
    assert post.method == "quadrature"
    assert post.log_evidence == pytest.approx(log_evidence, abs=2e-4)
    np.testing.assert_allclose(post.change_prob, means["change_prob"], atol=2e-4)
    np.testing.assert_allclose(post.estimates["mean"], means["mean"], atol=1e-3)
    counts = np.bincount(all_partitions(N).sum(1), probabilities)
    np.testing.assert_allclose(post.num_changes_prob, counts, atol=2e-4)
    assert_draws_follow(post.draws.to_boolean(), probabilities)
    assert list(post.hyperparameters) == ["phi", "sigma", "theta"]
    for name, draws in post.hyperparameters.items():
        assert abs(draws.mean() - means[name]) < 4 * draws.std() / draws.size**0.5

    top = post.top_partitions(3)
    rows = [partition_index(np.isin(np.arange(N), points)) for points, _ in top]
    assert rows == np.argsort(-probabilities)[:3].tolist()
    np.testing.assert_allclose([p for _, p in top], probabilities[rows], atol=2e-4)
    low, high = post.bands(0.5)["mean"]
    assert np.all((low < means["mean"]) & (means["mean"] < high))


def test_fit_samples_on_request_and_matches_enumeration():
    means, post = truth(exchangeable)[0], jaxcp.fit(Y, model(), method="mcmc")
    assert post.method == "mcmc"
    error = post.diagnostics["num_changes"]["mcse"]
    assert post.change_prob.sum() == pytest.approx(means["change_prob"].sum(), abs=4 * error)
    for name in ("phi", "sigma", "theta"):
        draws = post.hyperparameters[name]
        error = draws.std() / min(draws.size, post.diagnostics[name]["ess"]) ** 0.5
        assert draws.mean() == pytest.approx(means[name], abs=4 * error)


def test_the_sampler_for_the_urn_chain_matches_enumeration(x64):
    assert_chains_find(chain_means(model(composition="chain"), Y), truth(urn_chain)[0])


def test_an_accelerator_sweeps_the_urn_chain_as_a_cpu_does(x64):
    """The block is also large enough for the wide scans that double."""
    sampler = models.martinez_mena(phi=0.3, sigma=0.4, theta=2, composition="chain").sampler(Y)
    keys, starts = jax.random.split(jax.random.key(0), 2 ** (N - 1)), all_partitions(N)

    def swept(form):
        with _devices.form(form):
            target = sampler._target(sampler.init(keys[0]))
            return jax.jit(jax.vmap(sampler.moves[0].apply, (0, None, 0)))(keys, target, starts)[0]

    expected = swept("sequential")
    assert (expected != starts).any(1).mean() > 0.5
    np.testing.assert_array_equal(swept("wide"), expected)


@pytest.mark.parametrize(
    ("kind", "printed"),
    [
        (priors.PitmanYor, [0.029, 0.066, 0.039, 0.136, 0.066, 0.136, 0.136, 0.392]),
        (priors.RestrictedPitmanYor, [0.041, 0.047, 0.019, 0.097, 0.047, 0.097, 0.097, 0.557]),
        (priors.PitmanYorChain, [0.029, 0.033, 0.046, 0.068, 0.092, 0.136, 0.204, 0.392]),
    ],
)
def test_table_1(kind, printed):
    found = jax.jit(jax.vmap(kind(0.35, 2.7).log_prob))(all_partitions(4))
    np.testing.assert_allclose(np.exp(found), printed, atol=6e-4)


def test_the_urn_chain_draws_from_its_own_law():
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.vmap(lambda key: priors.PitmanYorChain(0.35, 2.7).sample(key, N))(keys)
    assert_draws_follow(draws, urn_chain(0.35, 2.7))


def test_proposition_1_keeps_the_conditional_law(x64):
    sigma, num_blocks, n = 0.6, 9, 40
    x = np.linspace(1e-6, 40, 40_001)
    rising = lambda start, step, count: np.log(start + step * np.arange(count)[:, None]).sum(0)  # noqa: E731
    log_density = -x + rising(x, sigma, num_blocks - 1) - rising(x - sigma + 1, 1, n - 1)
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    cdf /= cdf[-1]
    before = np.interp(np.random.default_rng(0).uniform(size=4000), cdf, x) - sigma
    step = lambda key, theta: model().draw_theta(key, theta, sigma, num_blocks, n)  # noqa: E731
    after = jax.jit(jax.vmap(step))(jax.random.split(jax.random.key(0), 4000), before)
    assert stats.kstest(after + sigma, lambda value: np.interp(value, x, cdf)).pvalue > 1e-3
    assert np.corrcoef(before, after)[0, 1] < 0.9
