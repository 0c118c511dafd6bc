"""The tables of `jaxcp study`."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcp import study
from jaxcp.study._cells import with_setting
from jaxcp.study._grid import Grid

_FEWEST_EFFECTIVE = 100
_HIGHEST_NESTED_R_HAT = 1.05
_COLUMNS = {
    "summary": "model partition method replicates true_number true_partition covering f1",
    "power": "model partition answer replicates power standard_error false_alarms any_change",
    "replicates": "model partition replicate num_changes expected_changes changepoints mode_prob "
    "covering f1 hausdorff ess truncated reported nested_r_hat",
    "modes": "model partition changepoints count share",
    "num_changes": "model partition num_changes count share",
    "change_prob": "model partition time average lower upper truth",
    "estimates": "model parameter time average lower upper truth",
    "errors": "model parameter replicate squared_error",
    "hyperparameters": "model hyperparameter replicate mean",
    "failures": "model replicate reason",
}


@dataclasses.dataclass
class Outcome:
    """One model's stacked results in one cell, from `posterior_summary` or `fit_summary`."""

    method: str
    results: dict[str, Any]
    failures: dict[int, str]
    num_replicates: int

    @classmethod
    def of_each_cell(
        cls, grid: Grid, method: str, results: Any, failures: dict[Any, str], num_replicates: int
    ) -> list["Outcome"]:
        by_cell: dict[tuple[int, ...], dict[int, str]] = {place: {} for place in grid.places()}
        for index, reason in failures.items():
            *place, replicate = index if grid else (index,)
            by_cell[tuple(place)][replicate] = reason
        return [
            cls(method, jax.tree.map(operator.itemgetter(place), results), own, num_replicates)
            for place, own in by_cell.items()
        ]

    @cached_property
    def kept(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.num_replicates), list(self.failures))

    @cached_property
    def sound(self) -> dict[str, Any]:
        return study.drop_failed(self.results, self.failures)

    def count(self, diagnostic: str, is_bad: Callable[[np.ndarray], np.ndarray]) -> int:
        """The replicates in which some partition has a bad value of this diagnostic."""
        found = [own[diagnostic] for own in self.sound["partitions"].values() if diagnostic in own]
        return int(np.any(is_bad(np.array(found)), axis=0).sum())


def caveats(cells: list[Outcome]) -> Iterator[str]:
    """What the user should know about one model's results."""
    if failed := sum(len(cell.failures) for cell in cells):
        yield (
            f"{failed} of {sum(cell.num_replicates for cell in cells)} replicates failed and are "
            "left out of the tables. failures.csv gives the reasons."
        )
    if cut := sum(np.sum(cell.sound.get("truncated", 0)) for cell in cells):
        yield (
            f"in {cut} replicates the bound on the number of changes cut off part of the "
            "posterior. replicates.csv marks them. Raise count_bound."
        )
    if slow := sum(cell.count("ess", lambda ess: ess < _FEWEST_EFFECTIVE) for cell in cells):
        yield (
            f"{slow} replicates have under {_FEWEST_EFFECTIVE} effective draws of a "
            "number of changes. Raise num_samples."
        )
    if cold := sum(
        cell.count("nested_r_hat", lambda r: r > _HIGHEST_NESTED_R_HAT) for cell in cells
    ):
        limit = _HIGHEST_NESTED_R_HAT
        yield f"{cold} replicates have a nested R-hat over {limit}. Raise num_warmup."


def tabulate(
    scenario: Callable[[Any], study.Scenario], grid: Grid, outcomes: dict[str, list[Outcome]]
) -> dict[str, pd.DataFrame]:
    """Every table is returned, empty or not, so that none is left over from an earlier run."""

    def labelled(name: str, table: pd.DataFrame, model: str, place: Any) -> pd.DataFrame:
        ordered = table.reindex(columns=_COLUMNS[name].split()[1:])
        return with_setting(ordered, {"model": model}, grid.columns(place))

    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
    for model, cells in outcomes.items():
        for place, outcome in zip(grid.places(), cells, strict=True):
            for name, table in _model_tables(scenario(grid.setting(place)), outcome):
                parts[name].append(labelled(name, table, model, place))
    first = next(grid.places())
    return {
        name: pd.concat(own or [labelled(name, pd.DataFrame(), "", first)], ignore_index=True)
        for name, own in parts.items()
    }


