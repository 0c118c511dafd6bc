"""Each summary on each route of the forward pass, across several tiles, against enumeration."""

import functools
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import Enumeration, assert_draws_follow, partition_index, prior_probabilities
from reference import block_table as table

from jaxcp import ProductPartition, _devices, blocks, exact, priors

pytestmark = pytest.mark.usefixtures("x64", "narrow_tiles")

Y = np.array([0.1, -0.3, np.nan, 0.2, 2.0, 2.4, 0.8, 2.1, -1, -0.5])
BLOCK = blocks.Normal(1, 0.3, 2, 1)
BOUND = 3
ROUTES = {
    "markov": (priors.DirichletHMM(3, 2), {}),
    "counts in logs": (priors.FixedCount(3, min_length=2), {}),
    "tilted": (priors.PitmanYor(0.3, 1), {"count_bound": BOUND}),
}


@functools.cache
def enumerated(route):
    prior, options = ROUTES[route]
    weights = prior_probabilities(prior, len(Y))
    if options:  # Results are then conditional on the bound.
        weights = weights * (
            Enumeration(table(BLOCK, Y), weights, len(Y)).partitions.sum(1) <= BOUND
        )
    return Enumeration(table(BLOCK, Y), weights, len(Y))


@pytest.fixture(params=["sequential", "wide"])
def form(request):
    """A CPU's form, and an accelerator's with its strips cut to two chunks of starts."""
    with _devices.form(request.param):
        yield


@pytest.fixture(params=ROUTES)
def case(request):
    """The series is padded with junk that `length` must hide."""
    prior, options = ROUTES[request.param]
    arguments = {"model": ProductPartition(BLOCK, prior), "y": np.append(Y, [50, -50, 7])}
    return arguments | options | {"length": len(Y)}, enumerated(request.param)


def test_marginals(case, form):
    found, truth = exact.posterior(**case[0]), case[1]
    np.testing.assert_allclose(found.log_evidence, truth.log_evidence, atol=1e-9)
    np.testing.assert_allclose(found.change_prob, np.pad(truth.change_prob, (0, 3)), atol=1e-9)
    np.testing.assert_allclose(found.num_changes_prob[:4], truth.num_changes_prob[:4], atol=1e-9)
    np.testing.assert_allclose(found.estimates["mean"][: len(Y)], truth.estimate, atol=1e-9)


def test_draws(case, form):
    draws = exact.sample(jax.random.key(0), num_samples=20_000, **case[0]).partition
    assert not draws[:, len(Y) :].any()
    assert_draws_follow(draws[:, : len(Y)], case[1].probabilities)


def test_top_partitions(case):
    found, truth = exact.top_partitions(k=20, **case[0]), case[1].probabilities
    np.testing.assert_allclose(found.probabilities, np.sort(truth)[::-1][:20], atol=1e-9)
    rows = partition_index(found.partitions[found.probabilities > 0, : len(Y)])
    assert len(set(rows)) == len(rows) == min(20, np.count_nonzero(truth))
    np.testing.assert_allclose(truth[rows], found.probabilities[: len(rows)], atol=1e-9)


def test_least_squares_partition(case):
    truth = case[1]
    labels = truth.partitions.cumsum(1)
    together = labels[:, :, None] == labels[:, None]
    loss = ((together - np.tensordot(truth.probabilities, together, 1)) ** 2).sum((1, 2))
    found = partition_index(exact.least_squares_partition(**case[0]).partition[: len(Y)])
    assert truth.probabilities[found] > 0
    assert loss[found] == pytest.approx(loss[truth.probabilities > 0].min())


def test_relevance_and_remark_4(form):
    model, truth = ProductPartition(BLOCK, ROUTES["markov"][0]), enumerated("markov")
    np.testing.assert_allclose(exact.relevance(model, Y).matrix, truth.relevance, atol=1e-9)

    found = exact.posterior(model, Y, estimator=blocks.Normal.jeffreys_estimates).estimates
    for name, statistic in (("mean", np.nanmean), ("variance", np.nanvar)):
        expected = np.zeros(len(Y))
        with warnings.catch_warnings(action="ignore"):  # the block that holds only the gap
            for start, end in np.argwhere(truth.relevance):
                expected[start:end] += truth.relevance[start, end] * statistic(Y[start:end])
        np.testing.assert_allclose(found[name][~np.isnan(Y)], expected[~np.isnan(Y)], atol=1e-9)


