"""Devices, progress, the disk cache, and mistakes that are easy to make."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import ProductPartition, _programs, _progress, blocks, priors

Y = np.random.default_rng(0).normal(size=30) + 5 * (np.arange(30) >= 12)
MODEL = ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.01))


@pytest.fixture
def metal(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    monkeypatch.setattr(_programs, "_has_float64", lambda name: name == "cpu")


def test_a_device_without_float64_gives_way_to_the_cpu(metal):
    assert _programs.compiler_options() == {}
    with _programs.float64_scope():
        assert _programs.platform() == "cpu" and jax.config.jax_enable_x64
    post = jaxcp.fit(Y, MODEL)
    assert "The METAL device has no usable float64, so this ran on the CPU." in post.notes


def test_without_a_cpu_it_works_in_float32(metal, monkeypatch):
    def no_cpu(**_):
        raise RuntimeError("Unknown backend cpu")

    class Own(blocks.Normal):  # so that its table is compiled
        def log_marginal(self, stats):
            return super().log_marginal(stats)

    expected = jaxcp.fit(Y, MODEL).change_prob
    monkeypatch.setattr(jax, "local_devices", no_cpu)
    post = jaxcp.fit(Y, ProductPartition(Own(**vars(MODEL.block)), MODEL.prior))
    assert "ran in float32" in post.notes[0] and post.changepoints.tolist() == [12]
    assert 1e-12 < np.abs(post.change_prob - expected).max() < 1e-4


def test_a_model_that_was_traced_in_float32_is_still_fitted_in_float64():
    model = ProductPartition(MODEL.block, priors.Hazard(np.full(len(Y), 0.01)))
    traced = jax.jit(lambda y: jaxcp.exact.log_evidence(model, y)).trace(Y)
    found = jaxcp.fit(Y, model, method="pruned").log_evidence
    assert traced.out_info.dtype == np.float32
    assert found == pytest.approx(jaxcp.fit(Y, MODEL).log_evidence, abs=1e-10)


def test_the_probe_for_float64(monkeypatch):
    def refuse(_):
        raise jax.errors.JaxRuntimeError("failed to legalize operation")

    probe = _programs._has_float64.__wrapped__
    assert probe("other")
    monkeypatch.setattr(jax, "jit", lambda function: lambda x: function(float(f"{x:.6e}")))
    assert not probe("other")
    monkeypatch.setattr(jax, "jit", lambda function: lambda x: min(function(x), 3.4e38))
    assert not probe("tpu")
    monkeypatch.setattr(jax, "jit", lambda _: refuse)
    assert not probe("other")


def test_a_slow_step_shows_what_it_is_doing(monkeypatch):
    seen = threading.Event()

    class Terminal(list):
        def write(self, text):
            self.append(text)
            if "compiling" in text:
                seen.set()

        def isatty(self):
            return True

        def flush(self):
            pass

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with _progress.step("Quick"):
        pass
    monkeypatch.setattr(_progress, "_DELAY", 0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0.01)
    with _progress.step("Hidden", progress=False), _progress.step("inner"):
        seen.wait(0.05)
    assert terminal == []
    with _progress.step("Fitting"), _progress.step("summing"):
        jax.jit(lambda: seen.wait(10)).trace()
    assert any("Fitting: summing: compiling (" in text for text in terminal)


def test_the_disk_cache_heals_a_damaged_entry(tmp_path):
    script = """
import sys, warnings, jax, jaxcp
warnings.simplefilter("error")
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def is_hit():
    folder = jaxcp.enable_compilation_cache(sys.argv[1])
    jax.clear_caches(), events.clear()
    assert int(jax.jit(lambda x: x + 1)(1)) == 2
    return any(event.endswith("cache_hits") for event in events), next(folder.glob("*-cache"))

jax.jit(lambda: 0)()
hit, entry = is_hit()
assert not hit and is_hit()[0]
for damage in (entry.read_bytes()[:50], b""):
    entry.write_bytes(damage)
    assert not is_hit()[0] and is_hit()[0]
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, check=True)


def test_a_minimum_length_that_leaves_no_split_gets_a_note():
    def notes(least):
        return jaxcp.fit(Y, ProductPartition(MODEL.block, priors.Yao(0.1, min_length=least))).notes

    assert any("min_length=16 two blocks need 32" in note for note in notes(16))
    assert not any("No change is possible" in note for note in notes(15))


def test_columns_are_matched_to_a_table_by_name():
    table = pd.DataFrame({"a": Y, "b": np.arange(30) % 3})
    block = blocks.Columns({"a": MODEL.block, "b": blocks.Poisson(2, 1)})
    model = ProductPartition(block, MODEL.prior)
    ordered, swapped = jaxcp.fit(table, model), jaxcp.fit(table[["b", "a"]], model)
    assert swapped.log_evidence == pytest.approx(ordered.log_evidence)
    np.testing.assert_allclose(swapped.estimates["a.mean"], ordered.estimates["a.mean"])
    assert swapped.forecast(1, model=model)["a.median"].item() > 4


def test_an_array_for_each_time_is_refused_where_a_number_belongs():
    with pytest.raises(ValueError, match="Yao: p"):
        jaxcp.fit(Y, ProductPartition(MODEL.block, priors.Yao(jax.numpy.full(30, 0.1))))


@pytest.mark.parametrize("traced", ["y", "model", "key"])
def test_fit_says_that_it_cannot_be_traced(traced):
    def analyse(x):
        model = ProductPartition(MODEL.block, priors.Yao(x)) if traced == "model" else MODEL
        key = jax.random.key(x.astype(int)) if traced == "key" else 0
        jaxcp.fit(x * Y if traced == "y" else Y, model, key=key)

    with pytest.raises(TypeError, match="posterior_summary"):
        jax.eval_shape(analyse, 0.1)
