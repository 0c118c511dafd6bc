"""What follows from a field's declaration: checks, batches, coordinates and printing."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from catalogue import BLOCKS, COUNTS, PRIORS, REAL, N
from reference import Enumeration, all_partitions, prior_probabilities
from scipy import stats

import jaxcp
from jaxcp import ProductPartition, blocks, priors
from jaxcp._arrays import on_host
from jaxcp._fields import describe, leaves_of
from jaxcp._fields._batching import batch_shapes
from jaxcp._fields._unknowns import log_density_inside
from jaxcp.distributions import ChangePointSeries, Partition

NORMAL = BLOCKS["Normal"][0]
LAWS = [
    dist.Beta(2, 30),
    dist.LogNormal(0, 1.5),
    dist.InverseGamma(3, 2),
    dist.TruncatedNormal(0.5, 1, low=0, high=1),
    dist.ImproperUniform(dist.constraints.positive, (), ()),
    dist.ImproperUniform(dist.constraints.interval(0, 0.5), (), ()),
    dist.TransformedDistribution(dist.Normal(-3, 1), dist.transforms.SigmoidTransform()),
    dist.Normal(np.array([0.1, 0.2]), 1).expand((2,)),
]
MODELS = [
    *(block for block, _ in BLOCKS.values()),
    *(build(min_length=2) for build in PRIORS.values()),
    blocks.Poisson(1 / 3, 1, exposure=np.linspace(0, 1, 300)),
    blocks.Regression(0, 1, 2, 1, lags=1, covariates={"x": REAL}, coefficient_loc=[0, 0.1]),
    blocks.Columns({"a'": blocks.Ignoring(NORMAL, [3]), "b": NORMAL}),
    blocks.Columns([NORMAL] * 200),
    *(ProductPartition(blocks.Normal(law, 1, 2, 1), priors.Yao(0.1)) for law in LAWS),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_model_prints_as_code_that_rebuilds_it(model):
    again = eval(repr(model))
    assert jax.tree.structure(again) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, again, model)


def test_the_brief_form_stays_short_and_valid():
    assert describe(blocks.Columns([NORMAL] * 200)) == "blocks.Columns(blocks=<200 Normal>)"
    block = blocks.OrnsteinUhlenbeck(1e9 + 0.25, 1 / 3, 2, 1, phi=1 - 1e-9)
    again = eval(describe(block))
    assert (again.loc, again.kappa, again.phi) == (block.loc, 0.333333, block.phi)


def test_coordinates_cover_the_declared_range():
    discount, concentration = leaves_of(priors.PitmanYor(0.4, -0.2))
    ends = np.array([-30.0, 30.0])
    np.testing.assert_allclose(discount.transform()(ends), [0.2, 1], atol=1e-6)
    np.testing.assert_allclose(
        discount.transform(unsettled=["concentration"])(ends), [0, 1], atol=1e-6
    )
    assert concentration.transform()(ends[0]) == pytest.approx(-0.4)
    assert leaves_of(NORMAL)[0].transform(spread=5.0)(2.0) == 10
    with pytest.raises(ValueError, match="trials is data"):
        leaves_of(BLOCKS["Binomial"][0])[2].transform()


def test_the_density_inside_a_beta_is_scipys(x64):
    a, values = np.array([0.4, 1.0, 30.0]), np.array([[1e-9], [0.3], [1 - 1e-9]])
    found = jax.jit(log_density_inside)(dist.Beta(a, 2.5), values)
    np.testing.assert_allclose(found, stats.beta(a, 2.5).logpdf(values), rtol=1e-12)


def test_batches_broadcast_as_in_numpyro():
    a, b = np.array([[1.0], [2], [5]]), np.array([3.0, 9, 20])
    law, cuts = Partition(priors.BetaYao(jnp.array(a), jnp.array(b)), N), np.arange(N) == 3
    assert law.batch_shape == (3, 3)
    with on_host():
        expected = [[priors.BetaYao(i, j).log_prob(cuts) for j in b] for i in a[:, 0]]
    np.testing.assert_allclose(jax.jit(law.log_prob)(cuts), expected, rtol=1e-5)
    counts = blocks.Poisson(jnp.array(a), jnp.array(b), exposure=jnp.ones((3, 1, N)))
    model = ProductPartition(counts, priors.Yao(jnp.array(b) / 100))
    assert batch_shapes(model, N) == [(3, 1), (3,), (3, 1), (3,)]


@pytest.mark.parametrize(
    "call",
    [
        lambda many: jaxcp.fit(REAL, ProductPartition(NORMAL, priors.Yao(many))),
        lambda many: jaxcp.fit(
            REAL, ProductPartition(blocks.Normal(0, many, 2, 1), priors.Yao(0.1))
        ),
        lambda many: jaxcp.exact.log_evidence(ProductPartition(NORMAL, priors.Yao(many)), REAL),
        lambda many: priors.Yao(many).log_prob(np.zeros(N, bool)),
        lambda many: priors.Yao(many).num_changes_prob(N),
        lambda many: priors.Yao(many).sample(jax.random.key(0), N),
        lambda many: priors.PitmanYor(0, many).expected_changes(N + 1),
    ],
)
def test_a_jax_array_is_no_single_number(call):
    with pytest.raises(ValueError, match=r"must be a single number, got shape \(7,\)"):
        call(jnp.full(N, 0.1))


def test_values_outside_the_support_score_minus_infinity_under_jit():
    model = ProductPartition(blocks.Poisson(2, 1), priors.Yao(0.2))
    series = np.array([[1, 2, np.nan], [1, 2.5, 0], [1, -1, 0], [1, np.inf, 0]])
    found = jax.jit(ChangePointSeries(model, 3, validate_args=True).log_prob)(series)
    np.testing.assert_allclose(found[0], Enumeration.of(model, series[0]).log_evidence, rtol=1e-5)
    assert (found[1:] == -np.inf).all()
    cuts = np.array([[0, 1, 0], [0, 2, 0], [0, 0.5, 0]])
    found = jax.jit(Partition(model.prior, 3, validate_args=True).log_prob)(cuts)
    np.testing.assert_allclose(found, [np.log(0.2 * 0.8), -np.inf, -np.inf], rtol=1e-5)


@pytest.mark.parametrize("block", [blocks.Poisson(2, 1, [1, 0]), blocks.Binomial(2, 1, [1, 0])])
def test_no_exposure_carries_no_information(block):
    block.check_data(np.array([1.0, 0]))
    stats = block.single(jnp.array(0.0), 1)
    np.testing.assert_allclose(stats, block.empty(), atol=1e-6)
    with pytest.raises(ValueError, match="the value at position 1 is 3"):
        block.check_data(np.array([1.0, 3]))


def test_count_weights_are_never_dropped():
    class Contradictory(priors.Prior):
        penalty: float
        markov: ClassVar[bool] = True

        def log_cohesion(self, length):
            return 0.0

        def log_count_weights(self, n, size):
            return -self.penalty * np.arange(size) ** 2

    class Sparse(priors.Yao):
        def log_count_weights(self, n, size):
            return -(jnp.arange(size) ** 2.0)

    with pytest.raises(ValueError, match="Remove `markov = True`"):
        Contradictory(1.0)
    with pytest.raises(ValueError, match="Remove `markov = True`"):
        jax.eval_shape(Contradictory, 1.0)
    assert not Contradictory(0.0).tracks_count
    assert Sparse(0.5).tracks_count
    weights = np.exp(-(all_partitions(3).sum(1) ** 2.0))
    found = jax.vmap(Sparse(0.5).log_prob)(all_partitions(3))
    np.testing.assert_allclose(np.exp(found), weights / weights.sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "limits"),
    [
        (priors.Yao, {}),
        (priors.BetaYao, {}),
        (priors.Yao, {"min_length": 2}),
        (priors.PitmanYor, {}),
    ],
)
def test_from_expected_changes_under_vmap(kind, limits):
    expected = np.array([0.5, 1.5])
    batch = jax.jit(jax.vmap(lambda e: kind.from_expected_changes(e, N, **limits)))(expected)
    for i, wanted in enumerate(expected):
        prior = jax.tree.map(lambda leaf, i=i: float(np.asarray(leaf)[i]), batch)
        mean = all_partitions(N).sum(1) @ prior_probabilities(prior, N)
        assert mean == pytest.approx(wanted, rel=1e-4)


def test_a_traced_calibration_has_a_gradient_and_fails_as_nan():
    def concentration(expected):
        return priors.PitmanYor.from_expected_changes(expected, N).concentration

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(concentration)))(np.array([1.0, 9]))
    assert slopes[0] == pytest.approx((concentration(1.001) - concentration(0.999)) / 0.002, 1e-3)
    assert np.isnan(values[1])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.vmap(lambda e: priors.FixedCount.from_expected_changes(e, N))(COUNTS)


def test_a_subclass_with_another_cohesion_inherits_no_closed_form():
    class Short(priors.Yao):
        def log_cohesion(self, length):
            return -(length**2)

    # The compositions of 3 weigh 1 for (3), e^-1 for (1, 2), e^-4 for (2, 1), e^-2 for (1, 1, 1).
    weights = np.array([1, np.exp(-1) + np.exp(-4), np.exp(-2)])
    np.testing.assert_allclose(Short(0.5).num_changes_prob(3), weights / weights.sum(), rtol=1e-5)
    with pytest.raises(ValueError, match="cannot be filtered online"):
        jaxcp.online.init(ProductPartition(NORMAL, Short(0.5)))
