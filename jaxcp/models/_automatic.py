"""The model that `jaxcp.fit` uses when it is given none."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp import blocks, priors
from jaxcp._model import ProductPartition
from jaxcp.models._automatic_column import choose_column
from jaxcp.models._automatic_search import likely_rate
from jaxcp.priors._calibration import check_expected

_WIDEST_RANGE = 1e140  # Its square, summed over a long series, must be a float.


class Choice(NamedTuple):
    """A model, and sentences that say how it was chosen."""

    model: ProductPartition
    notes: tuple[str, ...]


def automatic(y: Any, expected_changes: float | None = None) -> ProductPartition:
    """Choose a block family by its evidence on y, with priors scaled to y.

    The families are a level or a trend, with steady or changing variance and with or without
    autocorrelated noise; counts, overdispersed or not; and binary data. Isolated spikes are set
    aside with `blocks.Ignoring`. This runs in NumPy, so y cannot be traced.

    Args:
        y: A series, or a table whose columns share one partition. NaN is unobserved.
        expected_changes: The number of changes expected beforehand. A larger one misses fewer
            changes and raises more false alarms. By default it is estimated.

    >>> import jaxcp
    >>> model = jaxcp.models.automatic(jaxcp.datasets.load("coal"))
    >>> type(model.block).__name__
    'Poisson'
    """
    names = [str(name) for name in getattr(y, "columns", ())]
    values: np.ndarray = np.ma.filled(np.ma.asarray(y, dtype=float), np.nan)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"y must be a series or a table of series, got shape {values.shape}")
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError("y must have an observed value, and none that is infinite")
    return choose(values, expected_changes, names).model


def choose(
    y: Float[np.ndarray, "n ..."], expected_changes: float | None, names: Sequence[str] = ()
) -> Choice:
    """`automatic`, for values that have been checked."""
    n, columns = len(y), y.reshape(len(y), -1).T
    if expected_changes is not None:
        check_expected(expected_changes, n)
    for column in columns:
        _check_range(column[~np.isnan(column)])
    choices = [choose_column(column, expected_changes) for column in columns]

    if expected_changes is None:
        p = likely_rate(max(choice.num_changes for choice in choices)) / max(n - 1, 10)
    else:
        p = expected_changes / (n - 1)
    prior = priors.Yao(p, min_length=max(choice.min_length for choice in choices))
    if len(choices) == 1:
        return Choice(ProductPartition(choices[0].block, prior), choices[0].notes)
    is_named = len(set(names)) == len(choices)
    named = dict(zip(names if is_named else map(str, range(len(choices))), choices, strict=True))
    block = blocks.Columns({name: choice.block for name, choice in named.items()})
    notes = (f"{name}: {note}" for name, choice in named.items() for note in choice.notes)
    return Choice(ProductPartition(block, prior), tuple(notes))


def _check_range(values: np.ndarray) -> None:
    extent = float(values.max()) - float(values.min()) if values.size else 0
    if extent and not 1 / _WIDEST_RANGE < extent < _WIDEST_RANGE:
        raise ValueError(
            f"the values span {extent:.3g}, whose square is beyond floating point. "
            "Multiply them by a constant, which leaves the changes where they are"
        )
