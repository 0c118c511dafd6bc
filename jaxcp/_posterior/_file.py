"""Posteriors on disk. docs/formats.md describes the format; a change to it needs a migration."""

import math
import os
import re
from functools import partial
from typing import Any

import numpy as np

from jaxcp import _storage
from jaxcp._draws import PartitionDraws, PathDraws
from jaxcp._fields import Described, describe
from jaxcp._host._solved import Ranked
from jaxcp._posterior._change import Change
from jaxcp._posterior._columns import Column, parts_of
from jaxcp._posterior._decision import INTERVAL_LEVEL, Located
from jaxcp._posterior._later import Later
from jaxcp._posterior._partition import PartitionPosterior
from jaxcp._posterior._posterior import Posterior
from jaxcp._posterior._review import Outlier
from jaxcp._posterior._series import label_text
from jaxcp._posterior._sizes import Shift

_KIND, _VERSION = "posterior", 2


def _index_record(index: Any) -> dict[str, Any]:
    if isinstance(index, np.ndarray):
        return {"kind": "array", "values": index}
    import pandas as pd

    record: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "periods", "values": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return record | {"kind": "zoned", "values": utc, "zone": str(index.tz)}
    if np.asarray(index).dtype.kind in "biufmM":
        return record | {"kind": "index", "values": np.asarray(index)}
    return record | {"kind": "index", "values": np.array(label_text(index, np.arange(len(index))))}


def _index_from(record: dict[str, Any]) -> Any:
    if record["kind"] == "array":
        return record["values"]
    import pandas as pd

    if record["kind"] == "periods":
        frequency = pd.api.types.pandas_dtype(record["dtype"]).freq
        return pd.PeriodIndex.from_ordinals(record["values"], freq=frequency, name=record["name"])
    index = pd.Index(record["values"], name=record["name"])
    return index.tz_localize("UTC").tz_convert(record["zone"]) if "zone" in record else index


def _ranking(part: PartitionPosterior, top: int) -> tuple[Ranked | None, bool]:
    """An engine's own ranking, and whether it lists every partition. Draws need none stored."""
    if part._rank is None:
        return None, False
    if isinstance(part._rank, partial) and part._rank.func is _stored_ranking:
        return part._rank.args
    ranked = part.top_partitions(top)
    return ranked, len(ranked) < top


def _change_record(change: Change) -> dict[str, Any]:
    shifts = {name: vars(shift) for name, shift in change.shifts.items()}
    return vars(change) | {"label": None, "shifts": shifts}


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(item) if isinstance(item, list) else item for key, item in fields.items()}


def _restore_changes(part: PartitionPosterior, record: dict[str, Any]) -> None:
    """Format 1 has no windows, so its intervals serve to find the sizes in the stored draws."""
    changes = []
    for number, fields in enumerate(record["changes"]):
        shifts: Any = Later(partial(part._shifts_at, number))
        if "shifts" in fields:
            shifts = {name: Shift(**_with_tuples(own)) for name, own in fields["shifts"].items()}
        label = part.index[fields["index"]]
        changes.append(Change(**_with_tuples(fields) | {"label": label, "shifts": shifts}))
    vars(part)["changes"] = changes
    if "located" in record:
        vars(part)["_located"] = Located(*record["located"])
        part._block_estimates[INTERVAL_LEVEL] = record["segments"]
    else:
        chances = np.array([change.probability for change in changes])
        intervals = np.array([change.interval for change in changes], int).reshape(-1, 2)
        vars(part)["_located"] = Located(part.changepoints, chances, intervals, intervals)


def _partition_record(part: PartitionPosterior, top: int) -> dict[str, Any]:
    ranked, is_complete = _ranking(part, top)
    return {
        "change_prob": part.change_prob,
        "num_changes_prob": part.num_changes_prob,
        "estimates": part.estimates,
        "draws": vars(part.draws),
        "drifting": part._drifting,
        # Stored, so that a later release's rule cannot alter a result that was already reported.
        "changes": [_change_record(change) for change in part.changes],
        "located": part._located,
        "segments": part._in_segments(INTERVAL_LEVEL),
        "ranked": ranked,
        "ranking_is_complete": is_complete,
        "least_squares": part.least_squares_changepoints() if part._least_squares else None,
    }


def _stored_ranking(ranked: Ranked, is_complete: bool, k: int) -> Ranked:
    if k > len(ranked) and not is_complete:
        raise ValueError(
            f"this posterior was saved with its top {len(ranked)} partitions. For more, fit it "
            "again and save it with a larger `top`"
        )
    return ranked[:k]


