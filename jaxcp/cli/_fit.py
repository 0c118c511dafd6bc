"""`jaxcp fit`."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcp import datasets
from jaxcp.cli import _presets
from jaxcp.cli._cache import enable_compilation_cache
from jaxcp.io import _options

if TYPE_CHECKING:
    from jaxcp import Posterior

_PICTURES = (".png", ".svg", ".pdf")


def add_command(commands: Any) -> None:
    description = "Find when a series changed, what changed, and how sure that is."
    parser = commands.add_parser("fit", help="analyse a series", description=description)
    parser.set_defaults(run=_run)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, TSV, xlsx, Parquet or JSON; - for stdin"
    )
    source.add_argument("--example", choices=datasets.NAMES, help="analyse a bundled series")
    add = parser.add_argument
    add(
        "--column",
        action="append",
        help="the column to analyse, by name or by number from 1; repeat it for several columns "
        "that change together",
    )
    add("--model", choices=_presets.NAMES, default="auto", metavar="NAME", help="%(choices)s")
    add(
        "--expected-changes",
        type=float,
        metavar="K",
        help="changes expected beforehand: more finds more, with more false alarms",
    )
    add("--method", choices=("auto", "exact", "pruned", "mcmc"), default="auto", help="the engine")
    add("--samples", type=int, metavar="N", help="posterior draws (per chain, for MCMC)")
    add("--seed", type=int, default=0, help="for the posterior draws (default 0)")
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add("--csv", type=Path, metavar="OUT", help="write a row of results for each time")
    add("--plot", type=Path, metavar="OUT", help="save a picture as " + ", ".join(_PICTURES))
    _options.add_arguments(parser)


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the work, not after it."""
    if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a name ending in {', '.join(_PICTURES)}: {arguments.plot}")
    for path in filter(None, (arguments.plot, arguments.csv)):
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        if arguments.file and path.resolve() == Path(arguments.file).resolve():
            raise ValueError(f"{path} is the input file, and writing to it would destroy the data")


def _read(arguments: argparse.Namespace) -> Any:
    from jaxcp import io

    options, columns = _options.from_arguments(arguments), arguments.column or [None]
    if arguments.example:
        if arguments.column:
            raise ValueError("--column applies to a FILE; each example has a single column")
        return datasets.load(arguments.example)
    if len(columns) > 1:
        return io.read_table(arguments.file, columns=columns, **options)
    return io.read_series(arguments.file, column=columns[0], **options)


def _analyse(data: Any, arguments: argparse.Namespace) -> "Posterior":
    from jaxcp import InferenceWarning, fit
    from jaxcp._posterior._series import as_series

    series, model, expected = as_series(data), None, arguments.expected_changes
    if arguments.model != "auto":
        model, expected = _presets.build(arguments.model, series.values, expected), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        post = fit(
            series,
            model,
            expected_changes=expected,
            method=arguments.method,
            key=arguments.seed,
            num_samples=arguments.samples,
        )
    for warning in caught:
        print(f"jaxcp: warning: {warning.message}", file=sys.stderr)
    return post


def _write_files(post: "Posterior", csv: Path | None, plot: Path | None) -> None:
    if csv:
        from jaxcp.io import write_csv

        write_csv(post.to_frame(), csv)
    if plot:
        import matplotlib

        matplotlib.use("Agg")
        post.plot().savefig(plot, dpi=130)


def _run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    data = _read(arguments)
    enable_compilation_cache()
    post = _analyse(data, arguments)
    print(json.dumps(post.to_dict(), allow_nan=False) if arguments.json else post.summary())
    _write_files(post, arguments.csv, arguments.plot)
