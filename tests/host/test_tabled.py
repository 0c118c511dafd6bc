"""The host engine against enumeration, and against the compiled engine on longer series."""

import pickle

import jax
import numpy as np
import pytest
from catalogue import BLOCKS, PRIORS, REAL, N, with_gaps
from hypothesis import given
from hypothesis import strategies as st
from reference import Enumeration, all_partitions, assert_draws_follow

from jaxcp import ProductPartition, blocks, exact, priors
from jaxcp._arrays import on_host
from jaxcp._host import _forward, _solved, _table
from jaxcp._host._ranges import Ranges
from jaxcp._host._tabled import Tabled
from jaxcp._solve import solve
from jaxcp._solve._compiled import Compiled

NORMAL = BLOCKS["Normal"][0]
LIMITS = [{}, {"min_length": 2}, {"max_changes": 2}]
RNG = np.random.default_rng(0)


class OwnNormal(blocks.Normal):
    """A user's block, which cannot run in NumPy."""

    def log_marginal(self, stats):
        return jax.numpy.asarray(super().log_marginal(stats))


@pytest.fixture
def narrow(monkeypatch):
    """Strips of two times and few counts, so that seven values take every route."""
    for module in (_table, _forward):
        monkeypatch.setattr(module, "strip_width", lambda n: 2)
    monkeypatch.setattr(_forward, "_FEW_COUNTS", 1)
    monkeypatch.setattr(_forward, "_FIRST_COUNTS", 1)


def check_against_enumeration(solved, truth):
    change_prob, estimates = solved.marginals()
    assert solved.log_evidence == pytest.approx(truth.log_evidence, abs=1e-10)
    np.testing.assert_allclose(change_prob, truth.change_prob, atol=1e-11)
    assert any(np.allclose(path, truth.estimate, rtol=1e-10) for path in estimates.values())
    law = solved.count_law()[:N]
    np.testing.assert_allclose(np.pad(law, (0, N - len(law))), truth.num_changes_prob, atol=1e-11)
    points = [np.flatnonzero(partition) for partition in all_partitions(N)]
    np.testing.assert_allclose(solved.probabilities(points), truth.probabilities, atol=1e-11)
    listed, probabilities = zip(*solved.ranked(100), strict=True)
    expected = np.sort(truth.probabilities[truth.probabilities > 0])[::-1]
    np.testing.assert_allclose(probabilities, expected, rtol=1e-9)
    np.testing.assert_allclose(solved.probabilities(listed), expected, rtol=1e-9)
    np.testing.assert_allclose([p for _, p in solved.ranked(3)], expected[:3], rtol=1e-9)
    draws = solved.draw(np.random.default_rng(1), 4000).to_boolean()
    if len(expected) > 1:
        assert_draws_follow(draws, truth.probabilities)
    assert len(expected) > 1 or not draws.any()

    labels = np.cumsum(all_partitions(N), 1)
    joins = labels[:, :, None] == labels[:, None]
    losses = ((joins - np.tensordot(truth.probabilities, joins, 1)) ** 2).sum((1, 2))
    chosen = [own.tolist() for own in points].index(solved.least_squares().tolist())
    assert truth.probabilities[chosen] > 0
    assert losses[chosen] == pytest.approx(losses[truth.probabilities > 0].min())


@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("name", PRIORS)
def test_every_prior(name, limits, narrow):
    model = ProductPartition(NORMAL, PRIORS[name](**limits))
    check_against_enumeration(Tabled(model, REAL), Enumeration.of(model, REAL))


@pytest.mark.parametrize("name", BLOCKS)
def test_every_block_with_gaps(name):
    block, y = BLOCKS[name]
    model = ProductPartition(block, priors.Yao(0.2))
    check_against_enumeration(Tabled(model, with_gaps(y)), Enumeration.of(model, with_gaps(y)))


def test_a_chance_of_change_for_each_time(narrow):
    p = np.array([0.5, 0.1, 0, 0.6, 0.3, 0.9, 0.2])
    partitions = np.array(all_partitions(N))
    prior = np.where(partitions, p, 1 - p)[:, 1:].prod(1)
    flat = Enumeration.of(ProductPartition(NORMAL, priors.Uniform()), REAL).probabilities
    solved = Tabled(ProductPartition(NORMAL, priors.Hazard(p)), REAL)
    np.testing.assert_allclose(solved.marginals()[0], prior * flat @ partitions / (prior @ flat))


