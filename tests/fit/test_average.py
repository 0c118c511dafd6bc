"""The path from weighted exact posteriors to a result."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from catalogue import REAL, N
from reference import Enumeration, assert_draws_follow
from scipy import stats

import jaxcp
from jaxcp import ProductPartition, blocks, priors
from jaxcp._fit._average import Average
from jaxcp._fit._settings import Settings
from jaxcp._posterior._series import as_series
from jaxcp._solve import choose, solve

NORMAL = blocks.Normal(1, 0.3, 2.5, 1.2)
MODELS = [
    ProductPartition(NORMAL, priors.Yao(0.2)),
    ProductPartition(blocks.NormalMean(0, 9, 0.5), priors.BetaYao(1, 3)),
    ProductPartition(NORMAL, priors.Yao(0.2, max_changes=0)),
]
WEIGHTS = np.array([0.2, 0.5, 0.3])


@pytest.fixture(scope="module")
def post():
    parts = [solve(model, REAL) for model in MODELS]
    return Average(parts, WEIGHTS, Settings()).posterior(as_series(REAL))


def test_partitions_average_over_every_part(post):
    truths = [Enumeration.of(model, REAL) for model in MODELS]
    for name in ("change_prob", "num_changes_prob"):
        expected = WEIGHTS @ [getattr(truth, name) for truth in truths]
        np.testing.assert_allclose(getattr(post, name), expected, atol=1e-12)
    probabilities = WEIGHTS @ [truth.probabilities for truth in truths]
    assert_draws_follow(post.draws.to_boolean(), probabilities)
    np.testing.assert_allclose(
        [p for _, p in post.top_partitions(4)], np.sort(probabilities)[:-5:-1]
    )
    np.testing.assert_allclose(post.estimates["mean"], WEIGHTS @ [t.estimate for t in truths])


def test_a_name_averages_over_the_parts_that_have_it(post):
    first, last = (jaxcp.fit(REAL, model).estimates["variance"] for model in MODELS[::2])
    np.testing.assert_allclose(post.estimates["variance"], 0.4 * first + 0.6 * last)
    for name, estimate in post.estimates.items():
        paths = post._paths[name].at(np.arange(N))
        assert (abs(paths.mean(0) - estimate) < 4.5 * paths.std(0) / len(paths) ** 0.5).all()


def test_a_forecast_averages_over_the_parts_and_survives_pickling(post):
    second = solve(MODELS[1], REAL).marginals()[0].sum()
    expected = 0.2 * 0.2 + 0.5 * (1 + second) / (4 + N - 1)
    found = pickle.loads(pickle.dumps(post)).forecast(1)["changed_prob"].iloc[0]
    assert found == pytest.approx(expected, abs=4 * (expected / 4000) ** 0.5)


def test_drifting_paths_follow_their_estimates():
    y = np.arange(40) * 0.3 + 5 * (np.arange(40) > 20) + np.random.default_rng(0).normal(size=40)
    post = jaxcp.fit(y, ProductPartition(blocks.Trend(0, 0.01, 3, 2, 1, 0.3), priors.Yao(0.05)))
    for name, estimate in post.estimates.items():
        paths = post._paths[name].at(np.arange(40))
        assert (abs(paths.mean(0) - estimate) < 4.5 * paths.std(0) / len(paths) ** 0.5).all()


def test_quadrature_matches_a_fine_grid():
    def model(scale, p):
        return ProductPartition(blocks.Normal(1, 0.3, 2.5, scale), p)

    post = jaxcp.fit(REAL, model(dist.LogNormal(0.0, 0.7), priors.Yao(dist.Beta(2.0, 5.0))))
    grid = np.linspace(-4, 4, 41)
    parts = [Enumeration.of(model(np.exp(u), priors.BetaYao(2, 5)), REAL) for u in grid]
    masses = 0.2 * stats.norm(0, 0.7).pdf(grid) * np.exp([part.log_evidence for part in parts])
    assert post.log_evidence == pytest.approx(np.log(masses.sum()), abs=1e-4)
    weights = masses / masses.sum()
    np.testing.assert_allclose(
        post.change_prob, weights @ [p.change_prob for p in parts], atol=1e-4
    )
    drawn = np.log(post.hyperparameters["scale"])
    assert abs(drawn.mean() - weights @ grid) < 4.5 * drawn.std() / drawn.size**0.5


def test_a_seed_and_its_key_give_the_same_draws():
    seeded, keyed, other = (jaxcp.fit(REAL, MODELS[0], key=k) for k in (3, jax.random.key(3), 4))
    assert np.array_equal(seeded.draws.keys, keyed.draws.keys)
    assert not np.array_equal(seeded.draws.keys, other.draws.keys)


@pytest.mark.parametrize(
    ("model", "n", "options", "name"),
    [
        (MODELS[0], 5000, {}, "host"),
        (MODELS[0], 5000, {"solves": 50}, "compiled"),
        (MODELS[0], 30_000, {}, "pruned"),
        (MODELS[1], 30_000, {}, "compiled"),
        (MODELS[2], 10**6, {}, "whole"),
        (MODELS[0], 50, {"traced": True}, "exact"),
        (MODELS[0], 50, {"method": "mcmc"}, "mcmc"),
    ],
)
def test_the_table_of_engines(model, n, options, name):
    assert choose(model, n, **options).name == name


def test_a_short_series_compiles_nothing():
    script = """
import sys, jax, numpy as np, jaxcp
from jaxcp import blocks, priors
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: sys.exit(event))
y = np.exp(np.random.default_rng(0).normal(size=150) + 3 * (np.arange(150) > 70))
block = blocks.Transformed(blocks.Ignoring(blocks.Trend(0, 0.1, 2, 1, 100), [3]))
post = jaxcp.fit(y, jaxcp.ProductPartition(block, priors.Yao(0.01)))
assert "1 change" in post.summary()
assert not {"numpyro", "pandas", "matplotlib"} & sys.modules.keys()
post.bands(), post.top_partitions(), post.least_squares_changepoints(), post.forecast(5)
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ["family", "noise", "period", "transform", "min_length"])
def test_options_of_the_automatic_model_are_refused_beside_another(name):
    with pytest.raises(ValueError, match=f"{name} sets the automatic model"):
        jaxcp.fit(REAL, MODELS[0], **{name: 2})
