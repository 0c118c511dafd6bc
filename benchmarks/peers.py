"""jaxcp beside other packages, on one core. Install them with the `bench` extra.

They compute different things, which each row states. A peer that is absent is skipped. MCMCpack
needs R, for example from Debian's r-cran-mcmcpack.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
from _measure import peak_megabytes, seconds, timed, use_one_core
from long_series import model, steps

N, BLOCK_LENGTH = 1000, 200
PENALTY = 2 * np.log(N)


def pelt(y: np.ndarray) -> float:
    import ruptures

    return seconds(lambda: ruptures.Pelt("l2", min_size=1, jump=1).fit(y).predict(pen=PENALTY))


def kernel_cpd(y: np.ndarray) -> float:
    import ruptures

    return timed(lambda: ruptures.KernelCPD("linear").fit(y).predict(pen=PENALTY)).run


def rbeast(y: np.ndarray) -> float:
    import Rbeast

    options = {"season": "none", "torder_minmax": [0, 0], "quiet": True, "print_progress": False}
    return seconds(lambda: Rbeast.beast(y, **options) and None)


def online_changepoint(y: np.ndarray) -> float:
    import changepoint

    detector = changepoint.Bocpd(changepoint.NormalGamma(), BLOCK_LENGTH)
    return seconds(lambda: sum(len(detector.step(value)) for value in y))


def offline_bayesian(y: np.ndarray) -> float:
    import scipy.misc
    import scipy.special

    # Its last release imports two names that SciPy has since moved.
    scipy.misc.comb, scipy.misc.logsumexp = scipy.special.comb, scipy.special.logsumexp
    from bayesian_changepoint_detection import offline_changepoint_detection as peer

    prior, likelihood = partial(peer.const_prior, l=len(y) + 1), peer.gaussian_obs_log_likelihood
    return seconds(lambda: peer.offline_changepoint_detection(y, prior, likelihood, truncate=-40))


def mcmcpack(y: np.ndarray) -> float:
    if not shutil.which("Rscript"):
        raise ImportError("Rscript is not on the path")
    with tempfile.NamedTemporaryFile("w") as data:
        np.savetxt(data.name, y)
        fit = f"MCMCregressChange(y ~ 1, m = {N // BLOCK_LENGTH - 1}, B0 = 0.1, c0 = 4, d0 = 4)"
        script = (
            "suppressMessages(library(MCMCpack)); y <- scan(commandArgs(TRUE), quiet = TRUE); "
            f"cat('\\\\n', sum(system.time({fit})[1:2]))"
        )
        done = subprocess.run(["Rscript", "-e", script, data.name], capture_output=True, text=True)
    if done.returncode:
        raise ImportError(done.stderr.strip())
    return float(done.stdout.split()[-1])


PEERS: dict[str, Callable[[np.ndarray], float]] = {
    "ruptures KernelCPD: one partition, for a given penalty": kernel_cpd,
    "ruptures Pelt at full resolution: the same": pelt,
    "changepoint Bocpd: the filtering law of the run length": online_changepoint,
    "Rbeast: change probabilities by reversible-jump MCMC, its default length": rbeast,
    "MCMCpack: 2,000 Gibbs iterations, given the number of changes": mcmcpack,
    "bayesian_changepoint_detection: the offline posterior": offline_bayesian,
}


def main() -> None:
    import jax

    import jaxcp

    y, normal = steps(N, BLOCK_LENGTH, 2.0), model(BLOCK_LENGTH)
    with jax.enable_x64(True):
        exact = timed(lambda: jaxcp.exact.posterior(normal, y, count_bound=63))
        online = timed(lambda: jaxcp.online.run(jaxcp.online.init(normal), y)[1])
    whole = timed(lambda: jaxcp.fit(y, normal).changepoints)
    for name, (compiling, run) in (
        ("exact.posterior", exact),
        ("online.run", online),
        ("fit", whole),
    ):
        print(f"jaxcp {name}, n = {N}: {run:.4f} s (+{compiling:.1f} s compiling)")
    print(f"peak memory so far: {peak_megabytes():.0f} MB")
    for name, peer in PEERS.items():
        try:
            run = peer(y)
        except ImportError as error:
            print(f"{name}: skipped ({error})")
        else:
            print(f"{name}: {run:.4f} s, {run / exact.run:.3g} times exact.posterior")


if __name__ == "__main__":
    use_one_core()
    main()
