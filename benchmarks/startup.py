"""The wall time of the command, cold and warm, and how often a loop of `fit` compiles."""

import collections
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np


def wall(*arguments: str, cache: str, bytecode: str) -> float:
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": bytecode,
    }
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main() -> None:
    coal = ("-m", "jaxcp", "fit", "--example", "coal")
    commands = coal, ("-c", "import jax"), ("-m", "jaxcp", "--help")
    with tempfile.TemporaryDirectory() as folder:
        run = partial(wall, bytecode=f"{folder}/bytecode")
        run(*coal, cache=f"{folder}/first")  # An installed package has its bytecode compiled.
        cold = run(*coal, cache=f"{folder}/cache")
        rounds = [
            [run(*command, cache=f"{folder}/cache") for command in commands] for _ in range(5)
        ]
    warm, bare, usage = np.min(rounds, axis=0)
    print(f"fit --example coal: {cold:.1f} s cold, {warm:.2f} s warm ({warm - bare:+.2f} s)")
    print(f"import jax: {bare:.2f} s; --help: {usage:.2f} s")

    import jax

    import jaxcp

    compiled = []

    def record(event: str, duration: float, **details: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    rng = np.random.default_rng(0)
    for n in range(20, 1020, 10):
        block = jaxcp.blocks.Normal(rng.normal(), 0.1, 2, 2)
        model = jaxcp.ProductPartition(block, jaxcp.priors.Yao(1 / n))
        jaxcp.fit(rng.normal(size=n), model, num_samples=1)
    name, most = collections.Counter(compiled).most_common(1)[0]
    print(f"100 lengths and 100 models: {len(compiled)} programs, at most {most} of one ({name})")


if __name__ == "__main__":
    main()
