"""One small program for each engine, sampler and special part, as a function of the series `Y`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxcp import ProductPartition, blocks, distributions, exact, mcmc, models, online, priors
from jaxcp.exact._estimates import smooth
from jaxcp.exact._pruned import pruned_filter

Case = Callable[[jax.Array], Any]

Y = np.random.default_rng(0).normal(size=140) + 2 * (np.arange(140) >= 70)
SHORT = slice(55, 85)
YAO = ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.02))
COUNTED = ProductPartition(YAO.block, priors.PitmanYor(0.2, 0.5))
CHAINS = 8


def _fresh(model: Any) -> Any:
    """JAX remembers a NumPy array in the first precision that it was traced in."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, model)


def posterior_under(model: Any, series: Case = lambda y: y) -> Case:
    """The evidence, change probabilities, law of the count and estimates."""
    return lambda y: exact.posterior(_fresh(model), series(y), count_bound=15)[:4]


def counts_by_mcmc(model: Any, series: Case = lambda y: y, **options: Any) -> Case:
    """Each chain's draws of the number of changes, over all the model's partitions."""
    options = {"num_warmup": 100, "num_samples": 400, "num_chains": CHAINS} | options

    def counts(y: jax.Array) -> jax.Array:
        run = mcmc.run(jax.random.key(0), _fresh(model), series(y[SHORT]), **options)
        return sum(partition.num_changes for partition in run.partitions.values())

    return counts


def _counts_by_exact_draws(y: jax.Array) -> jax.Array:
    draws = exact.sample(jax.random.key(0), YAO, y, 300 * CHAINS)
    return draws.partition.sum(1).reshape(CHAINS, -1)


def _as_counts(y: jax.Array) -> jax.Array:
    return jnp.round(y**2)


def _as_table(y: jax.Array) -> jax.Array:
    return jnp.stack([y, y**2, y[::-1], jnp.roll(y, 9)], 1)


def _with_block(block: blocks.Block) -> ProductPartition:
    return ProductPartition(block, YAO.prior)


def _pruned(y: jax.Array) -> Any:
    """Two slots are too few for a series with no change, so some starts are merged."""
    return smooth(pruned_filter(YAO, jnp.tile(y[:70], 4), 280, 2)[0])


_HAZARD = priors.Hazard(np.where(np.arange(len(Y)) % 10, 0.002, 0.2), min_length=2)
_STUDENT = blocks.Likelihood(lambda level: dist.StudentT(3, level, 0.8), level=dist.Normal(0, 3))
_NOISE = np.random.default_rng(1).normal(0, 3, 1050).astype(np.float32)
_CYCLE = blocks.Seasonal(YAO.block, 7.5, [[0.1, 0.2]])

DETERMINISTIC: dict[str, Case] = {
    "exact, Markov": posterior_under(YAO),
    "exact, counted": posterior_under(COUNTED),
    "gradient": jax.grad(lambda y: distributions.ChangePointSeries(YAO, len(y)).log_prob(y)),
    "ranking": lambda y: exact.top_partitions(YAO, y[SHORT], 3)[:2],
    "least squares": lambda y: exact.least_squares_partition(YAO, y[SHORT]).partition,
    "pruned": _pruned,
    "online": lambda y: online.run(online.init(YAO), y)[1].log_predictive,
    "hazard": posterior_under(ProductPartition(YAO.block, _HAZARD)),
    "likelihood": posterior_under(_with_block(_STUDENT)),
    "log scale, seasons": posterior_under(_with_block(blocks.Transformed(_CYCLE)), jnp.exp),
    "covariance": posterior_under(
        _with_block(blocks.MultivariateNormal(0, 0.1, 6, np.eye(4))), _as_table
    ),
    "columns": posterior_under(_with_block(blocks.Columns([YAO.block] * 4)), _as_table),
}
RANDOM: dict[str, Case] = {
    "draws": _counts_by_exact_draws,
    "moves": counts_by_mcmc(
        YAO, moves=(mcmc.Sweep(), mcmc.SplitMerge(), mcmc.Shift(), mcmc.Jump(), mcmc.Window())
    ),
    "multipartition": counts_by_mcmc(models.bmcp(0, 10, 2, 4, p=0.05)),
    "short lists": counts_by_mcmc(
        models.bmcp(0, 10, 2, 4, p=0.01), lambda y: jnp.repeat(y, 35) + _NOISE
    ),
    "redraw": counts_by_mcmc(COUNTED, moves=mcmc.Redraw()),
    "barry_hartigan": counts_by_mcmc(models.barry_hartigan(0.2, 0.2)),
    "peluso": counts_by_mcmc(models.peluso(2, 2)),
    "dphmm": counts_by_mcmc(models.dphmm_normal(alpha=dist.Gamma(20.0, 1.0), beta=2)),
    "inferred": counts_by_mcmc(models.martinez_mena(sigma=0.1, theta=priors.shifted_gamma(9, 3))),
    "urn chain": counts_by_mcmc(
        models.martinez_mena(phi=0.3, sigma=0.1, theta=3, composition="chain")
    ),
    "monteiro": counts_by_mcmc(models.monteiro_poisson(), _as_counts),
    "joinpoint": counts_by_mcmc(models.joinpoint(jumps=True)),
    "seasonal": counts_by_mcmc(models.seasonal(7, changing_cycle=True)),
    "seasonal counts": counts_by_mcmc(models.seasonal(7, family="counts"), _as_counts),
    "correlated": counts_by_mcmc(models.correlated([YAO.block] * 4), _as_table),
    "correlated bmcp": counts_by_mcmc(models.correlated(models.bmcp(0, 10, 2, 4))),
}
CASES = DETERMINISTIC | RANDOM
# The tests leave these to the commands, since each takes many seconds to compile.
SLOW = (
    *("hazard", "likelihood", "log scale, seasons", "covariance", "columns"),
    *(
        "short lists",
        "urn chain",
        "joinpoint",
        "seasonal",
        "seasonal counts",
        "correlated",
        "correlated bmcp",
    ),
)
QUICK = ("exact, Markov", "multipartition")


def discrepancy(name: str, found: Any, reference: Any) -> float:
    """How far apart two results of a case are, as a share of what is tolerated.

    That is 1e-3 plus as much of the value, or for draws five standard errors of their mean.
    """
    if name in RANDOM:
        ours, theirs = (np.mean(counts, 1) for counts in (found, reference))
        error = np.sqrt((ours.var(ddof=1) + theirs.var(ddof=1)) / CHAINS)
        is_informative = 0 < error < 0.1 * theirs.mean()
        return abs(ours.mean() - theirs.mean()) / (5 * error) if is_informative else np.inf
    ours, theirs = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)]).astype(float)
        for result in (found, reference)
    )
    return np.nan_to_num(abs(ours - theirs) / (1e-3 * (1 + abs(theirs))), nan=np.inf).max()
