"""A density that is not finite is reported by parameter, and never passes for an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp import _devices, blocks, mcmc, priors

Y = np.array([0.3, -0.4, 1.5, 0.1, 2.2, 0.3])
KEY = jax.random.key(0)


class Faulty(blocks.Block):
    """Its log marginal is `fault` for blocks of `fewest` to `most` values, and otherwise 0."""

    fault: float
    fewest: int
    most: int

    def empty(self):
        return 0.0

    def single(self, y, t):
        return 1.0

    def log_marginal(self, size):
        return jnp.where((self.fewest <= size) & (size <= self.most), self.fault, 0.0)

    def estimates(self, size):
        return {"value": size}

    def sample_parameters(self, key, size):
        return {"value": size}


FAULTS = {
    "always NaN": Faulty(np.nan, 0, 9),
    "NaN for one value": Faulty(np.nan, 1, 1),
    "NaN for the whole series": Faulty(np.nan, 6, 6),
    "+inf": Faulty(np.inf, 3, 3),
    "nothing is possible": Faulty(-np.inf, 1, 9),
}
SOUND = Faulty(-np.inf, 2, 2)  # It only rules out some partitions.


def flags(model, **options):
    result = mcmc.run(KEY, model, Y, num_warmup=20, num_samples=200, **options)
    for name, is_flagged in result.non_finite.items():
        assert np.isnan(result.partitions[name].change_prob).all() == is_flagged
    return {name for name, is_flagged in result.non_finite.items() if is_flagged}


def test_a_run_flags_each_kind_of_fault():
    for name, block in FAULTS.items():
        assert flags(jaxcp.ProductPartition(block, priors.Yao(0.3))), name
    assert not flags(jaxcp.ProductPartition(SOUND, priors.Yao(0.3)))


@jax.jit
def meets_fault(block, move, prior):
    def step(cuts, key):
        return mcmc.apply_moves(key, [move], mcmc.Target.of(block, prior, Y), cuts)

    return jnp.isnan(jax.lax.scan(step, np.arange(6) == 3, jax.random.split(KEY, 200))[1]).any()


@pytest.mark.parametrize("move", [mcmc.Sweep(), mcmc.SplitMerge(), mcmc.Jump(), mcmc.Window(3)])
def test_each_move_reports_each_kind_of_fault(move):
    with _devices.form("wide" if move == mcmc.Sweep() else "sequential"):
        for name, block in FAULTS.items():
            assert meets_fault(block, move, priors.Yao(0.3)), name
        assert not meets_fault(SOUND, move, priors.Yao(0.3))


class NoSingles(priors.Prior):
    markov = True

    def log_cohesion(self, length):
        return jnp.where(length > 1, -1.0, -jnp.inf)


@pytest.mark.parametrize("prior", [priors.Yao(0.3, min_length=2), NoSingles()])
def test_a_block_that_the_prior_rules_out_needs_no_likelihood(prior):
    assert not meets_fault(FAULTS["NaN for one value"], mcmc.Sweep(), prior)


class Pair(jaxcp.Multipartition):
    def conditional(self, name, y, paths):
        return FAULTS["always NaN"] if name == "ratio" else SOUND, y

    def start(self, y):
        return {"rate": 1.0, "ratio": 1.0}


def test_the_parameter_is_named():
    model = Pair({"rate": priors.Yao(0.3), "ratio": priors.Yao(0.3)})
    assert flags(model) == {"ratio", "all"}
    with pytest.raises(ValueError, match="density for ratio that is not finite"):
        jaxcp.fit(Y, model, num_warmup=20, num_samples=200)


class Stuck(mcmc.Sampler):
    """A Metropolis chain that keeps its log density, and so rejects all if that is NaN."""

    log_density: jax.Array

    def init(self, key, spread=0.0):
        return jnp.zeros(6, bool), self.log_density

    def step(self, key, state):
        return state, {"accepted": jnp.log(jax.random.uniform(key)) < state[1]}

    def partitions(self, state):
        return {"all": state[0]}


class StuckModel(mcmc.SampledModel):
    log_density: float

    def sampler(self, y):
        return Stuck(jnp.asarray(self.log_density))


def test_a_users_sampler_is_flagged_by_a_nan_in_its_state():
    assert flags(StuckModel(np.nan)) == {"all"}
    assert not flags(StuckModel(-1.0))
