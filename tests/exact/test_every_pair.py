"""Every block with every prior, against enumeration."""

import numpy as np
import pytest
from catalogue import BLOCKS, PRIORS, with_gaps
from reference import Enumeration

from jaxcp import ProductPartition, exact

pytestmark = pytest.mark.usefixtures("x64")


def check(model, complete):
    for y in (complete, with_gaps(complete)):
        found, truth = exact.posterior(model, y), Enumeration.of(model, y)
        law = np.pad(found.num_changes_prob, (0, len(y) - len(found.num_changes_prob)))
        close = {"rtol": 0, "atol": 1e-9}
        np.testing.assert_allclose(found.log_evidence, truth.log_evidence, **close)
        np.testing.assert_allclose(found.change_prob, truth.change_prob, **close)
        np.testing.assert_allclose(law, truth.num_changes_prob, **close)
        np.testing.assert_allclose(next(iter(found.estimates.values())), truth.estimate, **close)
        assert not found.truncated


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("block", BLOCKS)
def test_pair(block, prior):
    check(ProductPartition(BLOCKS[block][0], PRIORS[prior]()), BLOCKS[block][1])


@pytest.mark.parametrize("prior", PRIORS)
def test_minimum_length(prior):
    block, y = BLOCKS["NormalMean"]
    check(ProductPartition(block, PRIORS[prior](min_length=2)), y)


@pytest.mark.parametrize("prior", ["UniformCount", "DirichletHMM"])
def test_capped_count(prior):
    block, y = BLOCKS["NormalMean"]
    check(ProductPartition(block, PRIORS[prior](max_changes=1)), y)
