"""Like columns run as one, and give what their blocks give one by one."""

import jax
import numpy as np
import pytest
from catalogue import COUNTS, REAL, N

import jaxcp
from jaxcp import ProductPartition, blocks, mcmc, priors
from jaxcp._arrays import on_host
from jaxcp._model import arrayed, compact
from jaxcp._numerics import tree_index
from jaxcp._solve import solve
from jaxcp.exact import _api
from jaxcp.mcmc import _run
from jaxcp.mcmc._chain import Plan


def mixed(each):
    """Three kinds, interleaved, and one column of its own kind."""
    named, series = {"odd.one": blocks.Normal(0, 1, 2, 1)}, [REAL]
    for j in range(each):
        named[f"count{j}"] = blocks.Poisson(2 + j, 1, exposure=1 + j)
        named[f"line{j}"] = blocks.Ignoring(blocks.Trend(j, 1, 2, 1 + j, 3, 0.5), [j % N])
        named[f"lagged{j}"] = blocks.Regression(j, 1, 2, 1, lags=1, coefficient_kappa=1 + j)
        series += [COUNTS + j, np.where(np.arange(N) == 5 - j, np.nan, REAL), REAL * j]
    return blocks.Columns(named), np.column_stack(series)


def summary(block, y):
    singles = block.statistics(y)
    stats = block.merge(block.empty(), tree_index(singles, 2))
    stats = block.merge(stats, block.observe_next(y[3], y[2::-1], 3))
    paths = block.at_time(block.estimates(stats), 3)
    return block.log_marginal(stats), block.tabulated(N)(stats), paths


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", ["host", "arrayed on the host", "compiled"])
def test_groups_match_their_members(form):
    table, y = mixed(4)
    block = table._arrayed() if form.startswith("arrayed") else table._compact()
    assert [len(group.columns) for group in block._groups] == [1, 4, 4, 4]
    assert block._runs_on_host
    with on_host():
        each = [summary(*column) for column in zip(table.blocks, y.T, strict=True)]
        found = None if form == "compiled" else summary(block, y)
    plain, tabulated, paths = found or jax.jit(summary)(block, y)
    assert plain == pytest.approx(sum(own[0] for own in each)) == tabulated
    by_column = table._by_column(block._by_name(paths))
    for name, own in zip(table.names, each, strict=True):
        assert by_column[name] == pytest.approx(own[2])
    block.check_data(y)


def test_draws_land_in_their_own_columns():
    locs = 100.0 * np.arange(9)
    table = blocks.Columns(
        [blocks.NormalMean(x, 1, 1 if j % 2 else np.ones(N)) for j, x in enumerate(locs)]
    )
    cuts = np.arange(N) == 3

    @jax.jit
    def draw(key):
        y = table.simulate(key, cuts)
        ahead = table.sample_next(key, table.empty(), y[:0], 0)
        return y, ahead, table.sample_paths(key, y, cuts, 2), table.smoothed(y, cuts)

    y, ahead, *paths = jax.device_get(draw(jax.random.key(0)))
    with on_host():
        rng = np.random.default_rng(0)
        many = jax.tree.map(lambda x: np.broadcast_to(x, (500, *x.shape)), table.empty())
        drawn = table.sample_next(rng, many, np.zeros((0, 500, 9)), 0)
        again = table.sample_observation(rng, table.sample_parameters(rng, many), 0)
    by_time = [np.column_stack([own[f"{j}.mean"] for j in range(9)]) for own in paths]
    assert max(abs(values - locs).max() for values in (y, ahead, drawn, again, *by_time)) < 8
    np.testing.assert_allclose(np.cov(drawn.T), 2 * np.eye(9), atol=0.55)


def test_the_program_does_not_grow_with_like_columns():
    def printed_and_summarised(block, y):
        repr(block)  # JAX does this as it traces.
        return summary(block, y)

    def operations(each):
        table, y = mixed(each)
        return str(jax.make_jaxpr(printed_and_summarised)(table._arrayed(), y)).count(" = ")

    assert operations(4) == operations(40)


@pytest.mark.parametrize(
    "build",
    [
        lambda j: blocks.Robust(j, 4 + j, 1 + j, num_nodes=20),
        lambda j: blocks.Seasonal(blocks.Normal(j, 1, 2, 1), 3 + j, [[0.1, j]]),
    ],
)
def test_the_posteriors_program_does_not_grow_with_the_columns(build):
    def operations(columns):
        model = ProductPartition(blocks.Columns([*map(build, range(columns))]), priors.Yao(0.1))
        traced = _api._marginals.trace(compact(model), np.zeros((N, columns)), None, None, None)
        return str(traced.jaxpr).count(" = ")

    assert operations(8) == operations(24)


def normals(columns):
    return blocks.Columns([blocks.Normal(j / 9, 1, 2, 1) for j in range(columns)])


def walks_and_normals(columns):
    kinds = [lambda j: blocks.RandomWalk(1 + j, 2, 0, 4), lambda j: blocks.Normal(j, 1, 2, 1)]
    return blocks.Columns([kinds[j % 2](j) for j in range(columns)])


