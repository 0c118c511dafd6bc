"""A study outlives a change of release or of device, and another study still cannot take over.

`release_0_1/` was written by jaxcp 0.1.0 with the calls below, and then lost its last batches.
"""

import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from study.toy_study import assert_same, run, simulate

from jaxcp import models, study
from jaxcp.cli import main
from jaxcp.study import _identity, _marks, _work
from jaxcp.study._agreement import Stored, beyond_chance

RELEASED = Path(__file__).parent / "release_0_1"
ANALYSES = {
    "exact": lambda key, y: study.posterior_summary(key, models.loschi_cruz(0, 2, 2, 4, 0.05), y),
    "mcmc": lambda key, y: study.posterior_summary(
        key, models.bmcp(0, 10, 2, 4), y, num_warmup=200, num_samples=1000
    ),
}


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "released")


@pytest.fixture
def upgrade(monkeypatch):
    versions = _identity._library_versions() | {"jaxcp": "99"}
    return lambda: monkeypatch.setattr(_identity, "_library_versions", lambda: versions)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*.*")}


def first(count, results):
    return jax.tree.map(lambda leaf: leaf[:count], results)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_released_folder_opens_and_resumes(released, name):
    folder, scenario = released / name, study.piecewise_normal(20, [8], mean=[0, 2])
    stored, missing = study.load(folder, return_failures=True)
    assert list(missing) == [8, 9, 10, 11]
    with pytest.warns(study.StudyWarning, match="jaxcp 0.1.0 to .* run again and agree"):
        results = run(simulate=scenario, analyse=ANALYSES[name], num_replicates=12, out=folder)
    assert_same(first(8, results), first(8, stored))
    assert_same(study.load(folder), results)
    old, new = study.history(folder)
    assert (old["environment"]["jaxcp"], old["batches"]) == ("0.1.0", ["batch-000000-000007.npz"])
    assert new["settings"][0].startswith(name) and len(new["batches"]) >= 1


def test_a_released_study_file_resumes_and_a_changed_one_does_not(released, monkeypatch, capsys):
    monkeypatch.setattr("jaxcp.enable_compilation_cache", lambda: None)
    text, out = (released / "study.toml").read_text(), released / "command"

    def command(text):
        (released / "now.toml").write_text(text)
        return main(["study", str(released / "now.toml"), "--out", str(out)])

    before, summary = contents(out), pd.read_csv(out / "summary.csv")
    assert command(text.replace("[2, 7]", "[2, 8]").replace("models.s", "models.new_s")) == 1
    assert "different study: its scenario" in capsys.readouterr().err
    assert contents(out) == before
    assert command(text) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv"), summary)
    assert study.load(out / "replicates" / "sampled", return_failures=True)[1] == {}


def sampler(stream=0, draws=400, bias=0.0, moves="Sweep"):
    """It estimates y with a Monte Carlo error of 1/√draws."""

    def analyse(key, y):
        _marks.mark(0, _marks.SAMPLER, moves)
        noise = jax.random.uniform(jax.random.fold_in(key, stream), (5,), minval=-1)
        return {"mean": y + bias + noise * (3 / draws) ** 0.5, "ess": draws + noise[0]}

    return analyse


def test_other_draws_of_the_same_posterior_resume_and_another_posterior_does_not(tmp_path, upgrade):
    stored = run(analyse=sampler(), out=tmp_path, num_replicates=10)
    upgrade()
    before = contents(tmp_path)
    for bias, where in [(0.3, "in 8 of 8"), (0.13, "on average")]:
        with pytest.raises(ValueError, match=rf"\['mean'\] is beyond Monte Carlo error {where}"):
            run(analyse=sampler(1, bias=bias), out=tmp_path)
    assert contents(tmp_path) == before
    with pytest.warns(study.StudyWarning) as caught:
        results = run(analyse=sampler(1, draws=900, moves="Jump"), out=tmp_path)
    assert "within Monte Carlo error" in str(caught[0].message)
    assert "sampled by Sweep, and new ones by Jump" in str(caught[1].message)
    assert_same(first(10, results), stored)
    assert [each["samplers"] for each in study.history(tmp_path)] == [["Sweep"], ["Jump"]]


