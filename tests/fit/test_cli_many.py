"""The command on many series, on counts with a second column, and with what a user knows."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp._posterior._series import as_series
from jaxcp.cli import _presets, main
from jaxcp.cli._presets._request import _MODELS, Request, build

N = 40
DAYS = pd.period_range("2024-01-01", periods=N, freq="D", name="date")
AFTER = np.arange(N) >= 20
NOISE = np.random.default_rng(0).normal(size=(4, N)).round(2)
SHOPS = {
    "quiet": 50 + NOISE[0],
    "=up": 50 + NOISE[1] + 9 * AFTER,
    "<b>down": 50 + NOISE[2] - 3 * AFTER,
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxcp.enable_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(table, flags, status=0):
        pd.DataFrame(table, getattr(table, "index", DAYS)).to_csv("in.csv")
        assert main(["fit", "in.csv", *flags.split()]) == status
        printed = capsys.readouterr()
        return (json.loads(printed.out) if "--json" in flags else printed.out), printed.err

    return run


@pytest.fixture
def long():
    return (
        pd.DataFrame(SHOPS, DAYS)
        .melt(var_name="shop", ignore_index=False)
        .sort_index(kind="stable")
    )


def test_groups_give_the_json_of_separate_columns(command, long):
    by, separate = command(long, "--by shop --json")[0], command(SHOPS, "--separate --json")[0]
    assert by == separate
    assert [(one["name"], one["changepoints"]) for one in by["series"]] == [
        ("quiet", []),
        ("=up", [20]),
        ("<b>down", [20]),
    ]
    assert [(row["series"], row["label"]) for row in by["ranked"]] == [
        ("=up", "2024-01-21"),
        ("<b>down", "2024-01-21"),
    ]


def test_one_bad_group_loses_no_other_and_names_stay_text(command, long, tmp_path):
    bad = pd.DataFrame({"shop": "typo", "value": ["1", "2", "tree"]}, DAYS[:3])
    flags = "--by shop --model normal --changes c.csv --csv t.csv --report r.html --save p.npz"
    out, err = command(pd.concat([long, bad]), flags)
    assert "2 changes found in 2 of 3 series" in out and out.index("=up") < out.index("<b>down")
    assert "series 'typo' is left out: Line 124: 'tree'" in err
    assert list(pd.read_csv("c.csv")["series"]) == ["'=up", "<b>down"]
    assert pd.read_csv("t.csv").groupby("series").size().tolist() == [N] * 3
    assert jaxcp.load("p-2.npz").name == "=up"
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;b&gt;down" in page and "<b>down" not in page and "tree" in page


def test_a_bad_column_is_an_error_after_the_others_are_printed(command):
    table = {"good": 2 + 9 * AFTER, "bad": NOISE[0]}
    found, _ = command(table, "--separate --model poisson --json", status=1)
    assert [one["changepoints"] for one in found["series"]] == [[20]]
    assert found["errors"][0]["name"] == "bad"


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--only falls", ["<b>down"]),
        ("--min-size 10%", ["=up"]),
        ("--only rises --min-size 20", []),
    ],
)
def test_only_some_changes_are_wanted(command, long, flags, kept):
    found, _ = command(long, f"--by shop --model normal --json {flags}")
    assert [row["series"] for row in found["ranked"]] == kept


def test_a_false_share_drops_the_doubtful_changes(command):
    table = SHOPS | {"faint": NOISE[3] + 1.3 * AFTER}
    flags = "--separate --model normal-mean --json"
    every = command(table, flags)[0]["ranked"]
    assert len(every) == 3 and every[2]["false_share"] > every[1]["false_share"]
    limit = (every[1]["false_share"] + every[2]["false_share"]) / 2
    assert command(table, f"{flags} --false-share {limit}")[0]["ranked"] == every[:2]


@pytest.mark.parametrize(("flag", "estimate"), [("trials", "probability"), ("exposure", "rate")])
def test_a_change_in_the_denominator_is_no_change(command, flag, estimate):
    sizes, share = np.where(np.arange(N) < 10, 200.0, 900), np.where(AFTER, 0.2, 0.1)
    sizes[3] = 0
    counts = np.random.default_rng(1).binomial(sizes.astype(int), share)
    sizes[5] = np.nan
    found, _ = command({"n": sizes, "k": counts}, f"--{flag} n --json")
    assert found["changepoints"] == [20]
    np.testing.assert_allclose(found["estimates"][estimate][::13], share[::13], atol=0.01)
    assert "count as missing: 1" in found["notes"][0] and "chance alone" not in str(found["notes"])
    wild = {"n": np.full(N, 9000), "k": (900 + 150 * NOISE[0]).round()}
    notes = str(command(wild, f"--{flag} n --known-date 2024-01-21 --json")[0]["notes"])
    assert "chance alone" in notes and "as likely as not at 2024-01-21" in notes


def test_known_dates_and_a_hazard_column_are_the_hazard_prior(command):
    y, p = NOISE[3] + 0.8 * AFTER, np.where(np.arange(N) == 20, 0.5, 1 / (N - 1))
    block = jaxcp.models.automatic(pd.Series(y, DAYS), family="level").block
    post = jaxcp.fit(y, jaxcp.ProductPartition(block, jaxcp.priors.Hazard(p, min_length=2)))
    for table, flags in [
        ({"y": y}, "--known-date 2024-01-21T09:00"),
        ({"y": y, "p": p}, "--hazard p"),
    ]:
        found, _ = command(table, f"{flags} --family level --json")
        np.testing.assert_allclose(found["change_prob"], post.change_prob, atol=1e-9)


def test_what_is_known_goes_straight_to_fit(command):
    y = np.exp(NOISE[0] / 20 + AFTER + np.arange(N) % 4 / 3)
    flags = "--family level --noise independent --period 4 --transform log --min-length 5 --json"
    known = {"family": "level", "noise": "independent", "transform": "log", "min_length": 5}
    found, _ = command({"y": y}, flags)
    assert found["log_evidence"] == pytest.approx(jaxcp.fit(y, period=4, **known).log_evidence)
    assert "Seasonal" not in command({"y": y}, "--period none --json")[0]["model"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--family lines", "must be one of level, trend"),
        ("--period 1", "at least 2 steps"),
        ("--period none --period 7", "cannot come with"),
        ("--model bmcp --min-length 3", "--min-length cannot apply with --model bmcp"),
        ("--jumps", "--jumps cannot apply"),
        ("--model binomial", "needs --trials"),
        ("--trials n --model normal", "needs --model binomial"),
        ("--trials y", "two purposes"),
        ("--hazard n", "needs probabilities, but is 9 at 2024-01-01"),
        ("--known-date 2030-01-01", "names no row"),
        ("--model correlated", "two or more columns"),
        ("--false-share 0.1", "Add --by"),
        ("--by n --separate", "Give one"),
        ("--by town", "--by 'town' is not in the file"),
        ("--by n --family lines", "family must be one of"),
        ("--by n --period 1000", "no series could be fitted"),
    ],
)
def test_a_misused_flag_is_named(command, flags, message):
    out, err = command({"y": NOISE[0], "n": np.full(N, 9)}, f"--column y {flags}", status=1)
    assert not out and message in err


def test_every_model_is_built_for_a_series_that_it_accepts():
    assert {*_MODELS, "binomial"} == set(_presets.NAMES)
    for name in _MODELS:
        is_table = name in ("correlated", "multivariate-normal")
        y = pd.DataFrame(SHOPS, DAYS) if is_table else pd.Series(SHOPS["=up"].round(), DAYS)
        series, model = build(
            Request(name, as_series(y % 2 if name == "bernoulli" else y), {}, {}, None)
        )
        getattr(model, "block", model).check_data(series.values)


def test_student_noise_sees_through_outliers(command):
    y = NOISE[0] + 3 * AFTER + 40 * np.isin(np.arange(N), [7, 31])
    assert command({"y": y}, "--model student-t --json")[0]["changepoints"] == [20]
