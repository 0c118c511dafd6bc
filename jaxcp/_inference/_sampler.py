"""A Markov chain over a partition and the hyperparameters of its block and its prior."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._inference._chain_move import ChainSweep
from jaxcp._inference._concentration import draw_excess
from jaxcp._inference._metropolis import Walker
from jaxcp._inference._unknowns import Unknowns, unshared
from jaxcp._numerics import as_float
from jaxcp.blocks import Block
from jaxcp.mcmc import Move, SampledModel, Sampler, Shift, dispersed_partition
from jaxcp.mcmc._one_kernel import one_kernel
from jaxcp.mcmc._samplers import PartitionSampler, default_moves
from jaxcp.mcmc._segments import prefixes, total
from jaxcp.mcmc._target import PriorTables, Target, apply_moves
from jaxcp.priors import PitmanYor, PitmanYorChain, Prior, Uniform
from jaxcp.priors._shifted_gamma import ShiftedGamma


def prior_tables(prior: Any, n: int) -> PriorTables:
    if isinstance(prior, PitmanYorChain):  # its move reads the prior itself
        return PriorTables(prior, jnp.zeros(0), jnp.zeros(0))  # type: ignore[arg-type]
    return PriorTables.of(prior, n)


def moves_for(prior: Prior) -> tuple[Move, ...]:
    """The usual moves, and always a shift, since dependent blocks can make short ones unlikely."""
    moves = default_moves(prior)
    has_shift = any(isinstance(move, Shift) for move in moves)
    return moves if has_shift else (*moves, Shift(probability=0.5))


def update_prior(
    key: PRNGKey, unknowns: Unknowns, walker: Walker, partition: Bool[Array, " n"]
) -> tuple[Walker, Float[Array, " size"]]:
    """Update the hyperparameters of a prior on partitions, given the partition."""
    prior, (walk_key, gibbs_key) = unknowns.model, jax.random.split(key)
    has_gibbs_step = (
        type(prior) in (PitmanYor, PitmanYorChain)
        and isinstance(prior.concentration, ShiftedGamma)
        and not getattr(prior, "_is_conditioned", False)
    )

    def log_density(position: Array) -> Array:
        return unknowns.log_prior(position) + unknowns.at(position).log_prob(partition)

    walker, accepted = walker.update(walk_key, log_density, unknowns.size - has_gibbs_step)
    if not has_gibbs_step:
        return walker, accepted
    now, blocks = unknowns.at(walker.position), 1 + partition.sum()
    excess = draw_excess(
        gibbs_key, prior.concentration, now.concentration, now.discount, blocks, len(partition)
    )
    position = jnp.append(walker.position[:-1], jnp.log(excess))
    return walker._replace(position=position), jnp.append(accepted[:-1], 1)


# A long series' prior tables keep a whole step from being one kernel, but these parts still can be.
_move = one_kernel(apply_moves)
_estimates = one_kernel(PartitionSampler.estimates)


@one_kernel
def _log_likelihood(block: Block, y: Array, partition: Bool[Array, " n"]) -> Float[Array, ""]:
    running = prefixes(block, block.statistics(y), partition)[0]
    terms = jax.vmap(block.tabulated(len(y)))(running)
    return total(jnp.where(jnp.append(partition[1:], True), terms, 0))


class State(NamedTuple):
    partition: Bool[Array, " n"]
    block: Walker
    prior: Walker


class InferredSampler(Sampler):
    """It moves the partition, then each hyperparameter, with the blocks' parameters collapsed."""

    model: "SampledPartition"
    y: Float[Array, "n ..."]
    moves: tuple[Move, ...]

    @property
    def level(self) -> str | None:
        return self.model.block.level

    @property
    def drifting(self) -> tuple[str, ...]:
        return self.model.block.drifting

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> State:
        keys, unknowns = jax.random.split(key, 3), Unknowns(self.model.prior)
        walker = Walker.start(keys[0], unknowns, self.y)
        prior = unknowns.at(walker.position) if isinstance(self.model.prior, Prior) else Uniform()
        partition = dispersed_partition(keys[1], prior, len(self.y), spread)
        return State(partition, Walker.start(keys[2], Unknowns(self.model.block), self.y), walker)

    def _target(self, state: State) -> Target:
        prior = Unknowns(self.model.prior).at(state.prior.position)
        block = Unknowns(self.model.block).at(state.block.position)
        return Target.of(block, prior_tables(prior, len(self.y)), self.y)

    def step(self, key: PRNGKey, state: State) -> tuple[State, dict[str, Array]]:
        keys, unknowns = jax.random.split(key, 3), Unknowns(self.model.block)
        partition, moved = _move(keys[0], self.moves, self._target(state), state.partition)

        def log_density(position: Array) -> Array:
            likelihood = _log_likelihood(unknowns.at(position), self.y, partition)
            return unknowns.log_prior(position) + likelihood

        block, block_moved = state.block.update(keys[1], log_density)
        prior, prior_moved = update_prior(
            keys[2], Unknowns(self.model.prior), state.prior, partition
        )
        info = {"moves": moved, "block": block_moved, "prior": prior_moved}
        return State(partition, block, prior), info

    def adapt(self, state: State, info: dict[str, Array], iteration: Array) -> State:
        block, prior = (getattr(state, k).tuned(info[k], iteration) for k in ("block", "prior"))
        return State(state.partition, block, prior)

    def partitions(self, state: State) -> dict[str, Bool[Array, " n"]]:
        return {"all": state.partition}

    def estimates(self, state: State) -> dict[str, Float[Array, " n"]]:
        target = self._target(state)
        if hasattr(target.block, "smoothed"):
            return target.block.smoothed(self.y, state.partition)
        return _estimates(PartitionSampler(target, ()), state.partition)

    def paths(self, key: PRNGKey, state: State) -> dict[str, Float[Array, " n"]]:
        target = self._target(state)
        if hasattr(target.block, "smoothed"):
            return target.block.sample_paths(key, self.y, state.partition)
        return PartitionSampler(target, ()).paths(key, state.partition)

    def scalars(self, state: State) -> dict[str, Float[Array, ""]]:
        position = as_float(jnp.concatenate([state.block.position, state.prior.position]))
        return Unknowns(self.model).named(position, dict(self.model.aliases))


class SampledPartition(SampledModel):
    """A block and a prior that may hold distributions, for `jaxcp.mcmc.run`.

    Attributes:
        aliases: Pairs of a hyperparameter's field and the name to report it by.
    """

    block: Block
    prior: Prior | PitmanYorChain
    aliases: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), repr=False)

    def sampled(self) -> "SampledPartition":
        """The model for `jaxcp.mcmc.run`, which is this one."""
        return self

    def sampler(self, y: Float[Array, "n ..."]) -> InferredSampler:
        moves = (ChainSweep(),) if isinstance(self.prior, PitmanYorChain) else moves_for(self.prior)
        return InferredSampler(self, as_float(y), moves)

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        require_columns(self.block, y)
        Unknowns(self).check()
        self.block.check_data(y)

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        return self.block.notes(y)


def as_sampled(model: Any) -> SampledModel:
    """A `ProductPartition` that holds distributions, with its preset's sampler if it has one."""
    if hasattr(model, "sampled"):
        return model.sampled()
    return SampledPartition(*unshared((model.block, model.prior)))


def require_columns(owner: object, y: np.ndarray) -> None:
    """Raise if y has several columns and their model expects one."""
    if y.ndim > 1 and not getattr(owner, "multivariate", False):
        raise ValueError(f"{type(owner).__name__} models one column, but y has {y.shape[1]}")
