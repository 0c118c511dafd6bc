"""What the samplers would cost on an A100, and whether many short chains match a few long ones.

    python -m benchmarks.short_chains [cost | papers | agreement] [--quick]

`cost` reads the compiled program for BMCP on 400 replicates of Pedroso et al.'s Scenario 3, and
`papers` does so for each paper's sampler. Both need `python -m benchmarks.accelerators install`,
and their times are estimates. `agreement` runs the same chains on the CPU, which makes the same
draws, to find their effective number and to compare them with long chains.
"""

import argparse
from typing import Any

from benchmarks.accelerators import compilers

REPLICATES, LENGTH = 400, 300
SHORT = {"num_chains": 64, "num_superchains": 8, "num_warmup": 100, "num_samples": 300}
LONG = {"num_chains": 4, "num_warmup": 1000, "num_samples": 5000}
PAPERS = {"num_chains": 4, "num_warmup": 200, "num_samples": 800}


def _bmcp() -> Any:
    from jaxcp import models

    return models.bmcp(0, 100, 0.1, 2.1)


def _cost(model: Any, lengths: dict[str, int], length: int) -> Any:
    import jax
    import numpy as np

    from benchmarks.accelerators import cost
    from jaxcp import mcmc

    def study(series: jax.Array) -> Any:
        keys = jax.random.split(jax.random.key(0), len(series))
        return jax.vmap(lambda key, y: mcmc.run(key, model, y, **lengths))(keys, series)

    # No trips are given, so this raises if any loop would wait for the host.
    return cost.of(study, np.zeros((REPLICATES, length)))


def papers(length: int, names: list[str] | None) -> None:
    from jaxcp import models

    samplers = {
        "loschi_cruz": models.loschi_cruz(0, 2, 0.1, 2.1),
        "bmcp": _bmcp(),
        "barry_hartigan": models.barry_hartigan(),
        "peluso": models.peluso(4, 1),
        "dphmm_normal": models.dphmm_normal(),
        "martinez_mena": models.martinez_mena(),
        "martinez_mena, chain": models.martinez_mena(composition="chain"),
        "monteiro_poisson": models.monteiro_poisson(),
    }
    print(f"{REPLICATES} replicates of n = {length}, {PAPERS}")
    for name in names or samplers:
        print(f"{name}: {_cost(samplers[name], PAPERS, length)}", flush=True)


def agreement(replicates: int) -> None:
    import jax
    import numpy as np

    from jaxcp import mcmc, study

    scenario = study.piecewise_normal(
        LENGTH, [60, 120, 150, 180, 240], mean=[0, 2, 4, 4, 2, 0], variance=[1, 1, 1, 4, 4, 4]
    )
    runs = []
    for seed in range(replicates):
        data_key, *keys = jax.random.split(jax.random.key(seed), 5)
        y, plans = scenario(data_key), zip(keys, (SHORT, LONG, SHORT, LONG), strict=True)
        runs.append([jax.device_get(mcmc.run(key, _bmcp(), y, **plan)) for key, plan in plans])

    for name in "mean", "variance":
        rows = []
        for four in runs:
            short, long, other_short, other_long = (run.partitions[name] for run in four)
            pairs = (short, long), (short, other_short), (long, other_long)
            rows.append(
                [
                    mcmc.effective_sample_size(short.num_changes),
                    mcmc.nested_r_hat(short.num_changes, SHORT["num_superchains"]),
                    short.num_changes.mean() - long.num_changes.mean(),
                    *(np.abs(one.change_prob - two.change_prob).max() for one, two in pairs),
                ]
            )
        sizes, r_hats, gaps, *widest = np.transpose(rows)
        print(
            f"{name}: a median of {np.median(sizes):,.0f} effective draws of the count; "
            f"largest nested R-hat {r_hats.max():.3f}\n"
            f"  expected changes, short less long: {gaps.mean():+.4f} "
            f"± {gaps.std(ddof=1) / replicates**0.5:.4f}\n"
            "  widest gap in a change probability, for short and long, two short, and two long: "
            f"median {np.median(widest, 1).round(3)}, largest {np.max(widest, 1).round(3)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", default="cost", choices=["cost", "papers", "agreement"])
    parser.add_argument("--replicates", type=int, default=24, help="for agreement")
    parser.add_argument("--samplers", nargs="+", help="for papers; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    if options.part != "agreement":
        compilers.enter("cuda")
    import jax

    jax.config.update("jax_enable_x64", True)
    length = 20 if options.quick else LENGTH
    if options.part == "cost":
        print(f"Scenario 3, {REPLICATES} replicates, {SHORT}: {_cost(_bmcp(), SHORT, length)}")
    elif options.part == "papers":
        papers(length, options.samplers or (["loschi_cruz"] if options.quick else None))
    else:
        agreement(2 if options.quick else options.replicates)


if __name__ == "__main__":
    main()