def _in_scenario(scenario: study.Scenario, parameter: str) -> str:
    """The scenario's name for a parameter. The mean and the variance of counts are their rate."""
    is_rate = parameter in ("mean", "variance") and "rate" in scenario.parameters
    return "rate" if is_rate else parameter


def true_path(scenario: study.Scenario, parameter: str) -> np.ndarray | None:
    """The truth for one of a model's estimates, if the scenario has one."""
    return scenario.parameters.get(_in_scenario(scenario, parameter))


def true_partition(scenario: study.Scenario, partition: str) -> np.ndarray:
    """The truth for one of a model's partitions. What the scenario lacks never changes."""
    truths = {"all": scenario.changepoints, **scenario.parameter_changepoints}
    own = [truths.get(name, ()) for name in scenario.parameters]
    times, counts = np.unique(np.concatenate(own), return_counts=True)
    truths |= {"shared": times[counts > 1], "trend": scenario.changepoints}
    name = _in_scenario(scenario, "mean" if partition == "level" else partition)
    return np.isin(np.arange(scenario.n), truths.get(name, ()))


def _model_tables(scenario: study.Scenario, outcome: Outcome) -> Iterator[tuple[str, pd.DataFrame]]:
    if outcome.failures:
        yield "failures", pd.DataFrame(outcome.failures.items(), columns=["replicate", "reason"])
    if not len(outcome.kept):
        return
    for partition in outcome.sound["partitions"]:
        for name, table in _partition_tables(scenario, outcome, partition):
            yield name, table.assign(partition=partition)
    for parameter, paths in outcome.sound["estimates"].items():
        truth = true_path(scenario, parameter)
        yield "estimates", study.average_estimates(paths, truth).assign(parameter=parameter)
        if truth is not None:
            errors = study.squared_error_per_block(paths, truth, scenario.num_blocks)
            yield "errors", errors.assign(parameter=parameter, replicate=outcome.kept)
    for name, means in outcome.sound.get("hyperparameters", {}).items():
        columns = {"hyperparameter": name, "replicate": outcome.kept, "mean": means}
        yield "hyperparameters", pd.DataFrame(columns)


def _listed(partitions: np.ndarray) -> list[str]:
    return [str(np.flatnonzero(partition).tolist()) for partition in partitions]


def _partition_tables(
    scenario: study.Scenario, outcome: Outcome, name: str
) -> Iterator[tuple[str, pd.DataFrame]]:
    found = outcome.sound["partitions"][name]
    is_change = true_partition(scenario, name)
    true = np.flatnonzero(is_change)
    modes = study.partition_counts(found["mode"])
    yield "modes", modes.assign(changepoints=[str(list(each)) for each in modes["changepoints"]])
    yield "num_changes", study.num_changes_counts(found["num_changes_prob"])
    yield "change_prob", study.average_estimates(found["change_prob"], is_change)

    each = study.partition_scores(found["mode"], true).assign(
        replicate=outcome.kept,
        num_changes=found["num_changes_prob"].argmax(1),
        expected_changes=found["change_prob"].sum(1),
        changepoints=_listed(found["mode"]),
        reported=_listed(found["reported"]) if "reported" in found else "",
        mode_prob=found["mode_prob"],
        nested_r_hat=found.get("nested_r_hat", np.nan),
        ess=found.get("ess", np.nan),
        truncated=outcome.sound.get("truncated", False),
    )
    yield "replicates", each
    for answer in ("mode", "reported"):
        if answer in found:
            yield "power", study.power_curve(found[answer], true).assign(answer=answer)
    summary = {
        "method": outcome.method,
        "replicates": len(each),
        "true_number": np.mean(each["num_changes"] == len(true)),
        "true_partition": (found["mode"] == is_change).all(1).mean(),
    }
    yield "summary", pd.DataFrame([summary | each[["covering", "f1"]].mean().to_dict()])
