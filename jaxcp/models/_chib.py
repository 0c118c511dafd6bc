"""Chib's model with a fixed number of changes, with which Ko, Chong and Ghosh compare theirs."""

import dataclasses
from typing import Any

from jaxcp._fields import require_count
from jaxcp._model import ProductPartition
from jaxcp._samplers._dphmm._model import SampledDPHMM
from jaxcp.blocks import Block
from jaxcp.priors import Chib


def chib(
    model: Any, num_changes: int, n: int | None = None, *, a: float | None = None, b: float = 0.1
) -> Any:
    """Chib's model: exactly `num_changes` changes, and Beta(a, b) probabilities of staying.

    Args:
        model: A block, or a model whose regimes to keep, such as `dphmm_normal()`.
        num_changes: The number of changes.
        n: The length of the series, from which a = b n / (num_changes + 1) as in Ko et al.
        a: The first parameter of the Beta. Give either `n` or `a`.
        b: Its second parameter.

    Returns:
        A model of the same kind, with the prior `priors.Chib`.

    Raises:
        ValueError: If both or neither of `n` and `a` are given, or a number is out of range.
        TypeError: If `model` is neither a block nor a model with one partition.
    """
    if (n is None) == (a is None):
        raise ValueError("chib needs either n, the length of the series, or a, but not both")
    require_count("chib: num_changes", num_changes, 0)
    prior = Chib(num_changes, a if n is None else b * n / (num_changes + 1), b)
    if isinstance(model, Block):
        return ProductPartition(model, prior)
    if isinstance(model, SampledDPHMM):
        return SampledDPHMM(model._regimes, prior)
    if not isinstance(model, ProductPartition):
        raise TypeError(f"chib needs a block or a model with one partition, got {model!r}")
    return dataclasses.replace(model, prior=prior)
