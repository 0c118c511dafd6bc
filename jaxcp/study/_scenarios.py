"""Scenarios: series with known change points, to simulate from.

Each builder takes the length `n`, the change points, and parameters with one value for all blocks
or one per block. A parameter changes only where its value does, so parameters that change at
different times are written over the union of their change points. Change points and
parameters may be traced, as a grid's settings are.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxcp._fields import is_traced, require_count
from jaxcp.study import _marks
from jaxcp.study._scores import as_changepoints

Paths: TypeAlias = Mapping[str, Float[np.ndarray, " n"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A pure simulator `scenario(key) -> y` that knows its own truth.

    The truth is held in NumPy's float64, and `y` is drawn at the ambient precision. A scenario
    that is built from traced values holds JAX arrays instead, which `analyse` may return as each
    replicate's truth. It has no `parameter_changepoints`, since their number is not fixed.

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
        """Draw one series."""
        return self._sample(key)

    @property
    def partition(self) -> Bool[np.ndarray, " n"]:
        """True where an observation opens a new block."""
        xp: Any = jnp if is_traced(self.changepoints) else np
        return xp.isin(np.arange(self.n), self.changepoints)

    @property
    def num_blocks(self) -> int:
        """One more than the number of changes."""
        return len(self.changepoints) + 1


def piecewise_normal(
    n: int, changepoints: ArrayLike = (), *, mean: ArrayLike = 0.0, variance: ArrayLike = 1.0
) -> Scenario:
    """Independent normal observations, with the parameters `"mean"` and `"variance"`.

    Args:
        n: The length of a series.
        changepoints: The first index of each new block, in increasing order.
        mean: The mean, for all blocks or for each.
        variance: The variance, for all blocks or for each.

    Returns:
        The scenario.

    Raises:
        ValueError: If a value is out of range, or is neither one number nor one for each block. A
            traced value that is out of range makes the study's replicate fail instead.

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

    Args:
        n: The length of a series.
        changepoints: The first index of each new block, in increasing order.
        level: The mean at the start of a block, for all blocks or for each.
        slope: The rise per step, for all blocks or for each.
        variance: The variance of the noise, for all blocks or for each.

    Returns:
        The scenario.

    Raises:
        ValueError: If a value is out of range, or is neither one number nor one for each block. A
            traced value that is out of range makes the study's replicate fail instead.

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

    Args:
        n: The length of a series.
        changepoints: The first index of each new block, in increasing order.
        rate: The mean count at the start of a block, for all blocks or for each.
        slope: The rise per step, for all blocks or for each.

    Returns:
        The scenario.

    Raises:
        ValueError: If a value is out of range, or is neither one number nor one for each block. A
            traced value that is out of range makes the study's replicate fail instead.
    """
    blocks = _Blocks(n, changepoints, rate=rate, slope=slope)
    blocks.join_line("rate", level="rate")
    rates = blocks.paths["rate"]
    blocks.require(
        rates >= 0,
        "rate must not be negative",
        lambda: f"but is {rates.min():g} at {rates.argmin()}",
    )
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

    Args:
        n: The length of a series.
        changepoints: The first index of each new block, in increasing order.
        mean: The mean, for all blocks or for each.
        variance: The marginal variance, for all blocks or for each.
        phi: The correlation of neighbours, strictly between -1 and 1, for all blocks or for each.

    Returns:
        The scenario.

    Raises:
        ValueError: If a value is out of range, or is neither one number nor one for each block. A
            traced value that is out of range makes the study's replicate fail instead.
    """
    blocks = _Blocks(n, changepoints, mean=mean, variance=variance, phi=phi)
    means, deviations = blocks.paths["mean"], blocks.deviations()
    is_stationary = abs(blocks.paths["phi"]) < 1
    blocks.require(is_stationary, "phi must lie strictly between -1 and 1", lambda: f"got {phi!r}")
    memory = blocks.xp.where(blocks.age == 0, 0.0, blocks.paths["phi"])

    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        current = inputs[0] * previous + inputs[1]
        return current, current

    def sample(key: PRNGKeyArray) -> Float[Array, " n"]:
        shocks = jax.random.normal(key, (n,)) * blocks.xp.sqrt(1 - memory**2)
        _, noise = jax.lax.scan(step, jnp.zeros(()), (jnp.asarray(memory), shocks))
        return noise * deviations + means

    return blocks.scenario(sample)


