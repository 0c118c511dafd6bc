"""The samplers of the two general model types, and the choice of a sampler for any model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._hyperparameters import has_distribution, require_fixed
from jaxcp._model import ProductPartition
from jaxcp._multipartition import Multipartition, Paths
from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Parameters, Stats
from jaxcp.mcmc import _one_kernel
from jaxcp.mcmc._one_kernel import one_kernel
from jaxcp.mcmc._parallel import Jump, Shift
from jaxcp.mcmc._protocol import Sampler, dispersed_partition
from jaxcp.mcmc._segments import per_block, times
from jaxcp.mcmc._sweep import Sweep
from jaxcp.mcmc._target import Move, PriorTables, Target, apply_moves
from jaxcp.priors import Prior

_LONG, _SHIFTS_IF_LONG = 512, 0.05


def default_moves(n: int, *priors: Prior, shifts: float = 0.0) -> tuple[Move, ...]:
    """The schedule for partitions of n times with these priors, unless the user gives one.

    A sweep moves a change only by adding another first. That is slow between long blocks, and a
    cap or a minimum length can forbid it, so shifts then repay their cost. `shifts` is the least
    share of iterations that have one.
    """
    first = Sweep(metropolised=True) if _one_kernel.on_cpu() else Jump()
    is_limited = any(prior.count_limit is not None or prior.min_length > 1 for prior in priors)
    shifts = 1.0 if is_limited else max(shifts, _SHIFTS_IF_LONG * (n >= _LONG))
    return (first, Shift(probability=shifts)) if shifts else (first,)


class PartitionSampler(Sampler):
    """A chain for a `ProductPartition`. Its state is the boolean partition and nothing else.

    So a state serves any model and series of the same length. `Info` is the share of proposals
    that each move accepted.
    """

    target: Target
    moves: tuple[Move, ...]

    @property
    def level(self) -> str | None:
        return self.target.block.level

    @property
    def drifting(self) -> tuple[str, ...]:
        return self.target.block.drifting

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> Bool[Array, " n"]:
        return dispersed_partition(key, self.target.tables.prior, self.target.n, spread)

    @one_kernel
    def step(
        self, key: PRNGKey, state: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, " moves"]]:
        return apply_moves(key, self.moves, self.target, state)

    def partitions(self, state: Bool[Array, " n"]) -> dict[str, Bool[Array, " n"]]:
        return {"all": state}

    def _over_time(self, function: Any, partition: Bool[Array, " n"]) -> Paths:
        block = self.target.block
        parameters = per_block(function, block, self.target.singles, partition)
        return jax.vmap(block.at_time)(parameters, times(self.target.n))

    def estimates(self, state: Bool[Array, " n"]) -> Paths:
        if self.target.block._wanders:
            return self.target.block.smoothed(self.target.y, state)
        return self._over_time(lambda stats, _: self.target.block.estimates(stats), state)

    def paths(self, key: PRNGKey, state: Bool[Array, " n"]) -> Paths:
        if self.target.block._wanders:
            return self.target.block.sample_paths(key, self.target.y, state)

        def draw(stats: Stats, start: Array) -> Parameters:
            return self.target.block.sample_parameters(_random.branch(key, start), stats)

        return self._over_time(draw, state)


class MultipartitionState(NamedTuple):
    """Each parameter's partition, its path, and the mean of the law that path was drawn from."""

    partitions: dict[str, Bool[Array, " n"]]
    paths: Paths
    means: Paths


def _sole(block: Block, parameters: Parameters) -> Array:
    if len(parameters) != 1:
        raise TypeError(
            "a Multipartition needs conditional blocks that estimate and draw one parameter, "
            f"but {type(block).__name__} gives {sorted(parameters)}"
        )
    return as_float(*parameters.values())


