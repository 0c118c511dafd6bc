import jax
import numpy as np
import pytest

from jaxcp import ProductPartition, blocks, exact, priors

N = 2000
RNG = np.random.default_rng(0)
SERIES = {
    "steps": RNG.normal(size=N) + np.arange(N) // 250 % 2,
    "one faint step": RNG.normal(size=N) + 0.2 * (np.arange(N) > 1200),
    "noise": RNG.normal(size=N),
}


@jax.jit
def marginals(model, y):
    found = exact.posterior(model, y, count_bound=63)
    return found.log_evidence, found.change_prob, found.estimates


def normal(loc=0.0, unit=1.0, prior=priors.Yao(0.002)):  # noqa: B008
    return ProductPartition(blocks.Normal(loc, 0.1, 2, 2 * unit**2), prior)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", SERIES)
def test_a_shift_of_1e8_changes_nothing(name):
    near, far = marginals(normal(), SERIES[name]), marginals(normal(1e8), SERIES[name] + 1e8)
    far[2]["mean"] -= 1e8
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=1e-5), near, far)


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("name", SERIES)
def test_float32_is_within_1e_3_of_float64(name, unit):
    model, y = normal(unit=unit), unit * SERIES[name]
    single = marginals(model, y)[1]
    assert single.dtype == np.float32
    with jax.enable_x64(True):
        assert np.abs(np.asarray(single) - np.asarray(marginals(model, y)[1])).max() < 1e-3


def test_memory_is_close_to_linear():
    def scratch(n):
        model = normal(prior=priors.BetaYao(1, 1))
        compiled = exact.log_evidence.lower(model, np.zeros(n), count_bound=31).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(40_000) < 12 * scratch(4000)
