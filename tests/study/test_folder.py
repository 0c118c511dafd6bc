import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from study import toy_study
from study.toy_study import analyse, assert_same, fragile, run, simulate, traced

from jaxcp import study
from jaxcp.study import _identity

pytestmark = pytest.mark.filterwarnings("error::jaxcp.study.StudyWarning")
FIXTURE = Path(__file__).parent / "format_1"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("study")
    run(out=path, batch_size=8)
    return path


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


@pytest.fixture
def upgrade(monkeypatch):
    versions = _identity._library_versions() | {"jax": "99"}
    monkeypatch.setattr(_identity, "_library_versions", lambda: versions)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_finished_study_is_read_and_not_run(folder, expected, computed):
    assert_same(run(out=folder), expected[1])
    assert_same(run(out=folder, num_replicates=10), jax.tree.map(lambda x: x[:10], expected[1]))
    assert_same(study.load(folder), expected[1])
    assert computed == []


def test_a_study_can_be_extended(folder, computed):
    longer = run(out=folder, num_replicates=30)
    assert sorted(computed) == list(range(23, 30))
    assert_same(study.load(folder), longer)


def test_a_damaged_batch_is_named_and_redone(folder, expected, computed):
    file = folder / "batch-000008-000015.npz"
    file.write_bytes(file.read_bytes()[:-40])
    with pytest.warns(study.StudyWarning, match=f"{file.name} is damaged"):
        partial, failures = study.load(folder, return_failures=True)
    assert failures == dict.fromkeys(range(8, 16), "has not been run")
    assert np.isnan(partial["total"][8:16]).all()
    with pytest.warns(study.StudyWarning, match=f"{file.name} is damaged"):
        assert_same(run(out=folder), expected[1])
    assert sorted(computed) == list(range(8, 16))
    assert file.with_suffix(".damaged").exists()
    assert_same(study.load(folder), expected[1])


def test_a_damaged_manifest_is_rewritten_only_by_its_own_study(folder, expected):
    (folder / "study.npz").write_bytes(b"")
    with pytest.raises(ValueError, match="belongs to a different study"):
        run(out=folder, key=jax.random.key(1))
    with pytest.warns(study.StudyWarning, match="study.npz is damaged"):
        run(out=folder)
    assert_same(study.load(folder), expected[1])


def test_a_strangers_file_is_not_overwritten(tmp_path):
    np.savez(tmp_path / "study.npz", precious=np.arange(3))
    with pytest.raises(ValueError, match="not a jaxcp file"):
        run(out=tmp_path)
    assert list(np.load(tmp_path / "study.npz")) == ["precious"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"key": jax.random.key(1)}, "its key is"),
        ({"dtype": "float32"}, "it ran in float64"),
        ({"simulate": lambda key: simulate(key)[:4]}, r"it holds .*bool\[5\].*bool\[4\]"),
        ({"simulate": lambda key: simulate(key) + 1e-3}, "simulate or analyse"),
    ],
)
def test_a_different_study_is_refused(folder, options, reason):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"holds a different study: {reason}"):
        run(out=folder, **options)
    assert contents(folder) == before


def test_a_batch_from_another_study_is_refused(folder, tmp_path):
    run(out=tmp_path / "other", key=jax.random.key(1), num_replicates=1)
    shutil.copy(tmp_path / "other" / "batch-000000-000000.npz", folder)
    with pytest.raises(ValueError, match=r"batch-000000-000000\.npz belongs to a different study"):
        study.load(folder)


def test_the_digest_sees_every_constant_but_no_name(x64):
    def digest(table=0.0, inner=1.0, length=3, name="step", seed=0):
        weights, noise_key = np.r_[np.ones(2000), table, np.ones(2000)], jax.random.key(seed)

        def step(carry, _):
            return jax.nn.relu(carry) * inner + jnp.sum(weights), None

        step.__name__ = name

        def looped(key, y):
            start = y + jax.random.uniform(noise_key)
            return jax.lax.scan(jax.jit(step), start, length=length)[0]

        return _identity.identify(traced(looped), "float64", "cpu").digest()

    assert digest() == digest(name="renamed") == digest(inner=1 + 2e-16)
    variants = [{}, {"table": 1e-9}, {"inner": 1 + 1e-9}, {"length": 4}, {"seed": 1}]
    assert len({digest(**variant) for variant in variants}) == len(variants)


def test_after_an_upgrade_the_same_results_make_the_same_study(folder, expected, upgrade):
    def retraced(key, y):
        return analyse(key, y * 2 / 2)

    with pytest.raises(ValueError, match="to 99, replicate 0 gave another result"):
        run(out=folder, analyse=lambda key, y: analyse(key, y + 1e-6))
    (folder / "batch-000016-000022.npz").unlink()
    with pytest.warns(study.StudyWarning, match="4 stored replicates were run again and agree"):
        assert_same(run(out=folder, analyse=retraced), expected[1])
    assert_same(run(out=folder, analyse=retraced), expected[1])


def test_replicates_that_raised_are_stored_and_tried_again(tmp_path, monkeypatch):
    _, failures = run(out=tmp_path, analyse=fragile, batch_size=8, return_failures=True)
    assert failures
    assert study.load(tmp_path, return_failures=True)[1] == failures

    monkeypatch.setattr(toy_study, "raise_above", lambda limit, value: value / 2)
    with pytest.raises(ValueError, match="gave another result"):  # Unseen by the digest.
        run(out=tmp_path, analyse=fragile)
    monkeypatch.setattr(toy_study, "raise_above", lambda limit, value: value)
    assert_same(run(out=tmp_path, analyse=fragile), study.load(tmp_path))


def test_load_rebuilds_containers_without_code(tmp_path):
    class Pair(NamedTuple):
        second: jax.Array
        first: jax.Array

    def nested(key, y):
        return [Pair(y[1], y[0]), None, {(0.1, "a"): y[2], (0.3, "b"): (y[:0], 1)}]

    pair, *rest = run(out=tmp_path, analyse=nested, num_replicates=2)
    assert isinstance(pair, Pair)
    assert_same(study.load(tmp_path), [pair._asdict(), *rest])


def test_load_names_a_folder_that_holds_no_study(tmp_path):
    with pytest.raises(FileNotFoundError, match="not a study folder"):
        study.load(tmp_path)


def test_format_1_stays_readable(expected):
    results, failures = study.load(FIXTURE, return_failures=True)
    assert failures == {4: "has not been run", 5: "has not been run"}
    first_four = jax.tree.map(lambda x: x[:4], expected[1])
    assert_same(study.drop_failed(results, failures), first_four)


def test_format_1_resumes_under_any_version_of_jax(tmp_path, expected):
    warnings.filterwarnings("ignore", ".*run again and agree")
    assert_same(run(out=shutil.copytree(FIXTURE, tmp_path / "study")), expected[1])
