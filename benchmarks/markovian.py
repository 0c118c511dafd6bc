"""The speed of the models with dependence and inferred hyperparameters, on one core.

    python benchmarks/markovian.py [ar1] [peso] [--data DIR]

ar1: effective draws of the number of changes a second, on 1,500 points in three AR(1) blocks.
peso: Martínez and Mena's model A. DIR holds mxn_usd.csv, FRED's DEXMXUS for 2007-2012.

Times are the CPU time of the process. Compilation is timed apart, with the disk cache off.
"""

import argparse
import time
from functools import partial
from pathlib import Path

from _measure import timed, use_one_core

use_one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from numpyro.diagnostics import effective_sample_size  # noqa: E402

import jaxcp  # noqa: E402
from jaxcp import mcmc, models  # noqa: E402


def three_blocks() -> np.ndarray:
    rng, y = np.random.default_rng(0), []
    for mean in (0, 5, 2):
        value = rng.normal(0, 0.5**0.5)
        for shock in rng.normal(0, (0.5 * (1 - 0.4**2)) ** 0.5, 500):
            value = 0.4 * value + shock
            y.append(mean + value)
    return np.array(y)


def ar1() -> None:
    y, model, draws = three_blocks(), models.martinez_mena(), 4000
    kept: list = []

    def report(route: str, timing: tuple[float, float], counts: np.ndarray) -> None:
        effective = min(float(effective_sample_size(counts.astype(float))), draws)
        print(
            f"{route:10}  compile {timing[0]:.1f} s, run {timing[1]:.2f} s, "
            f"{counts.mean():.3f} changes, {effective / timing[1]:.0f} effective draws/s "
            f"({effective / sum(timing):.0f} with compilation)"
        )

    timing = timed(lambda: kept.append(jaxcp.fit(y, model, num_samples=draws)), repeats=1)
    report("quadrature", timing, kept[-1].draws.num_changes[None])
    with jax.enable_x64(True):
        run = partial(mcmc.run, jax.random.key(0), model.sampled(), y, num_samples=draws)
        timing = timed(lambda: kept.append(jax.device_get(run())), repeats=1)
    report("mcmc", timing, kept[-1].partitions["all"].num_changes)


def peso(data: Path | None) -> None:
    if data is None or not (data / "mxn_usd.csv").exists():
        print("peso: skipped. Pass --data DIR, where DIR holds mxn_usd.csv (FRED's DEXMXUS)")
        return
    table = pd.read_csv(data / "mxn_usd.csv", index_col=0, parse_dates=True)
    y, kept = table.iloc[:, 0].ffill().bfill(), []
    fit = timed(lambda: kept.append(jaxcp.fit(y, models.martinez_mena())), repeats=1)
    start = time.process_time()
    ((points, probability),) = kept[-1].top_partitions(1)
    print(f"peso        compile {fit.compile:.1f} s, run {fit.run:.1f} s")
    print(f"  its mode  {time.process_time() - start:.1f} s more, with compilation")
    print(f"  {', '.join(y.index[points].astype(str))} (probability {probability:.4f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["ar1", "peso"])
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    parts = {"ar1": ar1, "peso": partial(peso, arguments.data)}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    jax.config.update("jax_enable_compilation_cache", False)
    for name in arguments.parts:
        jax.clear_caches()
        parts[name]()


if __name__ == "__main__":
    main()
