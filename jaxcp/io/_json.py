"""Turn the usual shapes of JSON into cells."""

import json
import re
from typing import Any

from jaxcp.io._cells import Table, quoted
from jaxcp.io._stored import table_from_columns, table_from_rows

_NOT_SPACE = re.compile(r"\S")


def read_json(text: str) -> Table:
    """Read a list, records, rows, columns or an object keyed by label; or one record a line."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    documents, position = [], 0
    try:
        while found := _NOT_SPACE.search(text, position):
            document, position = decoder.raw_decode(text, found.start())
            documents.append(document)
        return _table(documents[0] if len(documents) == 1 else documents)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"Line {error.lineno}, character {error.colno}: the JSON is not valid ({error.msg})."
        ) from None
    except RecursionError:
        raise ValueError("The JSON is nested too deeply to be a table.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"The key {key!r} stands twice in one JSON object. Remove one.")
            seen.add(key)
    return result


def _all(values: Any, kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _table(document: Any) -> Table:
    if not document:
        raise ValueError("The JSON holds no values.")
    if isinstance(document, list):
        if _all(document, list):
            return table_from_rows(document, "record")
        tables = [item for item in document if isinstance(item, list)]
        if len(tables) == 1 and _all(document, list | dict):
            return _table(tables[0])  # records, beside an object that describes them
        return _columns(_from_records(document) if _all(document, dict) else {"value": document})

    lists = {key: value for key, value in document.items() if isinstance(value, list)}
    nested = [key for key, value in lists.items() if value and isinstance(value[0], list | dict)]
    if "columns" in lists and nested == ["data"] and _all(lists["data"], list):
        names = list(map(str, lists["columns"]))
        if any(len(row) != len(names) for row in lists["data"]):
            raise ValueError("The rows in the JSON's 'data' differ in length from its 'columns'.")
        columns = _from_records([dict(zip(names, row, strict=True)) for row in lists["data"]])
        return _columns(({"index": lists["index"]} if "index" in lists else {}) | columns)
    if len(nested) > 1:
        raise ValueError(f"The JSON holds several tables: {quoted(nested)}. Keep one of them.")
    if nested:
        return _table(lists[nested[0]])
    if lists:
        return _columns(lists)
    objects = {key: value for key, value in document.items() if isinstance(value, dict)}
    if not objects:
        return _columns({"index": list(document), "value": list(document.values())})
    if "data" in objects:
        return _table(objects["data"])
    holders = [
        one for one in objects.values() if any(isinstance(item, list) for item in one.values())
    ]
    if len(holders) == 1:
        return _table(holders[0])
    inner = list(dict.fromkeys(key for value in objects.values() for key in value))
    if _numeric_share(objects) > _numeric_share(inner):
        return _columns({"index": list(objects)} | _from_records(list(objects.values())))
    columns = {name: [value.get(key) for key in inner] for name, value in objects.items()}
    return _columns({"index": inner} | columns)


def _numeric_share(keys: Any) -> float:
    """How much keys look like row labels, which hold more digits than column names do."""
    text = "".join(keys)
    return sum(map(str.isdigit, text)) / max(len(text), 1)


def _from_records(records: list[dict[str, Any]]) -> dict[str, list[Any]]:
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _columns(columns: dict[str, list[Any]]) -> Table:
    length = max(map(len, columns.values()), default=0)
    padded = {name: values + [None] * (length - len(values)) for name, values in columns.items()}
    return table_from_columns(padded, "record", named=True)
