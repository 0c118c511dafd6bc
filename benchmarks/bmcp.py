"""Effective samples per second of BMCP's numbers of changes, for each schedule of moves.

    taskset -c 0 python benchmarks/bmcp.py --data DIR [--schedules] [--float32] [--quick]

DIR holds hc1.csv, the HC1 series of R's changepoint package, as one column with a header. Without
it that series is left out. The time is the best CPU time of six chains, and the effective number of
draws is their harmonic mean. Compilation is timed apart, with the disk cache off. The rate counts
the warm-up's time but not its draws.

The authors' C++ program was run once beside jaxcp on one core for the two short series. Its figures
for HC1 are rough, and come from one core of another AMD EPYC machine.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from _measure import seconds

from jaxcp import datasets, mcmc, models

SCHEDULES = {
    "default": None,
    "sweep": (mcmc.Sweep(metropolised=True),),
    "gibbs sweep": (mcmc.Sweep(),),
    "sweep + shift": (mcmc.Sweep(), mcmc.Shift(probability=0.25)),
    "sweep + window": (mcmc.Sweep(), mcmc.Window(probability=0.1)),
    "jump": (mcmc.Jump(),),
    "window": (mcmc.Window(),),
    "split-merge": (mcmc.SplitMerge(),),
    "redraw": (mcmc.Redraw(),),
}
NAMES = ("mean", "variance")
NUM_WARMUP, NUM_CHAINS = 500, 6


class Case(NamedTuple):
    name: str
    y: np.ndarray
    model: Any
    num_samples: int
    authors: tuple[float, float]  # their C++, in effective samples per second


def cases(data: Path | None) -> list[Case]:
    model, rates = models.bmcp(0, 100, 0.1, 2.1), datasets.load("real_interest_rate").to_numpy()
    noise = np.random.default_rng(0).normal(size=300) * np.repeat([1, 2], 150)
    found = [
        Case("interest", rates, model, 200_000, (445, 972)),
        Case("scenario3", np.repeat([0, 2, 4, 2, 0], 60) + noise, model, 100_000, (454, 152)),
    ]
    if data:
        hc1 = np.loadtxt(data / "hc1.csv", skiprows=1)[:2000]
        found.append(Case("hc1", hc1, models.bmcp(0, 1e6, 0.02, 0.02), 40_000, (0.7, 0.9)))
    return found


def measure(case: Case, schedule: str, num_samples: int) -> str:
    """One row of the table."""
    keys, moves = jax.random.split(jax.random.key(0), NUM_CHAINS), SCHEDULES[schedule]
    began = time.process_time()
    lengths = {"num_warmup": NUM_WARMUP, "num_samples": num_samples}
    program = mcmc.run.lower(keys[0], case.model, case.y, moves=moves, **lengths).compile()
    compiling, results = time.process_time() - began, []

    def work(key: jax.Array) -> None:
        results.append(jax.device_get(program(key, case.model, case.y, moves=moves)))

    running = min(seconds(partial(work, key)) for key in keys)

    row = f"{case.name:10}{len(case.y):6}  {schedule:15}{compiling:10.1f}"
    row += f"{1e6 * running / (NUM_WARMUP + num_samples):10.1f}"
    for name, authors in zip(NAMES, case.authors, strict=True):
        counts = np.array([result.partitions[name].num_changes for result in results])
        rate = statistics.harmonic_mean([float(mcmc.effective_sample_size(c)) for c in counts])
        rate /= running
        row += f"{counts.mean():11.2f}{rate:9.0f}{rate / authors:7.0f}×"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder that holds hc1.csv")
    parser.add_argument("--series", nargs="+", choices=["interest", "scenario3", "hc1"])
    parser.add_argument("--schedules", action="store_true", help="compare schedules, more briefly")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the iterations")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)

    header = "".join(f"{name:>11}{'ESS/s':>9}{'vs C++':>8}" for name in NAMES)
    print(f"{'series':10}{'n':>6}  {'schedule':15}{'compile s':>10}{'µs/iter':>10}{header}")
    for case in cases(options.data):
        if options.series and case.name not in options.series:
            continue
        for schedule in SCHEDULES if options.schedules else ["default"]:
            if schedule == "redraw" and len(case.y) > 1000:
                continue  # Its quadratic cost would take minutes.
            divisor = 100 if options.quick else 1 if schedule == "default" else 10
            print(measure(case, schedule, case.num_samples // divisor), flush=True)


if __name__ == "__main__":
    main()
