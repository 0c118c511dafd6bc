"""The extension point for partition priors."""

import abc
from functools import partial
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import is_host_capable, jit_unless_on_host, xp
from jaxcp._fields import CheckedModule, is_distribution, is_traced, require_integer, require_single
from jaxcp._numerics import as_float, log_sum_exp
from jaxcp.partition import block_starts
from jaxcp.priors import _compositions

# A series' length may be traced, so that padded series share one program. The static `size`
# beside it is at least that length.
Length: TypeAlias = int | Int[Array, ""]

_LAW = {"log_cohesion", "log_last_cohesion", "log_count_weights", "log_opening"}
_COHESION_SHORTCUTS = {"_log_cohesion_sums", "_log_total", "_inner_sums", "_any_inner", "_draw"}


class Prior(CheckedModule):
    """A law on partitions of the form V(changes) · ∏ c(block length) · ∏ w(change point).

    A subclass gives log c as `log_cohesion`. Unless they are constant it also gives log V as
    `log_count_weights` and log w as `log_opening`. None needs to be normalised. Everything else
    follows, and subclasses override it only to be faster.

    Args:
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a limit is not a whole number in range, or if `markov` is set while V varies.
    """

    min_length: int = eqx.field(static=True, default=1, kw_only=True)
    max_changes: int | None = eqx.field(static=True, default=None, kw_only=True)

    markov: ClassVar[bool] = False
    """Whether V is constant, so that engines need not track the number of changes."""
    normalised: ClassVar[bool] = False
    """Whether V · ∏ c sums to one before `min_length` and `max_changes` apply."""

    def __init_subclass__(cls, **options: Any) -> None:
        # What a base class says of its own law need not hold of a subclass that changes it.
        super().__init_subclass__(**options)
        own = vars(cls)
        if "log_count_weights" in own and "markov" not in own:
            cls.markov = False
        changed = _LAW & own.keys()
        if changed and "normalised" not in own:
            cls.normalised = False
        if changed and not cls.__module__.startswith("jaxcp."):
            stale = {"_hazard", "expected_changes"}
            if changed != {"log_count_weights"}:
                stale |= _COHESION_SHORTCUTS
            for name in stale - own.keys():
                owner = next((kind for kind in cls.__mro__ if name in vars(kind)), Prior)
                if owner is not Prior and owner.__module__.startswith("jaxcp."):
                    setattr(cls, name, vars(Prior).get(name))

    def __check_init__(self) -> None:
        require_integer(self, "min_length", 1)
        if self.max_changes is not None:
            require_integer(self, "max_changes", 0)
        is_built_in = type(self).__module__.startswith("jaxcp.")
        if self.markov and not is_built_in and _weighs_counts(self):
            raise ValueError(
                f"{type(self).__name__} sets markov = True, which says that V is constant, but its "
                "log_count_weights vary with the number of changes. Remove `markov = True`"
            )

    @abc.abstractmethod
    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*#shape"]:
        """log c, the weight of a block by its length.

        Args:
            length: Block lengths, each at least 1.

        Returns:
            A value for each length, or one number if c is constant.
        """

    def log_last_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*#shape"]:
        """log c for the last block, which some priors treat as unfinished.

        Args:
            length: Block lengths, each at least 1.

        Returns:
            A value for each length; by default `log_cohesion`.
        """
        return self.log_cohesion(length)

    def log_opening(self, time: Int[Array, "*shape"]) -> Float[Array, "*#shape"]:
        """log w, the weight of a change by its time.

        Args:
            time: The indices at which blocks open, each at least 1.

        Returns:
            A value for each index; by default 0.
        """
        return as_float(0)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        """log V, the weight of a partition by its number of changes.

        Args:
            n: The number of times, which may be traced.
            size: How many counts to give.

        Returns:
            The values for 0, ..., size - 1 changes. Entries from n on are ignored.
        """
        return as_float(xp.zeros(size))

    @property
    def count_limit(self) -> int | None:
        """The most changes that the prior allows in a series of any length."""
        return self.max_changes

    @property
    def tracks_count(self) -> bool:
        """Whether a block's prior weight depends on how many others there are."""
        return not self.markov or self.count_limit is not None

    @property
    def _runs_on_host(self) -> bool:
        """Whether the tables, `log_prob` and `num_changes_prob` work inside `on_host()`."""
        return is_host_capable(type(self))

    def most_changes(self, n: int) -> int:
        """The most changes that the prior allows.

        Args:
            n: The number of times.

        Returns:
            A count below n.
        """
        most = max(n // self.min_length - 1, 0)
        return most if self.count_limit is None else min(most, self.count_limit)

    def check_length(self, n: int) -> None:
        """Check that some partition of a series has prior mass.

        Args:
            n: The number of times.

        Raises:
            ValueError: If none has.
        """
        if n < self.min_length:
            raise ValueError(
                f"{type(self).__name__}: min_length is {self.min_length}, "
                f"but the series has only {n} observations"
            )

    def _cohesion_tables(
        self, size: int
    ) -> tuple[Float[Array, " size+1"], Float[Array, " size+1"]]:
        """log c by length for inner blocks and for the last, with -inf below `min_length`."""
        require_single(self)
        length = xp.arange(size + 1)
        safe, allowed = as_float(xp.maximum(length, 1)), length >= self.min_length
        return (
            xp.where(allowed, self.log_cohesion(safe), -xp.inf),
            xp.where(allowed, self.log_last_cohesion(safe), -xp.inf),
        )

    def _opening_table(self, size: int) -> Float[Array, " size"] | None:
        """log w by the index at which a block opens, or None if the prior has no such weight."""
        if type(self).log_opening is Prior.log_opening:
            return None
        time = xp.arange(size)
        return as_float(xp.where(time > 0, self.log_opening(xp.maximum(time, 1)), 0.0))

    def _count_table(self, n: Length, size: int) -> Float[Array, " size"]:
        """log V by number of changes, normalised, with -inf for the counts ruled out."""
        return self._allowed_count_weights(n, size) - self._log_normaliser(n, size)

    @jit_unless_on_host
    def log_prob(self, partition: Bool[Array, " n"]) -> Float[Array, ""]:
        """The log prior probability of a partition.

        Args:
            partition: True where an observation opens a block.

        Returns:
            A number, which is -inf if the limits rule the partition out.
        """
        partition = xp.asarray(partition, bool)
        n, opens = partition.shape[-1], partition[..., 1:]
        inner, last = self._cohesion_tables(n)
        length_so_far = xp.arange(1, n + 1) - block_starts(partition)
        closed = xp.where(opens, inner[length_so_far[..., :-1]], 0).sum(-1)
        if (opening := self._opening_table(n)) is not None:
            closed = closed + xp.where(partition, opening, 0).sum(-1)
        return closed + last[length_so_far[..., -1]] + self._count_table(n, n)[opens.sum(-1)]

    def num_changes_prob(self, n: int) -> Float[Array, " n"]:
        """The prior law of the number of changes.

        Args:
            n: The number of times.

        Returns:
            An array whose entry k is P(k changes).

        Raises:
            ValueError: If no partition of n times has prior mass.
        """
        self.check_length(n)
        return _num_changes_prob(self, n)

    def expected_changes(self, n: int) -> Float[Array, ""]:
        """The prior mean of the number of changes.

        Args:
            n: The number of times.

        Returns:
            The mean of `num_changes_prob`.

        Raises:
            ValueError: If no partition of n times has prior mass.
        """
        return self.num_changes_prob(n) @ xp.arange(n)

    def sample(self, key: PRNGKey, n: int) -> Bool[Array, " n"]:
        """Draw a partition.

        Args:
            key: A JAX random key.
            n: The number of times.

        Returns:
            `bool[n]`, true where an observation opens a block.

        Raises:
            ValueError: If no partition of n times has prior mass.
        """
        self.check_length(n)
        return _sample(self, key, n)

    @property
    def _is_conditioned(self) -> bool:
        return self.min_length > 1 or self.max_changes is not None

    def _allowed_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        changes = xp.arange(size)
        allowed = ((changes + 1) * self.min_length <= n) & (changes <= self.most_changes(size))
        return xp.where(allowed, self.log_count_weights(n, size), -xp.inf)

    def _log_normaliser(self, n: Length, size: int) -> Float[Array, ""]:
        if self.normalised and not self._is_conditioned:
            return as_float(0)
        return self._log_total(n, size)

    def _log_total(self, n: Length, size: int) -> Float[Array, ""]:
        if self.tracks_count:
            return log_sum_exp(self._log_count_masses(n, size))
        total = _compositions.add_block(self._any_inner(size), self._cohesion_tables(size)[1], n)
        return total + self.log_count_weights(n, 1)[0]

    def _log_count_masses(self, n: Length, size: int) -> Float[Array, " size"]:
        sums = self._log_cohesion_sums(n, size)
        sums = xp.pad(sums, (0, size - len(sums)), constant_values=-xp.inf)
        return sums + self._allowed_count_weights(n, size)

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " counts"]:
        """log Σ ∏ c over the partitions with 0, 1, ... changes."""
        return _compositions.add_block(self._inner_sums(size), self._cohesion_tables(size)[1], n)

    def _inner_sums(self, size: int) -> Float[Array, "counts size+1"]:
        """Entry (k, t) is log Σ ∏ c over the ways to fill t times with k inner blocks."""
        inner, opening = self._cohesion_tables(size)[0], self._opening_table(size + 1)
        return _compositions.by_number(inner, self.most_changes(size), opening)

    def _any_inner(self, size: int) -> Float[Array, " size+1"]:
        """`_inner_sums`, summed over the number of blocks."""
        inner, opening = self._cohesion_tables(size)[0], self._opening_table(size + 1)
        return _compositions.any_number(inner, opening)

    def _draw(self, key: PRNGKey, n: int) -> Bool[Array, " n"]:
        inner, last = self._cohesion_tables(n)
        if not self.tracks_count:
            return _compositions.draw(key, self._any_inner(n)[None], inner, last, 0)
        count_key, length_key = jax.random.split(key)
        changes = jax.random.categorical(count_key, self._log_count_masses(n, n))
        return _compositions.draw(length_key, self._inner_sums(n), inner, last, changes)


