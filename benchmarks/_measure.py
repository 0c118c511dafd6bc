"""Timing and reporting shared by the benchmarks."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    compile: float
    run: float


def use_one_core() -> None:
    """Call this before importing JAX, which sizes its thread pool by the cores it may use."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds(work: Callable[[], Any]) -> float:
    """The CPU time of one call."""
    import jax

    start = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - start


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of several calls, and what the first call took beyond that."""
    first = seconds(work)
    best = min(seconds(work) for _ in range(repeats))
    return Timing(max(first - best, 0), best)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_fresh_process(script: str, *arguments: object) -> Any:
    """Run a script that prints JSON, so that its peak memory is its own."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
