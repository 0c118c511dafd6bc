"""The chain for `models.joinpoint`. It works in standard deviations, on a time span of 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._numerics import as_float
from jaxcp._one_kernel import one_kernel
from jaxcp._random import gammas
from jaxcp._samplers._joinpoint._line import Changes, Line, Path
from jaxcp._samplers._seasonal._cycle import Cycle, CycleState, Harmonics
from jaxcp._samplers._seasonal._noise import NormalNoise
from jaxcp._samplers._seasonal._sampler import rough_cycle
from jaxcp._samplers._sites import changes_ahead, held
from jaxcp._samplers._standardised import Standardised, local_variance
from jaxcp.mcmc._protocol import Sampler, dispersed_partition
from jaxcp.mcmc._segments import total
from jaxcp.mcmc._target import PriorTables, count_changes, opens_block
from jaxcp.priors import Prior

SLOPE_SCALE = 16.0  # The slopes' variance is InvGamma(1, SLOPE_SCALE).


class JoinpointState(NamedTuple):
    changes: Changes
    path: Path
    noise_variance: Float[Array, ""]
    slope_variance: Float[Array, ""]
    cycle: CycleState | None


class JoinpointSampler(Sampler):
    """Each step moves the changes with the line integrated out, then draws the line and the rest.

    `fixed` holds those of "noise_variance" and "slope_variance" that are not to be inferred.
    """

    series: Standardised
    tables: dict[str, PriorTables]
    cycle: Cycle | None
    rough_noise: Float[Array, ""]
    jump_variance: Float[Array, ""]
    fixed: dict[str, Float[Array, ""]]

    @classmethod
    def of(
        cls,
        series: Standardised,
        tables: dict[str, PriorTables],
        harmonics: Harmonics,
        noise_sd: float | None,
        slope_sd: float | None,
        jump_sd: float | None,
    ) -> "JoinpointSampler":
        """The standard deviations that are given are in the units of the series and its times."""
        cycle = rough_cycle(series, harmonics, None) if harmonics.periods else None
        adjusted = series.values - (0 if cycle is None else cycle.curve(cycle.pilot))
        jump_variance = as_float(1 if jump_sd is None else jump_sd / series.spread) ** 2
        given = {"noise": (noise_sd, as_float(1)), "slope": (slope_sd, series.span)}
        fixed = {
            f"{name}_variance": (sd * unit / series.spread) ** 2
            for name, (sd, unit) in given.items()
            if sd is not None
        }
        rough_noise = local_variance(adjusted, series.time)
        return cls(series, tables, cycle, rough_noise, jump_variance, fixed)

    @property
    def drifting(self) -> tuple[str, ...]:
        return ("mean",) if self.cycle is None else ("mean", "cycle")

    @property
    def _priors(self) -> dict[str, Prior]:
        return {name: tables.prior for name, tables in self.tables.items()}

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> JoinpointState:
        n = len(self.series.values)
        changes = {
            name: dispersed_partition(_random.branch(key, i), tables.prior, n, spread)
            for i, (name, tables) in enumerate(self.tables.items())
        }
        cycle = None if self.cycle is None else self.cycle.init(key, spread)
        path = Path(*[as_float(jnp.zeros(n))] * 3)
        state = JoinpointState(changes, path, self.rough_noise, as_float(SLOPE_SCALE), cycle)
        return state._replace(**self.fixed)  # type: ignore[arg-type]

    @one_kernel
    def _update_line(self, key: PRNGKey, state: JoinpointState) -> JoinpointState:
        series, changes = self.series, state.changes
        adjusted = series.values - (0 if state.cycle is None else state.cycle.curve)
        line = Line(
            jnp.where(series.is_observed, adjusted, 0),
            series.is_observed / state.noise_variance,
            jnp.diff(series.time, prepend=0) / series.span,
            state.slope_variance,
            self.jump_variance,
        )
        keys = (_random.branch(key, i) for i in range(6))
        for name, tables in self.tables.items():
            changes = line.relocate(next(keys), tables, changes, name)
        changes, *beliefs = line.sweep(next(keys), self.tables, changes)  # type: ignore[assignment]
        path = line.draw(next(keys), changes, *beliefs)

        counts = jnp.stack([series.is_observed.sum(), count_changes(changes["slope"]) + 1])
        precisions = gammas(next(keys), jnp.array([0.5, 1]) + as_float(counts) / 2)
        squares = total(jnp.where(series.is_observed, adjusted - path.height, 0) ** 2)
        noise = (self.rough_noise + squares) / 2 / precisions[0]
        squares = total(jnp.where(opens_block(changes["slope"]), path.slope**2, 0))
        slopes = (SLOPE_SCALE + squares / 2) / precisions[1]
        state = JoinpointState(changes, path, noise, slopes, state.cycle)
        return state._replace(**self.fixed)  # type: ignore[arg-type]

    def step(self, key: PRNGKey, state: JoinpointState) -> tuple[JoinpointState, dict[str, Any]]:
        old, state = state.changes, self._update_line(_random.branch(key, 0), state)
        is_finite = jnp.isfinite(state.path.height[0] + state.noise_variance)
        info = {
            name: jnp.where(is_finite, as_float((new != old[name]).any()), jnp.nan)
            for name, new in state.changes.items()
        }
        if self.cycle is not None and state.cycle is not None:
            residuals = self.series.values - state.path.height
            noise = NormalNoise.of(residuals, state.noise_variance, self.series.time)
            cycle = self.cycle.step(_random.branch(key, 1), state.cycle, noise)[0]
            state = state._replace(cycle=cycle)
        return state, info

    def partitions(self, state: JoinpointState) -> dict[str, Bool[Array, " n"]]:
        return state.changes

    def estimates(self, state: JoinpointState) -> dict[str, Float[Array, " n"]]:
        series, path = self.series, state.path
        found = {
            "mean": series.to_data(path.height),
            "slope": path.slope * series.spread / series.span,
        }
        if "level" in self.tables:
            found["level"] = series.spread * _running_total(path.jump)
        if state.cycle is not None:
            found["cycle"] = series.to_data(path.height + state.cycle.curve) - found["mean"]
        return found

    def _sds(self, variances: dict[str, Array]) -> dict[str, Array]:
        """The standard deviations, with the slopes' per unit of time."""
        units = {"noise": as_float(1), "slope": self.series.span}
        names = (name for name in units if f"{name}_variance" in variances)
        return {f"{k}_sd": jnp.sqrt(variances[f"{k}_variance"]) / units[k] for k in names}

    def scalars(self, state: JoinpointState) -> dict[str, Float[Array, ""]]:
        inferred = {
            name: value for name, value in state._asdict().items() if name not in self.fixed
        }
        return {name: self.series.spread * sd for name, sd in self._sds(inferred).items()}

    def future(
        self, key: PRNGKey, draw: Any, horizon: int
    ) -> tuple[Array, Bool[Array, " horizon"]]:
        """Carry one kept draw on, with bends and jumps to come."""
        (partitions, paths, scalars), series = draw, self.series
        keys = jax.random.split(key, 4)
        opens = {
            name: changes_ahead(own, tables.prior, partitions[name], horizon)
            for own, (name, tables) in zip(keys, self.tables.items(), strict=False)
        }
        sds = {name: sd / series.spread for name, sd in scalars.items()}
        sds = self._sds(self.fixed) | sds
        shocks, time = jax.random.normal(keys[2], (3, horizon)), series.future_time(horizon)
        last = paths["slope"][-1] / series.spread
        slopes = jnp.append(last, held(opens["slope"], last, sds["slope_sd"] * shocks[0])[:-1])
        jumps = opens.get("level", False) * jnp.sqrt(self.jump_variance) * shocks[1]
        rises = slopes * jnp.diff(time, prepend=series.time[-1]) + jumps
        values = series.from_data(paths["mean"][-1]) + rises.cumsum() + sds["noise_sd"] * shocks[2]
        if self.cycle is not None:
            values += self.cycle.future(keys[3], series.curve_of(paths), None, time)[0]
        return series.to_data(values), opens["slope"] | opens.get("level", False)


def _running_total(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """In order, so that it is exactly constant where the values are zero."""
    return jax.lax.scan(lambda sum_, value: (sum_ + value,) * 2, as_float(0), values)[1]
