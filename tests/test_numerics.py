import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jaxcp import _float64, _numerics, partition

GRID = np.geomspace(1e-6, 1e9, 400)


@pytest.mark.usefixtures("x64")
def test_log_matches_numpy_over_the_whole_range():
    x = np.concatenate([np.geomspace(2.3e-308, 1.2e308, 20_001), np.linspace(0.5, 2, 2001)])
    np.testing.assert_allclose(jax.jit(_numerics.log)(x), np.log(x), rtol=3e-15)
    edges = jax.jit(_numerics.log)(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])


@pytest.mark.usefixtures("x64")
def test_the_log_of_a_ratio_matches_numpy_or_is_nan():
    above, below = np.exp(np.random.default_rng(0).uniform(-300, 300, (2, 20_000)))
    below[::2] = above[::2] * np.linspace(0.3, 3, 10_000)
    found = jax.jit(_numerics.log_ratio)(above, below)
    np.testing.assert_allclose(found, np.log(above / below), rtol=3e-15, atol=5e-16)
    extreme = np.array([[np.inf, np.nan, 1, 1e-300, 1e300, 0], [1, 1, np.nan, 1e300, 1e-300, 1]])
    extreme = np.hstack([extreme, [[0, 1, -3], [1e-20, 0, 2]]])
    assert np.isnan(jax.jit(_numerics.log_ratio)(*extreme)).all()
    np.testing.assert_allclose(jax.grad(_numerics.log_ratio, (0, 1))(2.0, 5.0), [0.5, -0.2])


@pytest.mark.usefixtures("x64")
def test_the_fast_exp_matches_numpy():
    exp, x = jax.jit(_numerics.fast_exp), np.linspace(-708, 708.7, 40_001)
    assert (abs(exp(x) / np.exp(x) - 1) < 1e-15 + 2e-16 * abs(x)).all()
    np.testing.assert_array_equal(exp(np.array([0, -1e4, -np.inf, np.nan])), [1, 0, 0, np.nan])
    assert np.isposinf(exp(np.array([710, 1e4, 1e300, np.inf]))).all()


@pytest.mark.usefixtures("x64")
def test_a_table_is_read_at_counts_that_are_floats():
    table, counts = np.arange(2**20 + 1) * 0.5, np.array([0.0, -0.0, 1, 2, 77, 2**20])
    np.testing.assert_array_equal(jax.jit(_numerics.lookup)(table, counts), counts / 2)


@pytest.mark.usefixtures("x64")
def test_exp_and_log_can_be_differentiated_where_a_loop_drops_their_custom_rules():
    x = np.array([-np.inf, -1e4, -600, -400, -0.3, 0, 400, 600])
    for differentiate in (jax.jacfwd, jax.grad):
        of_exp, of_log = (
            jax.jit(jax.vmap(differentiate(own))) for own in (_float64._exp, _float64._log)
        )
        np.testing.assert_allclose(of_exp(x), np.exp(x), rtol=1e-12)
        np.testing.assert_allclose(of_log(np.exp(x[2:])), np.exp(-x[2:]), rtol=1e-12)


@pytest.mark.usefixtures("x64")
def test_log_gamma_and_its_derivative_match_scipy():
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: _numerics.log_gamma_integral(x, 1))))
    value, slope = both(GRID)
    np.testing.assert_allclose(value, special.gammaln(GRID), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(slope, special.digamma(GRID), rtol=1e-12, atol=1e-12)


def test_log_rising_keeps_its_digits_in_float32():
    expected = np.log(GRID) + np.log(GRID + 1) + np.log(GRID + 2)
    np.testing.assert_allclose(_numerics.log_rising(GRID, 3), expected, atol=2e-5)


@given(st.sets(st.integers(1, 11)))
def test_partition_views_agree(points):
    cuts, edges = partition.from_changepoints(sorted(points), 12), [0, *sorted(points), 12]
    assert partition.to_changepoints(cuts).tolist() == sorted(points)
    labels = np.asarray(partition.block_labels(cuts))
    np.testing.assert_array_equal(np.bincount(labels), np.diff(edges))
    np.testing.assert_array_equal(partition.block_starts(cuts), np.take(edges, labels))
    np.testing.assert_array_equal(partition.block_ends(cuts), np.take(edges, labels + 1))
    np.testing.assert_array_equal(partition.threshold(0.2 + 0.6 * cuts), cuts)


@pytest.mark.parametrize("point", [0, 12, -1, 2.5])
def test_change_points_must_be_inside_the_series(point):
    with pytest.raises(ValueError, match="from 1 to 11"):
        partition.from_changepoints([point], 12)
