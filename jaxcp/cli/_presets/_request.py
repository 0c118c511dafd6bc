"""Build the model that the flags ask for, for one series."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcp import blocks, models
from jaxcp._model import ProductPartition
from jaxcp._posterior._series import Series
from jaxcp.cli._presets import AUTOMATIC
from jaxcp.cli._presets._chances import prior_for
from jaxcp.cli._presets._counts import counts_block
from jaxcp.cli._presets._papers import PRESETS
from jaxcp.models._scaled import SCALED_BLOCKS, data_scale

_FOR_THE_PRIOR = {"expected_changes", "min_length", "hazard", "known_date"}
_FOR_TABLES = {"auto", "multivariate-normal", "correlated"}
_MOST_NODES = 4000
_NEEDS = {"trials": "binomial", "exposure": "poisson"}


class Request(NamedTuple):
    """`stated` has the flags about the model, and `beside` the columns that flags have named."""

    name: str
    series: Series
    stated: dict[str, Any]
    beside: dict[str, np.ndarray]
    known_dates: list[str] | None

    @property
    def flags(self) -> set[str]:
        return {*self.stated, *self.beside, *(["known_date"] if self.known_dates else [])}

    def prior(self, min_length: int = 1) -> Any:
        expected, hazard = self.stated.get("expected_changes"), self.beside.get("hazard")
        min_length = self.stated.get("min_length", min_length)
        return prior_for(self.series, expected, hazard, self.known_dates, min_length)

    def own_prior(self) -> Any:
        """The prior, if the flags say anything about it."""
        return self.prior() if self.flags & _FOR_THE_PRIOR else None

    def unless_none(self, name: str) -> Any:
        return None if (value := self.stated.get(name)) == "none" else value


def is_automatic(request: Request) -> bool:
    """Whether `fit` chooses the model itself, given the flags as they are."""
    return request.name == "auto" and request.flags <= set(AUTOMATIC)


def build(request: Request) -> tuple[Series, Any]:
    """The series to fit, with any notes on it, and its model."""
    name, series = request.name, request.series
    if request.known_dates:
        note = f"A change was taken to be as likely as not at {', '.join(request.known_dates)}."
        series = dataclasses.replace(series, notes=(*series.notes, note))
    if kind := next((kind for kind in _NEEDS if kind in request.beside), None):
        if name not in ("auto", _NEEDS[kind]):
            raise ValueError(f"--{kind} needs --model {_NEEDS[kind]}, which is then the default")
        _require(request, f"--{kind}", {kind, *_FOR_THE_PRIOR}, is_for_tables=False)
        series, block = counts_block(series, kind, request.beside[kind])
        return series, ProductPartition(block, request.prior())
    if name == "binomial":
        raise ValueError("--model binomial needs --trials COLUMN")
    make, flags = _MODELS[name]
    _require(request, f"--model {name}", flags, is_for_tables=name in _FOR_TABLES)
    return series, make(request)


def _require(request: Request, subject: str, flags: set[str], *, is_for_tables: bool) -> None:
    if idle := sorted(request.flags - flags):
        raise ValueError(f"--{idle[0].replace('_', '-')} cannot apply with {subject}")
    if request.series.values.ndim > 1 and not is_for_tables:
        raise ValueError(f"{subject} takes one column. Add --separate, or use --model auto")
    if request.series.values.ndim == 1 and is_for_tables and request.name != "auto":
        raise ValueError(f"{subject} needs two or more columns")


def _automatic(request: Request) -> ProductPartition:
    """The automatic model's block, under a chance of change for each time."""
    series = request.series
    table = pd.DataFrame(series.values, series.index, series.columns or None)
    chosen = models.automatic(table if series.columns else table[0], **request.stated)
    return ProductPartition(chosen.block, request.prior(chosen.prior.min_length))


def _scaled(request: Request) -> ProductPartition:
    block = SCALED_BLOCKS[request.name](data_scale(request.series.values))
    return ProductPartition(block, request.prior())


def _student_t(request: Request) -> ProductPartition:
    """A level under noise with four degrees of freedom, on a scale that outliers leave alone."""
    y = request.series.values
    low, centre, high = np.nanquantile(y, [0.02, 0.5, 0.98])
    # The median step of such noise is 1.17 times its scale, and that of normal noise 0.95 times.
    scale = data_scale(y).noise ** 0.5 * 0.95 / 1.17
    reach = max(centre - low, high - centre, scale)
    # The nodes span 8 × reach, and the longest block needs them scale / √n apart.
    num_nodes = int(np.clip(8 * reach / scale * len(y) ** 0.5, 400, _MOST_NODES))
    block = blocks.Robust(centre, reach**2, scale, num_nodes=num_nodes)
    return ProductPartition(block, request.prior(2 if len(y) >= 4 else 1))


def _multivariate_normal(request: Request) -> ProductPartition:
    block = blocks.MultivariateNormal.scaled_to(request.series.values, request.series.columns)
    return ProductPartition(block, request.prior())


def _correlated(request: Request) -> Any:
    families = {None: "normal", "level": "normal-mean", "counts": "poisson", "binary": "bernoulli"}
    if (family := request.stated.get("family")) not in families:
        raise ValueError(f"--model correlated takes --family level, counts or binary, not {family}")
    table = pd.DataFrame(request.series.values, columns=request.series.columns)
    return models.correlated(table, family=families[family])


def _seasonal(request: Request) -> Any:
    period = request.stated.get("period", request.series.periods)
    if period in ((), "none"):
        raise ValueError("--model seasonal needs --period, unless the dates cover two cycles")
    return models.seasonal(
        period,
        family=request.stated.get("family", "trend"),
        noise=request.stated.get("noise"),
        changing_cycle="changing_cycle" in request.stated,
        transform=request.unless_none("transform"),
        times=request.series.times,
        prior=request.own_prior(),
    )


def _joinpoint(request: Request) -> Any:
    return models.joinpoint(
        jumps="jumps" in request.stated,
        times=request.series.times,
        transform=request.unless_none("transform"),
        period=request.unless_none("period"),
        prior=request.own_prior(),
    )


def _from_a_paper(request: Request) -> Any:
    return PRESETS[request.name](request.series.values)


# How to make each model, and the flags that apply to it.
_MODELS: dict[str, tuple[Callable[[Request], Any], set[str]]] = {
    "auto": (_automatic, {*_FOR_THE_PRIOR, *AUTOMATIC}),
    **dict.fromkeys(SCALED_BLOCKS, (_scaled, _FOR_THE_PRIOR)),
    "student-t": (_student_t, _FOR_THE_PRIOR),
    "multivariate-normal": (_multivariate_normal, _FOR_THE_PRIOR),
    "correlated": (_correlated, {"family"}),
    "seasonal": (_seasonal, {*_FOR_THE_PRIOR, *AUTOMATIC, "changing_cycle"}),
    "joinpoint": (_joinpoint, {*_FOR_THE_PRIOR, "period", "transform", "jumps"}),
    **dict.fromkeys(PRESETS, (_from_a_paper, set())),
}
