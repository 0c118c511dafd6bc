"""The product partition model: a block and a prior."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._fields import CheckedModule, has_distribution, replaced, require_single
from jaxcp.blocks import Block
from jaxcp.blocks._base import Parameters, check_series
from jaxcp.priors import Prior

Function = TypeVar("Function", bound=Callable[..., Any])


class ProductPartition(CheckedModule):
    """A prior over partitions of time, with independent blocks given the partition.

    p(y, partition) = p(partition) ∏ m(values of a block), where m is the density of a block's
    values with its parameters integrated out. This is the product partition model of Barry and
    Hartigan, as Loschi et al. present it. `repr(model)` is code that rebuilds the model.

    Args:
        block: What the data look like between two changes, from `jaxcp.blocks`.
        prior: How many changes there are and where, from `jaxcp.priors`.

    Raises:
        TypeError: If either is of the wrong kind.

    >>> import jax, jaxcp
    >>> model = jaxcp.ProductPartition(jaxcp.blocks.Poisson(2, 1), jaxcp.priors.Yao(0.05))
    >>> model.simulate(jax.random.key(0), 40).shape
    (40,)
    """

    block: Block
    prior: Prior

    def __check_init__(self) -> None:
        for name, kind in (("block", Block), ("prior", Prior)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"ProductPartition(block, prior): {name} must be a "
                    f"jaxcp.{name}s.{kind.__name__}, got {getattr(self, name)!r}"
                )

    def log_likelihood(
        self, partition: Bool[Array, " n"], y: Float[ArrayLike, "n ..."]
    ) -> Float[Array, ""]:
        """log p(y | partition), with each block's parameters integrated out.

        Args:
            partition: True where an observation opens a block.
            y: The series, with time first and NaN where unobserved.

        Returns:
            The sum of the blocks' log marginals.
        """
        require_single(self.block)
        per_time = jax.vmap(self.block.log_marginal)(self.block.block_statistics(y, partition))
        return jnp.where(jnp.asarray(partition).at[0].set(True), per_time, 0).sum()

    def log_joint(
        self, partition: Bool[Array, " n"], y: Float[ArrayLike, "n ..."]
    ) -> Float[Array, ""]:
        """log p(y, partition).

        Args:
            partition: True where an observation opens a block.
            y: The series, with time first and NaN where unobserved.

        Returns:
            The log prior of the partition plus its `log_likelihood`.
        """
        return self.prior.log_prob(partition) + self.log_likelihood(partition, y)

    def simulate(self, key: PRNGKey, n: int) -> Float[Array, "n ..."]:
        """Draw a partition, then each block's parameters, then a series.

        Args:
            key: A JAX random key.
            n: The number of times.

        Returns:
            The series. For the partition too, call `prior.sample` and `block.simulate`.
        """
        require_single(self)
        partition_key, data_key = jax.random.split(key)
        return self.block.simulate(data_key, self.prior.sample(partition_key, n))


def compact(model: Any) -> Any:
    """A product partition model with its block's `_compact` form; anything else as it is."""
    if not isinstance(model, ProductPartition):
        return model
    return replaced(model, block=model.block._compact())


def arrayed(model: Any) -> tuple[Any, Callable[[Parameters], Parameters]]:
    """The model with like columns' parameters left as arrays, and what splits those by name.

    Inside a program, each name would add to the compiling.
    """
    is_table = isinstance(model, ProductPartition) and model.block.multivariate
    if not is_table or has_distribution(model.block):
        return model, lambda named: named
    block = model.block._arrayed()
    return replaced(model, block=block), block._by_name


class _OnCompactModel:
    """`lower` and the like must not be in its `__dict__`. JAX's transformations copy that, and so
    `jit(grad(f)).lower` would lower f.
    """

    def __init__(self, function: Callable, static: tuple[str, ...], jits_itself: bool) -> None:
        functools.update_wrapper(self, function)
        self._jitted = jax.jit(function, static_argnames=static)
        self._called = function if jits_itself else self._jitted

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        named = {name: compact(value) for name, value in named.items()}
        return self._called(*map(compact, arguments), **named)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jitted, name)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        """As for a function, so that `help` shows the signature."""
        return self if instance is None else functools.partial(self, instance)

    def __reduce__(self) -> str:
        return self.__name__


def jit_on_compact_model(*static: str, jits_itself: bool = False) -> Callable[[Function], Function]:
    """`jax.jit`, with the model's like columns stacked first, so that they compile as one.

    A function that `jits_itself` does so in order to name its results outside the program.
    """
    return lambda function: cast(Any, _OnCompactModel(function, static, jits_itself))


def check_model(model: ProductPartition, y: Float[np.ndarray, "n ..."]) -> None:
    """Raise `ValueError` if the model cannot have produced y."""
    require_single(model.prior)
    model.prior.check_length(len(y))
    check_series(model.block, y)