@pytest.mark.parametrize("limit", [None, 0])
def test_a_users_block(limit, x64):
    prior = priors.Yao(0.2, max_changes=limit)
    solved = solve(ProductPartition(OwnNormal(**vars(NORMAL)), prior), REAL)
    assert not solved.block._runs_on_host and not isinstance(solved, Compiled)
    check_against_enumeration(solved, Enumeration.of(ProductPartition(NORMAL, prior), REAL))


def test_no_change_costs_linear_time():
    y = RNG.normal(size=300_000)
    solved = solve(ProductPartition(NORMAL, priors.Yao(0.1, max_changes=0)), y)
    mean = (NORMAL.kappa * NORMAL.loc + y.sum()) / (NORMAL.kappa + len(y))
    np.testing.assert_allclose(solved.marginals()[1]["mean"], mean)
    assert solved.no_change_prob == 1


@given(st.integers(1, 40), st.data())
def test_ranges_merge_in_order(n, data):
    y = np.random.default_rng(n).normal(size=n)
    start = data.draw(st.integers(0, n))
    stop, block = data.draw(st.integers(start, n)), blocks.Trend(0, 0.3, 2, 1, 5, phi=0.6)
    with on_host():
        found = block.log_marginal(Ranges(block, y).between(np.array([start]), np.array([stop])))
        stats = block.empty()
        for t in range(start, stop):
            stats = block.merge(stats, block.observe(y[t], t))
        assert found[0] == pytest.approx(block.log_marginal(stats), abs=1e-10)


def long_series():
    """Each tempts the engine to drop a start that matters later, or to lose a term in a sum."""
    noise, t = RNG.normal(size=500), np.arange(500)
    yield noise
    yield noise + 8 * (t // 70 % 2)
    yield noise + 9 * ((t > 120) & (t < 127))  # an excursion that ends just before a strip does
    yield noise * np.where(t < 250, 1e6, 1e-3)
    yield np.where((t > 100) & (t < 300), np.nan, noise + 4 * (t > 200))
    yield noise + 300 + 5 * (t > 380)  # far from the prior, so that a change costs a great deal
    yield np.where(t % 200 < 190, noise, 0.25)


@pytest.mark.parametrize(
    "prior", [priors.Yao(0.01), priors.DirichletHMM(30, 1, min_length=70), priors.BetaYao(1, 50)]
)
def test_long_series_agree_with_the_compiled_engine(prior, x64):
    model = ProductPartition(blocks.Normal(0, 0.01, 2, 1), prior)
    for y in long_series():
        solved = Tabled(model, y)
        expected = jax.device_get(exact.posterior(model, y, count_bound=499))
        change_prob, estimates = solved.marginals()
        assert solved.log_evidence == pytest.approx(expected.log_evidence, abs=1e-9)
        np.testing.assert_allclose(change_prob, expected.change_prob, atol=1e-9)
        for name, path in estimates.items():
            np.testing.assert_allclose(path, expected.estimates[name], rtol=1e-9, atol=1e-9)
        law = solved.count_law()[: len(expected.num_changes_prob)]
        np.testing.assert_allclose(law, expected.num_changes_prob[: len(law)], atol=1e-9)


def test_starts_before_a_clear_change_are_dropped():
    y = RNG.normal(size=2000) + 8 * (np.arange(2000) // 100 % 2)
    strips = Tabled(ProductPartition(NORMAL, priors.Yao(0.01)), y).tables.strips
    assert max(len(strip.starts) for strip in strips) < 400


def test_tables_are_let_go_and_built_again(monkeypatch):
    monkeypatch.setattr(_solved, "_KEPT_BYTES", 0)
    many = [solve(ProductPartition(NORMAL, priors.Yao(0.2)), REAL) for _ in range(6)]
    assert ["_tables" in vars(solved) for solved in many] == [False] * 2 + [True] * 4
    copied = pickle.loads(pickle.dumps(many[-1]))
    np.testing.assert_array_equal(many[0].marginals()[0], copied.marginals()[0])