def _weighs_counts(prior: Prior) -> bool:
    """Whether V varies, tried with a stand-in for each value that is not yet known."""
    if type(prior).log_count_weights is Prior.log_count_weights:
        return False

    def known(leaf: Any) -> Any:
        if is_distribution(leaf):
            return np.full(leaf.shape(), 0.37)
        return np.full(leaf.shape, 0.37).astype(leaf.dtype) if is_traced(leaf) else leaf

    with jax.core.eval_context():
        probe = jax.tree.map(known, prior, is_leaf=is_distribution)
        weights = np.ravel(probe.log_count_weights(1024, 1024))
    return len(np.unique(weights)) > 1


def declared(prior: object, name: str, default: Any) -> Any:
    """A fact that a prior's own class states. A subclass may have another law, so inherits none."""
    return vars(type(prior)).get(name, default)


@partial(jit_unless_on_host, static_argnums=1)
def _num_changes_prob(prior: Prior, n: int) -> Float[Array, " n"]:
    require_single(prior)
    masses = prior._log_count_masses(n, n)
    weights = xp.exp(masses - masses.max())
    return weights / weights.sum()


@jax.jit(static_argnums=2)
def _sample(prior: Prior, key: PRNGKey, n: int) -> Bool[Array, " n"]:
    require_single(prior)
    return prior._draw(key, n)
