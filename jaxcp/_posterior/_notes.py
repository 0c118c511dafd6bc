"""The wording of notes that depends on the model, or on where they are read."""

import re

ONE_STEP_A_ROW = "Each row counts as one time step."

_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (
        "family",
        "noise",
        "period",
        "transform",
        "min_length",
        "expected_changes",
        "method",
    )
} | {"num_samples": "--samples", "num_warmup": "--warmup", "key": "--seed"}
_VALUE = r"""(?:"[^"]*"|'[^']*'|[\[(][\d., ]*[\])]|\w+(?:\.\d+)?)?"""
_OPTION = re.compile(rf"(?<![\w(.-])({'|'.join(_FLAGS)})=({_VALUE})(?:,(?= \w+=))?")
_BARE = re.compile(r"\bnum_(?:warmup|samples)\b")
_PYTHON_ONLY = re.compile(r" \(or (?:blocks|priors|models)\.[^)]*\)")
_PRESET = re.compile(r"\bmodels\.(seasonal|joinpoint|correlated)\b(?!\()")


def _flag(match: re.Match[str]) -> str:
    flag, value = _FLAGS[match[1]], match[2]
    if value.startswith(("[", "(")):
        return " ".join(f"{flag} {item}" for item in re.findall(r"[\d.]+", value))
    value = {"None": "none", "False": "none"}.get(value, value.strip("\"'"))
    return f"{flag} {value}".rstrip()


def as_flags(text: str) -> str:
    """Spell the options of `fit` as the command's flags, and leave out asides about Python.

    >>> as_flags('Try family="trend" (or blocks.Trend), period=52.2 or min_length=.')
    'Try --family trend --period 52.2 or --min-length.'
    >>> as_flags("models.seasonal does.")
    '--model seasonal does.'
    >>> as_flags("Raise num_warmup and num_samples.")
    'Raise --warmup and --samples.'
    """
    text = _OPTION.sub(_flag, _PRESET.sub(r"--model \1", _PYTHON_ONLY.sub("", text)))
    return _BARE.sub(lambda match: _FLAGS[match[0]], text)
