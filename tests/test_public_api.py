"""Programs written against a release keep working, so its names and signatures are pinned.

After adding to the API, record it with `python tests/test_public_api.py`. A line that this
removes or alters in public_api.txt is a break, unless it only gains optional arguments.
"""

import argparse
import dataclasses
import inspect
from pathlib import Path

import jaxcp
from jaxcp.cli import _parser

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return "(...)"

    def shown(parameter):
        is_plain = isinstance(parameter.default, bool | int | float | str | None)
        default = parameter.default if is_plain or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    public = [shown(p) for p in parameters if not p.name.startswith("_") and p.name != "self"]
    return str(inspect.Signature(public)).replace("Ellipsis", "...")


def members(kind):
    """What a class defines, or inherits from a private class of ours."""
    names = set(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in kind.__mro__:
        if base is not kind and base.__name__ in ("Block", "Prior", "PartitionPosterior"):
            break
        if base.__module__.startswith("jaxcp"):
            names |= set(vars(base))
    return sorted(name for name in names if not name.startswith("_"))


def entries(path, value):
    if inspect.ismodule(value):
        for name in sorted(value.__all__):
            yield from entries(f"{path}.{name}", getattr(value, name))
        return
    yield path + (signature(value) if callable(value) else "")
    for name in members(value) if inspect.isclass(value) else ():
        member = getattr(value, name, None)
        yield f"{path}.{name}" + (signature(member) if callable(member) else "")


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        elif action.dest != "help":
            name = " ".join(action.option_strings) or action.metavar or action.dest
            yield from (f"{parser.prog} {name} {each}".strip() for each in action.choices or [""])


def current():
    return [*entries("jaxcp", jaxcp), *flags(_parser())]


def test_names_signatures_and_flags_are_as_pinned():
    assert current() == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(current()) + "\n", "utf-8")
