"""The multipartition model: each parameter changes at times of its own."""

import abc
import functools
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._fields import CheckedModule
from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Parameters, empty_stats, prior_draws
from jaxcp.partition import block_starts
from jaxcp.priors import Prior
from jaxcp.priors._count_prior import CountPrior

Paths: TypeAlias = dict[str, Float[Array, " n"]]


class Multipartition(CheckedModule):
    """Pedroso, Loschi and Quintana's model, in which each of d parameters has its own partition.

    The partitions are independent a priori, and so are the values of the parameters in their
    blocks. Given the paths of all the others, one parameter then follows a product partition
    model. A subclass says which, in `conditional`, and that is all that the sampler needs.
    `models.bmcp` and `models.multipartition_regression` are two such subclasses. The source is
    "Multipartition model for multiple change point identification" (2021).

    Attributes:
        priors: Each parameter's prior on partitions, by its name. They may be of any kinds.

    Raises:
        TypeError: If `priors` is not a dict of priors.
        ValueError: If a parameter is named "all".
    """

    priors: dict[str, Prior]

    def __check_init__(self) -> None:
        if not isinstance(self.priors, dict) or not self.priors:
            raise TypeError(
                f"{type(self).__name__}: priors must be a dict with a prior for each parameter, "
                f"got {self.priors!r}"
            )
        if "all" in self.priors:
            raise ValueError(f"{type(self).__name__}: 'all' names the union, not a parameter")
        for name, prior in self.priors.items():
            if not isinstance(prior, Prior):
                raise TypeError(
                    f"{type(self).__name__}: the prior for {name!r} must be a jaxcp.priors.Prior, "
                    f"got {prior!r}"
                )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order in which they are updated."""
        return tuple(sorted(self.priors))

    @property
    def level(self) -> str | None:
        """The name in `report` that is on the data's own scale, and so is plotted over them."""
        return "mean"

    @abc.abstractmethod
    def conditional(
        self, name: str, y: Float[Array, "n ..."], paths: Paths
    ) -> tuple[Block, Float[Array, "n ..."]]:
        """The block for one parameter, and the series that it sees, given the others' paths.

        The block must have that one parameter, under any name. Its likelihood may leave out any
        factor that does not depend on the parameter.

        Args:
            name: The parameter.
            y: The series.
            paths: Every other parameter at each time.

        Returns:
            The block, and the series that it is to observe.
        """

    @abc.abstractmethod
    def start(self, y: Float[Array, "n ..."]) -> dict[str, Float[Array, "*#n"]]:
        """Rough values from which chains set out.

        Args:
            y: The series.

        Returns:
            A number or a path for each parameter.
        """

    def report(self, paths: Paths) -> Paths:
        """The paths with any others that follow from them. It must be linear in the paths."""
        return paths

    def tabulated(self, n: int) -> Self:
        """The same model, free to hold tables that spare `conditional` work at every iteration."""
        return self

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        """Raise `ValueError` if the model cannot have produced y. `fit` calls this."""

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        """Sentences that `fit` passes on to the user about this model on this series."""
        return []

    def sample_partitions(self, key: PRNGKey, n: int) -> dict[str, Bool[Array, " n"]]:
        """Draw each parameter's partition from its prior.

        Args:
            key: The source of randomness.
            n: The length of the series.

        Returns:
            The partitions by name, and their union as "all".
        """
        pairs = zip(self.names, jax.random.split(key, len(self.names)), strict=True)
        drawn = {name: self.priors[name].sample(own_key, n) for name, own_key in pairs}
        return drawn | {"all": functools.reduce(jnp.logical_or, drawn.values())}

    def sample_series(self, key: PRNGKey, paths: Paths) -> Float[Array, "n ..."]:
        """Draw a series given every parameter's path. `simulate` needs this.

        The default serves if `conditional` hands some parameter's block the series unaltered, and
        that block can draw observations. Otherwise override it.

        Args:
            key: The source of randomness.
            paths: Each parameter at each time.

        Returns:
            The series.

        Raises:
            NotImplementedError: If the default does not serve.
        """
        y = self._blank_series(len(paths[self.names[0]]))
        for name in self.names:
            block, series = self.conditional(name, y, without(paths, name))
            if series is y and type(block).sample_observation is not Block.sample_observation:
                own = dict.fromkeys(block.estimates(empty_stats(block)), paths[name])
                keys, t = jax.random.split(key, len(y)), jnp.arange(len(y))
                return as_float(jax.vmap(block.sample_observation)(keys, own, t))
        raise NotImplementedError(
            f"to simulate, {type(self).__name__} needs a method sample_series(key, paths), which "
            "draws a series given each parameter at each time"
        )

    def _blank_series(self, n: int) -> Float[Array, "n ..."]:
        """Zeros in the shape of a series, for `conditional` to give the parameters' priors."""
        if type(self).sample_series is Multipartition.sample_series:
            return as_float(jnp.zeros(n))
        paths = dict.fromkeys(self.names, as_float(jnp.ones(n)))
        return as_float(
            jnp.zeros(jax.eval_shape(self.sample_series, jax.random.key(0), paths).shape)
        )

    def simulate(self, key: PRNGKey, n: int) -> Float[Array, "n ..."]:
        """Draw each partition, its parameter in each block, and then a series.

        A parameter's prior is that of its block in `conditional`.

        Args:
            key: The source of randomness.
            n: The length of the series.

        Returns:
            The series.

        Raises:
            NotImplementedError: If the model needs a `sample_series` and has none.
        """
        partition_key, key = jax.random.split(key)
        return self._simulate_given(key, self.sample_partitions(partition_key, n))

    def _simulate_given(self, key: PRNGKey, partitions: dict[str, Array]) -> Float[Array, "n ..."]:
        series_key, *keys = jax.random.split(key, 1 + len(self.names))
        n = len(partitions[self.names[0]])
        y, paths = self._blank_series(n), dict.fromkeys(self.names, as_float(jnp.ones(n)))
        for name, own_key in zip(self.names, keys, strict=True):
            block, _ = self.conditional(name, y, without(paths, name))
            paths[name] = prior_values(own_key, block, n)[block_starts(partitions[name])]
        return self.sample_series(series_key, paths)

    def _future_given(self, key: PRNGKey, y: Array, paths: Paths, opens: dict[str, Array]) -> Array:
        """The next values, given one draw of the paths and where each parameter will change."""
        raise TypeError(f"{type(self).__name__} cannot forecast")

    def num_changes_prob(self, n: int, name: str = "all") -> Float[Array, " n"]:
        """The prior law of the number of changes in one parameter, or by default in any of them.

        The law of the union needs priors that treat all times alike, such as Yao's, with no
        `min_length`. One prior may be of another kind.

        Args:
            n: The length of the series.
            name: A parameter, or "all" for the union.

        Returns:
            The probability of 0, ..., n - 1 changes.

        Raises:
            ValueError: If there is no such parameter, or the law of the union is not known.
        """
        if name != "all":
            if name not in self.priors:
                raise ValueError(f"there is no parameter {name!r}. Choose from {self.names}")
            return self.priors[name].num_changes_prob(n)
        first, *rest = sorted(self.priors.values(), key=_treats_times_alike)
        if not all(map(_treats_times_alike, rest)):
            raise ValueError(
                "the law of the union is known only if all the priors but one treat all times "
                "alike. Simulate it with sample_partitions"
            )
        laws = (prior.num_changes_prob(n) for prior in rest)
        return functools.reduce(_law_of_union, laws, first.num_changes_prob(n))

    def num_changes_moments(
        self, n: int, name: str = "all"
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The mean and the variance of `num_changes_prob`, which takes the same arguments."""
        law, counts = self.num_changes_prob(n, name), jnp.arange(n)
        mean = law @ counts
        return mean, law @ (counts - mean) ** 2


def without(paths: Paths, name: str) -> Paths:
    return {other: path for other, path in paths.items() if other != name}


def sole_parameter(block: Block, parameters: Parameters) -> Array:
    if len(parameters) != 1:
        raise TypeError(
            "a Multipartition needs conditional blocks that estimate and draw one parameter, "
            f"but {type(block).__name__} gives {sorted(parameters)}"
        )
    return as_float(*parameters.values())


def prior_values(key: PRNGKey, block: Block, count: int) -> Float[Array, " count"]:
    """Independent draws of a conditional block's parameter from its prior."""
    return sole_parameter(block, prior_draws(block, jax.random.split(key, count)))


def _treats_times_alike(prior: Prior) -> bool:
    return isinstance(prior, CountPrior) and prior.min_length == 1


@jax.jit
def _law_of_union(first: Float[Array, " n"], second: Float[Array, " n"]) -> Float[Array, " n"]:
    """The law of the size of a union of two sets, the second placed uniformly given its size."""
    sites, sizes = len(first) - 1, jnp.arange(len(first))

    def place_another(
        carry: tuple[Array, Array], placed: Array
    ) -> tuple[tuple[Array, Array], None]:
        law, mixture = carry  # `law` is given that the second set has `placed` members
        grows = law * jnp.minimum((sites - sizes) / jnp.maximum(sites - placed, 1), 1)
        return (law - grows + jnp.roll(grows, 1), mixture + second[placed] * law), None

    return lax.scan(place_another, (first, jnp.zeros_like(first)), sizes)[0][1]
