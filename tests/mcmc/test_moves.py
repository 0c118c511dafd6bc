"""Each move leaves the exact posterior invariant, in float32."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcmc.chains import LIMIT, law_error, trace, worst_error
from reference import Enumeration, all_partitions, block_table, spans

import jaxcp
from jaxcp import _devices, blocks, exact, mcmc, priors
from jaxcp.mcmc import _segments, _shortlist, _sweep

Y = np.array([0.3, -0.4, 1.5, np.nan, 2.2, 0.3])
N = len(Y)
BLOCK = blocks.NormalMean(0.5, 1.0, 0.8)
NEVER = -np.inf
OPENINGS = np.array([0, 0.5, -0.6, 0.3, -0.4, 0.2])


class Tabulated(priors.Prior):
    """Any prior of the form V(k) ∏ c(length) w(time), so that all the cases share one program."""

    inner: np.ndarray
    last: np.ndarray
    counts: np.ndarray

    def log_cohesion(self, length):
        return jnp.asarray(self.inner)[length.astype(int) - 1]

    def log_last_cohesion(self, length):
        return jnp.asarray(self.last)[length.astype(int) - 1]

    def log_opening(self, time):
        return jnp.asarray(OPENINGS)[time]

    def log_count_weights(self, n, size):
        return jnp.asarray(self.counts)[jnp.arange(size)]


def tabulated(counts, shortest=1):
    inner, last = np.random.default_rng(0).normal(0, 0.3, (2, N))
    inner[: shortest - 1] = last[: shortest - 1] = NEVER
    return Tabulated(inner, last, np.array(counts, float))


PRIORS = {
    "one block or all": tabulated([1.6, 0.2, -1.2, -1.2, 0, 1.4]),
    "capped": tabulated([0, 0, 1, NEVER, NEVER, NEVER]),
    "minimum length": tabulated([0, 0, 0.5, 0, 0, 0], shortest=2),
    "fixed count": tabulated([NEVER, NEVER, 0, NEVER, NEVER, NEVER]),
}


@functools.cache
def enumerated(name):
    prior, weights = PRIORS[name], []
    for partition in all_partitions(N):
        *inner, last = (end - start - 1 for start, end in spans(partition))
        cohesion = prior.inner[inner].sum() + prior.last[last]
        weights.append(cohesion + OPENINGS[partition].sum() + prior.counts[len(inner)])
    return Enumeration(block_table(BLOCK, Y), np.exp(weights), N)


_sampler = jax.jit(mcmc.sampler)


def visits(name, moves, length=100_000):
    kernel = _sampler(jaxcp.ProductPartition(BLOCK, PRIORS[name]), Y, moves)
    partitions, estimates = jax.device_get(trace(kernel, length))
    return partitions["all"], estimates["mean"]


def test_the_first_target_has_real_mass_at_both_extremes():
    law = enumerated("one block or all").num_changes_prob
    assert min(law[0], law[-1]) > 0.07


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(
    "move",
    [
        mcmc.Sweep(),
        mcmc.Sweep(metropolised=True),
        mcmc.SplitMerge(q=0.35),
        mcmc.Jump(),
        mcmc.Window(3),
        mcmc.Redraw(),
    ],
    ids=lambda move: type(move).__name__,
)
def test_a_move_matches_enumeration_and_the_exact_engine(move, name):
    if name == "fixed count" and isinstance(move, mcmc.Sweep):
        move = (move, mcmc.Shift(probability=0.5))  # Alone, a sweep cannot move there.
    partitions, means = visits(name, move, 20_000 if isinstance(move, mcmc.Redraw) else 100_000)
    assert law_error(partitions, enumerated(name).probabilities) < LIMIT
    truth = jax.device_get(exact.posterior(jaxcp.ProductPartition(BLOCK, PRIORS[name]), Y))
    assert worst_error(partitions, truth.change_prob) < LIMIT
    assert worst_error(means, truth.estimates["mean"]) < LIMIT


@pytest.mark.parametrize("name", PRIORS)
def test_shifts_keep_the_law_beside_a_sweep(name):
    partitions, _ = visits(name, (mcmc.Sweep(), mcmc.Shift(probability=0.5)))
    assert law_error(partitions, enumerated(name).probabilities) < LIMIT


@pytest.mark.parametrize("name", PRIORS)
def test_the_accelerator_forms_make_the_same_draws_and_match_enumeration(name):
    moves = mcmc.Sweep(metropolised=True), mcmc.SplitMerge(probability=0.5), mcmc.Window(3)
    with _devices.form("wide"):
        wide, _ = visits(name, moves, 5000)
    assert law_error(wide, enumerated(name).probabilities) < LIMIT
    np.testing.assert_array_equal(wide[:200], visits(name, moves, 5000)[0][:200])


def test_the_targets_density_is_that_of_enumeration():
    target = mcmc.Target.of(BLOCK, PRIORS["capped"], Y)
    found = jax.jit(lambda cuts: jax.nn.softmax(jax.vmap(target.log_density)(cuts)))
    np.testing.assert_allclose(found(all_partitions(N)), enumerated("capped").probabilities, 1e-4)


def test_a_long_series_sweeps_in_chunks_to_the_same_draws(x64, monkeypatch):
    y = np.random.default_rng(0).normal(np.repeat([0, 2, 1], 201))
    kernel = _sampler(jaxcp.ProductPartition(BLOCK, priors.Yao(0.02)), y)

    def sweeps():
        def step(partition, key):
            return (mcmc.Sweep().apply(key, kernel.target, partition)[0],) * 2

        keys = jax.random.split(jax.random.key(0), 300)
        return np.asarray(jax.lax.scan(step, np.zeros(len(y), bool), keys)[1])

    chunked = sweeps()
    monkeypatch.setattr(_sweep, "_SHORTEST_CHUNKED", np.inf)
    np.testing.assert_array_equal(chunked, sweeps())
    assert chunked.any(0).mean() > 0.5


class UnevenLists(mcmc.Move):
    """`Shortlist`'s draw, with chances of being listed that differ widely."""

    weighted: bool

    def apply(self, key, target, partition):
        chances = jnp.array([0.5, 0.9, 0.2, 1.0, 0.3, 0.6])
        # Prior weights of r_t cancel the move's 1 / r_t, as if it had left them out.
        openings = target._tables.openings + jnp.where(self.weighted, 0, jnp.log(chances))
        target = eqx.tree_at(lambda target: target._tables.openings, target, openings)
        return _shortlist.redraw_listed(key, target, chances, partition)


