"""The exact engine on one core: against vectorised C, between priors, and its memory."""

import ctypes
import json
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from _measure import in_fresh_process, peak_megabytes, seconds, timed, use_one_core
from long_series import steps

BLOCK, P = (0.0, 0.1, 2.0, 2.0), 0.005


def c_baseline(folder: str, bits: int) -> Callable[[np.ndarray], float]:
    source, library = Path(__file__).with_name("forward_baseline.c"), f"{folder}/{bits}.so"
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC"]
    flags += [f"-mprefer-vector-width={bits}"] * (platform.machine() == "x86_64")
    # Linked apart, since -ffast-math would make the library change this process's rounding.
    subprocess.run(["cc", *flags, "-c", source, "-o", f"{library}.o"], check=True)
    subprocess.run(["cc", "-shared", f"{library}.o", "-o", library, "-lmvec", "-lm"], check=True)
    function = ctypes.CDLL(library).log_evidence
    function.restype = ctypes.c_double
    function.argtypes = [np.ctypeslib.ndpointer(float), ctypes.c_int, *[ctypes.c_double] * 5]
    return lambda y: function(y, len(y), *BLOCK, P)


def against_c(bits: int, n: int = 10_000) -> None:
    """Both prefer vectors of so many bits. XLA's default is 256, and `fit` asks for 512."""
    import jax

    import jaxcp

    model, options = normal_with(jaxcp.priors.Yao(P)), {"xla_cpu_prefer_vector_width": bits}
    evidence = jax.jit(lambda *both: jaxcp.exact.log_evidence(*both), compiler_options=options)
    with tempfile.TemporaryDirectory() as folder:
        baseline = c_baseline(folder, bits)
    for name, jump in (("a change every 200", 2.0), ("no change", 0.0)):
        y = steps(n, 200, jump)
        theirs, ours = partial(baseline, y), partial(evidence, model, y)
        compiling = timed(ours, repeats=1).compile
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-11)
        c, run = np.min([(seconds(theirs), seconds(ours)) for _ in range(7)], axis=0)
        print(
            f"evidence, n = {n:,}, {bits} bits, {name}: {run:.3f} s (+{compiling:.1f} s "
            f"compiling); C {c:.3f} s; ratio {run / c:.2f}"
        )


def normal_with(prior: object) -> object:
    import jaxcp

    return jaxcp.ProductPartition(jaxcp.blocks.Normal(*BLOCK), prior)


def between_priors(n: int = 2000) -> None:
    from jaxcp import exact, priors

    y, yao = steps(n, 200, 2.0), None
    for prior in (priors.Yao(P), priors.BetaYao(1, 1), priors.PitmanYor(0.1, 1)):
        work = partial(exact.posterior, normal_with(prior), y, count_bound=63)
        compiling, run = timed(work, repeats=5)
        yao = yao or run
        print(
            f"posterior, n = {n:,}, {type(prior).__name__}: {run:.3f} s (+{compiling:.1f} s "
            f"compiling); ratio {run / yao:.2f}; neglected mass {work().neglected_mass:.0e}"
        )


def time_fit(n: int) -> None:
    import jaxcp

    y, model = steps(n, 200, 2.0), normal_with(jaxcp.priors.Yao(P))
    timing = timed(lambda: jaxcp.fit(y, model, method="exact").bands(), repeats=1)
    print(json.dumps([*timing, peak_megabytes()]))


def main() -> None:
    import jax

    for n in (2500, 25_000):
        compiling, run, memory = in_fresh_process(__file__, n)
        print(
            f"fit and bands, n = {n:,}: {run:.2f} s (+{compiling:.1f} s compiling), {memory:.0f} MB"
        )
    with jax.enable_x64(True):
        against_c(256)
        against_c(512)
        between_priors()


if __name__ == "__main__":
    use_one_core()
    time_fit(int(sys.argv[1])) if sys.argv[1:] else main()
