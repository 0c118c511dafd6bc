"""Readings of a table whose columns share one partition."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcp._automatic._candidates import splits
from jaxcp._automatic._grid import Grid
from jaxcp._automatic._known import Known
from jaxcp._automatic._normal import TYPICAL_LENGTH, log_occam_of_variance
from jaxcp._automatic._reading import NO_CHANGE, Reading, best, both_readings, log_total
from jaxcp._automatic._scales import mean_square
from jaxcp._automatic._search import Search
from jaxcp._automatic._view import Frame, View
from jaxcp._fields import unchecked
from jaxcp._host._ranges import join, stacked
from jaxcp._numerics import tree_index
from jaxcp.blocks import Block, Columns, MultivariateNormal, Normal, Transformed

MOST_COLUMNS_IN_FULL = 12  # A wider table's columns get the short search.
_MOST_COLUMNS_TOGETHER = 30
_FEWEST_SPLITS, _MOST_SPLITS, _ALL_UP_TO = 20, 80, 40
_WORTHS = (2.0, 6.0, 20.0, 80.0, 400.0)  # of the prior on a block's covariance, in rows
_LOG_ODDS_OF_ALL_FAMILIES = np.log(3.0)  # about the sum of a column's prior odds


@dataclasses.dataclass(frozen=True)
class _Scale:
    """The columns on one scale, with each one's variance of rounding."""

    view: View  # It holds what the columns share: their wrappers and their Jacobian.
    values: Float[np.ndarray, "n d"]
    rounding: Float[np.ndarray, " d"]


