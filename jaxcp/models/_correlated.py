"""Partitions that tend to change together: of the series in a table, or of parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcp._multipartition import Multipartition
from jaxcp._samplers._correlated._models import CorrelatedParameters, CorrelatedSeries
from jaxcp.blocks import Block, Columns
from jaxcp.models._scaled import SCALED_BLOCKS, data_scale
from jaxcp.priors._coupling import Coupling


def _scaled_columns(table: Any, family: str) -> Columns:
    if family not in SCALED_BLOCKS:
        raise ValueError(f"correlated: family must be one of {[*SCALED_BLOCKS]}, got {family!r}")
    if hasattr(table, "columns"):  # `fit` takes a column of dates as the labels.
        named = {str(name): np.asarray(table[name]) for name in table.columns}
        named = {name: own for name, own in named.items() if own.dtype.kind in "fiub"}
    elif np.ndim(table) == 2:
        rows: np.ndarray = np.ma.filled(np.ma.asarray(table, dtype=float), np.nan)
        named = {str(column): own for column, own in enumerate(rows.T)}
    else:
        raise ValueError(
            "correlated needs a table of series, their blocks, or a multipartition model; "
            f"got {type(table).__name__} of shape {np.shape(table)}"
        )
    for name, own in named.items():
        if np.isnan(own).all() or np.isinf(own).any():
            raise ValueError(f"column {name!r} needs an observed value, and none that is infinite")
    scaled = SCALED_BLOCKS[family]
    return Columns({name: scaled(data_scale(own.astype(float))) for name, own in named.items()})


def correlated(
    parts: Any, coupling: Coupling | None = None, *, family: str | None = None
) -> CorrelatedSeries | CorrelatedParameters:
    """A model in which each series, or each parameter, has a partition, and they change together.

    The partitions follow `priors.Coupling`: some times are events, at which each is likelier to
    change. How often that happens, and how readily each takes part, is inferred. It answers the
    question of dependent partitions with which Pedroso, Loschi and Quintana end.

    A fit has a posterior for each partition in `partitions`, and one named "shared" for the events
    at which at least two change. Its hyperparameter "coupling" is the correlation of two
    partitions' changes at one time, averaged over the pairs.

    Args:
        parts: A table with a column for each series, to which the blocks' priors are scaled. Or a
            block for each column, in a dict, a list or a `blocks.Columns`. Or a `Multipartition`
            such as `models.bmcp(...)`, whose own priors on partitions are replaced.
        coupling: The prior on the partitions. By default `priors.Coupling()`.
        family: For a table, the block of every column: "normal", which is the default,
            "normal-mean", "normal-variance", "poisson", "bernoulli" or "exponential".

    Returns:
        A model for `jaxcp.fit` and `mcmc.run`.

    Raises:
        ValueError: If there are fewer than two partitions, or one is named "all" or "shared".
        TypeError: If a hyperparameter is a distribution, or `family` is given without a table.

    >>> from jaxcp import blocks, models
    >>> models.correlated({"north": blocks.Poisson(2, 1), "south": blocks.Poisson(2, 1)}).names
    ('north', 'south')
    """
    coupling = Coupling() if coupling is None else coupling
    is_listed = isinstance(parts, Sequence) and any(isinstance(part, Block) for part in parts)
    if not (is_listed or isinstance(parts, Mapping | Columns | Multipartition)):
        return CorrelatedSeries(_scaled_columns(parts, family or "normal"), coupling)
    if family is not None:
        raise TypeError("correlated: family is for a table of data, not for blocks or a model")
    if isinstance(parts, Multipartition):
        return CorrelatedParameters(parts, coupling)
    return CorrelatedSeries(parts if isinstance(parts, Columns) else Columns(parts), coupling)
