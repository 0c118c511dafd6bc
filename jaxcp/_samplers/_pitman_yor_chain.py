"""The sampler for `PitmanYorChain`, under which a change alters the weight of all later times."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp import _random
from jaxcp._devices import by_device
from jaxcp._numerics import as_float, tree_index, tree_where
from jaxcp.blocks._base import Stats
from jaxcp.mcmc import Move
from jaxcp.mcmc._inferred import InferredSampler, SampledPartition
from jaxcp.mcmc._segments import suffixes, times
from jaxcp.mcmc._target import PriorTables, Target
from jaxcp.priors import PitmanYorChain, Prior, Uniform


def _log_steps(target: Target, t: Array, blocks: Array) -> tuple[Array, Array]:
    """The prior's log probabilities of staying and of changing, after so many blocks."""
    prior: Any = target._tables.prior
    return prior._log_steps(t, jnp.clip(blocks, 1, t))


def _log_odds(target: Target, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
    """The log odds of a change at each time, given all the others."""
    t, cuts, blocks = times(target.n)[1:], partition[1:], 1 + jnp.cumsum(partition)[:-1]

    def later_steps(shift: int) -> Array:
        """How the steps after each time gain when they follow `shift` more blocks."""
        stay, change = _log_steps(target, t, blocks + shift)
        gain = jnp.where(cuts, change - now[1], stay - now[0])
        return lax.cumsum(gain, reverse=True) - gain

    now = _log_steps(target, t, blocks)
    odds = (
        target._gains(partition)[1:]
        + now[1]
        - now[0]
        + jnp.where(cuts, -later_steps(-1), later_steps(1))
    )
    return jnp.append(-jnp.inf, odds)


def _flip_by_flip(target: Target, partition: Array, noise: Array) -> Bool[Array, " n"]:
    t = times(target.n)

    def flip_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, partition = state
        flips = (t > done) & ((_log_odds(target, partition) + noise > 0) != partition)
        site = jnp.where(flips, t, target.n).min()
        return site, partition ^ (t == site)

    start = (jnp.int32(0), partition)
    return lax.while_loop(lambda state: state[0] < target.n, flip_next, start)[1]


def _time_by_time(target: Target, partition: Array, noise: Array) -> Bool[Array, " n"]:
    """The same draws by a loop of known length, for an accelerator."""
    block, t, passed = target.block, times(target.n), jnp.cumsum(partition)

    def visit(carry: tuple[Stats, Array], here: tuple) -> tuple[tuple[Stats, Array], Array]:
        (left, blocks), (site, single, right, passed_here, noise) = carry, here

        def steps(opens: Array) -> Array:
            """The prior's log weight of this time and the later ones."""
            before = blocks + jnp.where(t > site, opens + passed - partition - passed_here, 0)
            stay, change = _log_steps(target, t, before)
            cuts = jnp.where(t > site, partition, opens)
            return jnp.where(t >= site, jnp.where(cuts, change, stay), 0)

        uncut, cut = jax.vmap(steps)(jnp.array([False, True]))
        opens = target._gain(left, right) + (cut - uncut).sum() + noise > 0
        return (tree_where(opens, single, block.merge(left, single)), blocks + opens), opens

    inputs = t, target.singles, suffixes(block, target.singles, partition)[0], passed, noise
    first = tree_index(target.singles, 0), jnp.int32(1)
    return jnp.append(False, lax.scan(visit, first, tree_index(inputs, slice(1, None)))[1])


class ChainSweep(Move):
    """A Gibbs sweep, at O(n) for each time that flips, then a fresh place for one change."""

    _checks_target: ClassVar[bool] = True

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        t, (sweep_key, choice_key, place_key) = times(target.n), jax.random.split(key, 3)
        given = target, partition, _random.logistic(sweep_key, t.shape)
        partition = by_device(lambda: _flip_by_flip(*given), lambda: _time_by_time(*given))

        chosen = jnp.argmax(jnp.where(partition, _random.uniform(choice_key, t.shape), 0))
        others = partition & (t != chosen)
        scores = _log_odds(target, others) + _random.gumbel(place_key, t.shape)
        place = jnp.argmax(jnp.where(others, -jnp.inf, scores))
        share = as_float(jnp.where((scores < jnp.inf).all(), 1, jnp.nan))
        return others | ((t == place) & partition.any()), share


class SampledChain(SampledPartition):
    """What `martinez_mena(..., composition="chain")` returns."""

    @property
    def prior(self) -> Any:
        return PitmanYorChain(self._model.prior.discount, self._model.prior.concentration)  # type: ignore[attr-defined]

    def sampled(self) -> SampledPartition:
        return self

    def sampler(self, y: Float[Array, " n"]) -> InferredSampler:
        return InferredSampler(self, as_float(y), (ChainSweep(),))

    def _tables(self, prior: Any, n: int) -> PriorTables:
        """Flat ones, since the move reads the prior itself."""
        return PriorTables(prior, jnp.zeros(2 * n + 2), jnp.zeros(n + 1))

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        name, arguments, _ = super()._as_call()
        return name, arguments | {"composition": "chain"}, ""

    def _starting_prior(self, prior: Any) -> Prior:
        return Uniform()
