"""The multipartition model: each parameter changes at times of its own."""

import abc
import functools
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp.blocks import Block
from jaxcp.priors import Prior
from jaxcp.priors._count_prior import CountPrior

Paths: TypeAlias = dict[str, Float[Array, " n"]]


class Multipartition(eqx.Module):
    """Pedroso, Loschi and Quintana's model, in which each of d parameters has its own partition.

    The partitions are independent a priori, and so are the values of the parameters in their
    blocks. Given the paths of all the others, one parameter then follows a product partition
    model. A subclass says which, in `conditional`, and that is all that the sampler needs.
    `models.bmcp` and `models.multipartition_regression` are two such subclasses.

    Attributes:
        priors: Each parameter's prior on partitions, by its name. They may be of any kinds.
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
        factor that does not depend on the parameter. `paths` does not hold `name`.
        """

    @abc.abstractmethod
    def start(self, y: Float[Array, "n ..."]) -> dict[str, Float[Array, "*#n"]]:
        """A rough value or path for each parameter, from which chains set out."""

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
        """Draw each parameter's partition of n times from its prior, and their union as "all"."""
        pairs = zip(self.names, jax.random.split(key, len(self.names)), strict=True)
        drawn = {name: self.priors[name].sample(own_key, n) for name, own_key in pairs}
        return drawn | {"all": functools.reduce(jnp.logical_or, drawn.values())}

    def num_changes_prob(self, n: int, name: str = "all") -> Float[Array, " n"]:
        """The prior law of the number of changes in one parameter, or by default in any of them.

        The law of the union needs priors that treat all times alike, such as Yao's, with no
        `min_length`. One prior may be of another kind.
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
        """The mean and the variance of `num_changes_prob`."""
        law, counts = self.num_changes_prob(n, name), jnp.arange(n)
        mean = law @ counts
        return mean, law @ (counts - mean) ** 2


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