def test_short_lists_keep_the_law_only_with_their_weights(monkeypatch):
    monkeypatch.setattr(_shortlist, "_WIDTH", 3)
    monkeypatch.setattr(_shortlist, "_ROOM", 0.9)  # So a list of all six times overflows.
    for name in "capped", "minimum length", "fixed count":
        law = enumerated(name).probabilities
        assert law_error(visits(name, UnevenLists(True), 20_000)[0], law) < LIMIT
    assert law_error(visits(name, UnevenLists(False), 20_000)[0], law) > 2 * LIMIT


class PrintedSplitMerge(mcmc.SplitMerge):
    """Equations 15 and 16 as printed: the reverse move always has probability q or 1 - q."""

    def _log_reverse_chance(self, splits, changes, n):
        return jnp.log(jnp.where(splits, 1 - self.q, self.q))


def test_the_printed_split_merge_ratios_fail_the_same_check():
    partitions, _ = visits("one block or all", PrintedSplitMerge())
    assert law_error(partitions, enumerated("one block or all").probabilities) > 2 * LIMIT


def test_moves_under_a_markov_prior_always_accept():
    model = jaxcp.ProductPartition(BLOCK, priors.Yao(0.4, min_length=2))
    moves = mcmc.Jump(), mcmc.Window(4)
    result = mcmc.run(jax.random.key(0), model, Y, num_samples=50_000, moves=moves)
    np.testing.assert_allclose(result.info, 1, rtol=1e-5)
    counts = np.asarray(result.partitions["all"].num_changes[0])
    law = Enumeration.of(model, Y).num_changes_prob
    assert worst_error(counts[:, None] == np.arange(N), law) < LIMIT


@functools.cache
def _block_summaries(form):
    def summaries(y, partition):
        singles = BLOCK.statistics(y)
        with _devices.form(form):
            right, ends = _segments.suffixes(BLOCK, singles, partition)
            whole, starts = _segments.per_block(lambda *both: both, BLOCK, singles, partition)
        return right.moments.mean, ends, whole.moments.mean, starts

    return jax.jit(summaries)


@pytest.mark.parametrize("form", ["sequential", "wide"])
@given(changes=st.sets(st.integers(1, 69), max_size=6))
def test_sequential_and_parallel_scans_restart_at_changes(form, changes):
    y, partition = np.sin(np.arange(70.0)), np.isin(np.arange(70), list(changes))
    expected = [
        (y[t:end].mean() - BLOCK.loc, end, y[start:end].mean() - BLOCK.loc, start)
        for start, end in spans(partition)
        for t in range(start, end)
    ]
    found = np.transpose(_block_summaries(form)(y, partition))
    np.testing.assert_allclose(found, expected, atol=1e-5)


class Stretch:
    """The first time, the last time and the length, which notice a wrong order too."""

    def merge(self, left, right):
        return left[0], right[1], left[2] + right[2]


def test_a_long_series_blocks_are_summed_in_order():
    lengths = [*range(1, 14), 500, 7]
    edges = np.cumsum([0, *lengths])
    t = jnp.arange(edges[-1])
    summed = functools.partial(_segments._block_from, Stretch(), (t, t, t * 0 + 1))
    ends, stats = jax.jit(jax.vmap(summed, (None, 0)))(np.isin(t, edges[1:]), edges[:-1])
    np.testing.assert_array_equal([ends, *stats], [edges[1:], edges[:-1], edges[1:] - 1, lengths])


@pytest.mark.parametrize("form", ["sequential", "wide"])
@pytest.mark.parametrize(("room", "edges"), [(2, [0, 2, 3]), (5, [0, 2, 3, 7, 7, 7])])
def test_the_first_blocks_fill_their_room(form, room, edges):
    singles, partition = BLOCK.statistics(np.arange(7.0)), np.isin(np.arange(7), [2, 3])
    with _devices.form(form):
        found, stats = _segments.first_blocks(BLOCK, singles, jnp.asarray(partition), room)
    assert found.tolist() == edges
    np.testing.assert_allclose(stats.moments.weight, np.diff(edges) * singles.moments.weight[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcmc.Shift(probability=0), "probability must be above 0"),
        (lambda: mcmc.SplitMerge(q=1), "q must be strictly between"),
        (lambda: mcmc.Window(0), "width must be an integer"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
