"""A posterior in words and tables, which the terminal, the notebook and the report all show."""

import collections
import re
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxcp._draws import interval
from jaxcp._fields import describe
from jaxcp._posterior._change import SHARED, SharedChange
from jaxcp._posterior._decision import INTERVAL_LEVEL
from jaxcp._posterior._series import short_labels
from jaxcp._posterior._wording import listed, movements, number, probability

if TYPE_CHECKING:
    from jaxcp._posterior._partition import PartitionPosterior
    from jaxcp._posterior._posterior import Posterior

# A sentence, or the rows of a table under its header.
Item: TypeAlias = str | list[list[str]]

_INTERVAL = f"{INTERVAL_LEVEL:.0%} interval"
_LONGEST_TABLE_MODEL = 300
_MOST_SERIES_ROWS = 20


class Summary(NamedTuple):
    title: str
    fitting: list[str]
    findings: list[list[Item]]
    details: list[list[Item]]
    notes: list[str]


class _Text(str):
    """Shows as itself at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def _span(index: Any, ends: tuple[int, int] | None) -> str:
    return " to ".join(dict.fromkeys(short_labels(index, ends))) if ends else "not stored"


def _change_table(index: Any, rows: list[tuple[Any, list[str]]], heading: str) -> list[Item]:
    """Each change with the lines that tell what happened at it."""
    table = [["at", "index", "probability", "within", _INTERVAL, heading]]
    labels = short_labels(index, [change.index for change, _ in rows])
    for label, (change, lines) in zip(labels, rows, strict=True):
        spans = _span(index, change.window), _span(index, change.interval)
        chance = f"{change.probability:.2f}"
        table.append([label, str(change.index), chance, *spans, "".join(lines[:1])])
        table += [[*[""] * 5, line] for line in lines[1:]]
    return [table] if rows else []


def _found(count: int, kind: str = "change", subject: str = "") -> str:
    return f"{count or 'No'} {kind}{'s' if count > 1 else ''}{subject} found."


def _section(part: "PartitionPosterior", subject: str = "") -> list[Item]:
    law, rows = part.num_changes_prob, [(change, movements(change)) for change in part.changes]
    likely = [k for k in np.sort(np.argsort(-law)[:4]) if law[k] >= 0.01 or k == law.argmax()]
    return [
        _found(len(rows), subject=subject),
        *_change_table(part.index, rows, "what changed"),
        "Most probable numbers of changes: " + ", ".join(f"{k} ({law[k]:.2f})" for k in likely),
    ]


def _taking_part(change: SharedChange) -> list[str]:
    ranked = sorted(change.series.items(), key=lambda pair: -pair[1])
    likely = [name for name, chance in change.series.items() if chance > 0.5]
    perhaps = [f"{name} ({chance:.2f})" for name, chance in ranked if 0.25 < chance <= 0.5]
    lines = [listed(likely), f"perhaps {listed(perhaps, 3)}" if perhaps else ""]
    return [line for line in lines if line]


def _related_sections(post: "Posterior") -> list[list[Item]]:
    """The shared changes, then one table for all the partitions' own."""
    shared = [(change, _taking_part(change)) for change in post.shared_changes]
    parts = post._own_partitions
    own = [(change, name) for name, part in parts.items() for change in part.changes]
    shown = sorted(own, key=lambda pair: -pair[0].probability)[:_MOST_SERIES_ROWS]
    rows = [
        (change, movements(change) if change.shifts else [name])
        for change, name in sorted(shown, key=lambda pair: (pair[0].index, pair[1]))
    ]
    remarks = []
    if len(shown) < len(own):
        remarks.append(f"These are the {len(shown)} most probable.")
    if steady := [name for name, part in parts.items() if not part.changes]:
        remarks.append(f"No change found in {listed(steady)}.")
    single = " in single series" if post.y.ndim > 1 else " in single parameters"
    table = _change_table(post.index, rows, "what changed")
    return [
        [_found(len(shared), "shared change"), *_change_table(post.index, shared, "taking part")],
        [_found(len(own), subject=single), *table, *remarks],
    ]


