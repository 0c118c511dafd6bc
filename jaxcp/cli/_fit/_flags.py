"""The flags of `jaxcp fit`."""

import argparse
from pathlib import Path
from typing import Any

from jaxcp import datasets
from jaxcp.cli import _presets
from jaxcp.io import _options

PICTURES = (".png", ".svg", ".pdf")
_FOR_A_NAMED_MODEL = "jumps", "changing_cycle"


def add_flags(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, TSV, xlsx, Parquet or JSON; - for stdin"
    )
    source.add_argument("--example", choices=datasets.NAMES, help="analyse a bundled series")
    _add_series(parser.add_argument_group("the series").add_argument)
    known = "Whatever you leave out is chosen from the data."
    _add_knowledge(parser.add_argument_group("what you know", known).add_argument)
    _add_model(parser.add_argument_group("the model and the engine").add_argument)
    _add_results(parser.add_argument_group("the results").add_argument)
    _options.add_arguments(parser)


def _add_series(add: Any) -> None:
    add(
        "--column",
        action="append",
        help="the column to analyse, by name or by number from 1; repeat it for several columns "
        "that change together",
    )
    add("--separate", action="store_true", help="analyse each column as a series of its own")
    add(
        "--by",
        action="append",
        metavar="COLUMN",
        help="analyse the rows of each value in this column as a series; may be repeated",
    )
    add(
        "--trials", metavar="COLUMN", help="the values are successes out of these numbers of trials"
    )
    add("--exposure", metavar="COLUMN", help="the values are counts over these exposures")


def _add_knowledge(add: Any) -> None:
    add(
        "--expected-changes",
        type=float,
        metavar="K",
        help="changes expected beforehand: more finds more, with more false alarms",
    )
    add("--family", metavar="NAME", help="level, trend, bends, counts, binary or covariance")
    add("--noise", metavar="NAME", help="independent, autocorrelated, changing or robust")
    add(
        "--period",
        action="extend",
        type=_periods,
        metavar="STEPS",
        help="the length of a cycle; several as 24,168; or none",
    )
    add("--transform", metavar="NAME", help="none, log or scores")
    add("--min-length", type=int, metavar="N", help="the fewest values between two changes")
    add(
        "--known-date",
        action="append",
        metavar="LABEL",
        help="a time at which a change is as likely as not, such as a release; may be repeated",
    )
    add("--hazard", metavar="COLUMN", help="each row's chance, beforehand, of opening a new block")


def _add_model(add: Any) -> None:
    add("--model", choices=_presets.NAMES, default="auto", metavar="NAME", help="%(choices)s")
    add("--jumps", action="store_true", help="let the line of --model joinpoint jump as well")
    add("--changing-cycle", action="store_true", help="let the cycle of --model seasonal change")
    add("--method", choices=("auto", "exact", "pruned", "mcmc"), default="auto", help="the engine")
    add("--samples", type=int, metavar="N", help="posterior draws (per chain, for MCMC)")
    add("--warmup", type=int, metavar="N", help="MCMC iterations to discard, per chain")
    add("--seed", type=int, default=0, help="for the posterior draws (default 0)")


def _add_results(add: Any) -> None:
    add("--only", choices=("rises", "falls"), help="report changes in one direction")
    add(
        "--min-size",
        type=_size,
        metavar="SIZE",
        help="report changes of at least this size, such as 5 or 10%%",
    )
    add("--parameter", metavar="NAME", help="what --only and --min-size judge (default: the level)")
    add(
        "--false-share",
        type=_share,
        metavar="SHARE",
        help="of many series, list the most changes of which at most this share, such as 0.05, is "
        "expected to be false",
    )
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--csv", type=Path, metavar="OUT", help="write a row of results for each time")
    add("--changes", type=Path, metavar="OUT", help="write a row for each change, as CSV")
    add("--plot", type=Path, metavar="OUT", help="save a picture as " + ", ".join(PICTURES))
    add("--report", type=Path, metavar="OUT", help="write one self-contained HTML page")
    add("--save", type=Path, metavar="OUT", help="store the posterior for jaxcp.load")


def _periods(text: str) -> list[float | str]:
    try:
        return ["none"] if text.lower() == "none" else [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs numbers of steps or none, not {text!r}") from None


def _size(text: str) -> float | str:
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        size = -1
    if not size >= 0:
        raise argparse.ArgumentTypeError(f"needs a size such as 5 or 10%, not {text!r}")
    return text if text.endswith("%") else size


def _share(text: str) -> float:
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        share = -1
    if not 0 <= share <= 1:
        raise argparse.ArgumentTypeError(f"needs a share such as 0.05 or 5%, not {text!r}")
    return share


def check(arguments: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, or that would have no effect."""
    if arguments.by and arguments.separate:
        raise ValueError(
            "--by takes a series from each group and --separate from each column. Give one"
        )
    if arguments.trials and arguments.exposure:
        raise ValueError("the values are either successes (--trials) or counts (--exposure)")
    if arguments.false_share is not None and not (arguments.by or arguments.separate):
        raise ValueError("--false-share is for many series. Add --by or --separate")
    if arguments.parameter and not (arguments.only or arguments.min_size is not None):
        raise ValueError("--parameter says what --only and --min-size judge. Give one of them")
    if "none" in (arguments.period or ()) and len(arguments.period) > 1:
        raise ValueError("--period none cannot come with another period")


def stated(arguments: argparse.Namespace) -> dict[str, Any]:
    """What the user has said about the model, by the names that `fit` gives it."""
    given = {name: getattr(arguments, name) for name in (*_presets.AUTOMATIC, *_FOR_A_NAMED_MODEL)}
    if len(given["period"] or ()) == 1:
        given["period"] = given["period"][0]
    return {
        name: value for name, value in given.items() if value is not None and value is not False
    }
