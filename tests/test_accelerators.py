"""Every engine lowers for GPUs and TPUs, and agrees with itself in float32. Nothing is timed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxcp import ProductPartition, blocks, distributions, exact, mcmc, models, online, priors
from jaxcp.exact._estimates import smooth
from jaxcp.exact._pruned import pruned_filter
from jaxcp.mcmc import _one_kernel

Y = np.random.default_rng(0).normal(size=140) + 2 * (np.arange(140) >= 70)
YAO = ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.02))
COUNTED = ProductPartition(YAO.block, priors.PitmanYor(0.2, 0.5))
KEY = jax.random.key(0)
CHAINS = 8

DETERMINISTIC = {
    "exact, Markov": lambda y: exact.posterior(YAO, y, count_bound=15)[:4],
    "exact, counted": lambda y: exact.posterior(COUNTED, y, count_bound=15)[:4],
    "gradient": lambda y: jax.grad(distributions.ChangePointSeries(YAO, 30).log_prob)(y[55:85]),
    "ranking": lambda y: exact.top_partitions(YAO, y[55:85], 3)[:2],
    "least squares": lambda y: exact.least_squares_partition(YAO, y[55:85]).partition,
    "pruned": lambda y: smooth(pruned_filter(YAO, y, len(y), 4)[0]),
    "online": lambda y: online.run(online.init(YAO), y)[1].log_predictive,
}


def counts_by_mcmc(model, **options):
    def counts(y):
        run = mcmc.run(
            KEY, model, y[55:85], num_warmup=100, num_samples=400, num_chains=CHAINS, **options
        )
        return run.partitions["all"].num_changes

    return counts


RANDOM = {
    "draws": lambda y: exact.sample(KEY, YAO, y, 300 * CHAINS).partition.sum(1).reshape(CHAINS, -1),
    "moves": counts_by_mcmc(
        YAO, moves=(mcmc.Sweep(), mcmc.SplitMerge(), mcmc.Shift(), mcmc.Jump(), mcmc.Window())
    ),
    "multipartition": counts_by_mcmc(models.bmcp(0, 10, 2, 4, p=0.05)),
    "redraw": counts_by_mcmc(COUNTED, moves=mcmc.Redraw()),
    "barry_hartigan": counts_by_mcmc(models.barry_hartigan(0.2, 0.2)),
    "peluso": counts_by_mcmc(models.peluso(2, 2)),
    "dphmm": counts_by_mcmc(models.dphmm_normal(alpha=dist.Gamma(20.0, 1.0), beta=2)),
    "inferred": counts_by_mcmc(models.martinez_mena(sigma=0.1, theta=priors.shifted_gamma(9, 3))),
    "monteiro": lambda y: counts_by_mcmc(models.monteiro_poisson())(jnp.round(y**2)),
}
ENGINES = DETERMINISTIC | RANDOM


@pytest.fixture(scope="module", autouse=True)
def as_on_an_accelerator():
    """The samplers choose their parallel forms by the default backend."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_one_kernel, "on_cpu", lambda: False)
        yield
    jax.clear_caches()


@pytest.mark.parametrize("name", ENGINES)
def test_lowers_for_cuda_and_tpu_without_the_host(name):
    exported = jax.export.export(jax.jit(ENGINES[name]), platforms=("cuda", "tpu"))(jnp.asarray(Y))
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def in_both_precisions(name):
    single = jax.device_get(jax.jit(ENGINES[name])(Y))
    with jax.enable_x64(True):
        return single, jax.device_get(jax.jit(ENGINES[name])(Y))


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_float32_agrees_with_float64(name):
    for single, double in zip(*map(jax.tree.leaves, in_both_precisions(name)), strict=True):
        assert single.dtype in (np.float32, bool)
        np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", RANDOM)
def test_float32_draws_agree_with_float64(name):
    single, double = (counts.mean(1) for counts in in_both_precisions(name))
    error = np.sqrt((single.var(ddof=1) + double.var(ddof=1)) / CHAINS)
    assert 0 < error < 0.1 * double.mean()
    assert abs(single.mean() - double.mean()) < 5 * error
