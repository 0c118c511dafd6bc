"""The random numbers and the single-kernel compilation beneath the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

from jaxcp import _devices, _one_kernel, _random, mcmc, priors
from jaxcp._one_kernel import one_kernel

KEY = jax.random.key(7)


def test_the_bits_are_jaxs_own():
    found = jax.jit(lambda key: _random.bits(key, (3, 5)))(KEY)
    np.testing.assert_array_equal(found, jax.random.bits(KEY, (3, 5)))


def test_an_accelerator_makes_the_same_gamma_draws():
    def draws(form):
        with _devices.form(form):
            shapes = np.resize([0.3, 1, 40, np.nan], 4000)
            return jax.jit(jax.vmap(_random.gamma))(jax.random.split(KEY, len(shapes)), shapes)

    np.testing.assert_allclose(draws("wide"), draws("sequential"), rtol=1e-4)


def test_coins_are_fair_and_independent_across_times_and_keys():
    chances = np.resize([0.5, 0.02, 0.3, 0.9], 64)
    toss = jax.vmap(lambda number: _random.coins(_random.branch(KEY, number), chances))
    scores = (np.asarray(jax.jit(toss)(np.arange(50_000))) - chances) / stats.bernoulli.std(chances)
    scores = np.hstack([scores[1:], scores[:-1]])
    assert np.abs(scores.mean(0)).max() < 4.5 / np.sqrt(50_000)
    assert np.abs(np.corrcoef(scores.T) - np.eye(128)).max() < 5 / np.sqrt(50_000)


def test_draws_from_branched_keys_are_independent_and_follow_their_laws():
    def draws(number):
        keys = [_random.branch(_random.branch(KEY, number), i) for i in range(5)]
        simple = _random.normal(keys[0]), _random.logistic(keys[1]), _random.gumbel(keys[2])
        return *simple, _random.gamma(keys[3], 0.3), _random.gamma(keys[4], 5000.0)

    laws = stats.norm, stats.logistic, stats.gumbel_r, stats.gamma(0.3), stats.gamma(5000)
    drawn = jax.jit(jax.vmap(draws))(np.arange(50_000))
    uniforms = np.array([law.cdf(np.array(x, float)) for law, x in zip(laws, drawn, strict=True)])
    assert stats.kstest(uniforms, "uniform", axis=1).pvalue.min() > 1e-4
    correlations = np.corrcoef(uniforms[:, 1:], uniforms[:, :-1]) - np.eye(10)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(50_000)


def halve_until_small(x, unused, constant):
    return jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x + constant)


def test_unused_and_constant_inputs_compile_as_one_kernel():
    ones = np.ones(5000, np.float32)
    program = jax.jit(lambda x: one_kernel(halve_until_small)(x, 2 * x, ones))
    np.testing.assert_array_equal(program(7 * ones), ones)


def test_the_mark_reaches_only_a_cpu_of_a_tested_architecture(monkeypatch):
    def program():
        return jax.jit(lambda x: one_kernel(lambda x: halve_until_small(x, x, 1.0))(x))

    x = np.ones(3, np.float32)
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    is_marked = "xla_cpu_small_call" in program().lower(x).compile().as_text()
    assert is_marked == _one_kernel._is_enabled()
    assert "xla_cpu" not in jax.export.export(program(), platforms=("cuda", "tpu"))(x).mlir_module()
    monkeypatch.setattr("platform.machine", lambda: "riscv64")
    assert "xla_cpu" not in program().lower(x).as_text()


def test_each_form_is_traced_only_for_its_own_device():
    traced = []

    @_devices.per_device
    def wave(x):
        traced.append(_devices.form.value)
        return jnp.sin(x) if _devices.is_wide() else jnp.cos(x)

    program, x = jax.jit(jax.vmap(wave)), np.zeros(2, np.float32)
    assert program(x).tolist() == [1, 1]
    assert traced == ["sequential"]
    text = jax.export.export(program, platforms=("cuda",))(x).mlir_module()
    assert "stablehlo.sine" in text
    assert "cosine" not in text
    assert jax.grad(wave)(1.0) == pytest.approx(-np.sin(1))


def test_the_special_functions_of_common_densities_stay_in_one_kernel():
    """A new JAX may build them from new operations, and a sampler would then silently slow."""
    functions = [jnp.arctan, jnp.cosh, jnp.exp2, jnp.log2, jnp.sinh, jnp.tan, jax.nn.softplus]
    functions += [special.digamma, special.erf, special.erfc, special.gammaln, special.log_ndtr]

    def values(x):
        return [*(f(x) for f in functions), special.betaln(x, 2 * x), jnp.tile(x, 2)[1:4]]

    x = np.array([0.1, 0.3, 0.7], np.float32)
    lowered = jax.jit(one_kernel(values)).lower(x)
    assert ("xla_cpu_small_call" in lowered.as_text()) == _one_kernel._is_enabled()
    np.testing.assert_allclose(lowered.compile()(x), jax.jit(values)(x), rtol=1e-5)


@pytest.mark.parametrize("extra", [jnp.sort, lambda x: x / x.sum()], ids=["sort", "long sum"])
def test_what_one_kernel_cannot_hold_is_compiled_as_usual(extra):
    x = np.linspace(9, 1, 10_000, dtype=np.float32).reshape(2, -1)
    program = jax.jit(jax.vmap(one_kernel(lambda x: extra(x))))
    assert "xla_cpu_small_call" not in program.lower(x).as_text()
    np.testing.assert_allclose(program(x), [extra(row) for row in x], rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "counts"),
    [
        (priors.Yao(0.1), [0, 5, 10]),
        (priors.Yao(0.1, min_length=6), [0, 3, 3]),
        (priors.FixedCount(2, min_length=8), [2, 2, 2]),
    ],
)
def test_starts_are_dispersed_and_allowed(prior, counts):
    start = jax.vmap(lambda key, spread: mcmc.dispersed_partition(key, prior, 25, spread))
    drawn = np.array(jax.jit(start)(jax.random.split(KEY, 90), np.tile([0, 0.5, 1], 30)))
    assert drawn.sum(1).tolist() == counts * 30
    for partition in drawn:
        assert np.diff([0, *np.flatnonzero(partition), 25]).min() >= prior.min_length
