import jax
import numpy as np
import pytest
from study import toy_study

from jaxcp import study


@pytest.fixture(scope="session")
def expected():
    """The toy study's series and results, from a plain loop over replicates."""

    @jax.jit
    def replicate(index):
        simulate_key, analyse_key = study.replicate_keys(jax.random.key(0), index)
        y = toy_study.simulate(simulate_key)
        return y, toy_study.analyse(analyse_key, y)

    with jax.enable_x64(True):
        rows = [replicate(index) for index in range(23)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


@pytest.fixture
def computed(monkeypatch):
    """The indices of the replicates that have been computed, in calls to the devices."""
    from jaxcp.study._executor import Executor

    indices, call = [], Executor._call
    monkeypatch.setattr(Executor, "_call", lambda self, s: indices.extend(s) or call(self, s))
    return indices
