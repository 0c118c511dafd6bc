"""Like columns run as one, and give what their blocks give one by one."""

import jax
import numpy as np
import pytest
from catalogue import COUNTS, REAL, N

from jaxcp import ProductPartition, blocks, priors
from jaxcp._arrays import on_host
from jaxcp._model import compact
from jaxcp._numerics import tree_index
from jaxcp._solve import solve
from jaxcp.exact import _api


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
