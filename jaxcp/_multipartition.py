"""The multipartition model: each parameter changes at times of its own."""

import abc
from typing import Self, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxcp.blocks import Block
from jaxcp.priors import Prior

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
