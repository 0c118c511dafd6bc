import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from study.toy_study import assert_same

from jaxcp import priors, study
from jaxcp.study._executor import Executor

pytestmark = pytest.mark.filterwarnings("error::jaxcp.study.StudyWarning")
GRID = {"shift": [0, 1, 2], "sd": [0.1, 0.2]}
KEY = jax.random.key(0)


def scenario(setting):
    return study.piecewise_normal(6, [3], mean=[0, setting["shift"]], variance=setting["sd"] ** 2)


def simulate(key, setting):
    return scenario(setting)(key)


def analyse(key, y, setting):
    return {"y": y, "draw": jax.random.uniform(key), "truth": scenario(setting).parameters["mean"]}


def run(simulate=simulate, analyse=analyse, **options):
    return study.run(simulate, analyse, **{"key": KEY, "num_replicates": 5, "grid": GRID} | options)


@pytest.fixture(scope="module")
def results():
    return run()


def test_every_cell_has_the_random_numbers_of_a_plain_study(results):
    noise = study.run(
        study.piecewise_normal(6),
        lambda k, y: (y, jax.random.uniform(k)),
        key=KEY,
        num_replicates=5,
    )
    means = np.multiply.outer(GRID["shift"], np.arange(6) >= 3)[:, None, None]
    np.testing.assert_allclose(results["y"], means + np.multiply.outer(GRID["sd"], noise[0]))
    np.testing.assert_array_equal(results["draw"], np.broadcast_to(noise[1], (3, 2, 5)))


def test_a_grid_compiles_once_and_resumes(results, tmp_path, computed, monkeypatch):
    compiled, compile_batch = [], Executor._compile
    monkeypatch.setattr(Executor, "_compile", lambda *a: compiled.append(1) or compile_batch(*a))
    run(out=tmp_path, num_replicates=3, batch_size=7, vmap_size=3)
    assert len(compiled) == 1
    (tmp_path / "batch-000007-000013.npz").unlink()
    assert list(study.load(tmp_path, return_failures=True)[1])[:2] == [(0, 0, 2), (0, 1, 1)]
    computed.clear()
    assert_same(run(out=tmp_path), results)
    assert sorted(computed) == [*range(7, 14), *range(18, 30)]
    assert_same(study.load(tmp_path), results)
    for other in (GRID | {"sd": [0.1, 0.3]}, dict(reversed(GRID.items()))):
        with pytest.raises(ValueError, match="different study: its grid is"):
            run(out=tmp_path, grid=other)


def test_format_2_opens_and_resumes(results, tmp_path):
    warnings.filterwarnings("ignore", ".*run again and agree")  # Another JAX traces it otherwise.
    folder = shutil.copytree(Path(__file__).parent / "format_2" / "grid", tmp_path / "grid")
    assert_same(study.load(folder), jax.tree.map(lambda leaf: leaf[:, :, :2], results))
    assert_same(run(out=folder), results)


def test_an_analysis_on_the_host_sees_the_same_series_and_keys(results, tmp_path):
    def plain(key, y, setting):
        assert type(y) is np.ndarray and type(setting["shift"]) is int
        if setting == {"shift": 0, "sd": 0.1}:
            raise KeyError("unlucky")
        return analyse(key, y[: 3 if setting == {"shift": 2, "sd": 0.2} else 6], setting)

    found, failures = run(analyse=plain, on_host=True, out=tmp_path, return_failures=True)
    assert_same(*(jax.tree.map(lambda x: x[1], each) for each in (found, results)))
    assert list(failures) == [(*cell, r) for cell in [(0, 0), (2, 1)] for r in range(5)]
    assert "KeyError" in failures[0, 0, 0] and "where the first returned" in failures[2, 1, 0]
    run(analyse=plain, on_host=True, out=tmp_path, return_failures=True)
    with pytest.raises(ValueError, match="different study: run again"):
        run(analyse=lambda k, y, s: plain(k, y + 1, s), on_host=True, out=tmp_path)


def test_python_in_a_traced_analysis_is_told_what_to_do():
    with pytest.raises(TypeError, match="on_host=True"):
        run(analyse=lambda key, y, setting: np.median(y))


def test_a_setting_that_a_scenario_forbids_fails_its_replicates():
    def placed(key, setting):
        return study.piecewise_poisson(6, [setting["at"]], rate=[1, setting["rate"]])(key)

    grid = {"at": [2, 6], "rate": [3, -1]}
    found, failures = run(placed, lambda k, y, s: y > 0, grid=grid, return_failures=True)
    assert {index[:2] for index in failures} == {(0, 1), (1, 0), (1, 1)}
    assert "rate must not be negative" in failures[0, 1, 0] and "increase" in failures[1, 0, 0]
    assert study.drop_failed(found, [(0, 1, 3), (1, 1, 3), (0, 0, 4)]).shape == (2, 2, 3, 6)


@pytest.mark.parametrize(
    "build",
    [
        lambda at, x: study.piecewise_trend(6, [at], level=[1, x], slope=[x, 0], variance=x),
        lambda at, x: study.piecewise_ornstein_uhlenbeck(6, [1, at], phi=[0, x, x], mean=x),
    ],
)
def test_traced_values_build_the_same_scenario(build):
    def contents(at, x):
        made = build(at, x)
        return made(KEY), made.parameters, made.partition

    found, expected = jax.jit(contents)(4, 0.5), contents(4, 0.5)
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-6)


def test_an_axis_may_label_models():
    grid = {"prior": {"rare": priors.Yao(0.01), "often": priors.Yao(0.5)}, "pair": [[1, 2], [3, 4]]}
    found = run(lambda k, s: s["pair"], lambda k, y, s: s["prior"].p * y, grid=grid)
    table = study.average_estimates(found, grid=grid).query("time == 1")
    assert table[["prior", "pair"]].to_numpy().tolist()[1] == ["rare", (3, 4)]
    assert list(table["average"]) == pytest.approx([0.02, 0.04, 1, 2])


def test_summaries_gain_the_grids_columns(results):
    by_setting = study.average_estimates(
        {"raw": results["y"]}, lambda setting: scenario(setting).parameters["mean"], grid=GRID
    )
    assert list(by_setting)[:4] == ["name", "shift", "sd", "time"]
    assert list(by_setting["truth"]) == list(by_setting["shift"] * (by_setting["time"] >= 3))
    errors = study.squared_error_per_block(results["y"], results["truth"], 2, grid=GRID)
    small, large = (own["squared_error"].to_numpy() for _, own in errors.groupby("sd"))
    np.testing.assert_allclose(large, 4 * small)
    with pytest.raises(ValueError, match="pass grid"):
        study.average_estimates(results["y"])
    with pytest.raises(ValueError, match=r"axes begin \(3, 2, 5\)"):
        study.average_estimates(results["y"], results["truth"][0], grid=GRID)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([1, 2], "dict of lists"),
        ({"a": []}, "one or more"),
        ({"a": 3}, "one or more"),
        ({"a": ["x"]}, "must hold numbers"),
        ({"a": [[1], [1, 2]]}, "of one length"),
        ({"a": {"x": priors.Yao(0.1), "y": priors.BetaYao(1, 1)}}, "differ only in their numbers"),
    ],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(grid=grid)
