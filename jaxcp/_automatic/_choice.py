"""From all the readings of a series to the few models that are worth fitting."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcp._arrays import on_host
from jaxcp._automatic import _notes
from jaxcp._automatic._candidates import MOST_SPLITS
from jaxcp._automatic._known import Known
from jaxcp._automatic._reading import Reading, best, log_total
from jaxcp._automatic._search import Search
from jaxcp._automatic._tables import MOST_COLUMNS_IN_FULL, TableSearch
from jaxcp._automatic._view import Frame
from jaxcp._model import ProductPartition
from jaxcp.priors import Yao

_WIDEST_RANGE = 1e140  # Its square, summed over a long series, must be a float.
_LONGEST_SEARCHED, _SHORTER_SAMPLE, _NUM_STRETCHES = 8192, 1024, 8
_MOST_MODELS, _CELLS_FOR_MODELS = 4, 1500  # values that the fitted models may have between them
_NEGLIGIBLE = 0.02


class Choice(NamedTuple):
    """The outcome of the search.

    Attributes:
        model: That of the best reading, among those with a change if one is likelier than not.
        changed: The best models with a change, and their probabilities. These are scaled to sum to
            the probability of a change over all the families. A long series has none.
        unchanged: The best model without a change, under a prior that allows none.
    """

    model: ProductPartition
    notes: tuple[str, ...]
    changed: tuple[tuple[float, ProductPartition], ...] = ()
    unchanged: ProductPartition | None = None


def _sample(rows: Float[np.ndarray, "n d"], size: int) -> Bool[np.ndarray, " n"]:
    """All the positions, or evenly spread stretches that hold about this many values."""
    observed = np.flatnonzero(~np.isnan(rows).all(1))
    if len(observed) <= size:
        return np.ones(len(rows), bool)
    sample, width = np.zeros(len(rows), bool), size // _NUM_STRETCHES
    starts = np.linspace(0, len(observed) - width, _NUM_STRETCHES).astype(int).tolist()
    for column in rows[observed].T:  # Look where a column that seems constant does move.
        differs = abs(column - column[np.isnan(column).argmin()]) > 0
        if differs.any() and not any(differs[start : start + width].any() for start in starts):
            starts.append(max(int(differs.argmax()) - width // 2, 0))
    for start in starts:
        sample[observed[start : start + width]] = True
    return sample


def choose(
    y: Float[np.ndarray, "n ..."],
    known: Known,
    *,
    names: Sequence[str] = (),
    times: Float[np.ndarray, " n"] | None = None,
    periods: Sequence[float] = (),
    labels: _notes.Labels = lambda points: list(map(str, points)),
) -> Choice:
    """Search a series or a table that has an observed value and no infinite one.

    `times` and `periods` are those of its dates, and `labels` names positions for the notes.
    """
    columns = y.reshape(len(y), -1).T
    for column in columns:
        _check_range(column[~np.isnan(column)])
    if len(set(names)) != len(columns):
        names = [str(number) for number in range(len(columns))]

    def search(size: int) -> tuple[list[Reading], list[Reading]]:
        """The readings of a sample of this size, and for a table, the best of each column."""
        frame = Frame(_sample(columns.T, size), times, known.prior(len(y)))
        if len(columns) == 1:
            return Search(columns[0], frame, known, periods).readings(), []
        table = TableSearch(y, names, frame, known, periods)
        return table.readings(), table.columns

    with on_host():
        readings, by_column = search(_LONGEST_SEARCHED)
        most = max(len(own.changepoints) for own in readings)
        if most > 0.7 * MOST_SPLITS and len(best(readings).view.positions) > 1.5 * _SHORTER_SAMPLE:
            # The changes may be more than the candidate times can hold. A shorter sample tells.
            again = search(_SHORTER_SAMPLE)
            if len(best(again[0]).changepoints) >= _NUM_STRETCHES:
                readings, by_column = again
        changed = [own for own in readings if own.is_changed]
        unchanged = [own for own in readings if not own.is_changed]
        change_prob = float(np.exp(log_total(changed) - log_total(readings)))
        lead = best(changed if change_prob > 0.5 else unchanged)
        notes = [_notes.family_note(lead, readings)]
        if lead.family == "columns":
            notes += _notes.column_notes(names, by_column)
        if len(columns) > MOST_COLUMNS_IN_FULL and known.family != "covariance":
            notes.append(
                f"With over {MOST_COLUMNS_IN_FULL} columns, none was searched for a cycle, a scale "
                "or robust noise of its own."
            )
        if not (sample := lead.view.frame.sample).all():
            notes.append(
                f"The family was chosen on {sample.sum()} of the {len(sample)} times, in evenly "
                "spread stretches. The fit uses the whole series, and only that family."
            )
            return Choice(_model(lead), tuple(notes))
        notes += _notes.other_reading_note(lead, readings, labels)
        if not changed or not unchanged:
            return Choice(_model(lead), tuple(notes))
        notes.append("The probabilities average over the families, whose evidence is approximate.")
        still = ProductPartition(best(unchanged).block, Yao(0.5, max_changes=0))
        return Choice(_model(lead), tuple(notes), _leaders(changed, change_prob, y.size), still)


def _model(reading: Reading) -> ProductPartition:
    """The reading's block, under a Yao prior for the number of changes that it found."""
    frame, positions, points = reading.view.frame, reading.view.positions, reading.changepoints
    # In a sample, a change at the start of a stretch stands for one in the gap before it.
    earlier = positions[np.searchsorted(positions, points) - 1]
    inside = np.count_nonzero(points - earlier < len(positions) // _NUM_STRETCHES)
    count = max(inside / frame.sample.mean(), len(points))
    odds = frame.prior.likely_odds(count, len(frame.sample) - 1)
    return ProductPartition(
        reading.block, Yao(float(odds / (1 + odds)), min_length=frame.prior.min_length)
    )


def _leaders(
    changed: list[Reading], change_prob: float, size: int
) -> tuple[tuple[float, ProductPartition], ...]:
    """The readings that hold most of the probability of a change, as many as are affordable."""
    most = int(np.clip(_CELLS_FOR_MODELS // size, 1, _MOST_MODELS))
    ranked = sorted(changed, key=lambda own: -round(own.log_weight, 6))[:most]
    shares = np.exp([own.log_weight - log_total(ranked) for own in ranked])
    shares = shares[: max(np.count_nonzero(change_prob * shares > _NEGLIGIBLE), 1)]
    weights = (change_prob * shares / shares.sum()).tolist()
    return tuple(zip(weights, map(_model, ranked), strict=False))


def _check_range(values: np.ndarray) -> None:
    extent = float(values.max()) - float(values.min()) if values.size else 0
    if extent and not 1 / _WIDEST_RANGE < extent < _WIDEST_RANGE:
        raise ValueError(
            f"the values span {extent:.3g}, whose square is beyond floating point. "
            "Multiply them by a constant, which leaves the changes where they are"
        )
