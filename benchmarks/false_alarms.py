"""How often the automatic model reports a change where there is none, and finds one that is there.

    python benchmarks/false_alarms.py [--length 200] [--replicates 200] [--only WORD ...]

Each kind of series is fitted as it is, and again with one change in its middle half. A change is
found if exactly one is reported, within a twentieth of the series of the true one.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import jaxcp

# `after` is 1 from the change on, and 0 throughout a series without one.
Simulate = Callable[[Generator, np.ndarray], np.ndarray]


def autoregression(rng: Generator, n: int, phi: float) -> np.ndarray:
    """Stationary, with variance 1."""
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], shocks)


def with_spikes(rng: Generator, y: np.ndarray) -> np.ndarray:
    y[rng.choice(len(y), 3, replace=False)] += rng.choice([-1, 1], 3) * rng.uniform(5, 15, 3)
    return y


def overdispersed(rng: Generator, mean: np.ndarray, concentration: float) -> np.ndarray:
    return rng.negative_binomial(concentration, concentration / (concentration + mean))


def line(x: np.ndarray, rise: float) -> np.ndarray:
    return np.linspace(0, rise, len(x))


SCENARIOS: dict[str, Simulate] = {
    "normal noise | mean +1": lambda r, x: r.normal(x),
    "normal noise | mean +2": lambda r, x: r.normal(2 * x),
    "normal noise | sd x2": lambda r, x: r.normal(0, 1 + x),
    "AR(1) 0.3 | mean +2": lambda r, x: autoregression(r, len(x), 0.3) + 2 * x,
    "AR(1) 0.6 | mean +2": lambda r, x: autoregression(r, len(x), 0.6) + 2 * x,
    "AR(1) 0.8 | mean +3": lambda r, x: autoregression(r, len(x), 0.8) + 3 * x,
    "AR(1) 0.9 | mean +4": lambda r, x: autoregression(r, len(x), 0.9) + 4 * x,
    "trend rising 1 | mean +2": lambda r, x: r.normal(line(x, 1) + 2 * x),
    "trend rising 2 | mean +2": lambda r, x: r.normal(line(x, 2) + 2 * x),
    "trend rising 20 | slope halves": lambda r, x: r.normal(20 * (1 - x / 2).cumsum() / len(x)),
    "Student t, 3 df | mean +2": lambda r, x: r.standard_t(3, len(x)) + 2 * x,
    "Cauchy | mean +3": lambda r, x: r.standard_cauchy(len(x)) + 3 * x,
    "lognormal | mean +2": lambda r, x: r.lognormal(size=len(x)) + 2 * x,
    "exponential | mean +2": lambda r, x: r.exponential(size=len(x)) + 2 * x,
    "three spikes | mean +2": lambda r, x: with_spikes(r, r.normal(2 * x)),
    "rounded, sd 0.4 | mean +1": lambda r, x: r.normal(x, 0.4).round(),
    "Poisson 3 | rate x2": lambda r, x: r.poisson(3 + 3 * x),
    "counts, mean 5, variance 30 | mean x3": lambda r, x: overdispersed(r, 5 + 10 * x, 1),
    "binary 0.2 | to 0.6": lambda r, x: r.binomial(1, 0.2 + 0.4 * x),
    "random walk | jump of 8 steps": lambda r, x: r.normal(size=len(x)).cumsum() + 8 * x,
}


def rates(simulate: Simulate, rng: Generator, arguments: argparse.Namespace) -> np.ndarray:
    """The shares of series that are quiet without a change, that detect one, and that find it."""
    n, outcomes = arguments.length, []
    fit = partial(jaxcp.fit, expected_changes=arguments.expected_changes, num_samples=250)
    for _ in range(arguments.replicates):
        at = rng.integers(n // 4, 3 * n // 4)
        without = fit(simulate(rng, np.zeros(n))).changepoints
        found = fit(simulate(rng, 1.0 * (np.arange(n) >= at))).changepoints
        is_found = len(found) == 1 and abs(found[0] - at) <= n / 20
        outcomes.append((len(without) == 0, len(found) > 0, is_found))
    return np.mean(outcomes, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--expected-changes", type=float)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the scenarios to run")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Series | Change | No change reported | Detected | Found |\n|---|---|---|---|---|")
    for number, (name, simulate) in enumerate(SCENARIOS.items()):
        if any(word in name for word in arguments.only):
            shares = rates(simulate, np.random.default_rng([arguments.seed, number]), arguments)
            print(f"| {name} | " + " | ".join(f"{x:.1%}" for x in shares) + " |", flush=True)


if __name__ == "__main__":
    main()
