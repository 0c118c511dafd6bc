"""Run chains in chunks, side by side, and move their draws to the host as they come."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey

from jaxcp import _devices, _programs, _progress
from jaxcp._draws import PartitionDraws, PathDraws, collect_partitions, join_partitions
from jaxcp._fit._chains._diagnostics import num_superchains
from jaxcp._fit._settings import Settings
from jaxcp._numerics import tree_index
from jaxcp.mcmc import Draws, Sampler, sampler
from jaxcp.mcmc._chain import Chain, Plan, advance, begin, each_chain, non_finite_reason, unstacked
from jaxcp.mcmc._run import chain_starts

_ITERATIONS = 1000, 5000  # of warm-up and of samples, unless the model has its own `_iterations`
_FEWEST_DRAWS, _MOST_DRAWS = 200, 4000
_KEPT_CELLS = 40_000_000  # draws × times; a quarter of this if paths do not compress
_CHUNK_CELLS = 1_000_000
_FEWEST_CHUNKS = 20
_MOST_GROUPS = 16
_BRIEF_CELLS = 5_000_000  # iterations × chains × times that take far less time than compiling


@dataclasses.dataclass(frozen=True)
class Sampled:
    """Every chain's summaries, stacked in NumPy, and the draws that were kept."""

    kernel: Sampler
    plan: Plan
    chains: Any  # a `Chain` without its state and draws
    partitions: dict[str, PartitionDraws]
    paths: dict[str, PathDraws]