def correlated(columns):
    return blocks.MultivariateNormal(0, 1, columns + 2, np.eye(columns))


def own_knots(block):
    (columns,) = block.observation_shape
    values = np.outer(1 + np.arange(columns), [0, 1, 4])
    return blocks.Transformed(block, knots=(values, np.tile([-2.0, 0, 1], (columns, 1))))


def positive_table(columns):
    return np.random.default_rng(0).gamma(2, 1 + np.arange(columns), (N, columns))


WRAPPED = {
    "logs": lambda d: blocks.Transformed(normals(d)),
    "logs of walks": lambda d: blocks.Transformed(walks_and_normals(d)),
    "knots": lambda d: own_knots(normals(d)),
    "knots, correlated": lambda d: own_knots(correlated(d)),
    "logs of seasons": lambda d: blocks.Transformed(blocks.Seasonal(normals(d), 3, [[0.1, 0.2]])),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.usefixtures("x64")
def test_a_wrapped_table_reports_the_same_with_its_parameters_as_arrays(name):
    model, y = ProductPartition(WRAPPED[name](8), priors.Yao(0.1)), positive_table(8)
    stacked, by_name = arrayed(model)

    paths = jax.jit(lambda block: block.smoothed(y, np.arange(N) == 3))
    expected, arrays = paths(compact(model).block), paths(stacked.block)
    assert len(arrays) <= 4 < len(expected)
    jax.tree.map(np.testing.assert_allclose, by_name(arrays), expected)


@pytest.mark.parametrize("build", [normals, WRAPPED["logs"]])
def test_the_samplers_program_does_not_grow_with_the_columns(build):
    def operations(columns):
        model = arrayed(ProductPartition(build(columns), priors.Yao(0.1)))[0]
        inputs = jax.random.key(0), model, positive_table(columns), None, Plan(2, 2, 2, 1, True)
        return str(_run._marked_run.trace(*inputs, 1, None).jaxpr).count(" = ")

    assert operations(8) == operations(24)


def test_a_sampler_names_each_columns_results():
    model = ProductPartition(WRAPPED["logs"](4), priors.Yao(0.1, min_length=N - 1))
    y, options = positive_table(4), {"num_warmup": 2, "num_samples": 8, "num_chains": 1}
    expected = jaxcp.fit(y, model).estimates  # Only one partition is allowed.
    run = mcmc.run(jax.random.key(0), model, y, num_draws=2, **options)
    assert sorted(run.estimates) == sorted(run.draws.paths) == sorted(expected)
    for name, values in run.estimates.items():
        np.testing.assert_allclose(np.ravel(values), np.ravel(expected[name]), rtol=1e-4)


@pytest.mark.parametrize(
    ("table", "order"), [("cab", "cab"), ("xyz", "abc"), ("xya", "bca"), ("ba", "abc")]
)
def test_columns_are_matched_by_name(table, order):
    named = {name: blocks.Poisson(1, rate) for rate, name in enumerate("abc", 1)}
    matched = blocks.Columns(named)._for_columns(list(table))
    assert matched == blocks.Columns({name: named[name] for name in order})


@pytest.mark.parametrize(
    "build",
    [
        lambda j: blocks.Robust(j, 4 + j, 1 + j, df=3 + j, num_nodes=20),
        lambda j: blocks.Differenced(blocks.Normal(0, 1 + j, 2, 1), start=j),
        lambda j: blocks.Lagged(blocks.Normal(j, 1, 2, 1), j / 5),
        lambda j: blocks.Transformed(blocks.Normal(j, 1, 2, 1)),
        lambda j: blocks.Seasonal(blocks.Normal(j, 1, 2, 1), 3 + j, [[0.1, j]]),
        lambda j: blocks.Seasonal(blocks.Poisson(2 + j, 1), 3, [[0.1, j / 9]]),
        lambda j: blocks.OrnsteinUhlenbeck(j, 1, 2, 1, 0.5, times=np.arange(N) * (1 + j)),
        lambda j: blocks.Binomial(1, 1 + j, np.full(N, 12 + j)),
        lambda j: blocks.NegativeBinomial(2, 1, 1 + j),
        lambda j: blocks.RandomWalk(1 + j, 2, j, 4),
    ],
)
@pytest.mark.usefixtures("x64")
def test_every_kind_of_column_matches_its_members_on_the_host(build):
    table, y = blocks.Columns([build(j) for j in range(4)]), COUNTS[:, None] + np.arange(1, 5)

    def one_block(block, y):
        return solve(ProductPartition(block, priors.Yao(0.1, min_length=N - 1)), y)

    together = one_block(table, y)
    each = [one_block(*column) for column in zip(table.blocks, y.T, strict=True)]
    assert together.log_evidence == pytest.approx(sum(own.log_evidence for own in each))
    by_column = table._by_column(together.marginals()[1]).values()
    for found, own in zip(by_column, each, strict=True):
        jax.tree.map(np.testing.assert_allclose, found, own.marginals()[1])
