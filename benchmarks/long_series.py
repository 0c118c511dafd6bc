"""The pruned engine: speed on a million points against ruptures, and accuracy at n = 20,000."""

import importlib.util
import json
import sys
from functools import partial

import numpy as np
from _measure import in_fresh_process, peak_megabytes, seconds, timed, use_one_core


def steps(n: int, block_length: int, jump: float, seed: int = 0) -> np.ndarray:
    """Unit normal noise about a level that alternates between 0 and `jump`."""
    return np.random.default_rng(seed).normal(size=n) + jump * (np.arange(n) // block_length % 2)


def model(block_length: int) -> object:
    import jaxcp

    return jaxcp.ProductPartition(
        jaxcp.blocks.Normal(0, 0.1, 2, 2), jaxcp.priors.Yao(1 / block_length)
    )


def time_fit(n: int) -> None:
    import jaxcp

    y = steps(n, 200, 2.0)
    fit = partial(jaxcp.fit, y, model(200), method="pruned")
    compiling, probabilities = timed(lambda: fit().change_prob, repeats=2)
    memory, found = peak_megabytes(), []
    everything = timed(lambda: found.append(len(fit().changes)), repeats=1).run
    print(json.dumps([compiling, probabilities, memory, everything, peak_megabytes(), found[0]]))


def main() -> None:
    import jax

    import jaxcp

    for n in (100_000, 1_000_000):
        compiling, run, memory, everything, most, found = in_fresh_process(__file__, n)
        print(
            f"n = {n:,}: change_prob {run:.2f} s (+{compiling:.1f} s compiling), {memory:.0f} MB; "
            f"with changes {everything:.2f} s, {most:.0f} MB, {found} of {n // 200 - 1}"
        )
    if importlib.util.find_spec("ruptures"):
        import ruptures

        y = steps(n, 200, 2.0)
        both = (
            lambda: jaxcp.fit(y, model(200)).change_prob,
            lambda: ruptures.KernelCPD("linear").fit(y).predict(pen=2 * np.log(n)),
        )
        # In turn, so that both meet the same load.
        run, peer = np.min([list(map(seconds, both)) for _ in range(6)], axis=0)
        print(f"best of six: {run:.2f} s; ruptures KernelCPD {peer:.2f} s; ratio {run / peer:.1f}")

    y = steps(n, n, 0.0)
    worst = seconds(lambda: jaxcp.fit(y, model(n), method="pruned").change_prob)
    print(f"n = {n:,} with no change, where every slot stays full: {worst:.0f} s, compiling too")

    exact = jax.jit(lambda model, y: jaxcp.exact.posterior(model, y).change_prob)
    for length, jump in ((200, 2.0), (4000, 1.0), (10_000, 0.1), (20_000, 0.0)):
        y = steps(20_000, length, jump)
        pruned = jaxcp.fit(y, model(length), method="pruned", num_samples=1)
        with jax.enable_x64(True):
            error = np.abs(pruned.change_prob - np.asarray(exact(model(length), y))).max()
        discarded = pruned.diagnostics["pruning"]["discarded_mass"]
        print(f"blocks of {length}, jump {jump}: error {error:.1e}, discarded {discarded:.1e}")


if __name__ == "__main__":
    use_one_core()
    time_fit(int(sys.argv[1])) if sys.argv[1:] else main()
