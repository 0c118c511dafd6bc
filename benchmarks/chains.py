"""How BMCP's time and working memory grow with ten times the length or the chains, on one core."""

from functools import partial

from _measure import timed, use_one_core
from long_series import steps


def main() -> None:
    import jax

    import jaxcp

    model, key = jaxcp.models.bmcp(0, 100, 0.1, 2.1), jax.random.key(0)
    for n, chains in ((300, 4), (300, 40), (3000, 4)):
        y, options = steps(n, 60, 2.0), {"num_warmup": 0, "num_samples": 500, "num_chains": chains}
        with jax.enable_x64(True):
            program = jaxcp.mcmc.run.lower(key, model, y, **options).compile()
            run = timed(partial(program, key, model, y), repeats=1).run
        memory = program.memory_analysis().temp_size_in_bytes / 1e6
        print(f"n = {n}, {chains} chains of 500 iterations: {run:.3f} s, {memory:.2f} MB")


if __name__ == "__main__":
    use_one_core()
    main()
