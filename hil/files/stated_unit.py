"""The units that a table states, in a heading, a row of units or a cell."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class StatedUnit(NamedTuple):
    symbol: str
    measure: str
    """The symbol of the unit that it is a multiple of."""
    size: float

    def agrees(self, other: StatedUnit) -> bool:
        return (self.measure, self.size) == (other.measure, other.size)


def _prefixed(measure: str) -> dict[str, StatedUnit]:
    sizes = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
    return {(p + measure).lower(): StatedUnit(p + measure, measure, size) for p, size in sizes.items()}


_WORDS = {
    StatedUnit("ns", "s", 1e-9): "nsec nanosecond nanoseconds",
    StatedUnit("µs", "s", 1e-6): "us μs usec μsec microsecond microseconds",
    StatedUnit("ms", "s", 1e-3): "msec msecs millis millisec millisecond milliseconds",
    StatedUnit("s", "s", 1.0): "sec secs second seconds",
    StatedUnit("min", "s", 60.0): "mins minute minutes minuten",
    StatedUnit("h", "s", 3600.0): "hr hrs hour hours stunden",
    StatedUnit("days", "s", 86400.0): "d day",
    StatedUnit("W", "W", 1.0): "watt watts wac wel",
    StatedUnit("kW", "W", 1e3): "kilowatt kilowatts kwac kwe kwel",
    StatedUnit("MW", "W", 1e6): "megawatt megawatts mwac mwe mwel",
    StatedUnit("var", "var", 1.0): "vars",
    StatedUnit("kvar", "var", 1e3): "kvars",
    StatedUnit("V", "V", 1.0): "volt volts vrms vac",
    StatedUnit("kV", "V", 1e3): "",
    StatedUnit("Hz", "Hz", 1.0): "hertz",
    StatedUnit("kHz", "Hz", 1e3): "",
    StatedUnit("rad/s", "rad/s", 1.0): "",
    StatedUnit("rpm", "rpm", 1.0): "",
    StatedUnit("rad", "rad", 1.0): "radians",
    StatedUnit("deg", "deg", 1.0): "° degree degrees",
    StatedUnit("pu", "pu", 1.0): "p.u. p.u",
    StatedUnit("%", "pu", 0.01): "percent pct",
}
_POWERS = ("W", "var", "VA", "Wh", "varh")
_UNITS = {word: unit for measure in _POWERS for word, unit in _prefixed(measure).items()} | {
    word: unit for unit, words in _WORDS.items() for word in (unit.symbol.lower(), *words.split())
}
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_WORD = re.compile(r"rad/s|p\.u\.?|[%°]|[^\W_]+(?::\w+)*", re.IGNORECASE)
_GLUED = re.compile(r"(?<=[^\W_])(?=(?:[kM]W|[kM][Vv][Aa][Rr]|kV)$)|(?<=[a-z]{2})(?=[A-Z][a-z]+$)")
_FACTOR = re.compile(
    r"(?:^|[\s(\[])[x×*]\s*(10+|0[.,]0*1)\b|[(\[]\s*(10+|0[.,]0*1)\s*(?:k?W|k?var|k?V|Hz)\s*[)\]]"
)


@lru_cache(maxsize=256)
def unit_called(word: str) -> StatedUnit | None:
    """Case counts only for milli: "mW" is no megawatt, but the "mw" of a key is."""
    word = re.sub(r"(?i)^units? ?[:=]", "", unicodedata.normalize("NFKC", word)).strip("()[] ")
    if word[:1] == "m" and word[1:2].isupper() and (whole := _UNITS.get(word[1:].lower())):
        return StatedUnit(f"m{whole.symbol}", whole.measure, whole.size / 1e3)
    return _UNITS.get(word.lower())


def unit_in_heading(heading: str, of_time: bool) -> StatedUnit | None:
    """A word that may mean something else, as in "P min" or "V bus", counts only where it must be a unit."""
    heading = unicodedata.normalize("NFKC", heading)
    bracketed = [word for inside in _BRACKETS.findall(heading) for word in _WORD.findall(inside)]
    words = _WORD.findall(_GLUED.sub(" ", _BRACKETS.sub(" ", heading)))
    last = words[-1:] if (len(words) > 1 and words[-1].upper() != "V") or len(words) == 1 else []
    for word in (*bracketed, *last, *(word for word in reversed(words) if len(word) > 1)):
        if (unit := unit_called(word)) and (unit.measure == "s") == of_time:
            return unit
    return None


def factor_in_heading(heading: str) -> str | None:
    """As in "P (0.1 kW)" or "U x10"."""
    found = _FACTOR.search(heading)
    return found and (found[1] or found[2])
