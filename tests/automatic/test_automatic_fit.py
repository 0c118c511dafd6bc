"""`fit` with no model, and `fit_many`. Series have at most 128 values, to share programs."""

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import blocks, datasets, fit_many, priors


def step(seed, n=100, size=8):
    return np.random.default_rng(seed).normal(size * (np.arange(n) >= n // 2))


@pytest.mark.parametrize(
    ("name", "known"), [("real_interest_rate", [47, 79]), ("nile", [28]), ("coal", [41])]
)
def test_bundled_series_give_their_known_changes(name, known):
    post = jaxcp.fit(datasets.load(name))
    assert [change.index for change in post.changes if change.probability > 0.75] == known


def test_gdp_growth_calms_in_1984():
    (change,) = jaxcp.fit(datasets.load("us_gdp_growth")).changes
    assert change.label.year == 1984
    assert change.after["variance"] < change.before["variance"] / 3


def test_the_printed_model_gives_the_same_answer_on_the_raw_data():
    y = step(10)
    y[20] = 40
    post = jaxcp.fit(y)
    assert post.y[20] == 40
    assert post.changepoints.tolist() == [50]
    printed = post.summary().splitlines()[1].removeprefix("Model: ")
    assert "positions=[20]" in printed
    names = blocks
    scope = {"ProductPartition": jaxcp.ProductPartition, "blocks": names, "priors": priors}
    again = jaxcp.fit(y, eval(printed, scope))
    np.testing.assert_allclose(again.change_prob, post.change_prob, atol=1e-5)


def test_results_do_not_depend_on_the_units():
    y = datasets.load("real_interest_rate")
    moved = jaxcp.fit(1e6 - 250 * y)
    np.testing.assert_allclose(moved.change_prob, jaxcp.fit(y).change_prob, atol=1e-6)


@pytest.mark.parametrize(
    ("y", "changes"),
    [
        ([3.2], []),
        ([1.5, 9], []),
        ([4.2] * 50, []),
        ([np.nan, 2.5, np.nan], []),
        ([1.5] * 20 + [7] * 20, [20]),
        (np.insert(step(1, 80, 0), 40, [0.3] * 40), [40, 80]),
        (np.insert(step(2, 80, 8), 40, [np.nan] * 20), [60]),
    ],
)
def test_plain_input(y, changes):
    assert jaxcp.fit(y).changepoints.tolist() == changes


def test_expecting_more_changes_finds_more():
    y = step(3, size=0.8)
    found = [jaxcp.fit(y, expected_changes=k).change_prob.sum() for k in (0.01, 1, 10)]
    assert found[0] < 0.5 and found[0] < found[1] < found[2] and found[2] > 2


def test_columns_share_a_partition_and_keep_their_own_families():
    rng, after = np.random.default_rng(4), np.arange(100) >= 50
    table = pd.DataFrame({"price": step(5), "sales": rng.poisson(1 + 2 * after)})
    table.loc[10, "price"] = -30
    post = jaxcp.fit(table)
    assert post.changepoints.tolist() == [50]
    assert {"price.mean", "sales.rate"} <= set(post.estimates)
    assert any(note.startswith("price: Isolated spikes") for note in post.notes)


def test_many_series_of_unequal_lengths_are_fitted_separately():
    ys = [step(6, 60), step(7, 100)]
    for model in (None, jaxcp.ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.01))):
        posts = fit_many(ys, model)
        assert [post.changepoints.tolist() for post in posts] == [[30], [50]]
        np.testing.assert_array_equal(posts[1].change_prob, jaxcp.fit(ys[1], model).change_prob)


def test_off_the_cpu_series_run_under_vmap(monkeypatch):
    ys = [step(6, 60), step(7, 100), step(8, 90)]
    model = jaxcp.ProductPartition(blocks.Normal(0, 0.1, 2, 2), priors.Yao(0.01))
    alone = [jaxcp.fit(y, model) for y in ys]
    monkeypatch.setattr("jaxcp.mcmc._one_kernel.on_cpu", lambda: False)
    for post, expected in zip(fit_many(ys, model), alone, strict=True):
        assert post.log_evidence == pytest.approx(expected.log_evidence)
        assert post.changes[0].interval == expected.changes[0].interval
        for field in ("change_prob", "num_changes_prob"):
            np.testing.assert_allclose(getattr(post, field), getattr(expected, field), atol=1e-12)
        np.testing.assert_allclose(post.estimates["mean"], expected.estimates["mean"])
    with pytest.raises(ValueError, match="series 2: the log evidence is"):
        fit_many([*ys[:2], 1e200 * ys[2]], model)


def test_a_column_ends_at_its_last_value_and_keeps_its_labels():
    table = pd.DataFrame({"short": pd.Series(step(6, 60)), "long": pd.Series(step(7, 100))})
    posts = fit_many(table.set_axis(range(1900, 2000)))
    found = [(post.name, len(post.y), post.labels) for post in posts]
    assert found == [("short", 60, [1930]), ("long", 100, [1950])]
    assert not any("Missing" in note for post in posts for note in post.notes)


def test_an_error_names_its_series():
    with pytest.raises(ValueError, match=r"series 'b'.*infinite"):
        fit_many({"a": [1.0, 2.0], "b": [1.0, np.inf]})
    with pytest.raises(ValueError, match=r"series 0.*whole counts"):
        fit_many([[1.5, 2]], jaxcp.ProductPartition(blocks.Poisson(1, 1), priors.Yao(0.1)))
    with pytest.raises(ValueError, match="use fit"):
        fit_many([1.0, 2.0])
