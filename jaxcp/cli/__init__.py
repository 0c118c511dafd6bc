"""The `jaxcp` command. Parsing imports nothing heavy, so that `--help` is instant."""

import argparse
import os
import sys
from collections.abc import Sequence

from jaxcp import __version__
from jaxcp.cli import _fit, _study

__all__ = ["main"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcp", description="Bayesian change point analysis.")
    parser.add_argument("--version", action="version", version=f"jaxcp {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _fit.add_command(commands)
    _study.add_command(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Keep the final flush quiet.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError) as error:
        print(f"jaxcp: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
