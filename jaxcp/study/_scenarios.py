"""Scenarios: series with known change points, to simulate from.

Each builder takes the length `n`, the change points, and parameters with one value for all blocks
or one per block. A parameter changes only where its value does, so parameters that change at
different times are written over the union of their change points.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcp._hyperparameters import require_count
from jaxcp.study._scores import as_changepoints

Paths: TypeAlias = Mapping[str, Float[np.ndarray, " n"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A pure simulator `scenario(key) -> y` that knows its own truth.

    The truth is held in NumPy's float64, and `y` is drawn at the ambient precision.

    Attributes:
        n: The length of a series.
        changepoints: The first index of each new block.
        parameters: Each parameter's true value at every time, named as in `post.estimates`.
        parameter_changepoints: The change points of each parameter on its own.
    """

    n: int
    changepoints: Int[np.ndarray, " changes"]
    parameters: Paths = dataclasses.field(repr=False)
    parameter_changepoints: Mapping[str, Int[np.ndarray, " _"]]
    _sample: Callable[[PRNGKeyArray], Float[Array, " n"]] = dataclasses.field(repr=False)

    def __call__(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        return self._sample(key)

    @property
    def partition(self) -> Bool[np.ndarray, " n"]:
        """True where an observation opens a new block."""
        return np.isin(np.arange(self.n), self.changepoints)

    @property
    def num_blocks(self) -> int:
        return len(self.changepoints) + 1


def piecewise_normal(
    n: int, changepoints: ArrayLike = (), *, mean: ArrayLike = 0.0, variance: ArrayLike = 1.0
) -> Scenario:
    """Independent normal observations, with the parameters `"mean"` and `"variance"`.

    Example:
        >>> scenario = piecewise_normal(90, [30, 60], mean=[0, 2, 2], variance=[1, 1, 4])
        >>> scenario.parameter_changepoints
        {'mean': array([30]), 'variance': array([60])}
    """
    return _normal(_Blocks(n, changepoints, mean=mean, variance=variance))


def piecewise_trend(
    n: int,
    changepoints: ArrayLike = (),
    *,
    level: ArrayLike = 0.0,
    slope: ArrayLike = 0.0,
    variance: ArrayLike = 1.0,
) -> Scenario:
    """Normal noise around lines, with the parameters `"mean"`, `"slope"` and `"variance"`.

    Each block's mean starts at its `level` and rises by its `slope` per step. The mean changes
    wherever the line jumps or bends.

    Example:
        >>> piecewise_trend(5, [3], level=[0, 10], slope=[1, -2]).parameters["mean"]
        array([ 0.,  1.,  2., 10.,  8.])
    """
    blocks = _Blocks(n, changepoints, level=level, slope=slope, variance=variance)
    blocks.join_line("mean", level="level")
    return _normal(blocks)


def piecewise_poisson(
    n: int, changepoints: ArrayLike = (), *, rate: ArrayLike, slope: ArrayLike = 0.0
) -> Scenario:
    """Independent counts, as floats, with the parameters `"rate"` and `"slope"`.

    Each block starts at its `rate`, which rises by its `slope` per step.
    """
    blocks = _Blocks(n, changepoints, rate=rate, slope=slope)
    blocks.join_line("rate", level="rate")
    rates = blocks.paths["rate"]
    if rates.min() < 0:
        raise ValueError(f"rate must not be negative, but is {rates.min():g} at {rates.argmin()}.")
    return blocks.scenario(lambda key: jax.random.poisson(key, rates).astype(float))


def piecewise_ornstein_uhlenbeck(
    n: int,
    changepoints: ArrayLike = (),
    *,
    mean: ArrayLike = 0.0,
    variance: ArrayLike = 1.0,
    phi: ArrayLike,
) -> Scenario:
    """Independent stationary AR(1) blocks, with the parameters `"mean"`, `"variance"` and `"phi"`.

    Within a block, Cov(y_s, y_t) = variance · φ^|s - t|. Martínez and Mena's OU(μ, λ, φ) has
    variance 1/λ.
    """
    blocks = _Blocks(n, changepoints, mean=mean, variance=variance, phi=phi)
    means, deviations = blocks.paths["mean"], blocks.deviations()
    if np.any(np.abs(blocks.paths["phi"]) >= 1):
        raise ValueError(f"phi must lie strictly between -1 and 1, got {phi!r}.")
    memory = np.where(blocks.age == 0, 0.0, blocks.paths["phi"])

    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        current = inputs[0] * previous + inputs[1]
        return current, current

    def sample(key: PRNGKeyArray) -> Float[Array, " n"]:
        shocks = jax.random.normal(key, (n,)) * np.sqrt(1 - memory**2)
        _, noise = jax.lax.scan(step, jnp.zeros(()), (jnp.asarray(memory), shocks))
        return noise * deviations + means

    return blocks.scenario(sample)


def _normal(blocks: "_Blocks") -> Scenario:
    means, deviations = blocks.paths["mean"], blocks.deviations()
    return blocks.scenario(lambda key: jax.random.normal(key, means.shape) * deviations + means)


class _Blocks:
    """Checks a builder's arguments, and spreads values per block over time."""

    points: np.ndarray
    age: np.ndarray  # Steps since the block began.
    paths: dict[str, np.ndarray]
    changes: dict[str, np.ndarray]

    def __init__(self, n: int, changepoints: ArrayLike, **values: ArrayLike) -> None:
        require_count("n", n, 1)
        self.points = as_changepoints(changepoints, "changepoints", n)
        given = np.asarray(changepoints)
        if given.dtype != bool and not np.array_equal(given, self.points):
            raise ValueError(f"changepoints must increase and must not list 0, got {given}.")
        block = np.searchsorted(self.points, np.arange(n), side="right")
        self.age = np.arange(n) - np.r_[0, self.points][block]
        self.paths = {name: self._per_block(name, value)[block] for name, value in values.items()}
        self.changes = {name: np.flatnonzero(np.diff(x)) + 1 for name, x in self.paths.items()}

    def _per_block(self, name: str, value: ArrayLike) -> np.ndarray:
        array, count = np.asarray(value, dtype=np.float64), len(self.points) + 1
        if array.shape not in ((), (count,)):
            raise ValueError(
                f"{name} needs one number, or one for each of the {count} blocks, got {value!r}."
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, got {value!r}.")
        return np.broadcast_to(array, count)

    def join_line(self, name: str, *, level: str) -> None:
        """Replace the parameter `level` by the line that starts there and follows the slope."""
        del self.changes[level]
        slope = self.paths["slope"]
        line = self.paths.pop(level) + slope * self.age
        continued = line[self.points - 1] + slope[self.points - 1]
        jumps = self.points[~np.isclose(line[self.points], continued, rtol=1e-12, atol=0)]
        self.paths = {name: line} | self.paths
        self.changes = {name: np.union1d(jumps, self.changes["slope"])} | self.changes

    def deviations(self) -> np.ndarray:
        if (lowest := self.paths["variance"].min()) < 0:
            raise ValueError(f"variance must not be negative, got {lowest:g}.")
        return np.sqrt(self.paths["variance"])

    def scenario(self, sample: Callable[[PRNGKeyArray], Array]) -> Scenario:
        for path in self.paths.values():
            path.flags.writeable = False
        return Scenario(len(self.age), self.points, self.paths, self.changes, sample)
