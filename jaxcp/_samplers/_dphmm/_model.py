"""The form of the model that carries its sampler's settings."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._fields import require_count, require_one_column
from jaxcp._fields._unknowns import Unknowns
from jaxcp._numerics import as_float
from jaxcp._samplers._dphmm._regimes import Regimes
from jaxcp._samplers._dphmm._sampler import DPHMMSampler, is_plain_chain
from jaxcp.mcmc import SampledModel
from jaxcp.mcmc._defaults import default_moves
from jaxcp.priors import Chib, DirichletHMM, Prior

_DELETE_ONLY_NOTE = (
    "This is Ko et al.'s delete-only procedure. It never adds a change, so it is not a posterior "
    "sampler, and its probabilities are not posterior probabilities."
)
_MAP_NOTE = (
    "alpha and beta are maximised at every iteration, not sampled, so the results only "
    "approximate a posterior."
)


def regime_probabilities(
    partitions: Bool[ArrayLike, "*draws n"], num_regimes: int | None = None
) -> Float[Array, "regimes n"]:
    """The probability that each time lies in each regime.

    Args:
        partitions: Draws of the partition, such as `post.draws.to_boolean()`.
        num_regimes: How many regimes to report. It is needed under `jit`.

    Returns:
        Entry (i, t) is P(s_t = i), counting regimes from 0.
    """
    labels = jnp.cumsum(jnp.asarray(partitions), -1).reshape(-1, np.shape(partitions)[-1])
    regimes = jnp.arange(int(labels.max()) + 1 if num_regimes is None else num_regimes)
    return as_float(labels == regimes[:, None, None]).mean(1)


class SampledDPHMM(SampledModel):
    """A Dirichlet hidden Markov model for MCMC. `jaxcp.fit` and `jaxcp.mcmc.run` take it."""

    _regimes: Regimes
    prior: Prior
    _update: str = eqx.field(static=True, default="metropolis")
    _initial_regimes: int | None = eqx.field(static=True, default=None)

    regime_probabilities = staticmethod(regime_probabilities)

    def __check_init__(self) -> None:
        if self._update not in ("metropolis", "map"):
            raise ValueError(f"update must be 'metropolis' or 'map', got {self._update!r}")

    def delete_only(self, initial_regimes: int = 10) -> "SampledDPHMM":
        """The paper's own procedure, which is NOT a posterior sampler.

        It starts from so many regimes of equal length, and moves and deletes changes but never
        adds one. Use it to reproduce the paper's tables, not to learn how sure a change is.

        Args:
            initial_regimes: The number of regimes to start from.

        Returns:
            A model for `jaxcp.fit` and `jaxcp.mcmc.run`.

        Raises:
            TypeError: If the prior is not a `DirichletHMM` without limits.
        """
        require_count("initial_regimes", initial_regimes, 1)
        if not is_plain_chain(self.prior):
            raise TypeError("delete_only needs a DirichletHMM prior with no limits")
        return dataclasses.replace(self, _initial_regimes=initial_regimes)

    def sampler(self, y: Float[Array, " n"]) -> DPHMMSampler:
        self.prior.check_length(len(y))
        moves, settings = default_moves(len(y), self.prior), (self._update, self._initial_regimes)
        return DPHMMSampler(self._regimes, self.prior, as_float(y), moves, *settings)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("dphmm", y)
        Unknowns(self.prior).check()
        self._regimes.check_data(y)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        notes = [] if self._initial_regimes is None else [_DELETE_ONLY_NOTE]
        if self._update == "map":
            notes.append(_MAP_NOTE)
        return notes + self._regimes.notes(y)

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        name, arguments = self._regimes.preset()
        if isinstance(self.prior, Chib):
            kept = SampledDPHMM(self._regimes, DirichletHMM(1, 1))
            counted = {"num_changes": self.prior.num_changes, "a": self.prior.a, "b": self.prior.b}
            return "models.chib", {"model": kept} | counted, ""
        arguments |= {key: getattr(self.prior, key, None) for key in ("alpha", "beta")}
        regimes = self._initial_regimes
        suffix = ".sampled()" if regimes is None else f".delete_only({regimes})"
        return f"models.{name}", arguments | {"update": self._update}, suffix
