"""How a study is cut up: batch sizes, vectorisation and threads, within a memory budget."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from typing import Any

# On a CPU, many short batches balance the cores and lose little when a run is killed.
_CPU_BATCHES_PER_THREAD = 32
_MAX_PER_DEVICE = 1024
_CPU_BYTES_PER_THREAD = 512 * 2**20
_ACCELERATOR_SHARE = 0.7
_ACCELERATOR_FALLBACK_BYTES = 4 * 2**30
# jaxlib shares a batched LAPACK call among XLA's threads from this many operations on.
_SHARED_LAPACK_OPERATIONS = 200_000
_DIRECT_ROUTINES = ("potrf", "trsm", "getrf", "geqrf")
_LAPACK_CALL = re.compile(r'= \(?\w+\[([\d,]+)\].* custom_call_target="lapack_\w([a-z0-9]+)')


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user asked for. `None` leaves the choice to us."""

    devices: Sequence[Any]
    batch_size: int | None = None
    vmap_size: int | None = None
    num_threads: int | None = None
    memory_budget: float | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """In one batch, each device takes `steps` turns of `vmap_size` replicates."""

    steps: int
    vmap_size: int
    num_threads: int
    memory_budget: float


def first_plan(options: Options, num_replicates: int) -> Plan:
    """The fastest plan if memory is plentiful."""
    devices = options.devices
    on_cpu = devices[0].platform == "cpu"
    threads = options.num_threads or (max(1, _num_cores() // len(devices)) if on_cpu else 1)
    share = math.ceil(num_replicates / len(devices))
    if options.batch_size:
        per_device = min(share, math.ceil(options.batch_size / len(devices)))
        width = min(options.vmap_size or (1 if on_cpu else per_device), per_device)
    else:
        batches = threads * (_CPU_BATCHES_PER_THREAD if on_cpu else 1)
        per_device = min(math.ceil(share / batches), _MAX_PER_DEVICE)
        width = min(options.vmap_size or (1 if on_cpu else per_device), share)
    budget = options.memory_budget or _default_budget(devices[0], threads)
    return Plan(math.ceil(per_device / width), width, threads, budget)


def smaller_plan(plan: Plan, options: Options, fraction: float) -> Plan | None:
    """A plan that aims at `fraction` of the memory, or `None` if nothing is left to give up.

    It never overrides the user, and gives up threads last because they cost the most speed.
    """
    if plan.vmap_size > 1 and not options.vmap_size:
        width = max(1, int(plan.vmap_size * fraction))
        steps = math.ceil(plan.steps * plan.vmap_size / width) if options.batch_size else plan.steps
        return dataclasses.replace(plan, vmap_size=width, steps=steps)
    if plan.steps > 1 and not options.batch_size:
        return dataclasses.replace(plan, steps=max(1, int(plan.steps * fraction)))
    if plan.num_threads > 1 and not options.num_threads:
        return dataclasses.replace(plan, num_threads=max(1, int(plan.num_threads * fraction)))
    return None


def waits_on_thread_pool(program_text: str) -> bool:
    """Whether a compiled CPU program may block one of XLA's threads until the others are free.

    Large batches of matrix factorisations do. With such a program running on every core, no thread
    is ever free, and the process hangs.
    """
    for dimensions, routine in _LAPACK_CALL.findall(program_text):
        shape = [int(size) for size in dimensions.split(",")]
        count = math.prod(shape[:-2])
        operations = count * max(shape[-2:]) ** 3 * (2 if routine in _DIRECT_ROUTINES else 25)
        if count > 1 and operations >= _SHARED_LAPACK_OPERATIONS:
            return True
    return False


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _default_budget(device: Any, threads: int) -> float:
    if device.platform == "cpu":
        return _CPU_BYTES_PER_THREAD * threads
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return _ACCELERATOR_SHARE * limit if limit else _ACCELERATOR_FALLBACK_BYTES