def _partition_from(kind: type, record: dict[str, Any], index: Any, **more: Any) -> Any:
    if record["ranked"] is not None:
        ranked = [tuple(pair) for pair in record["ranked"]]
        more["_rank"] = partial(_stored_ranking, ranked, record["ranking_is_complete"])
    if record["least_squares"] is not None:
        more["_least_squares"] = record["least_squares"].copy
    return kind(
        change_prob=record["change_prob"],
        num_changes_prob=record["num_changes_prob"],
        estimates=record["estimates"],
        index=index,
        draws=PartitionDraws(**record["draws"]),
        _drifting=tuple(record["drifting"]),
        **more,
    )


def _split(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Move the arrays out of a record. Tagging every container keeps users' names unambiguous."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"items": [[key, _split(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_split(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _join(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, dict) and "array" in value:
        return arrays[value["array"]]
    if isinstance(value, dict):
        return {key: _join(item, arrays) for key, item in value["items"]}
    return [_join(item, arrays) for item in value] if isinstance(value, list) else value


_PLAIN_FIELDS = ("y", "name", "method", "log_evidence", "hyperparameters", "diagnostics")


def save(post: Posterior, path: str | os.PathLike[str], top: int) -> None:
    record = {name: getattr(post, name) for name in _PLAIN_FIELDS} | {
        "index": _index_record(post.index),
        "model": str(describe(post.model)),
        "notes": post.notes,
        "level": post._level,
        "columns": post.columns,
        "column_levels": post._columns,
        "decomposition": post._decomposition,
        "outliers": [vars(outlier) | {"label": None} for outlier in post.outliers],
        "partition": _partition_record(post, top),
        "partitions": {name: _partition_record(p, top) for name, p in post.partitions.items()},
        "paths": {name: vars(paths) for name, paths in post._paths.items()},
    }
    arrays: dict[str, np.ndarray] = {}
    metadata = _split(record, arrays)
    _storage.write(path, arrays, metadata, kind=_KIND, version=_VERSION)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this release or an earlier one.

    Args:
        path: The file.

    Returns:
        The posterior. Its `model` is the model's description, as text.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is damaged, holds something else, or comes from a later release.
    """
    stored = _storage.read(path, kind=_KIND, version=_VERSION)
    record = _join(stored.metadata, stored.arrays)
    index = _index_from(record["index"])
    post = _partition_from(
        Posterior,
        record["partition"],
        index,
        **{name: record[name] for name in _PLAIN_FIELDS},
        model=Described(record["model"]),
        notes=tuple(record["notes"]),
        columns=tuple(record.get("columns", ())),
        partitions={
            name: _partition_from(PartitionPosterior, part, index)
            for name, part in record["partitions"].items()
        },
        _level=record["level"],
        _draw_paths={name: PathDraws(**paths) for name, paths in record["paths"].items()}.copy,
    )
    _restore_changes(post, record["partition"])
    for name, part in post.partitions.items():
        _restore_changes(part, record["partitions"][name])
    if stored.version > 1:
        outliers = [Outlier(**own | {"label": index[own["index"]]}) for own in record["outliers"]]
        vars(post).update(
            _columns=[Column(*column) for column in record["column_levels"]],
            _decomposition=tuple(record["decomposition"]),
            _review=(outliers, []),
        )
    return post


def _outline(code: str) -> tuple[list[str], dict[tuple[int, str], float | None]]:
    """The calls in a model's description, and their arguments; None for all but numbers."""
    calls, arguments = [], {}
    pattern = r"\b((?:dist\.|models\.)\w+|[A-Z]\w*)\(|(\w+)=(-?[\d.]+(?:e[-+]?\d+)?)?"
    for call, name, value in re.findall(pattern, code):
        if call:
            calls.append(call)
        else:
            arguments[len(calls) - 1, name] = float(value) if value else None
    return calls, arguments


def _describes(saved: str, model: Any) -> bool:
    (calls, old), (given_calls, new) = _outline(saved), _outline(describe(model))
    if calls != given_calls:
        # Format 1 spelled out presets and wide tables. Their classes are all that can be compared.
        classes = {call for call in calls if not call.startswith("dist.")}
        return classes == {type(part).__name__ for part in parts_of(model)}
    optional = {key for key in old.keys() ^ new.keys() if calls[key[0]].startswith("dist.")}
    pairs = [(old.get(key, math.nan), new.get(key, math.nan)) for key in {*old, *new} - optional]
    return all(a is None or b is None or math.isclose(a, b, rel_tol=1e-4) for a, b in pairs)


def require_saved_model(saved: Any, given: Any) -> None:
    """Raise if a loaded posterior is given a model that differs in more than its arrays."""
    if isinstance(saved, Described) and given is not None and not _describes(saved, given):
        raise ValueError(
            f"this posterior was fitted by {saved}, but model is {describe(given)}. Pass the same "
            "model: only values that it has for each time may go on further"
        )
