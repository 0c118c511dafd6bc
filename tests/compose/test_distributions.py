import equinox as eqx
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from reference import Enumeration, all_partitions, prior_probabilities

from jaxcp import ProductPartition, blocks, priors
from jaxcp.distributions import ChangePointSeries, Partition

Y = np.array([[0.1, np.nan, 3.2, 2.7], [1.0, 0.4, -0.3, 5.0], [np.nan, 2.0, 2.1, 1.9]])
LOCS = np.array([-1.0, 0.0, 2.0])
VARIANCES = np.array([1.0, 2.0, 0.5, 1.0])


def build(loc=0.0, p=0.3):
    return ProductPartition(blocks.NormalMean(loc, 4.0, VARIANCES), priors.Yao(p))


def test_a_batch_of_models_broadcasts_against_the_series():
    expected = [[Enumeration.of(build(loc), y).log_evidence for loc in LOCS] for y in Y]
    stacked = ChangePointSeries(jax.vmap(build)(LOCS), 4)
    one_leaf = ChangePointSeries(eqx.tree_at(lambda model: model.block.loc, build(), LOCS), 4)
    assert stacked.batch_shape == one_leaf.batch_shape == (3,)
    both = jax.jit(lambda *laws: [law.log_prob(Y[:, None]) for law in laws])(stacked, one_leaf)
    np.testing.assert_allclose(both, [expected, expected], rtol=1e-5)


def test_predictive_simulates_each_series_of_a_plate():
    def model():
        with numpyro.plate("series", 3):
            numpyro.sample("y", ChangePointSeries(jax.vmap(build)(LOCS), 4))

    y = np.asarray(Predictive(model, num_samples=4000)(jax.random.key(0))["y"])
    assert y.shape == (4000, 3, 4)
    centred = y - LOCS[:, None]
    lag = abs(np.arange(4) - np.arange(4)[:, None])
    products = (centred[..., None] * centred[..., None, :]).reshape(-1, 4, 4)
    error = products.std(0) / np.sqrt(len(products))
    assert (abs(products.mean(0) - 4 * 0.7**lag - np.diag(VARIANCES)) < 4.5 * error).all()


def test_svi_finds_the_mode():
    def model():
        loc = numpyro.sample("loc", dist.Normal(0, 1))
        numpyro.sample("y", ChangePointSeries(build(loc), 4), obs=Y[0])

    svi = SVI(model, AutoDelta(model), numpyro.optim.SGD(0.3), Trace_ELBO())
    found = jax.jit(lambda key: svi.run(key, 60, progress_bar=False).params)(jax.random.key(0))
    grid = np.linspace(0, 1, 101)
    heights = [Enumeration.of(build(loc), Y[0]).log_evidence - loc**2 / 2 for loc in grid]
    assert float(found["loc_auto_loc"]) == pytest.approx(grid[np.argmax(heights)], abs=0.01)


def test_count_bound_reaches_the_engine():
    law = ChangePointSeries(ProductPartition(build().block, priors.BetaYao(1, 1)), 4, count_bound=1)
    assert np.isnan(law.log_prob(Y[0]))


def test_partition_is_the_prior():
    prior = priors.Yao(0.3)
    log_probs = Partition(prior, 4).log_prob(np.vstack([all_partitions(4), [1, 0, 0, 0]]))
    np.testing.assert_allclose(np.exp(log_probs), [*prior_probabilities(prior, 4), 0], rtol=1e-5)


COUNTS = ProductPartition(blocks.Poisson(1, 1), priors.Yao(0.1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ChangePointSeries(build().block, 4), "needs a ProductPartition"),
        (lambda: ChangePointSeries(build(), 0), "n must be an integer"),
        (lambda: ChangePointSeries(build(), 5), "block.variance has 4 entries"),
        (lambda: ChangePointSeries(build(dist.Normal()), 4), "block.loc is a distribution"),
        (lambda: ChangePointSeries(build(), 4).log_prob(Y.T), r"ends in \(4,\), got \(4, 3\)"),
        (lambda: ChangePointSeries(build(), 4).log_prob(Y[1] * np.inf), "infinite"),
        (lambda: ChangePointSeries(COUNTS, 4).log_prob(Y[0]), "whole counts"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
