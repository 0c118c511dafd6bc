"""`jaxcp study`."""

import argparse
from pathlib import Path
from typing import Any


def add_command(commands: Any) -> None:
    description = "Run the simulation study that a TOML file describes, and write its tables."
    parser = commands.add_parser("study", help="run a simulation study", description=description)
    parser.set_defaults(run=_run)
    parser.add_argument("file", type=Path, metavar="FILE.toml", help="a scenario and some models")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where results go")


def _run(arguments: argparse.Namespace) -> None:
    raise ValueError("study files are not supported yet; use jaxcp.study.run")
