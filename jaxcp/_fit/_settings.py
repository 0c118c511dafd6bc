"""What every route of `fit` shares."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._hyperparameters import is_distribution, require_count

METHODS = ("auto", "exact", "pruned", "mcmc")


class InferenceWarning(UserWarning):
    """The result of `fit` may be off. The same sentence is in the posterior's `notes`."""


def warn(message: str) -> str:
    """Warn, and return the message for the posterior's notes."""
    warnings.warn(message, InferenceWarning, stacklevel=2)
    return message


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, whose docstring explains them. None leaves a choice to the route."""

    key: PRNGKey
    method: str = "auto"
    expected_changes: float | None = None
    num_warmup: int | None = None
    num_samples: int | None = None
    num_chains: int = 4
    keep_draws: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        for name, least in (("num_warmup", 0), ("num_samples", 1), ("num_chains", 1)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)

    def check_against(self, model: Any) -> None:
        if self.expected_changes is not None and model is not None:
            raise ValueError(
                "expected_changes sets the automatic model's prior. For your own model, use a "
                "prior's from_expected_changes"
            )


def as_key(key: PRNGKey | int) -> PRNGKey:
    """A JAX key, from one or from a seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def in_float64(model: Any) -> Any:
    """Give every float leaf one type, so that new values never cause a recompilation."""

    def convert(leaf: Any) -> Any:
        is_float = not is_distribution(leaf) and np.asarray(leaf).dtype.kind == "f"
        return np.asarray(leaf, np.float64) if is_float else leaf

    return jax.tree.map(convert, model, is_leaf=is_distribution)


def padded(y: np.ndarray, model: Any) -> np.ndarray:
    """Pad with NaN to one of a few sizes, so that series of many lengths share a program."""
    n = len(y)
    if any(np.shape(leaf)[:1] == (n,) for leaf in jax.tree.leaves(model)):
        return y  # A model with a value per time is compiled for its length anyway.
    octave = 1 << (n - 1).bit_length()
    step = max(octave, 128) if n <= 1024 else octave // 4 if n <= 4096 else octave // 16
    return np.pad(y, [(0, -n % step)] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
