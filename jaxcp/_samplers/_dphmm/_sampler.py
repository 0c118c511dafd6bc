"""The Gibbs sampler of the Dirichlet hidden Markov models, with either update of the states."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._fields._unknowns import Unknowns
from jaxcp._numerics import as_float, entry, lookup
from jaxcp._samplers._dphmm import _states as states
from jaxcp._samplers._dphmm._regimes import Moved, Regimes
from jaxcp._samplers._sites import changes_in
from jaxcp.blocks._base import Block, Parameters
from jaxcp.mcmc import Move, Sampler, dispersed_partition
from jaxcp.mcmc._inferred import update_prior
from jaxcp.mcmc._metropolis import Walker
from jaxcp.mcmc._move import apply_moves
from jaxcp.mcmc._segments import tree_entry
from jaxcp.mcmc._target import PriorTables, Target
from jaxcp.priors import DirichletHMM, Prior


class State(NamedTuple):
    partition: Bool[Array, " n"]
    paths: Parameters
    shared: Parameters
    prior: Walker
    moved: Float[Array, ""]  # NaN if the moves met a weight that is not finite


def is_plain_chain(prior: Prior) -> bool:
    return isinstance(prior, DirichletHMM) and not prior._is_conditioned


class DPHMMSampler(Sampler):
    """Each iteration updates the states, the regimes' parameters, what they share, then α and β."""

    regimes: Regimes
    prior: Prior
    y: Float[Array, " n"]
    moves: tuple[Move, ...]
    update: str = eqx.field(static=True)
    initial_regimes: int | None = eqx.field(static=True)  # None unless changes are only deleted

    @property
    def level(self) -> str | None:
        return self.regimes.level

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> State:
        n, keys = len(self.y), jax.random.split(key, 3)
        unknowns = Unknowns(self.prior)
        walker = Walker.start(keys[0], unknowns, self.y)
        paths, shared = jax.tree.map(as_float, self.regimes.start(self.y))
        if self.initial_regimes is None:
            cuts = dispersed_partition(keys[1], unknowns.at(walker.position), n, spread)
            return State(cuts, paths, shared, walker, as_float(0))
        cuts = states.equidistant(n, self.initial_regimes)
        return State(
            cuts, *self.regimes.update(keys[2], self.y, cuts, paths, shared), walker, as_float(0)
        )

    def _sample_states(self, key: PRNGKey, prior: Any, state: State) -> Moved:
        tabulate = states.chain_tables if is_plain_chain(prior) else PriorTables.of
        tables = tabulate(prior, len(self.y))

        def moves(key: PRNGKey, block: Block, series: Array, cuts: Array) -> tuple:
            return apply_moves(key, self.moves, Target.of(block, tables, series), cuts)

        return self.regimes.move(key, moves, self.y, *state[:3])

    def _delete_states(self, key: PRNGKey, prior: Any, state: State) -> Moved:
        rows = self.regimes.rows(self.y)

        def log_density(t: Array, source: Array) -> Array:
            return self.regimes.log_density(
                entry(rows, t), tree_entry(state.paths, source), state.shared
            )

        labels = states.delete_only_sweep(key, prior, state.partition, log_density)
        paths = jax.tree.map(lambda path: lookup(path, labels), state.paths)
        return changes_in(labels), as_float(1), paths

    def _update_prior(self, key: PRNGKey, walker: Walker, cuts: Array) -> tuple[Walker, Array]:
        unknowns = Unknowns(self.prior)
        if not (is_plain_chain(self.prior) and unknowns.size):
            return update_prior(key, unknowns, walker, cuts)
        likelihood = states.state_likelihood(cuts, last_ends=self.initial_regimes is not None)
        maximise = self.update == "map"

        def log_density(position: Array) -> Array:
            return likelihood(unknowns.at(position)) + unknowns.log_prior(position, not maximise)

        if maximise:
            position = states.ascend(log_density, walker.position)
            return walker._replace(position=position), jnp.ones_like(position)
        return walker.update(key, log_density)

    def step(self, key: PRNGKey, state: State) -> tuple[State, dict[str, Array]]:
        keys = jax.random.split(key, 3)
        prior = Unknowns(self.prior).at(state.prior.position)
        move = self._sample_states if self.initial_regimes is None else self._delete_states
        cuts, shares, paths = move(keys[0], prior, state)
        paths, shared = self.regimes.update(keys[1], self.y, cuts, paths, state.shared)
        walker, accepted = self._update_prior(keys[2], state.prior, cuts)
        return State(cuts, paths, shared, walker, shares.sum()), {"prior": accepted}

    def adapt(self, state: State, info: dict[str, Array], iteration: Array) -> State:
        return state._replace(prior=state.prior.tuned(info["prior"], iteration))

    def partitions(self, state: State) -> dict[str, Bool[Array, " n"]]:
        return {"all": state.partition}

    def estimates(self, state: State) -> Parameters:
        return state.paths

    def scalars(self, state: State) -> Parameters:
        return state.shared | Unknowns(self.prior).named(state.prior.position)
