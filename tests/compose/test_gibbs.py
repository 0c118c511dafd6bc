"""The Gibbs route against the partitions summed out, by enumeration on a grid."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from reference import Enumeration, all_partitions, prior_probabilities
from scipy import stats

from jaxcp import ProductPartition, blocks, gibbs, mcmc, models, priors

Y = np.array([0.3, -0.8, np.nan, 3.1, 1.6, 3.9])
SEASON = np.array([1.0, -1, 1, 1, -1, 1])
PRIOR = priors.Yao(0.3)
GRID = np.linspace(-3.5, 3.5, 29)


def product(amplitude):
    return ProductPartition(blocks.NormalMean(amplitude / 2, 4.0, 1.0), PRIOR)


def bmcp_given(amplitude):
    """The evidence and both change probabilities, averaging over prior draws of the variances."""
    seen, partitions = ~np.isnan(Y), all_partitions(6)
    labels, weights = partitions.cumsum(1), prior_probabilities(PRIOR, 6)
    rng, size = np.random.default_rng(0), 3000
    rows = rng.choice(len(weights), size, p=weights)
    variances = np.take_along_axis(3 / rng.gamma(3, size=(size, 6)), labels[rows], 1)[:, seen]
    shared = 4.0 * (labels[:, seen, None] == labels[:, None, seen])
    covariance = shared[:, None] + variances[..., None] * np.eye(5)
    inverse, log_det = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    gaps = (Y - amplitude[:, None] * SEASON)[:, seen]
    squares = np.einsum("psij,aij->aps", inverse, gaps[:, None] * gaps[..., None], optimize=True)
    joint = np.exp(-(squares + log_det) / 2) * weights[:, None]
    total = joint.sum((1, 2))
    return (
        total,
        joint.sum(2) @ partitions / total[:, None],
        joint.sum(1) @ partitions[rows] / total[:, None],
    )


def assert_mean(draws, expected, slack=0.0):
    draws = np.asarray(draws, float)
    error = draws.std(0) / np.sqrt(effective_sample_size(draws[None]))
    assert (abs(draws.mean(0) - expected) < 4 * error + slack).all()


def test_gibbs_matches_the_summed_out_posterior():
    def model():
        first, second = numpyro.sample("amplitudes", dist.Normal(0, 1).expand([2]))
        gibbs.observe("one", product(first), Y - first * SEASON)
        gibbs.observe("two", models.bmcp(0, 4, 6, 6, p=0.3), Y - second * SEASON)

    run = MCMC(
        gibbs.nuts(model, mcmc.Sweep()), num_warmup=200, num_samples=4000, progress_bar=False
    )
    run.run(jax.random.key(0))
    draws = jax.device_get(run.get_samples())

    exact = [Enumeration.of(product(a), Y - a * SEASON) for a in GRID]
    weights = stats.norm.pdf(GRID) * np.exp([given.log_evidence for given in exact])
    weights /= weights.sum()
    assert_mean(draws["amplitudes"][:, :1] ** [1, 2], weights @ GRID[:, None] ** [1, 2])
    assert_mean(draws["one_partition"][:, 1:], weights @ [given.change_prob[1:] for given in exact])

    evidence, *change_probs = bmcp_given(GRID)
    weights = stats.norm.pdf(GRID) * evidence / (stats.norm.pdf(GRID) @ evidence)
    assert_mean(draws["amplitudes"][:, 1:] ** [1, 2], weights @ GRID[:, None] ** [1, 2], 0.01)
    for name, given in zip(("mean", "variance"), change_probs, strict=True):
        # The reference's own standard error is below 0.01.
        assert_mean(draws[f"two_{name}_partition"][:, 1:], weights @ given[:, 1:], 0.02)


def test_nuts_sees_the_whole_density_of_bmcp():
    values = {
        "s_mean_partition": np.arange(6) == 3,
        "s_variance_partition": np.zeros(6, bool),
        "s_mean": np.repeat([0.5, 2.0], 3),
        "s_variance": np.full(6, 1.5),
    }

    def model():
        gibbs.observe("s", models.bmcp(1, 4, 3, 5, p=0.3), Y)

    expected = (
        np.log(0.3 * 0.7**9)
        + stats.norm.logpdf([0.5, 2], 1, 2).sum()
        + stats.invgamma.logpdf(1.5, 2.5, scale=1.5)
        + np.nansum(stats.norm.logpdf(Y, values["s_mean"], 1.5**0.5))
    )
    found = jax.jit(lambda values: log_density(model, (), {}, values)[0])(values)
    assert float(found) == pytest.approx(expected, rel=1e-5)


def in_plate():
    with numpyro.plate("series", 2):
        gibbs.observe("s", product(0.0), Y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (in_plate, "inside a plate"),
        (handlers.scale(lambda: gibbs.observe("s", product(0.0), Y), 2.0), "scaled or masked"),
        (lambda: None, "never calls"),
        (lambda: gibbs.observe("s", PRIOR, Y), "needs a ProductPartition"),
        (lambda: gibbs.observe("s", product(0.0), np.ones((2, 6))), "one series"),
        (lambda: gibbs.observe("s", ProductPartition(blocks.Poisson(1, 1), PRIOR), Y), "counts"),
        (lambda: gibbs.observe("s", models.bmcp(0, 1, 1, 1), Y * np.inf), "infinite"),
    ],
)
def test_errors_name_their_cause(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda: gibbs.sites(handlers.trace(handlers.seed(model, 0)).get_trace()))
