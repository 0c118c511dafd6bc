import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from dependent import dense
from dependent.chains import assert_chains_find, chain_means
from reference import all_partitions, prior_probabilities, spans
from scipy import ndimage, stats

import jaxcp
from jaxcp import blocks, models, priors

COUNTS = np.array([0, 1, np.nan, 9, 14, 6])


def p_nodes(n):
    return [
        (w, {"p": p}, prior_probabilities(priors.Yao(p), n))
        for p, w in zip(*dense.nodes(stats.beta(1, 5), 16), strict=True)
    ]


def test_the_normal_model_matches_enumeration():
    y = np.array([0.2, 0.5, np.nan, 1.0, 4.1, 3.0, 3.6])

    def node(tau, weight):
        table = functools.partial(dense.random_walk, blocks.RandomWalk(3, tau), y)
        return weight, {"tau_mu": tau}, *dense.by_partition(table, len(y))

    block_nodes = list(map(node, *dense.nodes(stats.gamma(10), 24)))
    means, _, log_evidence = dense.mixture(block_nodes, p_nodes(len(y)), len(y), "mean")
    post = jaxcp.fit(y, models.monteiro_normal(tau_y=3))
    assert post.log_evidence == pytest.approx(log_evidence, abs=2e-4)
    np.testing.assert_allclose(post.change_prob, means["change_prob"], atol=2e-4)
    # The smoothed mean varies by under 0.3 from one partition to the next.
    np.testing.assert_allclose(post.estimates["mean"], means["mean"], atol=4 * 0.3 / 4000**0.5)
    for name, draws in post.hyperparameters.items():
        assert abs(draws.mean() - means[name]) < 4 * draws.std() / draws.size**0.5
    with jax.enable_x64(True):
        assert_chains_find(chain_means(models.monteiro_normal(tau_y=3).sampled(), y), means)


def on_a_grid(y, tau, level, start, end, floor=1e-10, spacing=0.02):
    """A block's log marginal and mean rates, by a hidden Markov pass over a grid of log rates."""
    grid, y = np.arange(np.log(floor) - 100 * spacing, 6, spacing) + spacing / 2, y[start:end]
    seen = ~np.isnan(y)
    if level is None and not seen.any():
        return -np.inf, 0
    factors = [np.ones_like(grid) if np.isnan(v) else stats.poisson.pmf(v, np.exp(grid)) for v in y]
    if level is None:
        factors[seen.argmax()] *= (grid > np.log(floor)) / np.sqrt(2 * np.pi)
    else:
        factors[seen.argmax()] *= stats.gamma.pdf(np.exp(grid), level[0], scale=1 / level[1])
        factors[seen.argmax()] *= np.exp(grid)

    def messages(factors):
        reached = [np.ones_like(grid)]
        for factor in factors[:-1]:
            blurred = ndimage.gaussian_filter1d(
                reached[-1] * factor, tau**-0.5 / spacing, truncate=8, mode="nearest"
            )
            reached.append(blurred)
        return np.array(reached)

    joint = messages(factors) * factors * messages(factors[::-1])[::-1]
    return np.log(joint[0].sum() * spacing), joint @ np.exp(grid) / joint.sum(1)


def poisson_truth(y, taus, level):
    block_nodes = [
        (
            w,
            {"tau_mu": tau},
            *dense.by_partition(functools.partial(on_a_grid, y, tau, level), len(y)),
        )
        for tau, w in zip(*taus, strict=True)
    ]
    return dense.mixture(block_nodes, p_nodes(len(y)), len(y), "rate")[0]


def test_the_poisson_sampler_matches_a_grid_with_the_flat_level(x64):
    truth = poisson_truth(COUNTS, dense.nodes(stats.gamma(8), 12), None)
    model = models.monteiro_poisson(dist.Gamma(8.0, 1.0), dist.Beta(1.0, 5.0), epsilon=1e-10)
    assert_chains_find(chain_means(model, COUNTS), truth)


def test_the_poisson_sampler_matches_a_grid_with_a_proper_level_and_a_stiff_path():
    truth = poisson_truth(COUNTS, ([2000.0], [1.0]), (2, 0.5))
    del truth["tau_mu"]
    model = models.monteiro_poisson(2000, dist.Beta(1.0, 5.0), level=(2, 0.5))
    assert_chains_find(chain_means(model, COUNTS), truth)


@pytest.mark.parametrize(
    ("p", "prior"), [(0.3, priors.Yao(0.3)), (dist.Beta(0.24, 1.2), priors.BetaYao(0.24, 1.2))]
)
def test_lemma_1_and_proposition_2_match_enumeration(x64, p, prior):
    model, n = models.monteiro_poisson(p=p), 6
    probabilities, clusters = prior_probabilities(prior, n), all_partitions(n).sum(1) + 1
    np.testing.assert_allclose(model.num_clusters_prob(n), np.bincount(clusters, probabilities))
    mean = probabilities @ clusters
    variance = probabilities @ (clusters - mean) ** 2
    np.testing.assert_allclose(model.num_clusters_moments(n), (mean, variance))
    for t in range(n):
        sizes = [next(e - s for s, e in spans(cuts) if s <= t < e) for cuts in all_partitions(n)]
        np.testing.assert_allclose(model.cluster_size_prob(n, t), np.bincount(sizes, probabilities))


def test_a_higher_cut_probability_cuts_more():
    cut = models.monteiro_normal().cut_partition
    assert cut([0, 0.2, 0.6, 0.4]).tolist() == [False, False, True, False]
    assert cut([0, 0.2, 0.6, 0.4], 0.7).tolist() == [False, False, True, True]


def test_fixed_hyperparameters_give_the_smoothed_mean():
    y = np.array([0.2, -0.1, 0.4, 3.0, 3.3])
    post = jaxcp.fit(y, models.monteiro_normal(tau_mu=5, tau_y=3, p=0.8))
    steps = np.diff(np.eye(len(y)), axis=0)
    means = [
        np.linalg.solve(3 * np.eye(len(y)) + 5 * (steps.T * ~cuts[1:]) @ steps, 3 * y)
        for cuts in post.draws.to_boolean()
    ]
    np.testing.assert_allclose(post.estimates["mean"], np.mean(means, 0), atol=1e-9)


def test_wrapped_walks_keep_their_smoothed_mean(x64):
    y, cuts = np.array([0.2, -0.1, 9.0, 3.0, 3.3]), np.array([0, 0, 0, 1, 0], bool)
    walk, level = blocks.RandomWalk(3, 5), blocks.NormalMean(0, 1, 1)
    both = blocks.Columns({"a": blocks.Ignoring(walk, [2]), "b": level})
    model = jaxcp.ProductPartition(both, priors.Yao(0.2))
    found = jaxcp.mcmc.sampler(model, np.column_stack([y, y])).estimates(cuts)
    steps, seen = np.diff(np.eye(5), axis=0), np.arange(5) != 2
    precision = 3 * np.diag(seen) + 5 * (steps.T * ~cuts[1:]) @ steps
    np.testing.assert_allclose(found["a.mean"], np.linalg.solve(precision, 3 * y * seen))
    np.testing.assert_allclose(found["b.mean"], np.repeat([9.1 / 4, 6.3 / 3], [3, 2]))
