import pickle

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxcp import ProductPartition, blocks, exact, priors
from jaxcp.exact._pull_back import varying_fields

NORMAL = blocks.Normal(0.3, 0.2, 2.0, 1.5)


def series(n):
    """The jump is so large that the tiles across it are skipped, and the others are not."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(np.arange(n) < 0.45 * n, 0, 40))
    return np.where(rng.random(n) < 0.1, np.nan, y)


@pytest.mark.parametrize(
    ("block", "prior", "n"),
    [
        (blocks.OrnsteinUhlenbeck(0.3, 0.01, 2.0, 1.5, 0.4), priors.DirichletHMM(20.0, 1.0), 200),
        (NORMAL, priors.PitmanYor(0.2, 1.0), 16),
    ],
)
def test_gradient_matches_finite_differences(x64, block, prior, n):
    model, y = ProductPartition(block, prior), series(n)
    flat, rebuild = ravel_pytree((model, y))
    flat, hyperparameters = np.asarray(flat), len(flat) - len(y)
    both = jax.jit(jax.value_and_grad(lambda flat: exact.log_evidence(*rebuild(flat))))
    gradient = np.asarray(both(flat)[1])
    assert np.isfinite(gradient).all() and not gradient[np.isnan(flat)].any()
    in_data = np.append(np.zeros(hyperparameters), np.cos(np.arange(len(y))))
    for direction in [*np.eye(hyperparameters, len(flat)), in_data]:
        low, high = (float(both(flat + step * direction)[0]) for step in (-1e-6, 1e-6))
        assert gradient @ direction == pytest.approx((high - low) / 2e-6, rel=1e-5, abs=1e-5)


def test_slope_in_p_alone_counts_the_changes_in_linear_memory():
    def slope(p, y):
        return jax.grad(lambda p: exact.log_evidence(ProductPartition(NORMAL, priors.Yao(p)), y))(p)

    n, p = 4096, 1e-9
    y = np.resize([0.0, 1, -1], n) + 40 * (np.arange(n) // 1000 % 2)
    program = jax.jit(slope).lower(p, y).compile()
    assert float(program(p, y)) * p == pytest.approx(4, abs=0.02)
    assert program.memory_analysis().temp_size_in_bytes < n * n // 2  # an eighth of one matrix


def test_a_transformed_function_is_lowered_as_transformed():
    model, y = ProductPartition(NORMAL, priors.Yao(0.1)), np.zeros(3)
    assert exact.log_evidence.lower(model, y).out_info.shape == ()
    assert jax.jit(jax.grad(exact.log_evidence, 1)).lower(model, y).out_info.shape == (3,)
    assert pickle.loads(pickle.dumps(exact.log_evidence)) is exact.log_evidence


def test_counts_are_not_differentiated_but_what_a_merge_moves_is():
    assert varying_fields(jax.device_put(NORMAL), 5) == (False, True, True)
