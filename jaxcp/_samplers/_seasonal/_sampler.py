"""The chain for `models.seasonal`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp import _devices, _random
from jaxcp._multipartition import Paths
from jaxcp._numerics import as_float, tree_where
from jaxcp._one_kernel import one_kernel
from jaxcp._samplers._seasonal._cycle import Cycle, CycleState, Harmonics
from jaxcp._samplers._seasonal._noise import CountNoise, NormalNoise
from jaxcp._samplers._seasonal._trends import Continuous, Counts, Family, typical_count
from jaxcp._samplers._sites import changes_ahead
from jaxcp._samplers._standardised import Standardised
from jaxcp.mcmc._defaults import default_moves
from jaxcp.mcmc._metropolis import Walker
from jaxcp.mcmc._partition import PartitionSampler
from jaxcp.mcmc._protocol import Sampler, dispersed_partition
from jaxcp.mcmc._target import PriorTables
from jaxcp.priors import Prior

_SETTLING_ITERATIONS = 30
# The shares of iterations that shift a change, and that move the shared numbers. Both are dear.
_SHIFTS, _WALKS = 0.25, 0.5


def rough_cycle(series: Standardised, harmonics: Harmonics, tables: PriorTables | None) -> Cycle:
    """A cycle for continuous data. In its pilot fit, strongly correlated noise plays the trend."""
    steps = as_float(jnp.arange(len(series.time)))
    return Cycle.of(harmonics, series.time, tables, NormalNoise.of(series.values, 0.1, steps, 0.9))


class SeasonalState(NamedTuple):
    partition: Bool[Array, " n"]
    walker: Walker
    paths: Paths
    cycle: CycleState


class SeasonalSampler(Sampler):
    """Given the cycle, the trend is a product partition model, whose partition and shared numbers
    move with the blocks' parameters integrated out. Those are then drawn, and the cycle given them.
    """

    family: Family
    tables: PriorTables
    cycle: Cycle

    @classmethod
    def for_values(
        cls,
        series: Standardised,
        tables: PriorTables,
        harmonics: Harmonics,
        cycle_tables: PriorTables | None,
        **options: bool,
    ) -> "SeasonalSampler":
        cycle = rough_cycle(series, harmonics, cycle_tables)
        return cls(Continuous.of(series, cycle.curve(cycle.pilot), **options), tables, cycle)

    @classmethod
    def for_counts(
        cls,
        series: Standardised,
        tables: PriorTables,
        harmonics: Harmonics,
        cycle_tables: PriorTables | None,
    ) -> "SeasonalSampler":
        mean = typical_count(series.values)
        cycle = Cycle.of(
            harmonics, series.time, cycle_tables, CountNoise(series.values, mean, mean)
        )
        return cls(Counts.of(series, cycle.curve(cycle.pilot)), tables, cycle)

    @property
    def level(self) -> str | None:
        return self.family.level

    @property
    def drifting(self) -> tuple[str, ...]:
        return self.family.drifting

    @property
    def _trend_name(self) -> str:
        return "all" if self.cycle.tables is None else "trend"

    @property
    def _priors(self) -> dict[str, Prior]:
        cycle = {} if self.cycle.tables is None else {"cycle": self.cycle.tables.prior}
        return {self._trend_name: self.tables.prior} | cycle

    @property
    def _governed(self) -> dict[str, tuple[str, ...]]:
        """The estimates that change with each partition."""
        suffix = self.family.series.suffix
        trend = "mean", "rate", "slope" + suffix, "variance" + suffix
        return {"trend": trend, "cycle": ("amplitude",)}

    def _given(self, position: Array, curve: Array) -> PartitionSampler:
        moves = default_moves(len(curve), self.tables.prior, shifts=_SHIFTS)
        return PartitionSampler(self.family.target(position, self.tables, curve), moves)

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> SeasonalState:
        n, position = len(self.cycle.basis), self.family.start
        partition = dispersed_partition(_random.branch(key, 0), self.tables.prior, n, spread)
        cycle = self.cycle.init(_random.branch(key, 1), spread)
        shapes = jax.eval_shape(lambda: self._given(position, cycle.curve).estimates(partition))
        paths = {name: jnp.ones_like(cycle.curve) for name in shapes}
        walker = Walker(position, jnp.full_like(position, jnp.log(5 / n**0.5)))
        return SeasonalState(partition, walker, paths, cycle)

    @one_kernel
    def _update_trend(
        self, key: PRNGKey, partition: Array, walker: Walker, curve: Array
    ) -> tuple[Array, Walker, Paths, dict[str, Array]]:
        def log_density(position: Array) -> Array:
            target = self.family.target(position, self.tables, curve)
            return self.family.log_prior(position) + target.log_density(partition)

        walks = _random.uniform(_random.branch(key, 3)) < _WALKS
        walker, accepted = _devices.cond(
            walks,
            lambda: walker.update(_random.branch(key, 0), log_density),
            (walker, jnp.zeros_like(walker.position)),
        )
        walked = {"walks": as_float(walks), "shared": accepted}
        given = self._given(walker.position, curve)
        moved, accepted = given.step(_random.branch(key, 1), partition)
        info = {self._trend_name: accepted} | walked
        return moved, walker, given.paths(_random.branch(key, 2), moved), info

    def step(self, key: PRNGKey, state: SeasonalState) -> tuple[SeasonalState, dict[str, Any]]:
        partition, walker, paths, info = self._update_trend(
            _random.branch(key, 0), state.partition, state.walker, state.cycle.curve
        )
        noise = self.family.noise(walker.position, partition, paths)
        cycle, accepted = self.cycle.step(_random.branch(key, 1), state.cycle, noise)
        if self.cycle.tables is not None:
            info["cycle"] = accepted
        return SeasonalState(partition, walker, paths, cycle), info

    def adapt(self, state: SeasonalState, info: Any, iteration: Int[Array, ""]) -> SeasonalState:
        cycle = state.cycle._replace(is_settling=iteration < _SETTLING_ITERATIONS)
        tuned = state.walker.tuned(info["shared"], iteration)
        return state._replace(
            walker=tree_where(info["walks"] > 0, tuned, state.walker), cycle=cycle
        )

    def partitions(self, state: SeasonalState) -> dict[str, Bool[Array, " n"]]:
        trend = {self._trend_name: state.partition}
        return trend if self.cycle.tables is None else trend | {"cycle": state.cycle.partition}

    def estimates(self, state: SeasonalState) -> Paths:
        reported = self.family.report(state.paths, state.cycle.curve)
        if self.cycle.tables is not None:
            size = jnp.sqrt((state.cycle.coefficients**2).sum(1))
            reported["amplitude"] = self.family.series.spread * size
        return reported

    def scalars(self, state: SeasonalState) -> dict[str, Float[Array, ""]]:
        return self.family.scalars(state.walker.position)

    def future(
        self, key: PRNGKey, draw: Any, horizon: int
    ) -> tuple[Array, Bool[Array, " horizon"]]:
        """Carry one kept draw on, with changes to come."""
        (partitions, paths, scalars), keys = draw, jax.random.split(key, 3)
        paths = {name: as_float(path) for name, path in paths.items()}
        time, partition = self.family.series.future_time(horizon), partitions[self._trend_name]
        past = self.family.curve_of(paths)
        curve, reshapes = self.cycle.future(keys[0], past, partitions.get("cycle"), time)
        opens = changes_ahead(keys[1], self.tables.prior, partition, horizon)
        values = self.family.future(keys[2], (partition, paths, scalars), opens, curve)
        return values, opens | reshapes
