"""The interface of an exact posterior, whichever engine solved it."""

import abc
import collections
import threading
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcp._arrays import on_host
from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._host import _given
from jaxcp._host._cohesions import Cohesions
from jaxcp._host._inputs import in_float64
from jaxcp._model import ProductPartition

Ranked: TypeAlias = list[tuple[Int[np.ndarray, " k"], float]]
Marginals: TypeAlias = tuple[Float[np.ndarray, " n"], dict[str, Float[np.ndarray, " n"]]]
Report: TypeAlias = tuple[list[str], dict[str, dict[str, float]]]

_KEPT_BYTES, _ALWAYS_KEPT = 400_000_000, 4


class Solved(abc.ABC):
    """The exact posterior of one series under a model whose hyperparameters are numbers.

    An engine gives the abstract members. Every result is in NumPy, and is worked out only when it
    is asked for. The caller has switched float64 on.
    """

    method: ClassVar[str] = "exact"

    def __init__(self, model: ProductPartition, y: Float[np.ndarray, "n ..."]) -> None:
        self.model, self.y = in_float64(model), y
        with on_host():
            self.block = self.model.block._compact()

    @property
    @abc.abstractmethod
    def log_evidence(self) -> float:
        """log p(y)."""

    @abc.abstractmethod
    def marginals(self) -> Marginals:
        """The change probabilities and the product estimates."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        """Independent partitions."""

    @abc.abstractmethod
    def ranked(self, k: int) -> Ranked:
        """Up to k partitions with their probabilities, the most probable first."""

    @abc.abstractmethod
    def count_law(self) -> Float[np.ndarray, " counts"]:
        """The law of the number of changes. It may stop where the rest is negligible."""

    @property
    def counts_exactly(self) -> bool:
        """Whether `count_law` may be asked for. If not, the draws are counted."""
        return True

    def least_squares(self) -> Int[np.ndarray, " k"] | None:
        """Dahl's estimate, or None to leave it to the draws."""
        return None

    @property
    def lost_mass(self) -> float:
        """How much of the posterior the engine may have left out."""
        return 0.0

    def report(self, lost_mass: float) -> Report:
        """Notes and diagnostics, given how much was lost in all the posteriors being averaged."""
        return [], {"num_changes": {"neglected_mass": lost_mass}}

    @cached_property
    def cohesions(self) -> Cohesions:
        return Cohesions.of(self.model.prior, len(self.y))

    def probabilities(self, partitions: Sequence[np.ndarray]) -> Float[np.ndarray, " partitions"]:
        """The posterior probability of each of these sets of change points."""
        n = len(self.y)
        keys = np.concatenate([number * n + points for number, points in enumerate(partitions)])
        listed = PartitionDraws(n, len(partitions), keys)
        joint = _given.log_likelihoods(self.block, self.y, listed)
        joint += [self.cohesions.log_prob(points) for points in partitions]
        return np.exp(np.minimum(joint - self.log_evidence, 0))

    @cached_property
    def no_change_prob(self) -> float:
        return float(self.probabilities([np.zeros(0, int)])[0])

    @property
    def estimates_need_draws(self) -> bool:
        """Whether parameters wander within a block, so that `smoothed` gives their estimates."""
        return self.block._wanders

    @property
    def draws_on_host(self) -> bool:
        """Whether each block's parameters can be drawn in NumPy, from its statistics alone."""
        return self.block._runs_on_host and not self.estimates_need_draws

    def smoothed(self, draws: PartitionDraws) -> dict[str, Float[np.ndarray, " n"]]:
        """The estimates given each of these partitions, averaged."""
        return _given.smoothed(self.block, self.y, draws)

    def paths(self, rng: np.random.Generator, draws: PartitionDraws) -> dict[str, PathDraws]:
        """A draw of the parameters at every time, for each of these partitions."""
        paths = _given.host_paths if self.draws_on_host else _given.compiled_paths
        return paths(rng, self.block, self.y, draws)

    def continued(
        self,
        rng: np.random.Generator,
        starts: Int[np.ndarray, " draws"],
        opens: Bool[np.ndarray, "draws horizon"],
    ) -> Float[np.ndarray, "draws horizon ..."]:
        """Future values, given where the last block began and which future times open one."""
        return _given.continued(rng, self.block, self.y, starts, opens)


class Recursive(Solved):
    """An engine whose results are read from large tables.

    A quadrature or a batch holds many posteriors, so only the latest tables are kept, and the
    others are built again if they are needed.
    """

    _holders: ClassVar[collections.deque[tuple[weakref.ref, int]]] = collections.deque()
    _held_bytes: ClassVar[int] = 0
    _lock: ClassVar[threading.Lock] = threading.Lock()

    @abc.abstractmethod
    def _build(self) -> Any:
        """The tables, as a pytree of arrays."""

    @property
    def tables(self) -> Any:
        if (tables := vars(self).get("_tables")) is None:
            self._keep(tables := self._build())
        return tables

    def _keep(self, tables: Any) -> None:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tables))
        with self._lock:
            self._tables = tables
            self._holders.append((weakref.ref(self), size))
            Recursive._held_bytes += size
            # A few are always kept, since an average goes back and forth between its parts.
            while Recursive._held_bytes > _KEPT_BYTES and len(self._holders) > _ALWAYS_KEPT:
                holder, size = self._holders.popleft()
                getattr(holder(), "__dict__", {}).pop("_tables", None)
                Recursive._held_bytes -= size

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}