class MultipartitionSampler(Sampler):
    """The partially collapsed Gibbs sampler.

    For each parameter in turn, it moves the partition with that parameter integrated out, and
    redraws the parameter before anything conditions on it.
    """

    model: Multipartition
    y: Float[Array, "n ..."]
    tables: dict[str, PriorTables]
    moves: tuple[Move, ...]

    @property
    def level(self) -> str | None:
        return self.model.level

    @property
    def drifting(self) -> tuple[str, ...]:
        reported = self.model.report(dict.fromkeys(self.model.names, as_float(0)))
        return tuple(name for name in reported if name not in self.model.names)

    def _update(
        self, key: PRNGKey, state: MultipartitionState, name: str
    ) -> tuple[MultipartitionState, Array]:
        others = {other: path for other, path in state.paths.items() if other != name}
        block, series = self.model.conditional(name, self.y, others)
        target = Target.of(block, self.tables[name], series)
        move_key, key = _random.branch(key, 0), _random.branch(key, 1)
        partition, accepted = apply_moves(move_key, self.moves, target, state.partitions[name])

        def draw(stats: Stats, start: Array) -> tuple[Array, Array]:
            drawn = block.sample_parameters(_random.branch(key, start), stats)
            return _sole(block, drawn), _sole(block, block.estimates(stats))

        updates = partition, *per_block(draw, block, target.singles, partition)
        fields = (old | {name: new} for old, new in zip(state, updates, strict=True))
        return MultipartitionState(*fields), accepted

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> MultipartitionState:
        n, names, rough = len(self.y), self.model.names, self.model.start(self.y)
        partitions = {
            name: dispersed_partition(_random.branch(key, i), self.model.priors[name], n, spread)
            for i, name in enumerate(names)
        }
        paths = {name: jnp.broadcast_to(as_float(rough[name]), n) for name in names}
        return MultipartitionState(partitions, paths, paths)

    @one_kernel
    def step(
        self, key: PRNGKey, state: MultipartitionState
    ) -> tuple[MultipartitionState, dict[str, Any]]:
        names, info = self.model.names, {}
        for number, name in enumerate(names):
            state, info[name] = self._update(_random.branch(key, number), state, name)
        return state, info

    def partitions(self, state: MultipartitionState) -> dict[str, Bool[Array, " n"]]:
        return state.partitions

    def estimates(self, state: MultipartitionState) -> Paths:
        return self.model.report(state.means)

    def paths(self, key: PRNGKey, state: MultipartitionState) -> Paths:
        return self.model.report(state.paths)


def _schedule(moves: Move | Sequence[Move]) -> tuple[Move, ...]:
    schedule = tuple(moves) if isinstance(moves, list | tuple) else (moves,)
    if not schedule or not all(isinstance(move, Move) for move in schedule):
        raise TypeError(f"moves must be one or more of jaxcp.mcmc's moves, got {moves!r}")
    return schedule  # type: ignore[return-value]


def sampler(
    model: Any, y: Float[ArrayLike, "n ..."], moves: Move | Sequence[Move] | None = None
) -> Sampler:
    """The Markov chain for a model on a series. It costs O(n), so loops may make one each step.

    Args:
        model: A `ProductPartition`, a `Multipartition` or a `SampledModel`.
        y: The series, in which NaN is unobserved.
        moves: The moves that each iteration makes on each partition, in order. A `SampledModel`
            takes them only if its sampler has a `moves` field.
    """
    y = as_float(y)
    if y.ndim == 0 or len(y) == 0:
        raise ValueError(f"y must be a series of at least one value, got shape {y.shape}")
    if isinstance(model, ProductPartition) and has_distribution(model):
        from jaxcp._inference._sampler import as_sampled  # It builds on this module.

        model = as_sampled(model)
    chain: Sampler
    if isinstance(model, ProductPartition):
        target = Target.of(model.block, PriorTables.of(model.prior, len(y)), y)
        chain = PartitionSampler(target, default_moves(len(y), model.prior))
    elif isinstance(model, Multipartition):
        require_fixed(model)
        tables = {name: PriorTables.of(prior, len(y)) for name, prior in model.priors.items()}
        schedule = default_moves(len(y), *model.priors.values())
        chain = MultipartitionSampler(model.tabulated(len(y)), y, tables, schedule)
    elif callable(getattr(model, "sampler", None)):
        chain = model.sampler(y)
    else:
        raise TypeError(
            "the model must be a ProductPartition, a Multipartition or a SampledModel, "
            f"got {type(model).__name__}"
        )
    if moves is None:
        return chain
    if not hasattr(chain, "moves"):
        raise TypeError(f"{type(model).__name__} has a sampler of its own, which takes no moves")
    return eqx.tree_at(lambda chain: chain.moves, chain, _schedule(moves))
