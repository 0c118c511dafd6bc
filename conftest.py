"""Settings shared by the tests and the doctests."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Run a test of pure functions in float64. Without it, JAX's default float32 holds."""
    with jax.enable_x64(True):
        yield
