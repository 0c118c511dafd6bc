"""Read and check a study file, so that a mistake in it stops the command before any work."""

import dataclasses
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._fields import require_count
from jaxcp._model import ProductPartition
from jaxcp._multipartition import Multipartition
from jaxcp._solve import choose
from jaxcp.cli._presets import AUTOMATIC
from jaxcp.cli._study._names import build, check_keys, with_setting
from jaxcp.study import Scenario, fit_summary, posterior_summary
from jaxcp.study._grid import Grid

_FORMAT = 1
# Each method's settings, with their least values.
_SETTINGS = {
    "exact": {"count_bound": 0},
    "mcmc": {"num_warmup": 0, "num_samples": 1, "num_chains": 1, "num_superchains": 2},
    "fit": {"num_warmup": 0, "num_samples": 1, "num_chains": 1},
}
FILE_KEYS = ["format", "replicates", "seed", "dtype", "scenario", "models", "grid"]
MODEL_KEYS = ["preset", "block", "prior", "automatic", "method"]
MODEL_KEYS += [*_SETTINGS["exact"], *_SETTINGS["mcmc"]]
_FOLDER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")

Setting = Mapping[str, Any]


class Candidate(NamedTuple):
    """A model as the file describes it, and how to fit it."""

    where: str
    table: dict[str, Any]
    method: str
    settings: dict[str, int]

    def model(self, setting: Setting | None = None) -> Any:
        with jax.ensure_compile_time_eval():  # Only what depends on the grid is traced.
            return _model(with_setting(self.table, setting or {}), self.where)

    def analyse(self, key: jax.Array, y: Any, setting: Setting | None = None) -> dict[str, Any]:
        model = self.model(setting)
        if self.method != "fit":
            return posterior_summary(key, model, y, method=self.method, **self.settings)
        stated = with_setting(self.table.get("automatic", {}), setting or {})
        return fit_summary(key, model, y, **self.settings, **stated)


@dataclasses.dataclass
class StudyFile:
    """A checked study file."""

    scenario_table: Any
    axes: dict[str, list[Any]]
    replicates: int
    seed: int
    dtype: str
    models: dict[str, Candidate] = dataclasses.field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return Grid(self.axes)

    @property
    def settings(self) -> list[dict[str, Any]]:
        grid = self.grid
        return [grid.setting(place) for place in grid.places()]

    def scenario(self, setting: Setting | None = None) -> Scenario:
        return build("scenario", with_setting(self.scenario_table, setting or {}), "scenario")

    def simulate(self, key: jax.Array, setting: Setting | None = None) -> jax.Array:
        return self.scenario(setting)(key)


def read_study(path: Path) -> StudyFile:
    try:
        with jax.enable_x64(True):
            return _study(tomllib.loads(path.read_text("utf-8-sig")))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _integer(value: Any, least: int, where: str) -> int:
    require_count(where, value, least)
    if value >= 2**31:
        raise ValueError(f"{where} must be below {2**31}, got {value}")
    return value


def _study(table: dict[str, Any]) -> StudyFile:
    if table.get("format", _FORMAT) != _FORMAT:
        raise ValueError(f"this jaxcp reads format {_FORMAT}, and the file has {table['format']!r}")
    check_keys(table, FILE_KEYS, "the file")
    replicates = _integer(table.get("replicates", 400), 1, "replicates")
    seed, dtype = _integer(table.get("seed", 0), 0, "seed"), table.get("dtype", "float64")
    if dtype not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32', got {dtype!r}")
    described = StudyFile(table.get("scenario"), _axes(table), replicates, seed, dtype)
    for setting in described.settings:
        described.scenario(setting)
    _require_traceable(described.scenario, described.grid, "scenario")
    listed = table.get("models")
    if not isinstance(listed, dict) or not listed:
        raise ValueError("the file needs at least one table [models.NAME]")
    _check_names(list(listed))
    example = np.asarray(jax.jit(described.scenario(described.settings[0]))(jax.random.key(seed)))
    for name, own in listed.items():
        described.models[name] = _candidate(own, described, example, f"models.{name}")
    return described


