"""The extension point for block likelihoods."""

import abc
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._arrays import is_host_capable, is_on_host, on_host, split_key, xp
from jaxcp._fields import CheckedModule, require_lengths, require_one_column, require_single
from jaxcp._numerics import as_float, tree_index, tree_where
from jaxcp.blocks._ranges import Ranges, pack_columns
from jaxcp.partition import block_ends, block_labels, block_starts

# Any pytree of float arrays with fixed shapes.
Stats: TypeAlias = Any
Parameters: TypeAlias = dict[str, Array]
Time: TypeAlias = Int[Array, ""]
# For each thing that a block needs of its values, where they fail it.
Violations: TypeAlias = dict[str, Bool[Array, " n"]]


class Block(CheckedModule):
    """The likelihood of one block, with its parameters integrated out.

    Sufficient statistics form a monoid under `empty`, `single` and `merge`. With `log_marginal`
    that is all that inference on the partition needs. `estimates`, `sample_parameters` and
    `sample_observation` add product estimates, credible bands and simulation. Each method
    handles one block; engines `vmap` them.
    """

    drifting: ClassVar[tuple[str, ...]] = ()
    """The names in `at_time` whose values move within a block."""
    multivariate: ClassVar[bool] = False
    """Whether an observation is a row of several columns."""

    @property
    def level(self) -> str | None:
        """The estimate that is on the data's own scale, and so is plotted over them."""
        return "mean"

    @property
    def memory(self) -> int:
        """How many earlier values the online filter must keep for `observe_next`."""
        if type(self).statistics is not Block.statistics:
            raise TypeError(
                f"{type(self).__name__} overrides statistics, so it cannot take one value at a "
                "time. Give it `memory` and `observe_next`"
            )
        return 0

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """The shape of one observation: that of a simulated one, if it is not a number."""
        if not self.multivariate:
            return ()
        return jax.eval_shape(self.simulate, jax.random.key(0), jnp.zeros(1, bool)).shape[1:]

    @property
    def _runs_on_host(self) -> bool:
        """Whether the methods for one block's statistics work inside `on_host()`.

        There they broadcast over leading axes of statistics, values, times and hyperparameters.
        A series or a history has time first. The block's own axes come last, and `empty` has no
        others.
        """
        return is_host_capable(type(self)) and all(b._runs_on_host for b in self._inner_blocks)

    @property
    def _inner_blocks(self) -> Sequence["Block"]:
        """The blocks that this one is built from. One may stand for several that are alike."""
        return ()

    def _for_columns(self, names: Sequence[str]) -> Self:
        """The block for a table whose columns have these names, in this order."""
        return self

    def _compact(self) -> Self:
        """The same likelihood, as a pytree that shares its compiled programs with more others.

        Inside `on_host()`, it stays fit for the host.
        """
        return self

    def _arrayed(self) -> Self:
        """`_compact`, with the parameters of like columns left as arrays over a last axis."""
        return self._compact()

    def _by_name(self, arrays: Parameters) -> Parameters:
        """From the parameters or paths of an `_arrayed` block, those of the original."""
        return arrays

    @property
    def _observes_rows(self) -> bool:
        """Whether `observe` takes a vector."""
        return self.multivariate

    def _indices(self, y: Float[Array, "n ..."]) -> Int[Array, "n ..."]:
        """The index of each time in y, shaped to broadcast against its observations."""
        return xp.arange(len(y)).reshape(len(y), *[1] * (y.ndim - 1 - self.multivariate))

    @abc.abstractmethod
    def empty(self) -> Stats:
        """The statistics of no observations.

        Returns:
            A pytree of floats, the identity of `merge`.
        """

    @abc.abstractmethod
    def single(self, y: Float[Array, "..."], t: Time) -> Stats:
        """The statistics of one observation.

        Args:
            y: The value, which is never NaN.
            t: The 0-based index of the time.

        Returns:
            A pytree of the same shapes as `empty`.
        """

    def merge(self, left: Stats, right: Stats) -> Stats:
        """Join two adjacent stretches. It must be associative, and by default it adds.

        Args:
            left: The earlier stretch's statistics.
            right: The later one's.

        Returns:
            The statistics of both together.
        """
        return jax.tree.map(xp.add, left, right)

    def _joined(self, left: Stats, right: Stats) -> Stats:
        """`merge`, in any form that `tabulated` and `estimates` take. It is for every pair of many
        lefts and many rights, so work on one side alone is nearly free.
        """
        return self.merge(left, right)

    @abc.abstractmethod
    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        """The log density of a block's observations, with its parameters integrated out.

        Args:
            stats: A block's statistics.

        Returns:
            log ∫ ∏ p(y_t | θ) p(θ) dθ, which is 0 for `empty`.
        """

    def estimates(self, stats: Stats) -> Parameters:
        """The posterior means of a block's parameters.

        Args:
            stats: A block's statistics.

        Returns:
            A finite number for each parameter, by name, also for `empty`.
        """
        return {}

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        """Draw a block's parameters from their posterior, which for `empty` is the prior.

        Args:
            key: A JAX random key.
            stats: A block's statistics.

        Returns:
            The parameters, named as in `estimates`.
        """
        return {}

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        """What to report at one time. It must be linear, since it is applied to averages.

        Args:
            parameters: From `estimates` or `sample_parameters`.
            t: The 0-based index of the time.

        Returns:
            Numbers by name; by default the parameters themselves.
        """
        return parameters

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        """Draw one value given its block's parameters.

        Args:
            key: A JAX random key.
            parameters: From `sample_parameters`.
            t: The 0-based index of the time.

        Returns:
            The value.

        Raises:
            NotImplementedError: If the block does not define it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define sample_observation")

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        """Check that the block can have produced a series. `fit` calls this.

        Args:
            y: The series, with time first and NaN where unobserved.

        Raises:
            ValueError: If it cannot, or if a hyperparameter with a value for each time has another
                length.
        """
        require_lengths(self, len(y))
        with on_host():
            violations = self._violations(as_float(y))
        for needs, wrong in violations.items():
            reject_where(self, y, np.asarray(wrong), needs)

    def _violations(self, y: Float[Array, "n ..."]) -> Violations:
        """What `check_data` asks of the values, in a form that can be traced. NaN is let off."""
        return {}

    def _is_impossible(self, y: Float[Array, "n ..."]) -> Bool[Array, ""]:
        """Whether the series is outside the support, as far as can be told under `jit`."""
        wrong = reduce(xp.logical_or, self._violations(y).values(), xp.isinf(y))
        return (wrong & ~xp.isnan(y)).any()

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        """What a user should know about this block on this series.

        Args:
            y: The series, with time first and NaN where unobserved.

        Returns:
            Sentences, which `fit` passes on.
        """
        return []

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        """`log_marginal`, free to look up what depends only on the block's size.

        Args:
            max_count: The most observations that a block will hold.

        Returns:
            A function of the statistics that is also a pytree.
        """
        return jax.tree_util.Partial(type(self).log_marginal, self)

    def observe(self, y: Float[Array, "..."], t: Time) -> Stats:
        """`single`, for a value that may be missing.

        Args:
            y: The value, or NaN.
            t: The 0-based index of the time.

        Returns:
            Its statistics, which are `empty` for NaN.
        """
        if is_on_host():
            missing = xp.isnan(y).any(-1) if self._observes_rows else xp.isnan(y)
            stats = self.single(xp.where(xp.isnan(y), 1.0, y), t)
            return emptied(self, stats, missing)
        missing = jnp.isnan(y).any()
        # A stand-in value keeps NaN out of the gradient.
        stats = self.single(jnp.where(missing, 1, y), t)
        return jax.tree.map(as_float, tree_where(missing, self.empty(), stats))

    def statistics(self, y: Float[ArrayLike, "n ..."]) -> Stats:
        """Each observation's statistics. Override this to use lagged values.

        Args:
            y: The series, with time first and NaN where unobserved.

        Returns:
            The statistics, stacked along a first axis of times.
        """
        y = as_float(y)
        return self._observe_each(y, self._indices(y))

    def _observe_each(self, y: Float[Array, "n ..."], t: Int[Array, "n ..."]) -> Stats:
        return self.observe(y, t) if is_on_host() else jax.vmap(self.observe)(y, t.ravel())

    def observe_next(self, y: Float[Array, "..."], history: Array, t: Time) -> Stats:
        """`observe` in a stream.

        Args:
            y: The value, or NaN.
            history: At least `memory` earlier values, newest first, with NaN before the series
                starts.
            t: The 0-based index of the time.

        Returns:
            The value's statistics.
        """
        return self.observe(y, t)

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        """Draw a block's next value from its predictive law.

        Args:
            key: A JAX random key.
            stats: The block's statistics so far.
            history: At least `memory` earlier values, newest first, with NaN before the series
                starts.
            t: The 0-based index of the time.

        Returns:
            The value.

        Raises:
            TypeError: If a subclass overrides `simulate` and not this.
        """
        if type(self).simulate is not Block.simulate:
            raise TypeError(
                f"{type(self).__name__} overrides simulate, so its values may depend on each "
                "other. To forecast, give it a sample_next(key, stats, history, t) method"
            )
        parameter_key, data_key = split_key(key)
        return self.sample_observation(data_key, self.sample_parameters(parameter_key, stats), t)

    def block_statistics(self, y: Float[ArrayLike, "n ..."], partition: Bool[Array, " n"]) -> Stats:
        """The statistics of the whole block that holds each time.

        Args:
            y: The series, with time first and NaN where unobserved.
            partition: True where an observation opens a block.

        Returns:
            The statistics, stacked along a first axis of times.
        """

        def extend(stats: Stats, inputs: tuple[Stats, Array]) -> tuple[Stats, Stats]:
            single, opens = inputs
            stats = tree_where(opens, single, self.merge(stats, single))
            return stats, stats

        _, running = lax.scan(extend, empty_stats(self), (self.statistics(y), partition))
        return tree_index(running, block_ends(partition) - 1)

    def smoothed(
        self, y: Float[ArrayLike, "n ..."], partition: Bool[Array, " n"]
    ) -> dict[str, Float[Array, " n"]]:
        """The posterior mean of `at_time` at every time, given the partition.

        Override this and `sample_paths` if a parameter moves at random within a block.

        Args:
            y: The series, with time first and NaN where unobserved.
            partition: True where an observation opens a block.

        Returns:
            A path of length n for each name.
        """
        estimates = jax.vmap(self.estimates)(self.block_statistics(y, partition))
        return jax.vmap(self.at_time)(estimates, jnp.arange(len(partition)))

    @property
    def _wanders(self) -> bool:
        """Whether estimates must come from `smoothed`, rather than from each block's statistics."""
        if inner := self._inner_blocks:
            return any(block._wanders for block in inner)
        return type(self).smoothed is not Block.smoothed

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, "n ..."],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> dict[str, Float[Array, " n"]]:
        """A posterior draw of `at_time` at every time, given the partition.

        Args:
            key: A JAX random key.
            y: The series, with time first and NaN where unobserved.
            partition: True where an observation opens a block.
            max_blocks: A known bound on the number of blocks, which saves work.

        Returns:
            A path of length n for each name.
        """
        n = len(partition)
        blocks = n if max_blocks is None else min(max_blocks, n)
        ends = jnp.flatnonzero(jnp.append(partition[1:], True), size=blocks, fill_value=n - 1)
        starts = jnp.minimum(jnp.append(0, ends[:-1] + 1), ends)
        ranges = Ranges.of(self, pack_columns(self.statistics(y)))
        stats = jax.vmap(ranges.between)(starts, ends)
        drawn = jax.vmap(self.sample_parameters)(jax.random.split(key, blocks), stats)
        return jax.vmap(self.at_time)(tree_index(drawn, block_labels(partition)), jnp.arange(n))

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, "n ..."]:
        """Draw each block's parameters from their prior, then a series.

        Args:
            key: A JAX random key.
            partition: True where an observation opens a block.

        Returns:
            A series as long as the partition.
        """
        n = len(partition)
        parameter_keys, data_keys = jax.random.split(key, (2, n))
        parameters = tree_index(prior_draws(self, parameter_keys), block_starts(partition))
        return as_float(jax.vmap(self.sample_observation)(data_keys, parameters, jnp.arange(n)))


