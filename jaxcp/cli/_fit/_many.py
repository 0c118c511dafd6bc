"""What `--by` and `--separate` say about all their series together."""

import collections
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcp import Posterior, rank_changes
from jaxcp._posterior._html import save_page
from jaxcp._posterior._series import label_text
from jaxcp.io._cells import listing

_MOST_NOTES = 10
_MOST_PICTURES = 40


class Ranking:
    """The changes of several series, the surest first."""

    def __init__(
        self, posts: dict[str, Posterior], errors: dict[str, str], false_share: float | None
    ) -> None:
        self.posts, self.errors, self.false_share = posts, errors, false_share
        table = rank_changes(posts)
        self.num_found = len(table)
        if false_share is not None:
            table = table[table["false_share"] <= false_share]
        # The series' labels may be of different kinds, so each is written as its summary would.
        intervals = {(name, c.index): c.interval for name in posts for c in posts[name].changes}
        labels = [
            label_text(posts[name].index, [index, *intervals[name, index]])
            for name, index in zip(table["series"], table["index"], strict=True)
        ]
        columns = pd.DataFrame(labels, table.index, ["label", "lower", "upper"])
        self.table = table.assign(**columns)

    def sentences(self) -> list[str]:
        count, changed = len(self.table), self.table["series"].nunique()
        among = f"{changed} of {len(self.posts)}" if count else len(self.posts)
        lines = [f"{count or 'No'} change{'s' if count > 1 else ''} found in {among} series."]
        if self.false_share is not None:
            lines.append(
                f"That leaves out {self.num_found - count}, so that at most "
                f"{self.false_share * 100:g}% of those listed are expected to be false."
            )
        if self.errors:
            lines.append(f"{len(self.errors)} more could not be fitted: {listing([*self.errors])}.")
        return lines

    def rows(self) -> list[list[str]]:
        header = ["Series", "Time", "Probability", "Interval", "False share", "What changed"]
        return [header] + [
            [
                row.series,
                row.label,
                f"{row.probability:.2f}" if row.probability < 0.995 else ">0.99",
                row.lower if row.lower == row.upper else f"{row.lower} to {row.upper}",
                f"{row.false_share:.3f}",
                row.what_changed,
            ]
            for row in self.table.itertuples()
        ]

    def notes(self) -> list[str]:
        """Each distinct note once, with the series that it is about, the most common first."""
        about = collections.defaultdict(list)
        for name, post in self.posts.items():
            for note in post.notes:
                if not note.startswith("The automatic model chose"):
                    about[note].append(name)
        notes = [
            note if len(names) == len(self.posts) > 1 else f"{listing(names, 3)}: {note}"
            for note, names in sorted(about.items(), key=lambda item: -len(item[1]))
        ]
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"--json holds {len(notes) - _MOST_NOTES} more, by series."]
        return notes

    def text(self, *, with_notes: bool) -> str:
        parts = [" ".join(self.sentences())]
        if len(self.table):
            # A name from the file must not break a line or steer the terminal.
            rows = [[_printable(cell) for cell in row] for row in self.rows()]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            parts.append("\n".join("  ".join(map(str.ljust, r, widths)).rstrip() for r in rows))
        if with_notes and (notes := self.notes()):
            wrapped = (textwrap.fill(_printable(n), 100, subsequent_indent="  ") for n in notes)
            parts.append("Notes\n- " + "\n- ".join(wrapped))
        return "\n\n".join(parts)

    def to_dict(self) -> dict[str, Any]:
        return {
            "series": [post.to_dict() for post in self.posts.values()],
            "ranked": self.table.to_dict("records"),
            "errors": [{"name": name, "reason": reason} for name, reason in self.errors.items()],
        }

    def save_report(self, path: Path) -> None:
        names = list(dict.fromkeys([*self.table["series"], *self.posts]))
        opening: list[Any] = [*self.sentences(), *([self.rows()] if len(self.table) else [])]
        opening += [f"{name}: {reason}" for name, reason in self.errors.items()]
        if len(names) > _MOST_PICTURES:
            opening.append(
                f"Only the first {_MOST_PICTURES} series, in that order, are shown below."
            )
        save_page([self.posts[name] for name in names[:_MOST_PICTURES]], path, opening)

    def frame(self) -> pd.DataFrame:
        """A row for each series and time."""
        frames = {name: post.to_frame() for name, post in self.posts.items()}
        return pd.concat(frames, names=["series"])


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
