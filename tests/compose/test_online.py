import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from reference import Enumeration, all_partitions
from scipy import integrate, stats

from jaxcp import ProductPartition, blocks, online, priors
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.blocks._trend import Trend
from jaxcp.online._observations import observe

NORMAL = blocks.Normal(0.5, 0.3, 2, 1.5)
YAO = ProductPartition(NORMAL, priors.Yao(0.2))
Y = np.array([0.1, -0.4, np.nan, 3.2, 2.7, 3.5, -1.0, 0.2])
COUNTS = np.array([0, 2, np.nan, 9, 7, 8, 1, 0])


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (YAO, Y),
        (
            ProductPartition(blocks.Poisson(2, 1, np.arange(1, 9)), priors.DirichletHMM(3, 2)),
            COUNTS,
        ),
        (ProductPartition(NORMAL, priors.BetaYao(1.5, 4)), Y),
    ],
)
def test_filter_matches_enumeration(x64, model, y):
    state, info = online.run(online.init(model, 8, window=2, num_counts=8), y)
    info = jax.device_get(info)
    for n in (3, 8):
        truth = Enumeration.of(model, y[:n])
        by_length = truth.relevance[::-1, n]
        assert info.log_predictive[:n].sum() == pytest.approx(truth.log_evidence, abs=1e-10)
        assert info.change_prob[n - 1] == pytest.approx(truth.change_prob[-1])
        assert info.recent_change_prob[n - 1] == pytest.approx(by_length[:3].sum())
        assert info.length[n - 1] == by_length.argmax()
    np.testing.assert_allclose(state.length_prob(), by_length, atol=1e-12)
    assert state.length_prob(3)[3] == pytest.approx(by_length[3:].sum())
    assert state.recent_change_prob(100) == pytest.approx(1 - truth.num_changes_prob[0])
    assert state.estimates()[min(state.estimates())] == pytest.approx(truth.estimate[-1])
    assert state.log_evidence == pytest.approx(truth.log_evidence)
    assert state.pruned_mass == 0 and info.change_prob[0] == 0


def test_lagged_columns_sum_to_the_offline_evidence(x64):
    lagged = Ignoring(blocks.Regression(0, 0.5, 2, 1, lags=1), [5])
    model = ProductPartition(blocks.Columns([NORMAL, lagged]), priors.UniformCount())
    y = np.column_stack([Y[::-1], Y])
    state, _ = online.run(online.init(model, 8, num_counts=8), y)
    joints = jax.jit(jax.vmap(model.log_joint, (0, None)))(all_partitions(8), y)
    assert state.log_evidence == pytest.approx(np.logaddexp.reduce(np.asarray(joints)), abs=1e-9)


def test_predictive_is_a_density_and_update_reports_it(x64):
    state, _ = online.run(online.init(YAO, 8, window=2, num_counts=8), Y)
    grid = np.sinh(np.linspace(-7, 7, 4001))
    assert np.trapezoid(np.exp(state.log_predictive(grid)), grid) == pytest.approx(1, abs=1e-5)
    expected = np.asarray(state.log_predictive(grid))[2100]
    assert online.update(state, grid[2100])[1].log_predictive == pytest.approx(expected)


def test_pruning_is_reported_and_costs_little(x64):
    # 19 changes pass through a window of 10 counts.
    y = np.random.default_rng(0).normal(np.repeat(np.resize([-3, 3], 20), 15))
    model = ProductPartition(NORMAL, priors.BetaYao(1, 20))
    whole, _ = online.run(online.init(model, 300, num_counts=300), y)
    pruned, info = online.run(online.init(model, 24, num_counts=10), y)
    assert whole.pruned_mass == 0 < pruned.pruned_mass < 0.2
    assert pruned.pruned_mass == pytest.approx(1 - np.prod(1 - np.asarray(info.pruned_mass)))
    assert pruned.log_evidence == pytest.approx(float(whole.log_evidence), abs=0.2)
    assert pruned.length_prob().sum() == pytest.approx(1)


@pytest.mark.parametrize("bad", [-2, np.inf])
def test_an_impossible_value_is_flagged_and_spoils_nothing(bad):
    start = online.init(ProductPartition(blocks.Poisson(2, 1), priors.Yao(0.1)), 8)
    state, info = online.run(start, np.where(np.isnan(COUNTS), bad, COUNTS))
    assert np.flatnonzero(info.rejected).tolist() == [2] and state.num_rejected == 1
    assert info.log_predictive[2] == -np.inf
    assert state.log_evidence == online.run(start, COUNTS)[0].log_evidence


def test_a_value_with_no_density_in_its_block_spoils_nothing():
    start = online.init(ProductPartition(blocks.Exponential(2, 1), priors.Yao(0.1)), 8)
    state, info = online.run(start, np.array([-0.5, -0.5, 0, 0]))
    assert np.isfinite(info.log_predictive).all()
    assert state.length_prob().sum() == pytest.approx(1, abs=1e-6)
    assert np.isfinite(state.estimates()["rate"])


