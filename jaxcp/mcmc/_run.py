"""Run chains inside a compiled program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._devices import per_device
from jaxcp._fields import require_count
from jaxcp._model import arrayed, jit_on_compact_model
from jaxcp._numerics import as_float
from jaxcp.mcmc._chain import (
    Chain,
    Draws,
    Plan,
    advance,
    begin,
    each_chain,
    non_finite_reason,
    unstacked,
)
from jaxcp.mcmc._choice import sampler
from jaxcp.mcmc._move import Move
from jaxcp.mcmc._protocol import Sampler
from jaxcp.mcmc._tally import Tally, fingerprint


class PartitionSummary(NamedTuple):
    """What the chains found about one partition.

    Attributes:
        change_prob: The probability that each time opens a block.
        num_changes_prob: Entry k is P(k changes).
        num_changes: The number of changes at every iteration, for diagnostics.
        mode: The partition visited most often. With several chains, it is the best of their modes.
        mode_prob: The share of all iterations spent there.
    """

    change_prob: Float[Array, " n"]
    num_changes_prob: Float[Array, " n"]
    num_changes: Int[Array, "chains samples"]
    mode: Bool[Array, " n"]
    mode_prob: Float[Array, ""]


class Run(NamedTuple):
    """Summaries of every iteration after the warm-up, pooled over the chains.

    Attributes:
        partitions: A summary of each partition, by name. "all" is their union, or the only one.
        estimates: The posterior mean of each parameter at each time.
        scalars: Every draw of each scalar hyperparameter.
        info: The average of what the sampler's steps reported, such as rates of acceptance.
        draws: The draws that were asked for.
    """

    partitions: dict[str, PartitionSummary]
    estimates: dict[str, Float[Array, " n"]]
    scalars: dict[str, Float[Array, "chains samples"]]
    info: Any
    draws: Draws

    @property
    def non_finite(self) -> dict[str, Bool[Array, ""]]:
        """For each partition, whether a chain met a density that is NaN or infinite.

        Such a partition's probabilities are NaN, and so are those of "all".
        """
        return {name: jnp.isnan(found.mode_prob) for name, found in self.partitions.items()}


def _summarise(tallies: Tally) -> PartitionSummary:
    total, n, modes = tallies.changes.size, tallies.cuts.shape[1], tallies.modes()
    visits = (tallies.fingerprints.ravel() == fingerprint(modes)[:, None]).sum(1)
    return PartitionSummary(
        as_float(tallies.cuts).sum(0) / total,
        as_float(jnp.bincount(tallies.changes.ravel(), length=n)) / total,
        tallies.changes,
        modes[visits.argmax()],
        as_float(visits.max()) / total,
    )


def _voided(summary: PartitionSummary, is_void: Array) -> PartitionSummary:
    return jax.tree.map(
        lambda x: jnp.where(is_void, jnp.nan, x) if x.dtype.kind == "f" else x, summary
    )


def chain_starts(
    key: PRNGKey, num_chains: int, num_superchains: int | None = None
) -> tuple[PRNGKey, PRNGKey, Float[Array, " chains"]]:
    """Each chain's keys for its start and for its steps, and how dispersed that start is."""
    require_count("num_chains", num_chains, 1)
    groups = num_chains if num_superchains is None else num_superchains
    require_count("num_superchains", groups, 1)
    if num_chains % groups:
        raise ValueError(f"num_superchains ({groups}) must divide num_chains ({num_chains})")
    start_keys, step_keys = jax.random.split(key, (2, num_chains))
    group = np.arange(num_chains) // (num_chains // groups)
    return start_keys[group], step_keys, as_float(np.linspace(1, 0, groups)[group])