def emptied(block: Block, stats: Stats, where: Bool[np.ndarray, "*stack"]) -> Stats:
    """On the host, a stack of statistics with some of them made empty."""

    def choose(own: np.ndarray, empty: np.ndarray) -> np.ndarray:
        return np.where(np.reshape(where, where.shape + (1,) * np.ndim(empty)), empty, own)

    return jax.tree.map(choose, stats, block.empty())


def empty_stats(block: Block) -> Stats:
    """`block.empty()` as arrays of the ambient precision, fit for a loop's carry."""
    return jax.tree.map(as_float, block.empty())


def prior_draws(block: Block, keys: PRNGKey) -> Parameters:
    """A draw of a block's parameters from their prior for each key."""
    return jax.vmap(block.sample_parameters, (0, None))(keys, empty_stats(block))


def check_series(block: Block, y: np.ndarray) -> None:
    """Raise unless y has the right number of columns, and values that the block can produce."""
    require_single(block)
    if not block.multivariate:
        advice = ". Choose one, or give each a block with blocks.Columns"
        require_one_column(type(block).__name__, y, advice)
    block.check_data(y)


def reject_where(block: Block, y: np.ndarray, wrong: np.ndarray, needs: str) -> None:
    """Raise for the first observed value of y at which `wrong` holds."""
    positions = np.flatnonzero(wrong & ~np.isnan(y))
    if positions.size:
        raise ValueError(
            f"{type(block).__name__} needs {needs}, "
            f"but the value at position {positions[0]} is {y[positions[0]]:g}"
        )


def count_violations(y: Float[Array, " n"]) -> Violations:
    return {"counts that are not negative": y < 0, "whole counts, not fractional ones": y % 1 != 0}
