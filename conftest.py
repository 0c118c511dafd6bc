"""Settings shared by the tests and the doctests."""

import os
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests compile far longer than they run, so they ask XLA to compile quickly. Set XLA_FLAGS to
# an empty string to test the fully optimised programs that users get.
_QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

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
