"""Mixtures, forecasts and ArviZ. The series share one padded size, and so their programs."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import Enumeration, assert_draws_follow
from scipy import stats

from jaxcp import InferenceWarning, ProductPartition, blocks, datasets, fit, mixture, models, priors
from jaxcp._forecast import _model_notes, forecast
from jaxcp._forecast._futures import extended_future, filtered_future, hazard_future
from jaxcp._forecast._labels import future_labels
from jaxcp._posterior import _arviz
from jaxcp._solve import solve

Y = pd.Series([0.1, -0.4, np.nan, 3.2, 2.7, 3.5], pd.period_range("2001Q1", periods=6, freq="Q"))
SEASON = np.array([1, -1, 1, -1, 1, -1])
DRAWS = {"p": np.array([0.05, 0.5]), "amplitude": np.array([-0.5, 1.0])}


def build(p):
    return ProductPartition(blocks.Normal(0.5, 0.3, 3, 1.5), priors.Yao(p))


@pytest.fixture(scope="module")
def post():
    return fit(Y, build(0.2))


@pytest.fixture(scope="module")
def mixed():
    return mixture.from_draws(Y, lambda draw: build(draw["p"]), DRAWS, num_samples=3000)


@pytest.fixture(scope="module")
def bmcp():
    model = models.bmcp(mu0=0, var0=100, a=0.1, d=2.1)
    return fit(datasets.load("real_interest_rate"), model, num_warmup=500, num_samples=3000)


def test_mixture_of_residuals_matches_enumeration():
    def residuals(draw):
        return build(draw["p"]), Y.to_numpy() - draw["amplitude"] * SEASON

    post = mixture.from_draws(Y, residuals, DRAWS)
    parts = [Enumeration.of(*residuals({k: v[i] for k, v in DRAWS.items()})) for i in (0, 1)]
    for name in ("change_prob", "num_changes_prob"):
        np.testing.assert_allclose(getattr(post, name), sum(getattr(p, name) for p in parts) / 2)
    np.testing.assert_allclose(post.estimates["mean"], sum(p.estimate for p in parts) / 2)
    np.testing.assert_allclose(post.y, Y - 0.25 * SEASON)
    for p, part in zip(DRAWS["p"], parts, strict=True):
        own = post.hyperparameters["p"][0] == p
        assert_draws_follow(post.draws.to_boolean()[own], part.probabilities)
    paths = post._paths["mean"].at(np.arange(6))
    assert (abs(paths.mean(0) - post.estimates["mean"]) < 4 * paths.std(0) / 4000**0.5).all()
    assert "2 of 2 draws" in post.summary()


def test_mixture_rejects_ragged_draws():
    with pytest.raises(ValueError, match="same number of draws"):
        mixture.from_draws(Y, build, {"a": np.ones(3), "b": np.ones(4)})


def test_forecast_holds_its_level_of_the_predictive_density(post):
    table = forecast(post, 3, 0.8)
    assert table.index.astype(str).tolist() == ["2002Q3", "2002Q4", "2003Q1"]
    np.testing.assert_allclose(table["changed_prob"], 1 - 0.8 ** np.arange(1, 4), atol=0.03)
    # One step ahead, the law is a mixture of Student's t, by the start of the block.
    weights = [*0.8 * Enumeration.of(post.model, post.y).relevance[:6, 6], 0.2]
    below = 0
    for start, weight in enumerate(weights):
        seen = Y.iloc[start:].dropna().to_numpy() - 0.5
        kappa, shape = 0.3 + len(seen), 3 + len(seen) / 2
        scale = 1.5 + (seen @ seen - seen.sum() ** 2 / kappa) / 2
        law = stats.t(2 * shape, 0.5 + seen.sum() / kappa, np.sqrt(scale / shape * (1 + 1 / kappa)))
        below += weight * law.cdf(table[["lower", "median", "upper"]].iloc[0])
    np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=4 * 0.5 / 4000**0.5)


def test_both_exact_routes_agree_with_the_filter(x64):
    rng, solved = np.random.default_rng(0), solve(build(0.2), Y.to_numpy())
    (filtered, _), _ = filtered_future(rng, solved.model, solved.y, 3, 4000)
    by_hazard = hazard_future(rng, solved, solved.model.prior, 3, 4000)
    for (draws, opens), _ in (extended_future(rng, solved, 3, 4000), by_hazard):
        for step in (0, 2):
            assert stats.ks_2samp(draws[:, step], filtered[:, step]).pvalue > 1e-4
        np.testing.assert_allclose(opens.mean(0), 0.2, atol=0.03)


def test_forecast_averages_over_hyperparameters(mixed):
    inferred = dataclasses.replace(mixed, model=build(dist.Beta(1, 1)))
    for post in (mixed, inferred):
        table = forecast(post, 3, num_samples=8000)
        assert table["changed_prob"].iloc[-1] == pytest.approx(
            1 - (0.95**3 + 0.5**3) / 2, abs=0.025
        )


def test_bmcp_forecast_carries_on_from_the_last_block(bmcp):
    table = forecast(bmcp, 2)
    stays = np.prod([1 - (p.draws.num_changes + 1) / 104 for p in bmcp.partitions.values()], 0)
    assert table["changed_prob"].iloc[0] == pytest.approx(1 - stays.mean(), abs=0.016)
    mean, variance = (bmcp._paths[k].at(np.array([102]))[:, 0] for k in ("mean", "variance"))
    below = [stats.norm.cdf(x, mean, variance**0.5).mean() for x in table.iloc[0, :3]]
    np.testing.assert_allclose(below, [0.5, 0.05, 0.95], atol=0.035)


def test_forecast_says_what_it_assumes():
    model = ProductPartition(blocks.Poisson(1, 1, np.ones(6)), priors.PitmanYor(0.1, 1))
    with pytest.warns(InferenceWarning, match="block.exposure ends before"):
        assert "past and the future" in _model_notes(model, 6, 2)[1]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (np.array([1990, 1995]), ["2000", "2005"]),
        (pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]), ["2020-04-01", "2020-05-01"]),
        (pd.to_datetime(["2020-01-01", "2020-01-02", "2020-03-01"]), ["1", "2"]),
        (pd.Index(["a", "b"]), ["1", "2"]),
    ],
)
def test_future_labels(index, expected):
    assert future_labels(index, 2).astype(str).tolist() == expected


def test_arviz_reads_chains_partitions_and_paths(bmcp):
    arviz = pytest.importorskip("arviz")
    data = bmcp.to_arviz()
    draws = data.posterior
    assert draws["mean"].dims == ("chain", "draw", "time") and draws.sizes["chain"] == 4
    own = bmcp.partitions["variance"].draws
    np.testing.assert_array_equal(
        draws["variance_change"].values.reshape(-1, 103), own.to_boolean()
    )
    np.testing.assert_allclose(
        draws["mean"].mean(("chain", "draw")), bmcp.estimates["mean"], atol=0.2
    )
    assert float(arviz.rhat(data, var_names=["mean_num_changes"])["mean_num_changes"]) < 1.05
    np.testing.assert_array_equal(data.observed_data["y"], bmcp.y)


def test_arviz_thins_large_paths_and_keeps_clashing_names_apart(mixed, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.setattr(_arviz, "_MAX_CELLS", 6000)
    data = dataclasses.replace(
        mixed, hyperparameters={"mean": mixed.hyperparameters["p"]}
    ).to_arviz()
    assert set(data.posterior.data_vars) == {"num_changes", "mean_hyperparameter"}
    np.testing.assert_array_equal(data.paths["change"][0], mixed.draws.to_boolean()[::3])
