"""Independent partitions from the posterior, drawn change by change.

Each draw walks back from the end of the series. To find where its current block starts, it spends
a uniform on runs of candidates, in order of their distance from a likely one, until that is used
up. All draws take their steps together, but none waits for another to find its next change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp import _random
from jaxcp._arrays import matmul
from jaxcp._numerics import fast_exp, lookup
from jaxcp.exact._filter import Filter
from jaxcp.exact._forms import WIDE_CELLS, in_either_form, kept_apart
from jaxcp.exact._forward import Tables
from jaxcp.exact._tiles import split_index
from jaxcp.exact._weights import CandidateRun

MAX_ATTEMPTS = 64
_STEPS_IN_A_ROUND = 2048


class Walks(NamedTuple):
    """Where each draw has got to.

    Attributes:
        ends: The last index of its current block, or -1 once it is done.
        rows: The number of changes before that block, if the prior tracks it.
        tried: How many candidates have been tried for that block's start.
        left: What is left of that block's uniform.
        failures: How often rounding has left a sliver of that uniform unspent.
    """

    key: PRNGKey
    ends: Int[Array, " draws"]
    rows: Int[Array, " draws"]
    tried: Int[Array, " draws"]
    left: Float[Array, " draws"]
    failures: Int[Array, " draws"]

    @property
    def is_done(self) -> Bool[Array, ""]:
        return self.ends.max() < 0


def begin_walks(key: PRNGKey, filtered: Filter, count: int) -> Walks:
    """`count` draws, at the end of the series."""
    for_rows, left = _random.uniform(_random.branch(key, 0), (2, count))
    totals, zeros = jnp.cumsum(filtered.final), jnp.zeros(count, jnp.int32)
    rows = (totals <= for_rows[:, None] * totals[-1]).sum(1, dtype=jnp.int32)
    return Walks(_random.branch(key, 1), zeros + filtered.tiles.n - 1, rows, zeros, left, zeros)


def _run_length(filtered: Filter, count: int) -> int:
    """How many neighbouring candidates each draw tries in one step."""
    if filtered.likely is not None:
        return 16  # Most changes lie within a few places of the likely one.
    tiles = filtered.tiles
    return min(max(WIDE_CELLS // (count * tiles.table.shape[1]), 8), 256, tiles.most_candidates)


def step(filtered: Filter, logs: Tables, walks: Walks) -> tuple[Walks, Int[Array, " draws"]]:
    """Try each draw's next candidates. Also gives the change that it found, or else 0."""
    tiles, many = filtered.tiles, _run_length(filtered, len(walks.ends))
    ends, tried = jnp.maximum(walks.ends, 0), walks.tried
    available = jax.vmap(tiles.num_candidates)(ends)

    def in_row(table: Array, row: Array, time: Array) -> Array:
        chunk, offset = split_index(time, tiles.shape[1])
        return table.at[chunk, row, offset].get(mode="clip", wrap_negative_indices=False)

    firsts = available - many - tried
    if filtered.likely is not None:
        # The offsets 0, -1, 1, -2, ... go round a ring, since the newest starts are likely too.
        places = available + many - 1, tried, lookup(filtered.likely.ravel(), ends)
        runs, rank, likely = (split_index(place, many)[0] for place in places)
        firsts = lax.rem(likely + runs + ((rank >> 1) ^ -(rank & 1)), runs) * many
    run = jax.vmap(lambda end, first: tiles.run_from(end, first, many))(ends, firsts)
    opened = in_row(logs.opened, walks.rows[:, None], run.starts)
    before = opened - in_row(logs.closed, walks.rows, ends)[:, None]

    def chances() -> Array:
        weigh = jax.vmap(CandidateRun.log_weights, (0, None, 0))
        return fast_exp(before + weigh(run, tiles.weigher, ends))

    spent = matmul(kept_apart(chances, tried[0], before.shape), jnp.tri(many).T)

    passed = (spent < walks.left[:, None]).sum(1, dtype=jnp.int32)
    is_found = (passed < many) & (walks.ends >= 0)
    start = tiles.resolved(_random.branch(walks.key, 0), ends, firsts + passed, is_found)
    has_failed = ~is_found & (tried + many >= available)
    failures = jnp.where(is_found, 0, walks.failures + has_failed)
    is_fresh = is_found | has_failed
    fresh = _random.uniform(_random.branch(walks.key, 1), ends.shape)
    following = Walks(
        _random.branch(walks.key, 2),
        jnp.where(is_found, start - 1, jnp.where(failures < MAX_ATTEMPTS, walks.ends, -1)),
        jnp.maximum(walks.rows - is_found, 0),
        jnp.where(is_fresh, 0, tried + many),
        jnp.where(is_fresh, fresh, walks.left - spent[:, -1]),
        failures,
    )
    return following, jnp.where(is_found, start, 0)


@in_either_form
def _round(state: tuple[Filter, Walks]) -> tuple[Walks, Int[Array, "steps draws"]]:
    filtered, walks = state
    logs = filtered.log_tables()

    def advance(state: tuple[Array, Walks, Array]) -> tuple[Array, Walks, Array]:
        number, walks, found = state
        walks, changes = step(filtered, logs, walks)
        return number + 1, walks, lax.dynamic_update_index_in_dim(found, changes, number, 0)

    def goes_on(state: tuple[Array, Walks, Array]) -> Array:
        return (state[0] < _STEPS_IN_A_ROUND) & ~state[1].is_done

    found = jnp.zeros((_STEPS_IN_A_ROUND, len(walks.ends)), jnp.int32)
    with jax.named_scope("search"):
        return lax.while_loop(goes_on, advance, (jnp.int32(0), walks, found))[1:]


def walk_back(filtered: Filter, walks: Walks) -> tuple[Walks, Int[Array, "steps draws"]]:
    """Take a bounded number of steps, so that one program serves any number of changes.

    Returns:
        The walks, to be passed in again until `is_done`; and down each draw's column the change
        points that it found, latest first, with 0 for a step that found none.
    """
    return _round((filtered, walks))


def searched_partitions(key: PRNGKey, filtered: Filter, count: int) -> Bool[Array, "draws size"]:
    """Whole draws, as boolean partitions."""
    logs, draws = filtered.log_tables(), jnp.arange(count)

    def advance(state: tuple[Walks, Array]) -> tuple[Walks, Array]:
        walks, changes = step(filtered, logs, state[0])
        return walks, state[1].at[draws, changes].set(changes > 0, unique_indices=True)

    state = begin_walks(key, filtered, count), jnp.zeros((count, filtered.tiles.size), bool)
    with jax.named_scope("search"):
        return lax.while_loop(lambda state: ~state[0].is_done, advance, state)[1]