@dataclasses.dataclass
class TableSearch:
    """Weighs a family for each column against families for all the columns at once."""

    y: Float[np.ndarray, "n d"]
    names: Sequence[str]
    frame: Frame
    known: Known
    dated_periods: Sequence[float] = ()

    def readings(self) -> list[Reading]:
        """Those that agree with what is known. Sets `columns`, the best reading of each."""
        is_joint = self.known.family == "covariance"
        marks = np.where(np.isnan(self.y).all(1), np.nan, 0)
        self._rows = View(self.frame, marks, np.zeros(len(marks)), 0.0)
        separate = [] if is_joint else [self._column(*pair) for pair in enumerate(self.names)]
        self.columns = list(map(best, separate))
        scales = list(self._scales())
        self._grid = Grid(self._rows.positions, self._likely_cuts(scales), self.frame.prior)
        joint = [
            own for scale in scales for own in (*self._levels(scale), *self._covariance(scale))
        ]
        found = [*(self._separate(separate) if separate else ()), *filter(self.known.allows, joint)]
        if not found:
            raise ValueError(
                f"the automatic model has no family with {self.known} for this table. A covariance "
                f"needs at most {_MOST_COLUMNS_TOGETHER} columns that vary, twice as many rows, "
                "and no row that is partly missing"
            )
        return found

    def _column(self, number: int, name: str) -> list[Reading]:
        y = self.y[:, number]
        if np.isnan(y[self.frame.sample]).all():  # It says nothing, so any block will do.
            y = np.where(self.frame.sample, np.nan_to_num(np.fmax.reduce(y)), y)
        is_thorough = len(self.names) <= MOST_COLUMNS_IN_FULL
        try:
            return Search(y, self.frame, self.known, self.dated_periods, is_thorough).readings()
        except ValueError as error:
            raise ValueError(f"column {name!r}: {error}") from None

    def _scales(self) -> Iterator[_Scale]:
        """None at all if some column is constant or empty."""
        seen = self.y[self._rows.positions]
        if not (np.fmax.reduce(seen) > np.fmin.reduce(seen)).all():
            return
        views = [View.of(self.frame, column) for column in self.y.T]
        options: list[tuple[list[View], tuple]] = [(views, ())]
        if self.known.transform == "log":
            if np.nanmin(self.y) <= 0:
                raise ValueError('transform="log" needs positive values')
            options = [([view.logged() for view in views], (Transformed,))]
        elif self.known.transform != "none":
            knots = [view.scores.knots for view in views]
            wrapper = partial(Transformed, knots=tuple(map(list, zip(*knots, strict=True))))
            options.append(([view.scored() for view in views], (wrapper,)))
        for columns, wrappers in options:
            shared = dataclasses.replace(
                self._rows,
                log_occam=sum(view.log_factor for view in columns),
                wrappers=wrappers,
                transform=columns[0].transform,
            )
            values, rounding = zip(*((view.values, view.rounding) for view in columns), strict=True)
            yield _Scale(shared, np.stack(values, 1), np.array(rounding))

    def _likely_cuts(self, scales: list[_Scale]) -> np.ndarray:
        """Each column's own changes, and those in the columns' levels and their joint spread."""
        positions = self._rows.positions
        if len(positions) <= _ALL_UP_TO:
            return np.arange(1, len(positions))
        own = np.concatenate([NO_CHANGE, *(reading.changepoints for reading in self.columns)])
        points, votes = np.unique(np.searchsorted(positions, own), return_counts=True)
        cuts: list[Any] = [points[np.argsort(-votes, kind="stable")[:_MOST_SPLITS]]]
        for scale in scales[-1:]:
            rows = scale.values[positions]
            rows = np.nan_to_num((rows - np.nanmean(rows, 0)) / np.nanstd(rows, 0)).round(8)
            axes = np.linalg.eigh(rows.T @ rows)[1]
            spreads = abs(rows @ axes[:, [0, -1]]).round(8)
            cuts += [splits(rows, _FEWEST_SPLITS, _MOST_SPLITS), splits(spreads, 8, 24)]
        return np.concatenate(cuts).astype(int)

    def _statistics(self, block: Block, y: np.ndarray) -> Any:
        singles = tree_index(stacked(block, block.statistics(y), len(y)), self._rows.positions)
        return self._grid.statistics(block, join(singles, stacked(block, block.empty(), 1)))

    def _separate(self, separate: list[list[Reading]]) -> list[Reading]:
        """Each column has the block that suits it alone, and pays what that choice cost it."""
        pairs = zip(self.columns, self.y.T, strict=True)
        table = np.stack([r.block.log_marginal(self._statistics(r.block, y)) for r, y in pairs], 1)
        alone = self._grid.evidence(table)
        totals = np.array([log_total(own) for own in separate]) - _LOG_ODDS_OF_ALL_FAMILIES
        costs = totals - np.logaddexp(alone.changed, alone.unchanged)
        view = dataclasses.replace(self._rows, log_occam=costs.sum())
        build = partial(self._joined, self.columns)
        changed, unchanged = both_readings(self._grid, table.sum(1), view, "columns", build)
        still = [[reading for reading in own if not reading.is_changed] for own in separate]
        if not all(still):
            return [changed]
        log_prior = unchanged.log_evidence - table[self._grid.whole].sum()
        log_still = sum(log_total(own) - log_prior - _LOG_ODDS_OF_ALL_FAMILIES for own in still)
        unchanged = dataclasses.replace(
            unchanged,
            view=self._rows,
            log_evidence=log_still + log_prior,
            build=partial(self._joined, list(map(best, still))),
        )
        return [changed, unchanged]

    def _joined(self, columns: list[Reading]) -> Block:
        return Columns({name: own.block for name, own in zip(self.names, columns, strict=True)})

    def _levels(self, scale: _Scale) -> list[Reading]:
        """Plain levels, which add up changes that are too weak for any one column to show."""
        columns = [column[~np.isnan(column)] for column in scale.values[self._rows.positions].T]
        sizes, locs, variances = np.array([(len(c), c.mean(), c.var()) for c in columns]).T
        noise = np.array([mean_square(np.diff(column)) / 2 for column in columns]) + scale.rounding
        kappas, shapes = np.minimum(noise / variances, 1), np.maximum(sizes / 2, 4)
        fields = {"loc": locs, "kappa": kappas, "shape": shapes, "scale": shapes * noise}
        block = unchecked(Normal, **fields)
        rows = np.vstack([scale.values[self._rows.positions], np.full(len(columns), np.nan)])
        stats = self._grid.statistics(block, block.statistics(rows))
        stats = stats._replace(squares=stats.squares + stats.weight * scale.rounding)
        occam = sum(map(log_occam_of_variance, sizes)) + scale.view.log_occam

        def build() -> Block:
            each = zip(self.names, *fields.values(), strict=True)
            return Columns({name: Normal(*own) for name, *own in each})

        view = dataclasses.replace(scale.view, log_occam=occam)
        table = block.log_marginal(stats).sum(1)
        return both_readings(self._grid, table, view, "level", build)

    def _covariance(self, scale: _Scale) -> Iterator[Reading]:
        """A mean and a covariance in each block, about the covariance of successive differences."""
        rows = scale.values[self._rows.positions]
        (size, d), rounding = rows.shape, np.diag(scale.rounding)
        if d > _MOST_COLUMNS_TOGETHER or size < 2 * d + 2 or np.isnan(rows).any():
            return
        steps, loc = np.diff(rows, axis=0), rows.mean(0)
        noise = steps.T @ steps / (2 * len(steps))
        noise += rounding + np.diag(noise.diagonal()) * 1e-3
        kappa = float(np.minimum(noise.diagonal() / rows.var(0), 1).mean() / 2)
        plain = MultivariateNormal(loc, kappa, d + 2, noise)
        stats = self._statistics(plain, scale.values)
        stats = stats._replace(squares=stats.squares + stats.count[:, None, None] * rounding)
        for worth in _WORTHS:
            table = MultivariateNormal(loc, kappa, d + 1 + worth, worth * noise).log_marginal(stats)
            prior_scale = worth * noise + TYPICAL_LENGTH * rounding
            build = partial(MultivariateNormal, loc, kappa, d + 1 + worth, prior_scale, self.names)
            for reading in both_readings(self._grid, table, scale.view, "covariance", build):
                # Every entry of `noise` was fitted, and pays as in Schwarz's rule.
                known_from = min(size, (1 + len(reading.changepoints)) * (worth + d))
                occam = d * (d + 1) / 4 * np.log(known_from) + d + np.log(len(_WORTHS))
                yield dataclasses.replace(reading, log_evidence=reading.log_evidence - occam)
