"""The groups of Loschi et al.'s Tables 1 and 2.

In a pattern, "4:0 28:1" is four observations with mean 0 and then 28 with mean 1.
"""

from typing import NamedTuple

import numpy as np


class Group(NamedTuple):
    table: int
    number: int
    p: float
    pattern: str

    @property
    def means(self) -> np.ndarray:
        lengths, means = zip(*(block.split(":") for block in self.pattern.split()), strict=True)
        return np.repeat(np.array(means, float), np.array(lengths, int))

    @property
    def num_blocks(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.means)))


def _filled(start: str, mean: int, sizes: tuple[int, ...] = (32, 64, 128)) -> list[str]:
    """`start`, then a last block that brings it to each size."""
    used = sum(int(block.split(":")[0]) for block in start.split())
    return [f"{start} {n - used}:{mean}".strip() if n > used else start for n in sizes]


def _spikes(count: int) -> str:
    return "5:0 1:4" + " 6:0 1:4" * (count - 1)


def _stairs(count: int) -> str:
    return " ".join(f"6:{step}" for step in range(count))


_SIZES = 32, 64, 128
_UNEVEN = "12:0 6:2 4:3 1:4.5 2:5 7:7"
# Each is used with three values of p. Groups 34-36 and 58-66 are printed with lengths that do not
# sum to n, and are completed from the pattern of their neighbours.
_TABLE_1 = [
    *_filled("", 0),
    *_filled("4:0 1:1", 0),
    *(f"{n // 2 - 1}:0 1:1 {n // 2}:0" for n in _SIZES),
    *(f"{n - 5}:0 1:1 4:0" for n in _SIZES),
    *_filled(_spikes(4), 0),
    *_filled(_spikes(8), 0, (64,)),
    *_filled(_spikes(17), 0, (128,)),
    *_filled(" ".join(["4:0 4:3"] * 4), 0),
    *(" ".join(["4:0 4:3"] * (n // 8)) for n in (64, 128)),
    *_filled("4:0", 1),
    *(f"{n // 2}:0 {n // 2}:1" for n in _SIZES),
    *(f"{n - 4}:0 4:1" for n in _SIZES),
    *_filled(_stairs(4), 4),
    *_filled(_stairs(10), 10, (64,)),
    *_filled(_stairs(21), 21, (128,)),
    *_filled(_UNEVEN, 10),
    f"{_UNEVEN} 12:8 6:9 4:11 1:12 2:14 7:16",
    f"{_UNEVEN} 12:8 13:9 4:11 1:12 2:14 7:15 10:16 25:17 1:19 13:20 8:23",
]


def _atypical(first: int, gaps: list[int], means: list[int]) -> str:
    """Lone values among 50 of mean 0, with these numbers of typical ones between them."""
    blocks = [
        f"{gap}:0 " * (gap > 0) + f"1:{m}" for gap, m in zip([first, *gaps], means, strict=True)
    ]
    return _filled(" ".join(blocks), 0, (50,))[0]


_GAPS = 1, 2, 4, 8, 14
_PAIRS = [
    *(_atypical(20, [gap], [mean, mean]) for gap in _GAPS for mean in (1, 2, 4)),
    *(_atypical(20, [gap], [mean, 2]) for mean in (4, 3) for gap in _GAPS),
    *(
        _atypical(20, [gap], means)
        for means in ([1, -1], [4, -4], [4, -1], [-1, 4])
        for gap in (0, 2, 6, 12)
    ),
    *(_atypical(20, [0], means) for means in ([2, 4], [1, 6], [1, 4])),
]
_SEVERAL = [
    *(_atypical(10, [gap] * 3, [mean] * 4) for gap in (4, 8) for mean in (2, 4)),
    *(
        _atypical(10, [gap] * 3, means)
        for means in ([4, 1, 4, 2], [4, -4, 4, -4], [4, -1, 1, -4])
        for gap in (4, 8)
    ),
    *(_atypical(20, [gap] * 3, [4, 3, 1, 5]) for gap in (4, 8)),
    *(_atypical(20, [4, 8, 6, 2], means) for means in ([4, 3, 1, 5, 2], [4] * 5)),
]


def _numbered(table: int, settings: list[tuple[float, str]]) -> list[Group]:
    return [Group(table, number, *setting) for number, setting in enumerate(settings, 1)]


GROUPS = [
    *_numbered(1, [(p, pattern) for pattern in _TABLE_1 for p in (0.01, 0.5, 0.9)]),
    *_numbered(2, [(0.01, each) for each in _PAIRS] + [(0.1, each) for each in _SEVERAL]),
]