def _findings(post: "Posterior") -> list[list[Item]]:
    if SHARED in post.partitions:
        sections = _related_sections(post)
    else:
        sections = [_section(part, f" in {name}") for name, part in post.partitions.items()]
    none = f"Probability of no change at all: {probability(post.num_changes_prob[0])}"
    if sections:
        sections.append([none])
    else:
        *table, counts = _section(post)
        sections = [[*table, none, counts]]
    labels = short_labels(post.index, [outlier.index for outlier in post.outliers])
    for is_ignored, heading in ((True, "Outliers, set aside"), (False, "Outliers")):
        names = [
            f"{label} ({f'{outlier.column}: ' if outlier.column else ''}{number(outlier.value, 4)})"
            for label, outlier in zip(labels, post.outliers, strict=True)
            if outlier.is_ignored == is_ignored
        ]
        if names:
            sections[-1].append(f"{heading}: {listed(names, 10)}")
    return sections


def _details(post: "Posterior") -> list[list[Item]]:
    hyperparameters = [["hyperparameter", "mean", _INTERVAL]]
    for name, draws in post.hyperparameters.items():
        low, high = interval(draws.ravel(), INTERVAL_LEVEL, hpd=False)
        hyperparameters.append([name, f"{draws.mean():.4g}", f"{low:.4g} to {high:.4g}"])
    checked = {name: found for name, found in post.diagnostics.items() if "r_hat" in found}
    heading = "quantity"
    if post.y.ndim > 1 and len(checked) > 6:
        worst = sorted(checked, key=lambda name: -checked[name]["r_hat"])[:5]
        heading, checked = f"worst 5 of {len(checked)}", {name: checked[name] for name in worst}
    diagnostics = [[heading, "R-hat", "effective draws", "Monte Carlo error"]] + [
        [name, f"{found['r_hat']:.3f}", f"{found['ess']:.0f}", f"{found['mcse']:.2g}"]
        for name, found in checked.items()
    ]
    return [[table] for table in (hyperparameters, diagnostics) if table[1:]]


def _model_line(post: "Posterior") -> str:
    """The code that rebuilds the model, unless that would list a wide table's every column."""
    code = describe(post.model)
    if len(post._columns) <= 3 or len(code) <= _LONGEST_TABLE_MODEL:
        return code
    kinds = collections.Counter(re.findall(r"blocks\.(?!Columns)(\w+)\(", code))
    blocks = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    priors = dict.fromkeys(re.findall(r"priors\.\w+\([^()]{0,80}\)", code))
    parts = [f"{post.y.shape[1]} columns", blocks, listed(list(priors), 2)]
    return f"{code.partition('(')[0]}(<{'; '.join(part for part in parts if part)}>)"


def summarise(post: "Posterior") -> Summary:
    n, notes = len(post.y), list(post.notes)
    if post._every_change:
        notes.append(
            'Each probability is that of a change in the stretch under "within". The interval '
            f"dates it, and square brackets hold a {_INTERVAL} for its size."
        )
    evidence = "" if post.log_evidence is None else f"; log evidence {post.log_evidence:.2f}"
    name = post.name or ("Series" if post.y.ndim == 1 else f"{post.y.shape[1]} columns")
    return Summary(
        "{}: n = {}, {} to {}".format(name, n, *short_labels(post.index, [0, n - 1])),
        [f"Model: {_model_line(post)}", f"Method: {post.method}{evidence}"],
        _findings(post),
        _details(post),
        notes,
    )


def _lines(item: Item) -> list[str]:
    if isinstance(item, str):
        return textwrap.wrap(item, 100, subsequent_indent="  ", break_on_hyphens=False)
    widths = [max(map(len, column)) for column in zip(*item, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in item]


def as_text(summary: Summary) -> str:
    wrap = textwrap.TextWrapper(
        100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    ).fill
    sections = [
        [summary.title, *summary.fitting],
        *(
            [line for item in own for line in _lines(item)]
            for own in summary.findings + summary.details
        ),
        [wrap(note) for note in summary.notes],
    ]
    return _Text("\n\n".join("\n".join(lines) for lines in sections if lines))
