"""Draws of the future of a fitted series, for each kind of model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array

from jaxcp import online
from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws
from jaxcp._host._inputs import in_float64, next_key, with_missing
from jaxcp._model import ProductPartition
from jaxcp._solve import Solved, solve
from jaxcp.online._forecast import future_changes
from jaxcp.online._hazard import hazard_of
from jaxcp.priors import Prior

_CAPACITY = 1024
_CELLS_AT_ONCE = 2_000_000


def most_partitions(n: int) -> int:
    """A partition costs time in proportion to n, so a long series' futures share some."""
    return max(400_000_000 // n, 400)


def _last_starts(draws: PartitionDraws, n: int) -> np.ndarray:
    """In each draw, where the block that holds time n - 1 begins."""
    draw, time = np.divmod(draws.keys, draws.n)
    starts = np.zeros(len(draws), int)
    np.maximum.at(starts, draw[time < n], time[time < n])
    return starts


@jax.jit(static_argnums=5)
def _compiled_changes(
    key: PRNGKey, prior: Prior, lengths: Array, changes: Array, n: Array, horizon: int
) -> Array:
    draw = jax.vmap(future_changes, (0, None, 0, 0, None, None))
    return draw(jax.random.split(key, len(lengths)), prior, lengths, changes, n, horizon)


def _changes(
    rng: np.random.Generator, prior: Prior, lengths: Any, changes: Any, n: int, horizon: int
) -> np.ndarray:
    """Which future times open a block, given the length of the last and the count so far."""
    if not prior._runs_on_host or hasattr(prior, "hazard"):
        inputs = next_key(rng), prior, lengths, changes, jnp.int32(n), horizon
        return np.asarray(_compiled_changes(*inputs))
    chance: Any = hazard_of(prior).chance
    opens = np.zeros((horizon, len(lengths)), bool)
    with on_host():
        for step, time in enumerate(np.arange(n, n + horizon)):
            opens[step] = rng.random(len(lengths)) < chance(lengths, changes, time)
            lengths, changes = np.where(opens[step], 0, lengths) + 1, changes + opens[step]
    return opens.T


def hazard_future(
    rng: np.random.Generator, solved: Solved, prior: Prior, horizon: int, count: int
) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """For a prior with a hazard: the values, which times open a block, and any mass left out."""
    n = len(solved.y)
    draws = solved.draw(rng, min(count, most_partitions(n)))
    starts, changes = (np.resize(own, count) for own in (_last_starts(draws, n), draws.num_changes))
    opens = _changes(rng, prior, n - starts, changes, n, horizon)
    return (solved.continued(rng, starts, opens), opens), solved.lost_mass


def extended_future(
    rng: np.random.Generator, solved: Solved, horizon: int, count: int
) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """The same for any prior, from the posterior of a longer series whose end is unobserved."""
    n, prior, longer = len(solved.y), solved.model.prior, solved
    # A fixed number of changes describes the past. Otherwise leave room for the last to open one.
    if not hasattr(prior, "num_changes"):
        longer = solve(solved.model, with_missing(solved.y, horizon + prior.min_length - 1))
    draws = longer.draw(rng, min(count, most_partitions(n)))
    opens, chosen = np.zeros((len(draws), horizon), bool), np.arange(count) % len(draws)
    draw, time = np.divmod(draws.keys, draws.n)
    is_ahead = (n <= time) & (time < n + horizon)
    opens[draw[is_ahead], time[is_ahead] - n] = True
    starts, opens = _last_starts(draws, n)[chosen], opens[chosen]
    return (solved.continued(rng, starts, opens), opens), longer.lost_mass


def filtered_future(
    rng: np.random.Generator, model: ProductPartition, y: np.ndarray, horizon: int, count: int
) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """The same by the online filter, for a series that is too long to solve again."""
    state, _ = online.run(online.init(in_float64(model), _CAPACITY, num_counts=128), y)
    ahead = online.forecast(next_key(rng), state, horizon, count)
    return jax.device_get(tuple(ahead)), float(state.pruned_mass)


@jax.jit(static_argnums=4)
def _sample_futures(key: PRNGKey, model: Any, y: Array, draws: tuple, horizon: int) -> tuple:
    keys = jax.random.split(key, len(jax.tree.leaves(draws)[0]))
    return jax.vmap(lambda key, draw: model.sample_future(key, y, draw, horizon))(keys, draws)


def sampled_future(
    rng: np.random.Generator, post: Any, model: Any, horizon: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For a model with `sample_future`: carry on from each kept MCMC draw, in turn."""
    n, pieces = len(post.y), []
    partitions = {name: part.draws for name, part in (post.partitions or {"all": post}).items()}
    batch = int(np.clip(_CELLS_AT_ONCE // (n * len(partitions)), 1, count))
    order = np.resize(np.arange(count) * len(post.draws) // count, count + -count % batch)
    for chosen in order.reshape(-1, batch):
        cells = chosen[:, None] * n + np.arange(n)
        draws = (
            {name: np.isin(cells, own.keys) for name, own in partitions.items()},
            {name: paths._at_keys(cells) for name, paths in post._paths.items()},
            {name: values.ravel()[chosen] for name, values in post.hyperparameters.items()},
        )
        pieces.append(_sample_futures(next_key(rng), in_float64(model), post.y, draws, horizon))
    values, opens = (np.concatenate(own)[:count] for own in zip(*pieces, strict=True))
    return values, opens
