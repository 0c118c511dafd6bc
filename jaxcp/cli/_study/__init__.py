"""`jaxcp study`."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxcp

if TYPE_CHECKING:
    from jaxcp.cli._study._file import StudyFile
    from jaxcp.cli._study._tables import Outcome

_MOST_WARNINGS = 5


def add_command(commands: Any) -> None:
    description = "Run the simulation study that a TOML file describes, and write its tables."
    parser = commands.add_parser("study", help="run a simulation study", description=description)
    parser.set_defaults(run=_run)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.toml", help="a scenario and some models")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for the tables and the finished replicates; run again to resume",
    )
    add(
        "--trust-folder",
        action="store_true",
        help="after an upgrade, resume without running stored replicates again to compare them",
    )


def _run_model(described: "StudyFile", name: str, arguments: argparse.Namespace) -> "list[Outcome]":
    import jax

    from jaxcp import study
    from jaxcp.cli._study._tables import Outcome, caveats

    candidate = described.models[name]
    print(f"jaxcp: {name} ({candidate.method})", file=sys.stderr)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", study.StudyWarning)
        try:
            results, failures = study.run(
                described.simulate,
                candidate.analyse,
                key=jax.random.key(described.seed),
                num_replicates=described.replicates,
                out=arguments.out / "replicates" / name,
                dtype=described.dtype,
                return_failures=True,
                grid=described.axes,
                on_host=candidate.method == "fit",
                trust_folder=arguments.trust_folder,
            )
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"models.{name}: {error}") from error
    cells = Outcome.of_each_cell(
        described.grid, candidate.method, results, failures, described.replicates
    )
    messages = list(dict.fromkeys(str(each.message) for each in caught))
    if (unshown := len(messages) - _MOST_WARNINGS) > 0:
        messages[_MOST_WARNINGS:] = [f"and {unshown} more warnings about single replicates."]
    for message in (*messages, *caveats(cells)):
        print(f"jaxcp: warning: {name}: {message}", file=sys.stderr)
    return cells


def _run(arguments: argparse.Namespace) -> None:
    from jaxcp.cli._study._file import read_study
    from jaxcp.cli._study._record import belonging_to
    from jaxcp.cli._study._tables import tabulate
    from jaxcp.io import write_csv

    jaxcp.enable_compilation_cache()
    described, out = read_study(arguments.file), arguments.out
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out needs a folder, but {out} is a file")
    with belonging_to(described, out):
        # Stored models come first, so that one that is refused stops the command before any work.
        order = sorted(described.models, key=lambda name: not (out / "replicates" / name).exists())
        outcomes = {name: _run_model(described, name, arguments) for name in order}
    outcomes = {name: outcomes[name] for name in described.models}
    tables = tabulate(described.scenario, described.grid, outcomes)
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    if tables["summary"].empty:
        raise ValueError(f"every replicate failed; see {out / 'failures.csv'}")
    print(tables["summary"].to_string(index=False, float_format="{:.3f}".format, na_rep=""))
    print(f"\nThe tables are in {out}: {', '.join(f'{name}.csv' for name in tables)}")
