import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz

from jaxcp import study

DRAWS = 20_000


def autoregressive(variance, phi, length):
    return variance * toeplitz(phi ** np.arange(length))


@pytest.mark.parametrize(
    ("scenario", "mean", "covariance"),
    [
        (
            study.piecewise_normal(5, [2], mean=[0, 3], variance=[4, 0.5]),
            [0, 0, 3, 3, 3],
            np.diag([4, 4, 0.5, 0.5, 0.5]),
        ),
        (
            study.piecewise_trend(5, [2], level=[1, 0], slope=[2, -1], variance=2),
            [1, 3, 0, -1, -2],
            2 * np.eye(5),
        ),
        (
            study.piecewise_poisson(5, [2], rate=[8, 20], slope=[0, 5]),
            [8, 8, 20, 25, 30],
            np.diag([8, 8, 20, 25, 30]),
        ),
        (
            study.piecewise_ornstein_uhlenbeck(
                5, [2], mean=[0, 5], variance=[2, 3], phi=[-0.4, 0.8]
            ),
            [0, 0, 5, 5, 5],
            block_diag(autoregressive(2, -0.4, 2), autoregressive(3, 0.8, 3)),
        ),
    ],
)
def test_draws_have_the_stated_moments(scenario, mean, covariance):
    draws = jax.jit(jax.vmap(scenario))(jax.random.split(jax.random.key(0), DRAWS))
    errors = np.asarray(draws, float) - mean
    products = errors[:, :, None] * errors[:, None, :] - covariance
    for centred in (errors, products):
        assert np.all(np.abs(centred.mean(0)) < 4 * centred.std(0) / np.sqrt(DRAWS))
    np.testing.assert_array_equal(next(iter(scenario.parameters.values())), mean)


def test_each_parameter_changes_where_its_value_does():
    scenario = study.piecewise_normal(
        300, [60, 120, 150, 180, 240], mean=[0, 2, 4, 4, 2, 0], variance=[1, 1, 1, 4, 4, 4]
    )
    assert scenario.parameter_changepoints["mean"].tolist() == [60, 120, 180, 240]
    assert scenario.parameter_changepoints["variance"].tolist() == [150]
    assert np.flatnonzero(scenario.partition).tolist() == [60, 120, 150, 180, 240]
    assert scenario.num_blocks == 6


def test_a_line_changes_where_it_jumps_or_bends():
    scenario = study.piecewise_trend(
        12, [3, 6, 9], level=[0, 0.3, 0, 0.3], slope=[0.1, 0.1, 0.1, 0], variance=[1, 2, 2, 2]
    )
    changes = {name: points.tolist() for name, points in scenario.parameter_changepoints.items()}
    assert changes == {"mean": [6, 9], "slope": [9], "variance": [3]}


def test_a_scenario_built_in_float32_keeps_its_digits():
    scenario = study.piecewise_normal(2, mean=0.1, variance=0)
    assert scenario(jax.random.key(0)).dtype == np.float32
    with jax.enable_x64(True):
        assert scenario(jax.random.key(0)).tolist() == [0.1, 0.1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: study.piecewise_normal(0), "n must be"),
        (lambda: study.piecewise_normal(9, [5, 3]), "must increase"),
        (lambda: study.piecewise_normal(9, [0, 3]), "must not list 0"),
        (lambda: study.piecewise_normal(9, [9]), "below n"),
        (lambda: study.piecewise_normal(9, [3], mean=[1, 2, 3]), "each of the 2 blocks"),
        (lambda: study.piecewise_normal(9, mean=np.nan), "mean must be finite"),
        (lambda: study.piecewise_normal(9, variance=-1), "variance must not be negative"),
        (lambda: study.piecewise_poisson(9, rate=3, slope=-1), "is -5 at 8"),
        (lambda: study.piecewise_ornstein_uhlenbeck(9, phi=1), "phi must lie"),
    ],
)
def test_bad_scenarios_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
