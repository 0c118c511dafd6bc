"""What the gradient of the log evidence costs, in time and memory, beside the evidence alone.

Run `taskset -c 0 python benchmarks/gradient.py [NAME ...]` on an idle machine. The gradient is
taken in every hyperparameter and every observation, on a series with nine changes. Times are the
best CPU time of several calls, and memory is XLA's own count of scratch space.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcp import ProductPartition, blocks, exact, priors

NORMAL = blocks.Normal(0, 0.1, 2, 2)
MODELS = {
    "normal": ProductPartition(NORMAL, priors.Yao(0.005)),
    "no-change": ProductPartition(NORMAL, priors.Yao(0.005)),  # No tile can be skipped.
    "poisson": ProductPartition(blocks.Poisson(2, 0.5), priors.Yao(0.005)),
    "dirichlet-hmm": ProductPartition(NORMAL, priors.DirichletHMM(100, 1)),
    "beta-yao": ProductPartition(NORMAL, priors.BetaYao(1, 100)),
    "markovian": ProductPartition(
        blocks.OrnsteinUhlenbeck(0, 0.1, 2, 2, 0.3), priors.PitmanYor(0.1, 1)
    ),
}
REPEATS = 7


def series(name: str, n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    level = np.repeat(rng.normal(0, 2, 10), n // 10) * (name != "no-change")
    y = rng.poisson(4 * np.exp(level / 4)) if name == "poisson" else rng.normal(level)
    return np.where(rng.random(n) < 0.02, np.nan, y)


def measure(functions: list[Callable], *arguments: Any) -> list[tuple[float, float]]:
    """Milliseconds and megabytes for each function. Calls alternate, to share any load."""
    compiled = [jax.jit(function).lower(*arguments).compile() for function in functions]
    times = np.empty((REPEATS, len(compiled)))
    for repeat, which in np.ndindex(times.shape):
        start = time.process_time()
        results = jax.block_until_ready(compiled[which](*arguments))
        times[repeat, which] = time.process_time() - start
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    sizes = [program.memory_analysis().temp_size_in_bytes / 1e6 for program in compiled]
    return list(zip(1e3 * times.min(0), sizes, strict=True))


def report(name: str, n: int, x64: bool) -> None:
    functions = [exact.log_evidence, jax.value_and_grad(exact.log_evidence, (0, 1))]
    with jax.enable_x64(x64):
        (value, _), (both, memory) = measure(functions, MODELS[name], series(name, n))
    row = f"{name:14} {n:6} {64 if x64 else 32:5} {value:9.1f} {both:9.1f} {both / value:6.2f}"
    print(f"{row} {memory:8.1f}", flush=True)


if __name__ == "__main__":
    print("model               n  bits  value ms   both ms  ratio  both MB")
    for name in sys.argv[1:] or MODELS:
        for x64 in (True, False):
            report(name, 2000, x64)
    if not sys.argv[1:]:
        for n in (4000, 8000):
            report("normal", n, True)