def test_a_subclass_of_normal_is_given_the_statistics_that_merge_returns():
    class Unshrunk(blocks.Normal):
        def estimates(self, stats):
            return {"mean": self.loc + stats.mean}

    truth, prior = enumerated("markov"), ROUTES["markov"][0]
    found = exact.posterior(ProductPartition(Unshrunk(1, 0.3, 2, 1), prior), Y).estimates["mean"]
    expected = sum(truth.relevance[0, end] * np.nanmean(Y[:end]) for end in range(1, len(Y) + 1))
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


@given(
    y=st.lists(st.floats(-4, 4), min_size=7, max_size=7),
    a=st.floats(0.1, 20),
    b=st.floats(0.1, 20),
)
def test_neglected_mass_bounds_the_true_tail(y, a, b):
    model = ProductPartition(blocks.NormalMean(0, 4, 0.5), priors.BetaYao(a, b))
    found = exact.posterior(model, np.array(y), count_bound=2)
    tail = Enumeration.of(model, np.array(y)).num_changes_prob[3:].sum()
    assert tail - 1e-12 <= found.neglected_mass <= 1
    assert found.truncated or tail <= 1e-6


def test_gradient_matches_differences_of_the_enumeration(form):
    def build(p):
        return ProductPartition(blocks.Normal(*p[:4]), priors.BetaYao(*p[4:6])), Y[:6] + p[6:]

    point = np.array([1, 0.3, 2, 1, 1.5, 4, *np.zeros(6)])
    found = jax.jit(jax.grad(lambda p: exact.log_evidence(*build(p))))(point)
    up, down = (
        np.array([Enumeration.of(*build(point + step)).log_evidence for step in h * np.eye(12)])
        for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(found, (up - down) / 2e-5, atol=1e-7)


def test_second_derivative_matches_differences_of_the_enumeration(form):
    def build(scale):
        return ProductPartition(blocks.Normal(1, 0.3, 2, scale), priors.Yao(0.2)), Y[:6]

    found = jax.jit(jax.hessian(lambda scale: exact.log_evidence(*build(scale))))(1.0)
    values = [Enumeration.of(*build(1 + h)).log_evidence for h in (-1e-3, 0, 1e-3)]
    assert found == pytest.approx(np.diff(values, 2)[0] / 1e-6, abs=1e-4)


def test_evidence_is_nan_or_flagged_when_the_bound_bites():
    model = ProductPartition(BLOCK, priors.BetaYao(1, 1))
    assert np.isnan(exact.log_evidence(model, Y, count_bound=1))
    value, truncated = exact.log_evidence(model, Y, count_bound=1, return_truncated=True)
    truth = Enumeration.of(model, Y)
    assert truncated
    assert value == pytest.approx(truth.log_evidence + np.log(truth.num_changes_prob[:2].sum()))


def test_vmap_over_models_series_and_lengths():
    def evidence(p, y, length):
        return exact.log_evidence(ProductPartition(BLOCK, priors.Yao(p)), y, length=length)

    ps, ys, lengths = np.array([0.1, 0.5, 0.9]), np.stack([Y, Y[::-1], 2 * Y]), np.array([1, 5, 9])
    expected = [
        Enumeration.of(ProductPartition(BLOCK, priors.Yao(p)), y[:length]).log_evidence
        for p, y, length in zip(ps, ys, lengths, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(jax.vmap(evidence))(ps, ys, lengths), expected, atol=1e-9)


def test_a_fixed_count_survives_jumps_that_would_underflow_probabilities():
    y = np.array([0, 0, 0, 300, 300, 300, 300, 1, 0, 0.0])
    model = ProductPartition(blocks.NormalMean(0, 1e4, 1), priors.FixedCount(1))
    found, truth = exact.posterior(model, y), Enumeration.of(model, y)
    np.testing.assert_allclose(found.log_evidence, truth.log_evidence, rtol=1e-10)
    np.testing.assert_allclose(found.change_prob, truth.change_prob, atol=1e-7)