def test_a_batch_of_states_is_not_taken_for_one():
    states = jax.tree.map(lambda leaf: np.stack([leaf] * 8), online.init(YAO, 8))
    for call in (states.length_prob, states.recent_change_prob, lambda: online.update(states, Y)):
        with pytest.raises(ValueError, match="batch of streams"):
            call()


def test_a_batch_of_forecasts_is_summarised_over_its_draws():
    draws = np.arange(1.0, 20)[:, None] * np.array([1, 10])[:, None, None]
    ahead = online.Forecast(draws, draws < 0)
    assert ahead.median.tolist() == [[10], [100]]
    assert ahead.interval(0.9).tolist() == [[[1], [10]], [[19], [190]]]
    with pytest.raises(ValueError, match="at least 199, but there are 19"):
        ahead.interval(0.99)


def test_filter_maps_and_differentiates(x64):
    def evidence(p):
        return online.run(online.init(ProductPartition(NORMAL, priors.Yao(p)), 8), Y)[
            0
        ].log_evidence

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(evidence)))(0.2 + jnp.arange(-1, 2) * 1e-5)
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


def test_a_prior_of_ones_own_supplies_a_hazard(x64):
    class Geometric(priors.Prior):
        def log_cohesion(self, length):
            raise NotImplementedError

        def hazard(self, length):
            return 0.2

    state, _ = online.run(online.init(ProductPartition(NORMAL, Geometric()), 8), Y)
    assert state.log_evidence == pytest.approx(Enumeration.of(YAO, Y).log_evidence)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: online.init(ProductPartition(NORMAL, priors.PitmanYor(0.1, 1))), "PitmanYor dep"),
        (lambda: online.init(ProductPartition(NORMAL, priors.Yao(0.1, min_length=2))), "min_len"),
        (lambda: online.init(ProductPartition(NORMAL, priors.Yao(dist.Beta(1, 1)))), "prior.p is"),
        (lambda: online.init(NORMAL), "needs a ProductPartition"),
        (lambda: online.init(YAO, 1), "capacity must be"),
        (lambda: online.update(online.init(YAO), Y), "use online.run"),
        (lambda: online.run(online.init(YAO), 1.0), "takes a series"),
        (lambda: online.forecast(jax.random.key(0), online.init(YAO), 0), "horizon must be"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "block",
    [
        blocks.Regression(1, 0.5, 3, 2, trend=True, lags=1),
        Trend(1, 0.5, 3, 2, slope_kappa=2, phi=0.7),
        blocks.RandomWalk(2, 1, loc=1, prior_variance=3),
    ],
    ids=lambda block: type(block).__name__,
)
def test_next_value_follows_the_predictive_density(block):
    grid = np.sinh(np.linspace(-5, 5, 2001))

    @jax.jit
    def predict(y):
        stats = jax.tree.map(lambda x: x[-1], block.block_statistics(y, jnp.zeros(8, bool)))
        keys, history = jax.random.split(jax.random.key(0), 4000), Y[-1:]
        joint = jax.vmap(
            lambda value: block.log_marginal(
                block.merge(stats, observe(block, value, history, 9)[0])
            )
        )
        draws = jax.vmap(lambda key: block.sample_next(key, stats, history, 9))(keys)
        return draws, jnp.exp(joint(grid) - block.log_marginal(stats))

    for y in (Y, np.full(8, np.nan)):  # a block that goes on, and a new one
        draws, density = jax.device_get(predict(y))
        below = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert stats.kstest(np.interp(draws, grid, below), "uniform").pvalue > 1e-4


def test_forecasts_are_calibrated_on_the_models_own_data():
    model = ProductPartition(blocks.OrnsteinUhlenbeck(1, 0.1, 3, 2, 0.8), priors.BetaYao(1, 6))
    n, horizon, replicates = 16, 8, 1500
    rng = np.random.default_rng(0)
    y, p = np.zeros((replicates, n + horizon)), rng.beta(1, 6, replicates)
    mean = deviation = noise = 0
    for t in range(n + horizon):
        opens, (level, shock) = (
            (rng.random(replicates) < p) | (t == 0),
            rng.normal(size=(2, len(p))),
        )
        deviation = np.where(opens, np.sqrt(2 / rng.gamma(3, size=replicates)), deviation)
        mean = np.where(opens, 1 + deviation * level / np.sqrt(0.1), mean)
        noise = np.where(opens, shock, 0.8 * noise + 0.6 * shock)
        y[:, t] = mean + deviation * noise

    def predict(key, past):
        state, _ = online.run(online.init(model, n, num_counts=n), past)
        ahead = online.forecast(key, state, horizon, 19)
        return *ahead.interval(0.8), ahead.draws

    keys = jax.random.split(jax.random.key(0), replicates)
    low, high, draws = jax.device_get(jax.jit(jax.vmap(predict))(keys, y[:, :n]))
    covered, ranks = (low <= y[:, n:]) & (y[:, n:] <= high), (draws < y[:, None, n:]).sum(1)
    np.testing.assert_allclose(covered.mean(0), 0.8, atol=4 * np.sqrt(0.8 * 0.2 / replicates))
    for step in (0, horizon - 1):
        assert stats.chisquare(np.bincount(ranks[:, step] // 2, minlength=10)).pvalue > 1e-4
