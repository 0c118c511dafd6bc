"""Compile cases for one device. The `check` command starts this with the compiler loaded."""

import re
import sys
import time

import jax
import numpy as np

from benchmarks.accelerators import compilers
from benchmarks.accelerators.cases import CASES, Y

_ONLY_FOR_A_CPU = ("xla_cpu_", "callback", "lapack_")


def misplaced(program: str) -> list[str]:
    """The marks and calls in a lowered program that mean something only to a CPU."""
    return [mark for mark in _ONLY_FOR_A_CPU if mark in program]


def beyond_float32(program: str) -> list[float]:
    """The constants in a lowered program that a TPU's pairs of float32 would make NaN."""
    texts = re.findall(r"dense<([-+\d.eE, \[\]]+)> : tensor<[\dx]*f64>", program)
    sizes = {abs(float(number)) for number in re.findall(r"[-+\d.eE]+", " ".join(texts))}
    return sorted(size for size in sizes if size > float(np.finfo(np.float32).max))


def fault(platform: str, name: str) -> str | None:
    """What keeps a case from compiling in the ambient precision, if anything does."""
    try:
        lowered = compilers.lower_for(platform, CASES[name], Y)
        text = lowered.as_text()
        if marks := misplaced(text) + (beyond_float32(text) if platform == "tpu" else []):
            return f"it holds {', '.join(map(str, marks))}"
        lowered.compile()
    except Exception as error:  # One failure must not hide the other cases.
        return f"{type(error).__name__}: {str(error)[:300]}"
    return None


def main(platform: str, precisions: str, *names: str) -> int:
    compilers.device(platform)  # If the compiler cannot start, no case is at fault.
    failures = 0
    for name in names:
        for bits in precisions.split(","):
            began = time.process_time()
            with jax.enable_x64(bits == "64"):
                found = fault(platform, name)
            spent = time.process_time() - began
            verdict = f"compiles in {spent:.0f} s" if found is None else f"FAILS: {found}"
            print(f"{compilers.DEVICES[platform]}, float{bits}, {name}: {verdict}", flush=True)
            failures += found is not None
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
