"""A small study for the tests, and the programs that they run in other processes."""

import os
import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxcp import study
from jaxcp.study._grid import Grid
from jaxcp.study._replicate import Design, Replicate


def simulate(key):
    return jax.random.uniform(key, (5,))


def analyse(key, y):
    """Both loops start from constants, and the while-loop's length differs between replicates."""
    total, _ = jax.lax.scan(lambda carry, x: (carry + x, None), 0.0, y)
    halvings = jax.lax.while_loop(lambda k: 0.5**k > y[0], lambda k: k + 1, 0)
    return {"total": total, "extras": (halvings, y > 0.5, jax.random.uniform(key))}


def run(**options):
    defaults = {"simulate": simulate, "analyse": analyse, "num_replicates": 23}
    return study.run(**(defaults | {"key": jax.random.key(0)} | options))


def traced(analyse):
    return Replicate(Design(simulate, analyse, jax.random.key(0), Grid(None)))


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-13)


def raise_above(limit, value):
    if value > limit:
        raise ArithmeticError("too large")
    return value


def fragile(key, y):
    """Raises at run time where y[0] > 0.8."""
    first = y[0].astype(jnp.float32)
    checked = jax.pure_callback(
        lambda value: raise_above(0.8, value), first, first, vmap_method="sequential"
    )
    return analyse(key, y) | {"first": checked}


def stall_in_mid_write(out):
    def fsync(descriptor):
        if len(list(Path(out).glob("batch-*"))) == 3:
            print("stalled", flush=True)
            time.sleep(120)

    os.fsync = fsync
    run(out=out, batch_size=4, num_threads=1)


def on_three_devices(out):
    jax.config.update("jax_num_cpu_devices", 3)
    from jaxcp.study._executor import Executor

    compile_batch, shares = Executor._compile, []

    def recorded(self, steps, vmap_size):
        program = compile_batch(self, steps, vmap_size)
        sharding = program.output_shardings[0]
        shares.append((len(sharding.device_set), sharding.is_fully_replicated))
        return program

    Executor._compile = recorded
    run(out=f"{out}/plain")
    run(out=f"{out}/vectorised", batch_size=10, vmap_size=2)
    assert_same(run(devices=jax.local_devices()[2:]), study.load(f"{out}/plain"))
    assert shares == [(3, False), (3, False), (1, True)]
    _, failures = run(analyse=fragile, batch_size=6, return_failures=True)
    print(list(failures))


def from_the_manual(title):
    manual = (Path(__file__).parents[2] / "docs" / "studies.md").read_text("utf-8")
    return re.search(rf'```python title="my_study.py, {title}"\n(.*?)```', manual, re.DOTALL)[1]


def as_host(out, host, port):
    host = int(host)
    jax.config.update("jax_num_cpu_devices", 2)
    # Studies need no collectives, and Gloo would listen on the machine's outside address.
    jax.config.update("jax_cpu_collectives_implementation", None)
    launch = from_the_manual("first lines").replace("12355", port)
    exec(launch.replace("process_id=0", f"process_id={host}"))
    from jaxcp.study import _executor, _hosts

    _hosts._PIECE_BYTES = 500  # So that a batch travels in several pieces.
    computed, call = [], _executor.Executor._call
    _executor.Executor._call = lambda self, span: computed.extend(span) or call(self, span)

    own_disk = run(out=f"{out}/disk{host}", batch_size=4 + host)
    print("computed", sorted(computed))
    assert_same(own_disk, run(out=f"{out}/shared"))
    assert_same(own_disk, study.load(f"{out}/shared"))
    os.chdir(out)
    names = {"scenario": simulate, "analyse": lambda key, y: {"mode": y > 0.5}}
    exec(from_the_manual("on every host"), globals() | names)
    for options in [{"key": jax.random.key(host)}, {"analyse": lambda key, y: y * (1 / host)}]:
        try:
            run(**options)
        except Exception as error:
            print(type(error).__name__, error)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