def _plan(
    warmup: int, samples: int, num_chains: int, keeps_all: bool, n: int, drifts: bool
) -> Plan:
    kept = np.clip(_KEPT_CELLS // (4 * n if drifts else n), _FEWEST_DRAWS, _MOST_DRAWS)
    stride = 1 if keeps_all else min(-(-samples * num_chains // kept), samples)
    slots = max(min(samples // stride // _FEWEST_CHUNKS, _CHUNK_CELLS // n), 1)
    return Plan(warmup, samples, int(stride), int(slots))


def _start(model: Any, y: Any, key: Any, lengths: tuple, size: int) -> tuple[Sampler, Plan, list]:
    """The sampler, its plan, and the keys and chains of each group of `size`, in one program."""
    kernel, count = sampler(model, y), lengths[2]
    plan = _plan(*lengths, len(y), bool(kernel.drifting))  # type: ignore[call-arg]
    key = jax.random.key(key) if jnp.issubdtype(key.dtype, jnp.signedinteger) else key
    start_keys, step_keys, spreads = chain_starts(key, count, num_superchains(count))
    chains = each_chain(functools.partial(begin, kernel, plan), start_keys, spreads)
    groups = [tree_index((step_keys, chains), slice(i, i + size)) for i in range(0, count, size)]
    return kernel, plan, groups


def _advance(kernel: Sampler, plan: Plan, keys: PRNGKey, chains: Chain, span: Any) -> Chain:
    return each_chain(lambda key, chain: advance(kernel, plan, key, chain, *span), keys, chains)


@functools.cache
def _jitted(platform: str, is_brief: bool) -> tuple[Any, Any]:
    """`_start` and `_advance`. For a brief run, a CPU's compiler spends less on optimising."""

    def options(level: int) -> dict[str, Any]:
        is_free = "optimization_level" not in os.environ.get("XLA_FLAGS", "")
        if is_brief and is_free and platform == "cpu":
            return _programs.quick_options(level)
        return _programs.compiler_options()

    return (
        jax.jit(_start, static_argnums=(3, 4), compiler_options=options(0)),
        jax.jit(_advance, donate_argnums=3, compiler_options=options(1)),
    )


class _Group:
    """Chains that advance in one call, and the draws that they have given so far."""

    def __init__(self, kernel: Sampler, plan: Plan, keys: PRNGKey, chains: Chain) -> None:
        self.kernel, self.plan, self.keys, self.chains = kernel, plan, keys, chains
        # For each chain, by name, the compressed draws of each chunk.
        self.partitions: list[dict] = [collections.defaultdict(list) for _ in range(len(keys))]
        self.paths: list[dict] = [collections.defaultdict(list) for _ in range(len(keys))]

    def advance(self, program: Callable, by_name: Callable, first: int, last: int) -> None:
        with _programs.float64_scope():  # The setting is local to each thread.
            span = np.int32(first), np.int32(last)
            self.chains = program(self.kernel, self.plan, self.keys, self.chains, span)
        if broken := [
            name for name, flag in self.chains.non_finite.items() if np.asarray(flag).any()
        ]:
            raise ValueError(
                f"{non_finite_reason(' and '.join(broken))}: a block's log marginal is NaN or "
                "infinite, the model gives this series no probability, or its values are too "
                "large to square. Check the blocks, and the hyperparameters' scale"
            )
        if first < 0 or not (count := (last - first) // self.plan.stride):
            return
        copied = jax.tree.map(np.array, self.chains.draws)
        drawn_partitions, drawn_paths = (unstacked(self.kernel, named, 2) for named in copied)
        for chain, (partitions, paths) in enumerate(zip(self.partitions, self.paths, strict=True)):
            for name, stack in drawn_partitions.items():
                partitions[name].append(collect_partitions(stack[chain, :count]))
            for name, stack in by_name(drawn_paths).items():
                paths[name].append(PathDraws.from_dense(stack[chain, :count]))


def _prepare(model: Any, y: np.ndarray, settings: Settings) -> tuple[list[_Group], Callable]:
    """The groups at their start, and the program that advances one, compiled side by side."""
    warmup, samples = getattr(model, "_iterations", _ITERATIONS)
    warmup = warmup if settings.num_warmup is None else int(settings.num_warmup)
    samples, count = int(settings.num_samples or samples), int(settings.num_chains)
    form = _devices.form.value or ("sequential" if _programs.platform() == "cpu" else "wide")
    most = 1 if form == "wide" else max(_MOST_GROUPS, os.cpu_count() or 1)
    size = count // max(groups for groups in range(1, most + 1) if count % groups == 0)
    is_brief = (warmup + samples) * count * y.size <= _BRIEF_CELLS
    start, step = _jitted(_programs.platform(), is_brief)
    key = np.int64(settings.key) if isinstance(settings.key, int | np.integer) else settings.key
    with _devices.form(form), _programs.without_collection(), ThreadPoolExecutor(1) as pool:
        traced = start.trace(model, y, key, (warmup, samples, count, settings.keep_draws), size)
        kernel, plan, groups = traced.out_info
        lowered = step.lower(kernel, plan, *groups[0], (np.int32(0), np.int32(0)))
        program = pool.submit(lowered.compile)  # This takes longest, so it begins first.
        kernel, plan, groups = traced.lower().compile()(model, y, key)
    return [_Group(kernel, plan, *group) for group in groups], program.result()


@contextlib.contextmanager
def _bar(total: int, progress: bool | None) -> Iterator[Callable[[int, int], None]]:
    """A function to call with each span of iterations that is done."""
    if not _progress.is_shown(progress):
        yield lambda first, last: None
        return
    from tqdm.auto import tqdm

    def report(first: int, last: int) -> None:
        bar.set_description("Warming up" if last < 0 else "Sampling", refresh=False)
        bar.update(last - first)

    with tqdm(total=total, desc="Warming up", leave=False) as bar:
        yield report


def _joined(chains: list[dict], name: str) -> list:
    return [piece for chain in chains for piece in chain[name]]


def run_chains(model: Any, y: np.ndarray, settings: Settings, by_name: Callable) -> Sampled:
    """On a CPU the chains share out the threads. Elsewhere they advance together, under `vmap`.

    `by_name` splits the parameters of a model that is `arrayed`.
    """
    with _progress.step("Preparing the sampler", settings.progress):
        groups, program = _prepare(model, y, settings)
    kernel, plan = groups[0].kernel, groups[0].plan
    chunk = plan.num_slots * plan.stride
    pauses = [*range(-plan.num_warmup, 0, chunk), *range(0, plan.num_samples, chunk)]
    with (
        _bar(plan.num_warmup + plan.num_samples, settings.progress) as report,
        ThreadPoolExecutor(min(len(groups), os.cpu_count() or 1)) as pool,
    ):
        for span in itertools.pairwise([*pauses, plan.num_samples]):
            for running in [
                pool.submit(group.advance, program, by_name, *span) for group in groups
            ]:
                running.result()
            report(*span)

    summaries = [group.chains._replace(state=None, draws=Draws({}, {})) for group in groups]
    chains = jax.tree.map(lambda *leaves: np.concatenate(leaves), *summaries)
    means = by_name(unstacked(kernel, chains.means[0], 1)), chains.means[1]
    partitions = [chain for group in groups for chain in group.partitions]
    paths = [chain for group in groups for chain in group.paths]
    return Sampled(
        kernel,
        plan,
        chains._replace(tallies=unstacked(kernel, chains.tallies, 1), means=means),
        {name: join_partitions(_joined(partitions, name), len(paths)) for name in partitions[0]},
        {name: PathDraws.concatenate(_joined(paths, name)) for name in paths[0]},
    )
