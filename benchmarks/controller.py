"""A Python controller that commands every inverter of `campus` once a second, with a filter and with none.

Each figure is the best of three runs, from the first command to the written report.
"""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.row import Row
from droopguard import Lab
from hil.builtin import BENCHES
from hil.certificates.obtain import FilterChoice

_LEAST_SHARE = 0.5
_Pattern = Callable[[int, int, random.Random], tuple[float, float]]
"""From the second and the inverter's place to its P and Q, as shares of rating from nominal."""
_PATTERNS: dict[str, _Pattern] = {
    "small corrections": lambda second, place, chance: (chance.gauss(0, 0.03), chance.gauss(0, 0.03)),
    "wide swings": lambda second, place, chance: (0.25 * math.sin(second / 5 + 2 * place), 0.0),
    "random jumps": lambda second, place, chance: (chance.uniform(-0.3, 0.3), chance.uniform(-0.2, 0.2)),
}


def measure(quick: bool) -> Iterator[Row]:
    seconds = 30 if quick else 300
    choices: tuple[FilterChoice, ...] = ("off", "pooled", "screened")
    for name, pattern in _PATTERNS.items():
        turns = [[_speed(choice, pattern, seconds) for choice in choices] for _ in range(3)]
        unfiltered, *filtered = map(max, *turns)
        for choice, speed in zip(choices[1:], filtered, strict=True):
            yield Row(
                f"A controller's {name} under {choice}, {seconds} s",
                f"{speed:.0f} times real time ({speed / unfiltered:.0%})",
                f"{unfiltered:.0f} times with no filter",
                f"{_LEAST_SHARE:.0%}",
                speed >= _LEAST_SHARE * unfiltered,
            )


def _speed(choice: FilterChoice, pattern: _Pattern, seconds: int) -> float:
    with (
        TemporaryDirectory() as name,
        Lab(BENCHES / "campus.toml", filter=choice, out=Path(name) / "run") as lab,
    ):
        first, chance = [lab.status(inverter) for inverter in lab.inverters], random.Random(1)
        start = time.perf_counter()
        for second in range(seconds):
            for place, (inverter, status) in enumerate(zip(lab.inverters, first, strict=True)):
                p, q = (share * status.rating_pu for share in pattern(second, place, chance))
                lab.send(inverter, status.p_requested_pu + p, status.q_requested_pu + q)
            lab.wait(1)
        lab.finish()
        return seconds / (time.perf_counter() - start)
