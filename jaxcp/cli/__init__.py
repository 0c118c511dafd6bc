"""The `jaxcp` command. Parsing imports nothing heavy, so that `--help` is instant."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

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


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Importing and tracing make many objects and little garbage: looking for it wastes time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # Spares the collections at exit.
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _flush_or_discard() -> None:
    """Output that cannot be written must not fail once more when Python exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A pipe on Windows is seldom UTF-8.
    try:
        with _rare_garbage_collection():
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        pass  # The reader, such as `head`, has what it wanted.
    except (ValueError, OSError, MemoryError) as error:
        print(f"jaxcp: error: {_cause(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        _flush_or_discard()
    return 0
