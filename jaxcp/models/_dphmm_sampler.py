"""The Gibbs sampler of the Dirichlet hidden Markov models, with either update of the states."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._inference._metropolis import Walker
from jaxcp._inference._sampler import update_prior
from jaxcp._inference._unknowns import Unknowns
from jaxcp._numerics import as_float, entry, lookup
from jaxcp.blocks._base import Block, Parameters
from jaxcp.mcmc import Move, Sampler, dispersed_partition
from jaxcp.mcmc._segments import tree_entry
from jaxcp.mcmc._target import PriorTables, Target, apply_moves
from jaxcp.models import _dphmm_states as states
from jaxcp.priors import DirichletHMM, Prior

if TYPE_CHECKING:
    from jaxcp.models._dphmm import SampledDPHMM


class State(NamedTuple):
    partition: Bool[Array, " n"]
    paths: Parameters
    shared: Parameters
    prior: Walker


def _is_plain_chain(prior: Prior) -> bool:
    return isinstance(prior, DirichletHMM) and not prior._is_conditioned


class DPHMMSampler(Sampler):
    """Each iteration updates the states, the regimes' parameters, what they share, then α and β."""

    model: "SampledDPHMM"
    y: Float[Array, " n"]
    moves: tuple[Move, ...]

    @property
    def level(self) -> str | None:
        return self.model._regimes.level

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> State:
        model, n, keys = self.model, len(self.y), jax.random.split(key, 3)
        unknowns = Unknowns(model.prior)
        walker = Walker.start(keys[0], unknowns, self.y)
        paths, shared = jax.tree.map(as_float, model._regimes.start(self.y))
        if model._initial_regimes is None:
            cuts = dispersed_partition(keys[1], unknowns.at(walker.position), n, spread)
            return State(cuts, paths, shared, walker)
        cuts = states.equidistant(n, model._initial_regimes)
        return State(cuts, *model._regimes.update(keys[2], self.y, cuts, paths, shared), walker)

    def _sample_states(self, key: PRNGKey, prior: Any, state: State) -> tuple[Array, Parameters]:
        tabulate = states.chain_tables if _is_plain_chain(prior) else PriorTables.of
        tables = tabulate(prior, len(self.y))

        def moves(key: PRNGKey, block: Block, series: Array, cuts: Array) -> Array:
            return apply_moves(key, self.moves, Target.of(block, tables, series), cuts)[0]

        return self.model._regimes.move(key, moves, self.y, *state[:3])

    def _delete_states(self, key: PRNGKey, prior: Any, state: State) -> tuple[Array, Parameters]:
        regimes = self.model._regimes
        rows = regimes.rows(self.y)

        def log_density(t: Array, source: Array) -> Array:
            return regimes.log_density(
                entry(rows, t), tree_entry(state.paths, source), state.shared
            )

        labels = states.delete_only_sweep(key, prior, state.partition, log_density)
        paths = jax.tree.map(lambda path: lookup(path, labels), state.paths)
        return jnp.append(False, labels[1:] != labels[:-1]), paths

    def _update_prior(self, key: PRNGKey, walker: Walker, cuts: Array) -> tuple[Walker, Array]:
        model, unknowns = self.model, Unknowns(self.model.prior)
        if not (_is_plain_chain(model.prior) and unknowns.size):
            return update_prior(key, unknowns, walker, cuts)
        likelihood = states.state_likelihood(cuts, last_ends=model._initial_regimes is not None)
        maximise = model._update == "map"

        def log_density(position: Array) -> Array:
            return likelihood(unknowns.at(position)) + unknowns.log_prior(position, not maximise)

        if maximise:
            position = states.ascend(log_density, walker.position)
            return walker._replace(position=position), jnp.ones_like(position)
        return walker.update(key, log_density)

    def step(self, key: PRNGKey, state: State) -> tuple[State, dict[str, Array]]:
        model, keys = self.model, jax.random.split(key, 3)
        prior = Unknowns(model.prior).at(state.prior.position)
        move = self._sample_states if model._initial_regimes is None else self._delete_states
        cuts, paths = move(keys[0], prior, state)
        paths, shared = model._regimes.update(keys[1], self.y, cuts, paths, state.shared)
        walker, accepted = self._update_prior(keys[2], state.prior, cuts)
        return State(cuts, paths, shared, walker), {"prior": accepted}

    def adapt(self, state: State, info: dict[str, Array], iteration: Array) -> State:
        return state._replace(prior=state.prior.tuned(info["prior"], iteration))

    def partitions(self, state: State) -> dict[str, Bool[Array, " n"]]:
        return {"all": state.partition}

    def estimates(self, state: State) -> Parameters:
        return state.paths

    def scalars(self, state: State) -> Parameters:
        return state.shared | Unknowns(self.model.prior).named(state.prior.position)
