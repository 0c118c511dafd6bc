"""A weighted average of the exact posteriors of one series under several models."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxcp._fit import _passes
from jaxcp._fit._settings import warn
from jaxcp.exact._filter import NEGLIGIBLE, Filter
from jaxcp.priors import Prior


class Summary(NamedTuple):
    """What can be averaged."""

    change_prob: np.ndarray
    estimates: dict[str, np.ndarray]
    law: np.ndarray
    neglected: float

    @classmethod
    def of(cls, filtered: Filter, prior: Prior) -> Self:
        ((change_prob, estimates),) = _passes.marginals(filtered)
        (counts,) = _passes.count_laws(filtered, prior, change_prob.sum())
        return cls(change_prob, estimates, *counts)

    def added_to(self, total: Self | None, weight: float) -> Self:
        """`total` plus this summary times its weight."""
        part = jax.tree.map(lambda value: weight * value, self)
        return part if total is None else jax.tree.map(np.add, total, part)

    def notes(self) -> list[str]:
        if self.neglected <= NEGLIGIBLE:
            return []
        lost = f"{self.neglected:.2g}"
        return [warn(f"Up to {lost} of the posterior has more changes than fit in memory.")]

    def fields(self, **diagnostics: dict[str, float]) -> dict[str, Any]:
        """The fields of a `Posterior` that it gives."""
        return {
            "change_prob": np.minimum(self.change_prob, 1),
            "num_changes_prob": self.law,
            "estimates": self.estimates,
            "diagnostics": {"num_changes": {"neglected_mass": float(self.neglected)}} | diagnostics,
        }
