import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from study.toy_study import analyse, assert_same, fragile, run, simulate, traced

from jaxcp import study
from jaxcp.study import _marks
from jaxcp.study._executor import Executor, _bytes_per_device
from jaxcp.study._plan import Options, first_plan, smaller_plan

pytestmark = pytest.mark.filterwarnings("error::jaxcp.study.StudyWarning")


@pytest.mark.parametrize(
    "options",
    [{}, {"batch_size": 7, "vmap_size": 3, "num_threads": 3}, {"batch_size": 99, "vmap_size": 99}],
)
def test_results_depend_only_on_key_and_index(options, expected, computed):
    results = run(**options)
    assert_same(results, expected[1])
    assert type(results["total"]) is np.ndarray
    assert sorted(computed) == list(range(23))


def test_replicates_and_their_two_keys_are_all_different(expected):
    series, results = expected
    assert len({*series.ravel(), *results["extras"][2]}) == 23 * 6


def test_precision_holds_for_the_call_only():
    assert run(num_replicates=1, key=jax.random.PRNGKey(0))["total"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
    with jax.enable_x64(True):
        assert run(num_replicates=1, dtype=jnp.float32)["total"].dtype == np.float32


def test_the_users_code_is_traced_once(tmp_path):
    traces = []
    run(simulate=lambda key: traces.append(1) or simulate(key), vmap_size=2, out=tmp_path)
    assert len(traces) == 1


def test_batches_run_side_by_side(monkeypatch):
    meeting, call = threading.Barrier(2, timeout=30), Executor._call
    monkeypatch.setattr(Executor, "_call", lambda self, span: (meeting.wait(), call(self, span))[1])
    run(num_replicates=4, batch_size=1, num_threads=2)
    assert not meeting.broken


@pytest.mark.parametrize(
    ("shape", "threads"), [((64, 60, 60), 1), ((1, 99, 99), 4), ((300, 3, 3), 4)]
)
def test_large_batched_factorisations_get_one_thread(shape, threads, monkeypatch):
    def factorise(key, y):
        return jnp.linalg.cholesky(jnp.eye(shape[-1]) + jnp.full(shape, y[0]))

    monkeypatch.setattr("jaxcp.study._plan._num_cores", lambda: 4)
    replicate = traced(factorise)
    assert Executor(replicate, Options(jax.devices("cpu")[:1]), 8).plan.num_threads == threads


def test_progress_reaches_the_total(capsys):
    run(progress=True)
    assert "23/23" in capsys.readouterr().err


def test_nan_is_reported_and_kept(expected):
    bad = np.flatnonzero(expected[0][:, 0] > 0.8).tolist()
    options = {"analyse": lambda key, y: {"y": jnp.where(y[0] > 0.8, y.at[2].set(jnp.nan), y)}}
    with pytest.warns(study.StudyWarning, match=rf"replicate {bad[0]} has NaN in result\['y'\]"):
        results = run(**options)
    np.testing.assert_array_equal(results["y"][:, 0], expected[0][:, 0])
    assert list(run(**options, return_failures=True)[1]) == bad
    assert run(**options, allow_nan=True, return_failures=True)[1] == {}


@pytest.mark.parametrize("vmap_size", [1, 4])
def test_an_exception_spoils_only_its_replicate(vmap_size, expected):
    bad = np.flatnonzero(expected[0][:, 0] > 0.8).tolist()
    results, failures = run(
        analyse=fragile, batch_size=8, vmap_size=vmap_size, return_failures=True
    )
    assert failures == dict.fromkeys(bad, "raised ArithmeticError: too large")
    assert np.isnan(results.pop("first")[bad]).all()
    assert set(results["extras"][0][bad]) == {-1}
    assert_same(study.drop_failed(results, failures), study.drop_failed(expected[1], bad))


@pytest.mark.parametrize(
    "over_three",
    [
        lambda f, y: jax.jit(jax.vmap(f))(y[:3]),
        lambda f, y: jax.lax.map(jax.jit(f), y[:3]),
        lambda f, y: jax.lax.scan(lambda c, x: (c + y[4], f(x)), 0.0, y[:3], reverse=True)[1],
    ],
)
def test_a_marked_failure_is_seen_inside_transformations(over_three, expected):
    def checked(x):
        return _marks.mark(x > 0.9, _marks.FAILED, "too large") | (x > 0.5)

    bad = np.flatnonzero(expected[0][:, :3].max(1) > 0.9).tolist()
    results, failures = run(analyse=lambda key, y: over_three(checked, y), return_failures=True)
    assert bad and failures == dict.fromkeys(bad, "failed: too large")
    assert_same(*(study.drop_failed(each, bad) for each in (results, expected[0][:, :3] > 0.5)))


def test_a_study_in_which_everything_raises_is_an_error():
    with pytest.raises(RuntimeError, match=r"Every replicate failed.*too large"):
        run(analyse=lambda key, y: fragile(key, y + 1), num_replicates=2)


def test_running_out_of_memory_is_not_blamed_on_a_replicate(monkeypatch):
    def exhausted(self, span):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    monkeypatch.setattr(Executor, "_call", exhausted)
    with pytest.raises(RuntimeError, match="Lower the study's memory_budget"):
        run()


def test_batches_shrink_to_the_memory_budget():
    wide = traced(lambda key, y: jnp.tile(y, 50_000))  # 1 MB
    options = Options(jax.devices()[:1], num_threads=2, memory_budget=21e6)
    assert first_plan(options, 4000).steps > 50
    executor = Executor(wide, options, 4000)
    assert 5 <= executor.batch_size <= 10
    assert 2 * _bytes_per_device(executor._program) <= 21e6


def test_a_program_too_large_to_compile_is_halved(monkeypatch):
    compile_batch = Executor._compile

    def limited(self, steps, vmap_size):
        if steps > 10:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room")
        return compile_batch(self, steps, vmap_size)

    monkeypatch.setattr(Executor, "_compile", limited)
    replicate = traced(analyse)
    assert Executor(replicate, Options(jax.devices()[:1], num_threads=1), 1024).batch_size == 8


def test_a_budget_that_cannot_be_met_is_reported(expected):
    with pytest.warns(study.StudyWarning, match="over its memory_budget"):
        assert_same(run(memory_budget=1), expected[1])


def test_accelerators_vectorise_their_whole_share_until_memory_runs_short():
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    options = Options([device] * 4)
    plan = first_plan(options, 400)
    assert (plan.steps, plan.vmap_size, plan.num_threads, plan.memory_budget) == (1, 100, 1, 700)
    assert smaller_plan(plan, options, 0.25).vmap_size == 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_replicates": 0}, "num_replicates must be an integer of at least 1"),
        ({"batch_size": 2.5}, "batch_size must be an integer of at least 1"),
        ({"memory_budget": "2GB"}, "number of bytes"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"devices": []}, "local_devices"),
        ({"devices": 2}, "local_devices"),
        ({"key": 0}, "JAX random key"),
        ({"key": np.zeros((3, 2), np.uint32)}, "single key"),
        ({"key": jax.random.key(0, impl="rbg")}, "change under vmap"),
        ({"analyse": lambda key, y: None}, "at least one array"),
        ({"analyse": lambda key, y: {"model": "a"}}, r"result\['model'\] is of type str"),
        ({"analyse": lambda key, y: key}, "is of type key"),
        ({"out": __file__}, "is a file"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError, NotADirectoryError), match=message):
        run(**options)
