"""How `study.run` scales with threads, vectorisation and replicates, on a scan-heavy sampler.

Run `python benchmarks/study_scaling.py` on an idle machine. Each row is a fresh process, and its
times leave out compilation.
"""

import json
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp import study
from jaxcp.study._executor import Executor

SWEEPS = 200
SCENARIO = study.piecewise_normal(300, [100, 200], mean=[0, 2, 0])
CASES = [
    {"num_threads": 1},
    {},
    {"vmap_size": 8},
    {"vmap_size": 100},
    {"num_replicates": 4000},
]


def analyse(key: Array, y: Array) -> Array:
    """Change probabilities from Gibbs sweeps, for unit variance and standard normal means."""

    def log_marginal(stats: tuple[Array, Array]) -> Array:
        count, total = stats
        return 0.5 * (total**2 / (count + 1) - jnp.log(count + 1))

    def look_right(rest: tuple[Array, Array], site: tuple[Array, Array]) -> Any:
        value, opens = site
        count, total = rest[0] + 1, rest[1] + value
        return (jnp.where(opens, 0, count), jnp.where(opens, 0, total)), (count, total)

    def update(left: tuple[Array, Array], site: Any) -> Any:
        value, noise, right = site
        merged = (left[0] + right[0], left[1] + right[1])
        opens = noise < log_marginal(left) + log_marginal(right) - log_marginal(merged) - 4
        return (jnp.where(opens, 0, left[0]) + 1, jnp.where(opens, 0, left[1]) + value), opens

    def sweep(partition: Array, key: Array) -> tuple[Array, Array]:
        _, right = jax.lax.scan(look_right, (0.0, 0.0), (y, partition), reverse=True)
        noise = jax.random.logistic(key, y.shape, jnp.float32)
        partition = jax.lax.scan(update, (0.0, 0.0), (y, noise, right))[1].at[0].set(False)
        return partition, partition

    return jax.lax.scan(sweep, jnp.zeros(len(y), bool), jax.random.split(key, SWEEPS))[1].mean(0)


def measure(options: dict[str, int]) -> None:
    run_batches = Executor.run

    def timed(*arguments: Any) -> None:
        wall, cpu = time.perf_counter(), time.process_time()
        run_batches(*arguments)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{options!s:26} wall {wall:6.2f} s, CPU {cpu:6.2f} s", end=", ")

    Executor.run = timed
    study.run(SCENARIO, analyse, key=jax.random.key(0), progress=False, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MiB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(json.loads(sys.argv[1]))
    else:
        for case in CASES:
            subprocess.run([sys.executable, __file__, json.dumps(case)], check=True)