def test_chance_alone_seldom_refuses_a_study():
    """A number, a path and a rare event. The stored ones have twice the reruns' variance."""
    rng = np.random.default_rng(0)

    def draw(error):
        return [
            rng.normal(size=()) * np.array(error),
            rng.normal(size=9) * error,
            np.array(rng.random() < 0.1),
        ]

    def is_refused():
        stored = [Stored(number, draw(2**0.5)) for number in range(8)]
        return beyond_chance(stored, lambda _: [draw(1) for _ in range(6)], [*"abc"], "float64")

    assert sum(bool(is_refused()) for _ in range(200)) <= 1


def test_trust_skips_the_comparison_but_not_the_data_or_the_settings(tmp_path, upgrade):
    def rounded(steps, shift=0.0):
        return lambda key, y: (_marks.mark(0, _marks.SETTINGS, steps), y + shift > -1)[1]

    options = {"out": tmp_path, "trust_folder": True}
    run(analyse=rounded("9 steps"), **options)
    upgrade()
    with pytest.raises(ValueError, match="simulates other data"):
        run(simulate=lambda key: simulate(key) + 1e-6, analyse=rounded("9 steps"), **options)
    with pytest.raises(ValueError, match="it used 9 steps, not 10 steps"):
        run(analyse=rounded("10 steps"), **options)
    with pytest.warns(study.StudyWarning, match="no stored replicate was checked"):
        run(analyse=rounded("9 steps", shift=-9), **options)


@pytest.mark.parametrize("stream", [0, 1], ids=["the same draws", "rounded into other draws"])
def test_a_study_begun_on_a_cpu_resumes_on_a_gpu(tmp_path, monkeypatch, stream):
    stored = run(analyse=sampler(), out=tmp_path, num_replicates=10)
    monkeypatch.setattr(_work, "identify", lambda r, dtype, _: _identity.identify(r, dtype, "gpu"))
    with pytest.warns(study.StudyWarning, match="platform cpu to gpu"):
        assert_same(first(10, run(analyse=sampler(stream), out=tmp_path)), stored)
    assert [each["environment"]["platform"] for each in study.history(tmp_path)] == ["cpu", "gpu"]
    with warnings.catch_warnings(action="error"):
        run(analyse=sampler(stream), out=tmp_path)


def test_another_device_may_change_a_few_replicates_of_an_exact_analysis(tmp_path, monkeypatch):
    stored = run(analyse=lambda key, y: y[0], out=tmp_path, num_replicates=8)
    monkeypatch.setattr(_work, "identify", lambda r, dtype, _: _identity.identify(r, dtype, "gpu"))

    def resume(strays):
        limit = np.sort(stored)[strays - 1]
        return run(analyse=lambda key, y: y[0] + (y[0] <= limit), out=tmp_path, num_replicates=8)

    with pytest.raises(ValueError, match="which no random draw explains"):
        resume(3)
    with pytest.warns(study.StudyWarning, match="agree, except for 2"):
        assert_same(resume(2), stored)


def test_a_field_that_a_release_adds_to_a_result_is_left_out(tmp_path, upgrade):
    class Old(NamedTuple):
        total: jax.Array

    class New(NamedTuple):
        added: jax.Array
        total: jax.Array

    stored = run(analyse=lambda key, y: Old(y.sum()), out=tmp_path, num_replicates=4)
    upgrade()
    with pytest.raises(ValueError, match="different study: it holds"):
        run(analyse=lambda key, y: {"total": y.sum(), "added": y}, out=tmp_path)
    with pytest.warns(study.StudyWarning) as caught:
        results = run(analyse=lambda key, y: New(y, y.sum()), out=tmp_path)
    assert "lack result['added']" in str(caught[0].message) and results.added is None
    np.testing.assert_array_equal(results.total[:4], stored.total)
    assert jnp.isfinite(results.total).all()