def _normal(blocks: "_Blocks") -> Scenario:
    means, deviations = blocks.paths["mean"], blocks.deviations()
    return blocks.scenario(lambda key: jax.random.normal(key, means.shape) * deviations + means)


class _NotFixed(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(
            f"A scenario of traced values cannot list the change points of {name!r}. Build it from "
            "plain numbers, or compare neighbours in its parameters."
        )


class _Blocks:
    """Checks a builder's arguments, and spreads values per block over time."""

    def __init__(self, n: int, changepoints: ArrayLike, **values: ArrayLike) -> None:
        require_count("n", n, 1)
        self.is_traced = is_traced(changepoints, values)
        self.xp: Any = jnp if self.is_traced else np
        self._faults: list[tuple[Array, str]] = []
        self.points = self._points(changepoints, n)
        block = self.xp.searchsorted(self.points, np.arange(n), side="right")
        starts = self.xp.concatenate([np.zeros(1, int), self.points])
        self.age = np.arange(n) - starts[block]  # Steps since the block began.
        self.paths = {name: self._per_block(name, value)[block] for name, value in values.items()}
        self.changes: dict[str, np.ndarray] = _NotFixed()
        if not self.is_traced:
            self.changes = {name: np.flatnonzero(np.diff(x)) + 1 for name, x in self.paths.items()}

    def require(self, holds: Any, rule: str, finding: Callable[[], str]) -> None:
        """Raise, or with traced values, make each replicate that breaks the rule fail."""
        if self.is_traced:
            self._faults.append((~jnp.all(holds), rule))
        elif not np.all(holds):
            raise ValueError(f"{rule}, {finding()}.")

    def _points(self, changepoints: ArrayLike, n: int) -> Any:
        if not is_traced(changepoints):
            points = as_changepoints(changepoints, "changepoints", n)
            given = np.asarray(changepoints)
            if given.dtype != bool and not np.array_equal(given, points):
                raise ValueError(f"changepoints must increase and must not list 0, got {given}.")
            return points
        traced = jnp.asarray(changepoints)
        if traced.ndim != 1 or traced.dtype == bool:
            raise ValueError(f"traced changepoints must be a list of indices, got {traced!r}.")
        whole = traced.astype(int)
        is_valid = (jnp.diff(whole, prepend=0, append=n) > 0).all() & (whole == traced).all()
        self.require(is_valid, "changepoints must be whole, and increase from 1 to n - 1", str)
        return whole

    def _per_block(self, name: str, value: ArrayLike) -> Any:
        array, count = self.xp.asarray(value, dtype=float), len(self.points) + 1
        if array.shape not in ((), (count,)):
            raise ValueError(
                f"{name} needs one number, or one for each of the {count} blocks, got {value!r}."
            )
        self.require(self.xp.isfinite(array), f"{name} must be finite", lambda: f"got {value!r}")
        return self.xp.broadcast_to(array, count)

    def join_line(self, name: str, *, level: str) -> None:
        """Replace the parameter `level` by the line that starts there and follows the slope."""
        slope = self.paths["slope"]
        line = self.paths.pop(level) + slope * self.age
        self.paths = {name: line} | self.paths
        if not self.is_traced:
            del self.changes[level]
            continued = line[self.points - 1] + slope[self.points - 1]
            jumps = self.points[~np.isclose(line[self.points], continued, rtol=1e-12, atol=0)]
            self.changes = {name: np.union1d(jumps, self.changes["slope"])} | self.changes

    def deviations(self) -> Any:
        variance = self.paths["variance"]
        rule = "variance must not be negative"
        self.require(variance >= 0, rule, lambda: f"got {variance.min():g}")
        return self.xp.sqrt(variance)

    def scenario(self, sample: Callable[[PRNGKeyArray], Array]) -> Scenario:
        def checked(key: PRNGKeyArray) -> Array:
            y = sample(key)
            for is_broken, rule in self._faults:
                y = jnp.where(_marks.mark(is_broken, _marks.FAILED, rule), jnp.nan, y)
            return y

        for path in () if self.is_traced else self.paths.values():
            path.flags.writeable = False
        return Scenario(len(self.age), self.points, self.paths, self.changes, checked)