def _axes(table: dict[str, Any]) -> dict[str, list[Any]]:
    axes = table.get("grid", {})
    if not isinstance(axes, dict) or not all(isinstance(axis, list) for axis in axes.values()):
        raise ValueError("[grid] must hold lists, such as shift = [0, 1, 2]")
    users = [table.get("scenario"), table.get("models")]
    if unused := [name for name in axes if with_setting(users, {name: None}) == users]:
        raise ValueError(f'nothing uses grid.{unused[0]}. Write "{unused[0]}" in place of a number')
    return axes


def _require_traceable(make: Any, grid: Grid, where: str) -> None:
    """One program serves all cells, so a number that fixes a shape cannot vary."""
    try:
        if grid:
            with warnings.catch_warnings(action="ignore"):  # The error below says it better.
                jax.eval_shape(lambda cell: (make(grid.traced_setting(cell)), None)[1], 0)
    except (ValueError, TypeError) as error:
        cause = str(error).splitlines()[0].partition(", got")[0]
        raise ValueError(
            f"{where} takes from the grid a size, such as n or min_length, or another value that "
            f"must be the same in every cell ({cause}). Use a file or a model for each value"
        ) from error


def _check_names(names: list[str]) -> None:
    """Each becomes a folder's name."""
    for i, name in enumerate(names):
        if not _FOLDER_NAME.fullmatch(name):
            raise ValueError(
                f"the model name {name!r} must start with a letter or digit, and have up to 64 "
                "letters, digits, - and _"
            )
        if name.lower() in (earlier.lower() for earlier in names[:i]):
            raise ValueError(f"the model name {name!r} differs from another only in its case")


def _model(table: dict[str, Any], where: str) -> Any:
    parts = table.keys() & {"preset", "block", "prior", "automatic"}
    if parts == {"automatic"}:
        check_keys(table["automatic"], AUTOMATIC, f"{where}.automatic")
        return None
    if parts == {"preset"}:
        return build("preset", table["preset"], f"{where}.preset")
    if parts != {"block", "prior"}:
        raise ValueError(f"{where} needs either a preset, or a block and a prior, or automatic")
    block, prior = (build(kind, table[kind], f"{where}.{kind}") for kind in ("block", "prior"))
    return ProductPartition(block, prior)


def _candidate(table: Any, described: StudyFile, example: np.ndarray, where: str) -> Candidate:
    check_keys(table, MODEL_KEYS, where)
    models = [_model(with_setting(table, setting), where) for setting in described.settings]
    try:
        method = _method(models[0], len(example), table.get("method", "auto"))
        candidate = Candidate(where, table, method, _settings(table, method))
        if (model := models[0]) is not None:
            priors = model.priors.values() if isinstance(model, Multipartition) else []
            for prior in [model.prior] if isinstance(model, ProductPartition) else priors:
                prior.check_length(len(example))
            getattr(model, "block", model).check_data(example)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {error}") from error
    if method != "fit":
        _require_traceable(candidate.model, described.grid, where)
    return candidate


def _method(model: Any, n: int, method: Any) -> str:
    if method not in ("auto", *_SETTINGS):
        raise ValueError(f"method must be one of auto, {', '.join(_SETTINGS)}; got {method!r}")
    if model is None and method not in ("auto", "fit"):
        raise ValueError(f"the automatic model needs method 'fit', not {method!r}")
    return "fit" if model is None or method == "fit" else choose(model, n, method, traced=True).name


def _settings(table: dict[str, Any], method: str) -> dict[str, int]:
    own = _SETTINGS[method]
    for other, least in _SETTINGS.items():
        if idle := sorted(table.keys() & least.keys() - own.keys()):
            raise ValueError(f"{idle[0]} is for method {other!r}, and this model uses {method!r}")
    return {key: _integer(table[key], least, key) for key, least in own.items() if key in table}
