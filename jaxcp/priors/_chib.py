"""Chib's left-to-right hidden Markov chain with a fixed number of changes."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter, require_integer
from jaxcp._numerics import as_float
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._dirichlet_hmm import DirichletHMM


@host_capable
class Chib(Prior):
    """Exactly `num_changes` changes, in a chain that is conditioned on reaching its last regime.

    That regime stays for ever. Each other stays with its own probability, which is Beta(a, b).
    Ko, Chong and Ghosh (2015) compare their chain with this one.

    Args:
        num_changes: The number of changes.
        a: How many stays the prior on a regime's probability of staying is worth.
        b: How many moves it is worth.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range, or `num_changes` exceeds
            `max_changes`.
    """

    num_changes: int = eqx.field(static=True)
    a: Hyperparameter = hyperparameter(POSITIVE)
    b: Hyperparameter = hyperparameter(POSITIVE)

    def __check_init__(self) -> None:
        require_integer(self, "num_changes", 0)
        if self.max_changes is not None and self.max_changes < self.num_changes:
            raise ValueError(f"Chib: num_changes exceeds max_changes ({self.max_changes})")

    @property
    def count_limit(self) -> int:
        return self.num_changes

    def check_length(self, n: int) -> None:
        if n < (self.num_changes + 1) * self.min_length:
            raise ValueError(f"Chib: {n} observations are too few for {self.num_changes} changes")

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return DirichletHMM(self.a, self.b).log_cohesion(length)

    def log_last_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, ""]:
        return as_float(0)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return as_float(xp.where(xp.arange(size) == self.num_changes, 0, -xp.inf))
