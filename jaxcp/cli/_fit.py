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
    add("--separate", action="store_true", help="analyse each column as a series of its own")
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
    add("--save", type=Path, metavar="OUT", help="store the posterior for jaxcp.load")
    _options.add_arguments(parser)


def _check_outputs(arguments: argparse.Namespace, suffix: str) -> None:
    """Fail before the work, not after it."""
    if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a name ending in {', '.join(_PICTURES)}: {arguments.plot}")
    for path in filter(None, (arguments.plot, arguments.csv, arguments.save)):
        path = path.with_stem(path.stem + suffix)
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        if arguments.file and path.resolve() == Path(arguments.file).resolve():
            raise ValueError(f"{path} is the input file, and writing to it would destroy the data")


def _read(arguments: argparse.Namespace) -> Any:
    from jaxcp import io

    options, columns = _options.from_arguments(arguments), arguments.column or [None]
    if arguments.example:
        if arguments.column or arguments.separate:
            raise ValueError(
                "--column and --separate need a FILE; each example has a single column"
            )
        return datasets.load(arguments.example)
    if len(columns) > 1 or arguments.separate:
        return io.read_table(arguments.file, columns=arguments.column, **options)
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


def _write_files(post: "Posterior", arguments: argparse.Namespace, suffix: str) -> None:
    def named(path: Path) -> Path:
        return path.with_stem(path.stem + suffix)

    if arguments.csv:
        from jaxcp.io import write_csv

        write_csv(post.to_frame(), named(arguments.csv))
    if arguments.plot:
        import matplotlib

        matplotlib.use("Agg")
        post.plot().savefig(named(arguments.plot), dpi=130)
    if arguments.save:
        post.save(named(arguments.save))


def _run(arguments: argparse.Namespace) -> None:
    from jaxcp._fit._many import _separate

    data = _read(arguments)
    each = _separate(data, None, None) if arguments.separate else [data]
    suffixes = [f"-{i + 1}" for i in range(len(each))] if arguments.separate else [""]
    for suffix in suffixes:
        _check_outputs(arguments, suffix)
    enable_compilation_cache()
    posts = [_analyse(series, arguments) for series in each]
    if arguments.json:
        found = [post.to_dict() for post in posts]
        print(json.dumps({"series": found} if arguments.separate else found[0], allow_nan=False))
    else:
        print("\n\n".join(post.summary() for post in posts))
    for post, suffix in zip(posts, suffixes, strict=True):
        _write_files(post, arguments, suffix)
