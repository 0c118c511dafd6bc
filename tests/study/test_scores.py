from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import directed_hausdorff

from jaxcp import study

N = 40
changes = st.sets(st.integers(1, N - 1), max_size=8)


def blocks(points):
    return [set(range(a, b)) for a, b in pairwise([0, *sorted(points), N])]


@given(changes, st.lists(changes, min_size=1, max_size=3))
def test_covering_matches_its_definition_on_sets(predicted, annotators):
    expected = [
        sum(len(a) / N * max(len(a & b) / len(a | b) for b in blocks(predicted)) for a in blocks(t))
        for t in annotators
    ]
    assert study.covering(predicted, annotators, N) == pytest.approx(np.mean(expected))


@given(changes.filter(bool), changes.filter(bool))
def test_hausdorff_matches_scipy(first, second):
    u, v = (np.array(sorted(points))[:, None] for points in (first, second))
    expected = max(directed_hausdorff(u, v)[0], directed_hausdorff(v, u)[0])
    assert study.hausdorff(first, second) == expected


def test_hausdorff_of_empty_sets():
    assert study.hausdorff([], []) == 0
    assert study.hausdorff([3], []) == study.hausdorff([], [3]) == np.inf


@pytest.mark.parametrize(
    ("predicted", "truth", "precision", "recall"),
    [
        ([], [], 1, 1),
        ([25], [20], 1, 1),
        ([26], [20], 1 / 2, 1 / 2),
        ([20], [19, 21], 1, 2 / 3),  # A prediction is used once.
        ([16, 21], [20, 25], 2 / 3, 2 / 3),  # 20 takes the nearest, which leaves none for 25.
        ([10, 30, 50], {"a": [10, 70], "b": [30], "c": []}, 3 / 4, (2 / 3 + 1 + 1) / 3),
    ],
)
def test_f1_on_worked_cases(predicted, truth, precision, recall):
    expected = 2 * precision * recall / (precision + recall)
    assert study.f1_score(predicted, truth) == pytest.approx(expected)


def test_partitions_and_indices_score_alike():
    partition = np.isin(np.arange(N), [10, 30])
    assert study.covering(partition, [30, 10], N) == study.f1_score([10, 30], partition) == 1


@pytest.mark.parametrize(
    ("predicted", "truth", "message"),
    [
        ([N], [], "must be below n"),
        ([-1], [], "negative"),
        ([1.5], [], "whole-number"),
        (["2020"], [], "whole-number"),
        ([0, 0, 1, 0], [], "pass it as booleans"),
        ([1], 3, "list of change points"),
        ([1], {}, "no annotator"),
        (np.zeros(3, bool), [], "partition of length 3"),
    ],
)
def test_bad_change_points_are_named(predicted, truth, message):
    with pytest.raises(ValueError, match=message):
        study.covering(predicted, truth, N)
