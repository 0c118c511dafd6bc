from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpyro.distributions import constraints
from reference import Enumeration
from scipy import optimize, special

from jaxcp import InferenceWarning, ProductPartition, blocks, evidence, fit, load, priors
from jaxcp.evidence._compare import _warn_if_incomparable
from jaxcp.evidence._coordinates import Coordinates

Y = np.array([[100.1, 99.6, np.nan, 104.2, 103.5], [97.0, 97.3, 101.2, 100.4, 100.9]])


def build(p=0.2, loc=100.0, variance=1.0):
    return ProductPartition(blocks.NormalMean(loc, 9.0, variance), priors.Yao(p))


def log_evidence(y, *values):
    return Enumeration.of(build(*values), y).log_evidence


def test_each_series_reaches_its_own_maximum(x64):
    found = jax.vmap(lambda y: evidence.maximise(build(), y, ["p", "block.loc", "variance"]))(Y)
    found = jax.device_get(found)
    assert found.converged.all() and (found.model.block.prior_variance == 9).all()
    for i, y in enumerate(Y):
        bounds = [(0.01, 0.99), (90, 110), (0.01, 5)]
        best = optimize.minimize(lambda x, y=y: -log_evidence(y, *x), [0.2, 100, 1], bounds=bounds)
        assert found.log_evidence[i] == pytest.approx(-best.fun, abs=1e-6)
        values = found.model.prior.p, found.model.block.loc, found.model.block.variance
        np.testing.assert_allclose(np.array(values)[:, i], best.x, atol=2e-3)


def test_pooling_with_another_optimiser_and_ones_own_constraint():
    over = {"p": constraints.interval(0.1, 0.9)}
    found = evidence.maximise(build(), Y, over, pooled=True, optimizer=optax.sgd(0.5))
    best = optimize.minimize_scalar(lambda p: -sum(log_evidence(y, p) for y in Y), bounds=(0, 1))
    assert found.converged and float(found.model.prior.p) == pytest.approx(best.x, abs=0.01)


@pytest.mark.parametrize("over", [["discount"], ["concentration"], ["concentration", "discount"]])
def test_pitman_yor_stays_in_its_joint_range(over):
    model = ProductPartition(build().block, priors.PitmanYor(0.5, -0.3))
    coordinates = Coordinates.of(model, over, Y[0])
    start = coordinates.model_at(coordinates.start()).prior
    assert (float(start.discount), float(start.concentration)) == pytest.approx((0.5, -0.3))
    far = coordinates.model_at([-8.0] * len(over)).prior
    assert 0 < far.discount + far.concentration < 1e-3


def test_compare_ranks_models_and_posteriors():
    models = {"rare": build(0.01), "common": fit(Y[0], build(0.3))}
    table = evidence.compare(Y[0], models, prior={"rare": 3, "common": 1})
    logs = np.array([log_evidence(Y[0], 0.3), log_evidence(Y[0], 0.01)])
    assert table.index.tolist() == ["common", "rare"]
    np.testing.assert_allclose(table["log_bayes_factor"], logs - logs[0], atol=1e-9)
    np.testing.assert_allclose(table["probability"], special.softmax(logs + np.log([1, 3])))
    with pytest.raises(ValueError, match="another series"):
        evidence.compare(Y[1], models)


def test_compare_takes_a_posterior_from_a_file():
    post = load(Path(__file__).parents[1] / "fit" / "format_1" / "exact.npz")
    with pytest.warns(InferenceWarning, match="came from files"):
        table = evidence.compare(post.y, {"stored": post})
    assert table.loc["stored", "log_evidence"] == post.log_evidence


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (blocks.Regression(0, 1, 2, 1, lags=1), "'plain' 4, 'other' 2"),
        (blocks.RandomWalk(1, 1), "improper"),
    ],
)
def test_incomparable_evidences_warn(block, message):
    with pytest.warns(InferenceWarning, match=message):
        _warn_if_incomparable(
            {"plain": build(), "other": ProductPartition(block, build().prior)}, Y[0]
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evidence.maximise(build(), Y[0], "q"), "no hyperparameter 'q'. It has block.loc"),
        (lambda: evidence.maximise(build(), Y[0], []), "names no"),
        (lambda: evidence.maximise(build(), Y, "p"), "pooled=True"),
        (lambda: evidence.maximise(build(), Y[0] * np.inf, "p"), "infinite"),
        (lambda: evidence.maximise(build(), Y[0], {"p": constraints.interval(0, 0.1)}), "inside"),
        (lambda: evidence.maximise(build(), Y[0], {"p": constraints.interval(0, 0.2)}), "inside"),
        (
            lambda: evidence.maximise(
                ProductPartition(blocks.Bernoulli(1, 1), priors.BetaYao(1, 1)), np.ones(3), "a"
            ),
            "block.a or prior.a",
        ),
        (lambda: evidence.compare(Y[0], {"a": build()}, {"b": 1}), "positive weight"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
