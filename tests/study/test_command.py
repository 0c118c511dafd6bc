import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxcp import priors, study
from jaxcp.cli import main
from jaxcp.cli._study import _file, _names, _tables
from jaxcp.study._grid import Grid

MANUAL = (Path(__file__).parents[2] / "docs" / "studies.md").read_text("utf-8")
EXAMPLE, MORE_MODELS, OVER_A_GRID = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
SMALL = """
replicates = 12
[scenario]
type = "piecewise_poisson"
n = 12
changepoints = [5]
rate = [1, 40]
[models.m]
block = { type = "Poisson", shape = 1, rate = 0.1 }
prior = { type = "Yao", p = 0.01 }
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcp.enable_compilation_cache", lambda: None)

    def run(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return main(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])

    return run


@pytest.fixture
def table(tmp_path):
    return lambda name: pd.read_csv(tmp_path / "out" / f"{name}.csv")


@pytest.fixture
def cheap_analysis(monkeypatch):
    """A stand-in that cuts at the largest step, and fails where the first count is 0."""

    def summary(key, model, y, **settings):
        mode = jnp.arange(len(y)) == jnp.diff(y).argmax() + 1
        found = {"change_prob": mode * 1.0, "num_changes_prob": jnp.array([0, 1.0])}
        return {
            "estimates": {"rate": y * y[0] / y[0]},
            "partitions": {"all": found | {"mode": mode, "mode_prob": 1.0}},
            "truncated": y[0] == 1,
        }

    monkeypatch.setattr(_file, "posterior_summary", summary)


def test_the_manuals_example_tells_the_two_kinds_of_change_apart(command, table, capsys):
    assert command(EXAMPLE) == 0
    summary = table("summary").set_index(["model", "partition"])
    assert list(summary["method"]) == ["exact", "mcmc", "mcmc", "mcmc"]
    assert (summary["replicates"] == 100).all()
    assert (summary["true_number"] > 0.5).all()
    changes = table("change_prob").set_index("time").groupby(["model", "partition"])["average"]
    assert changes.idxmax()["separate", "mean"] == 30
    assert abs(changes.idxmax()["separate", "variance"] - 60) <= 1
    means = table("estimates").query("parameter == 'mean' and time in (10, 45)")
    np.testing.assert_allclose(means["average"], means["truth"], atol=0.15)
    assert table("modes").groupby(["model", "partition"])["count"].sum().eq(100).all()
    assert table("failures").empty
    assert "true_number" in capsys.readouterr().out


def test_arguments_may_be_priors_and_distributions(tmp_path):
    (tmp_path / "study.toml").write_text(EXAMPLE + MORE_MODELS)
    models = _file.read_study(tmp_path / "study.toml").models
    assert models["dependent"].model().block.phi.high == 0.9
    assert models["dependent"].method == "mcmc"
    assert models["cautious"].model().prior == priors.Yao(0.01, min_length=5)


def test_the_newer_models_can_be_named_and_varied(tmp_path):
    (tmp_path / "study.toml").write_text(f"""{OVER_A_GRID}
        [models.bends]
        preset = {{ type = "joinpoint", jumps = true, prior = {{ prior = "Yao", p = "p" }} }}
        [models.cycle]
        preset = {{ type = "seasonal", period = [7, 12.5], family = "level" }}
        [models.coupled.preset]
        type = "correlated"
        parts = {{ preset = "bmcp", mu0 = 0, var0 = 9, a = 1, d = 3 }}
        [models.student]
        block = {{ type = "Robust", loc = 0, prior_variance = 4, scale = 1 }}
        prior = {{ type = "Hazard", p = {[0.01] * 50 + ["p"] + [0.01] * 49} }}
    """)
    models = _file.read_study(tmp_path / "study.toml").models
    methods = ["exact", "fit", "mcmc", "mcmc", "mcmc", "exact"]
    assert [candidate.method for candidate in models.values()] == methods
    assert models["student"].model({"p": 0.25}).prior.p[50] == 0.25


def test_every_listed_name_exists_and_is_in_the_manual():
    for owner, names in (each for listed in _names._NAMES.values() for each in listed):
        for name in names.split():
            assert callable(getattr(owner, name))
            assert f"`{name}`" in MANUAL


def test_failed_replicates_are_reported_and_dropped(command, table, cheap_analysis, capsys):
    scenario = study.piecewise_poisson(12, [5], rate=[1, 40])
    with jax.enable_x64(True):
        keys = jax.vmap(study.replicate_keys, (None, 0))(jax.random.key(0), jnp.arange(12))[0]
        first = np.asarray(jax.vmap(scenario)(keys))[:, 0]
    assert 0 < (first == 0).sum() < 12
    assert command(SMALL) == 0
    assert list(table("failures")["replicate"]) == list(np.flatnonzero(first == 0))
    assert list(table("errors")["replicate"]) == list(np.flatnonzero(first))
    assert list(table("replicates")["truncated"]) == list(first[first > 0] == 1)
    warnings = capsys.readouterr().err
    assert f"{(first == 0).sum()} of 12 replicates failed" in warnings
    assert "Raise count_bound" in warnings


def test_the_mean_of_counts_is_scored_against_their_rate():
    scenario = study.piecewise_poisson(4, [2], rate=[1, 9])
    mode, one = scenario.partition[None], np.ones(1)
    found = {"change_prob": mode * 1.0, "num_changes_prob": np.eye(2)[1:], "mode": mode}
    results = {
        "estimates": {"mean": scenario.parameters["rate"][None]},
        "partitions": {"mean": found | {"mode_prob": one}},
    }
    tables = _tables.tabulate(
        lambda _: scenario, Grid(None), {"m": [_tables.Outcome("mcmc", results, {}, 1)]}
    )
    assert list(tables["summary"]["true_partition"]) == [1]
    assert list(tables["errors"]["squared_error"]) == [0]


def test_it_is_an_error_if_every_replicate_fails(command, table, cheap_analysis, capsys):
    assert command(SMALL.replace("[1, 40]", "[0, 40]")) == 1
    assert "every replicate failed" in capsys.readouterr().err
    assert len(table("failures")) == 12


def test_a_study_resumes_and_refuses_a_changed_file(command, cheap_analysis, computed, capsys):
    assert command(SMALL) == command(SMALL.replace("replicates = 12", "replicates = 15")) == 0
    assert sorted(computed) == list(range(15))
    assert command(SMALL.replace("40", "41")) == 1
    assert "different study" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "what", "has_record"),
    [("40", "41", "scenario", True), ("replicates = 12", "seed = 1", "seed", False)],
)
def test_a_renamed_model_does_not_let_other_series_in(
    command, cheap_analysis, tmp_path, capsys, old, new, what, has_record
):
    assert command(SMALL) == 0
    if not has_record:
        (tmp_path / "out" / "scenario.npz").unlink()
    contents = lambda: {f: f.read_bytes() for f in (tmp_path / "out").rglob("*.*")}  # noqa: E731
    before, renamed = contents(), SMALL.replace("models.m", "models.other")
    assert command(renamed.replace(old, new)) == 1
    assert f"different study: its {what}" in capsys.readouterr().err
    assert contents() == before
    assert command(renamed.replace("[1, 40]", "[1.0, 40.0]\nslope = 0")) == 0


def test_a_stored_record_of_the_scenario_stays_readable(command, cheap_analysis, tmp_path, capsys):
    assert command(SMALL) == 0
    shutil.copy(Path(__file__).parent / "format_2" / "scenario.npz", tmp_path / "out")
    assert (command(SMALL.replace("40", "41")), command(SMALL)) == (1, 0)
    assert "its scenario is not this file's" in capsys.readouterr().err


def test_a_grid_gives_each_cell_its_rows_and_its_truth(command, table):
    text = SMALL.replace("[1, 40]", '[1, "after"]').replace("0.01", '"p"').replace("[5]", '["at"]')
    grid = "[grid]\nafter = [1, 40]\nat = [4, 7]\np = [0.001]\n"
    reported = text[text.index("[models.m]") :].replace(".m]", '.f]\nmethod = "fit"')
    assert command(text + reported + grid) == 0
    power = table("power")
    assert list(power)[:5] == ["model", "after", "at", "p", "partition"]
    assert list(power["answer"]) == ["mode"] * 4 + ["mode", "reported"] * 4
    assert list(power["power"]) == list(power["after"] == 40)
    each = table("replicates").query("after == 40")
    assert list(each["changepoints"]) == [f"[{at}]" for at in each["at"]]
    traced, by_fit = (own["expected_changes"] for _, own in each.groupby("model"))
    # Two programs can round JAX's Poisson sampler apart, and then draw another series.
    assert np.isclose(traced, by_fit, rtol=1e-8).mean() > 0.8


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "unknown key 'replicats'. Did you mean 'replicates'?"),
        ("replicates = 12", "replicates = true", "replicates must be an integer"),
        ("replicates = 12", "format = 2", "reads format 1"),
        ("replicates = 12", "replicates =", "line 2"),
        ("replicates = 12", "dtype = 'half'", "dtype must be"),
        ("[scenario]", "[grid]\nx = [1]\n[scenario]", "nothing uses grid.x"),
        ("[scenario]", "[grid]\nx = 1\n[scenario]", "must hold lists"),
        ("[1, 40]", "[1, 'x']\n[grid]\nx = [1, -1]", "rate must not be negative"),
        ("0.01 }", "0.01, min_length = 'x' }\n[grid]\nx = [1, 2]", "the same in every cell"),
        ("[models.m]", "[models.a]\nautomatic = { famly = 1 }\n[models.m]", "Did you mean"),
        ("n = 12", "", "scenario (piecewise_poisson) needs n"),
        ("[5]", "[50]", "scenario: changepoints"),
        ("[5]", "['5']", "scenario.changepoints must be a list of numbers"),
        ("shape", "shap", "models.m.block (Poisson) has an unknown key 'shap'"),
        ('"Poisson"', '"Block"', "there is no block 'Block'"),
        ('type = "Yao", ', "", "models.m.prior must be a table with a type"),
        ("p = 0.01", "p = 2", "models.m.prior: "),
        ("p = 0.01", "p = '1 / 100'", "models.m.prior: "),
        ("p = 0.01", "p = { type = 'Beta' }", "must say what it is"),
        ("p = 0.01", "p = { distribution = 'Exponential', rate = -1 }", "models.m.prior.p: "),
        ("prior =", "preset =", "either a preset, or a block and a prior"),
        (
            "[models.m]",
            "[models.b.preset]\ntype = 'bmcp'\nmu0 = 0\nvar0 = 1\na = 1\nd = 1\n"
            "p = { prior = 'FixedCount', num_changes = 20 }\n[models.m]",
            "models.b: FixedCount",
        ),
        ("models.m", 'models."../m"', "the model name '../m'"),
        ("[models.m]", "[models.M]\n[models.m]", "only in its case"),
        ("[models.m]", "[models.m]\nnum_samples = 9", "num_samples is for method 'mcmc'"),
        ("[models.m]", "[models.m]\nmethod = 'gibbs'", "method must be one of"),
        ('"Poisson", shape = 1, rate = 0.1', '"Bernoulli", a = 1, b = 1', "models.m: "),
    ],
)
def test_a_mistake_is_named_before_any_work(command, tmp_path, capsys, old, new, message):
    assert command(SMALL.replace(old, new)) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
