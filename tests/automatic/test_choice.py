"""The choice of a model, which runs in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from scipy.special import logsumexp

from jaxcp import datasets
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.models import automatic
from jaxcp.models._automatic import choose
from jaxcp.models._automatic_counts import weigh_binary, weigh_counts
from jaxcp.models._automatic_gaussian import LeastSquares, Setting
from jaxcp.models._automatic_search import _RATES, Search

N = 200
AFTER = 1.0 * (np.arange(N) >= 120)


def autoregression(rng, phi, n=N):
    return signal.lfilter([1], [1, -phi], rng.normal(size=n + 100))[100:]


def inner(model):
    return model.block.block if isinstance(model.block, Ignoring) else model.block


def changes_assumed(model, n):
    """The number of changes that the search found, read back from the prior."""
    return round(2 * model.prior.p * (n - 1) - 0.5)


def test_the_search_sums_over_every_partition_and_rate():
    n, rng = 10, np.random.default_rng(0)
    search = Search(np.arange(n), rng.normal(size=n), mean_changes=2.0, min_length=2)
    weights = 3 * rng.normal(size=n * (n + 1) // 2)
    weight = dict(zip(zip(*search.cells, strict=True), weights, strict=True))
    p = 1 - 1 / (1 + 2.0 * _RATES / n)
    rate_prior = _RATES * stats.gamma.pdf(_RATES, 0.5, scale=2)  # the grid is even in logs
    joint = {}
    for cuts in itertools.chain(*(itertools.combinations(range(1, n), k) for k in range(n))):
        if np.diff([0, *cuts, n]).min() >= 2:
            prior = np.average(p ** len(cuts) * (1 - p) ** (n - 1 - len(cuts)), weights=rate_prior)
            spans = itertools.pairwise([0, *cuts, n])
            joint[cuts] = np.log(prior) + sum(weight[a, b - 1] for a, b in spans)
    expected = [logsumexp(list(joint.values())), joint[()]]
    np.testing.assert_allclose(search.log_evidence(weights[None])[:, 0], expected)
    best = tuple(search.best_cuts(weights))
    assert best == max((cuts for cuts in joint if len(cuts) == len(best)), key=joint.get)


@jax.jit
def log_marginal(block, y):
    whole = block.block_statistics(y, np.zeros(len(y), bool))
    return block.log_marginal(jax.tree.map(lambda leaf: leaf[0], whole))


@pytest.mark.parametrize("slope", [0.0, 5.0])
@pytest.mark.parametrize("phi", [0.0, 0.8])
def test_the_search_weighs_the_block_that_it_returns(x64, slope, phi):
    times = np.array([0, 1, 2, 4, 5, 8, 9, 10, 11])
    values, setting = np.random.default_rng(1).normal(size=9), Setting(slope, phi, 0.6, 2.0)
    fits = LeastSquares(Search(times, values, 1.0))
    fits.rounding = 0
    y = np.full(12, np.nan)
    y[times[2:8]] = 7 + 3 * values[2:8]
    first, last = fits.search.cells
    (own,) = fits.log_marginals(setting)[(first == 2) & (last == 7)]
    assert own - 6 * np.log(3) == pytest.approx(log_marginal(setting.block(7, 3, fits.span), y))


def test_the_search_weighs_counts_as_their_blocks_do(x64):
    counts = np.array([0.0, 3, 1, 0, 7, 2, 0, 0, 1, 4, 0, 2])
    binary = 1.0 * (counts > 0)
    poisson, _ = weigh_counts(Search(np.arange(12), counts, 1e-12))
    (bernoulli,) = weigh_binary(Search(np.arange(12), binary, 1e-12))
    for family, y in ((poisson, counts), (bernoulli, binary)):
        assert family.log_evidence == pytest.approx(log_marginal(family.fitted(True).block, y))


@pytest.mark.parametrize(
    ("simulate", "family"),
    [
        (lambda r: r.normal(3 * AFTER), "level"),
        (lambda r: r.normal(0, 1 + 3 * AFTER), "level and variance"),
        (lambda r: r.normal(np.arange(N) / 10 + 5 * AFTER), "trend"),
        (lambda r: autoregression(r, 0.7) + 8 * AFTER, "level with autocorrelated noise"),
        (lambda r: r.poisson(1 + 3 * AFTER), "counts"),
        (lambda r: r.negative_binomial(1, 1 / (4 + 20 * AFTER)), "overdispersed counts"),
        (lambda r: r.random(N) < 0.1 + 0.7 * AFTER, "binary"),
    ],
)
def test_each_family_is_chosen_for_its_own_data(simulate, family):
    rng = np.random.default_rng(2)
    choices = [choose(simulate(rng).astype(float), None) for _ in range(10)]
    assert sum(f"family: {family}." in choice.notes[0] for choice in choices) >= 7
    assert sum(changes_assumed(choice.model, N) == 1 for choice in choices) >= 8


@pytest.mark.parametrize(
    "simulate",
    [
        lambda r: r.normal(size=N),
        lambda r: autoregression(r, 0.9),
        lambda r: r.normal(size=N).cumsum(),
        lambda r: r.normal(np.arange(N) / 40),
        lambda r: r.standard_t(2, N),
        lambda r: r.lognormal(size=N),
        lambda r: r.normal(0, 0.4, N).round(),
        lambda r: r.negative_binomial(0.5, 0.1, N),
    ],
)
def test_the_search_rarely_finds_a_change_that_is_not_there(simulate):
    rng = np.random.default_rng(3)
    alarms = sum(changes_assumed(automatic(simulate(rng)), N) > 0 for _ in range(40))
    assert alarms <= stats.binom.ppf(0.99, 40, 0.05)


@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([1e-9, 0.37, 1e12]),
    sign=st.sampled_from([-1, 1]),
    shift=st.floats(-1e3, 1e3),
    decimals=st.sampled_from([1, 12]),
)
def test_the_model_follows_the_units(seed, size, sign, shift, decimals):
    rng = np.random.default_rng(seed)
    y = autoregression(rng, rng.uniform(0, 0.9)) + rng.standard_t(2, N) * rng.random()
    y = (y * (1 + AFTER * rng.random()) + 3 * AFTER + rng.random() * np.arange(N) / 20).round(
        decimals
    )
    a, b = sign * size, shift * size
    before, after = automatic(y), automatic(a * y + b)
    assert jax.tree.structure(before) == jax.tree.structure(after)
    assert before.prior == after.prior
    own, moved = inner(before), inner(after)
    assert (moved.loc - b) / a == pytest.approx(own.loc, abs=1e-6)
    assert moved.scale / a**2 == pytest.approx(own.scale, rel=1e-5)
    for name in ("kappa", "shape", "phi", "slope_kappa"):
        assert getattr(moved, name, 0) == pytest.approx(getattr(own, name, 0), rel=1e-5)


def test_whole_numbers_that_are_not_counts_get_the_continuous_model():
    nile = datasets.load("nile").to_numpy()
    assert automatic(nile).block.kappa == pytest.approx(automatic(0.5 - nile / 7).block.kappa)


@given(st.lists(st.sampled_from([0, 1, 2, -1.5, 1e6, 1e-3, np.nan]), min_size=1, max_size=40))
def test_any_plain_series_gets_a_model_that_accepts_it(values):
    y = np.array([*values, 1.0])
    model = automatic(y)
    model.block.check_data(y)
    model.prior.check_length(len(y))
    assert np.isfinite(jax.tree.leaves(model)).all()


def test_spikes_are_set_aside_but_a_short_block_is_not():
    y = np.random.default_rng(4).normal(size=N)
    y[[0, 30, 31]] += 15
    y[100:104] += 15
    model, notes = choose(y, None)
    assert model.block.positions == (0, 30, 31)
    assert any("index 0, 30, 31" in note for note in notes)
    assert changes_assumed(model, N) == 2


def test_ranks_veto_a_cluster_of_skewed_values_but_not_a_step():
    rng = np.random.default_rng(7)
    series = [rng.lognormal(size=N) for _ in range(40)]
    vetoed = [y for y in series if "ranks show none" in choose(y, None).notes[-1]]
    assert vetoed
    for y in vetoed:
        assert changes_assumed(automatic(y), N) == 0
        assert changes_assumed(automatic(y + 2 * AFTER), N) >= 1


def test_a_long_series_is_judged_on_a_bounded_sample():
    rng = np.random.default_rng(5)
    model, notes = choose(rng.normal(np.repeat(rng.normal(0, 3, 1000), 200)), None)
    assert type(inner(model)).__name__ == "Normal"
    assert inner(model).scale / inner(model).shape == pytest.approx(1, abs=0.1)
    assert 500 < changes_assumed(model, 200_000) < 1500
    assert any("of the 200000 values" in note for note in notes)


def test_a_smooth_curve_and_a_sawtooth_are_not_cut_at_every_wiggle():
    rng = np.random.default_rng(6)
    curve = np.exp(np.arange(300) / 60) + 1e-3 * autoregression(rng, 0.9, 300)
    model, notes = choose(curve, None)
    assert changes_assumed(model, 300) <= 3
    assert "smooth curve" in notes[-1]

    saw = np.zeros(600)
    for t in range(1, 600):
        saw[t] = 0.9 * saw[t - 1] + (rng.random() < 0.08) * rng.uniform(1, 3) + rng.normal(0, 0.05)
    assert "jumps count as noise" in choose(saw, None).notes[-1]
    assert "jumps count as noise" not in choose(saw, 50).notes[-1]


@pytest.mark.parametrize(
    ("y", "expected", "message"),
    [
        ([], None, "shape"),
        ([1, np.inf], None, "infinite"),
        ([np.nan], None, "observed"),
        ([0, 1e200], None, "Multiply"),
        ([1, 2, 3], 0, "strictly between"),
    ],
)
def test_bad_input_is_named(y, expected, message):
    with pytest.raises(ValueError, match=message):
        automatic(y, expected)