@per_device
def _run(kernel: Sampler, plan: Plan, starts: tuple) -> tuple[Run, dict[str, Array]]:
    def one_chain(start_key: PRNGKey, step_key: PRNGKey, spread: Array) -> Chain:
        chain = begin(kernel, plan, start_key, spread)
        return advance(kernel, plan, step_key, chain, -plan.num_warmup, plan.num_samples)

    chains = each_chain(one_chain, *starts)
    estimates, info = jax.tree.map(lambda leaf: leaf.mean(0), chains.means)
    flags = {name: flag.any() for name, flag in chains.non_finite.items()}
    void = flags | {"all": jnp.stack(list(flags.values())).any()}

    def summarise(name: str, tallies: Tally) -> PartitionSummary:
        is_stack = name in kernel._stacks
        return _voided((jax.vmap(_summarise, 1) if is_stack else _summarise)(tallies), void[name])

    partitions = {name: summarise(name, tallies) for name, tallies in chains.tallies.items()}
    draws = Draws(*(unstacked(kernel, named, 2) for named in chains.draws))
    partitions, estimates = unstacked(kernel, partitions, 0), unstacked(kernel, estimates, 0)
    return Run(partitions, estimates, chains.scalars, info, draws), flags


@jax.jit(static_argnames=("num_chains", "num_superchains"))
def _marked_run(
    key: PRNGKey,
    model: Any,
    y: Any,
    moves: Any,
    plan: Plan,
    num_chains: int,
    num_superchains: int | None,
) -> Run:
    kernel = sampler(model, y, moves)
    result, flags = _run(kernel, plan, chain_starts(key, num_chains, num_superchains))
    # `study.run` reads these names from the program, whichever results its caller keeps.
    steps = [type(part).__name__ for part in (kernel, *getattr(kernel, "moves", ()))]
    for name, flag in flags.items():
        checkpoint_name(flag, f"jaxcp.failed: {non_finite_reason(name)}")
    checkpoint_name(flag, f"jaxcp.sampler: {', '.join(steps)}")
    return result


@jit_on_compact_model(
    "num_warmup", "num_samples", "num_chains", "num_draws", "num_superchains", jits_itself=True
)
def run(
    key: PRNGKey,
    model: Any,
    y: Float[ArrayLike, "n ..."],
    *,
    num_warmup: int = 1000,
    num_samples: int = 5000,
    num_chains: int = 1,
    num_draws: int = 0,
    moves: Move | Sequence[Move] | None = None,
    num_superchains: int | None = None,
) -> Run:
    """Sample a posterior and summarise it, as a pure function for `jit`, `vmap` and studies.

    On a CPU, memory is O(n + num_samples) a chain, plus n for each draw that is kept. An
    accelerator also keeps n bits for each sample, among which it finds the mode afterwards.

    Args:
        key: The source of all randomness.
        model: A `ProductPartition`, a `Multipartition` or a `SampledModel`.
        y: The series, in which NaN is unobserved.
        num_warmup: The iterations that each chain discards.
        num_samples: The iterations that each chain summarises.
        num_chains: The first chain starts with many changes, and the last with the fewest.
        num_draws: How many evenly spaced draws each chain keeps, up to `num_samples`.
        moves: The schedule of moves, as for `sampler`.
        num_superchains: Divide the chains into so many groups, each of which shares a start, as
            `nested_r_hat` needs. By default every chain has its own start.

    Returns:
        The summaries. Check `non_finite`, since a compiled function cannot raise an error for a
        density that is not finite.

    Raises:
        ValueError: If a count is out of range, or the series is empty.
        TypeError: If the model has no sampler, or its sampler takes no moves.
    """
    require_count("num_warmup", num_warmup, 0)
    require_count("num_samples", num_samples, 1)
    require_count("num_draws", num_draws, 0)
    if num_draws > num_samples:
        raise ValueError(f"num_draws ({num_draws}) must not exceed num_samples ({num_samples})")
    plan = Plan(num_warmup, num_samples, num_samples // max(num_draws, 1), num_draws, True)
    model, by_name = arrayed(model)
    result = _marked_run(key, model, y, moves, plan, num_chains, num_superchains)
    draws = result.draws._replace(paths=by_name(result.draws.paths))
    return result._replace(estimates=by_name(result.estimates), draws=draws)
