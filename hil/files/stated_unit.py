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

    @property
    def is_energy(self) -> bool:
        return self.measure in _ENERGIES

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
    StatedUnit("J", "J", 1.0): "joule joules",
    StatedUnit("kJ", "J", 1e3): "kilojoule kilojoules",
    StatedUnit("MJ", "J", 1e6): "megajoule megajoules",
    StatedUnit("Ws", "Ws", 1.0): "",
    StatedUnit("MMBtu", "Btu", 1e6): "",
    StatedUnit("kcal", "cal", 1e3): "",
    StatedUnit("therms", "therm", 1.0): "",
    StatedUnit("hp", "hp", 1.0): "",
    StatedUnit("Ah", "Ah", 1.0): "",
    StatedUnit("kA", "A", 1e3): "",
    StatedUnit("pu", "pu", 1.0): "p.u. p.u",
    StatedUnit("%", "pu", 0.01): "percent pct",
}
_ENERGIES = ("Wh", "varh", "VAh", "J", "Ws", "Btu", "cal", "therm")
_PREFIXED = ("W", "var", "VA", "Wh", "varh", "VAh", "J", "Btu")
_UNITS = {word: unit for measure in _PREFIXED for word, unit in _prefixed(measure).items()} | {
    word: unit for unit, words in _WORDS.items() for word in (unit.symbol.lower(), *words.split())
}
_ONLY_IN_BRACKETS = ("V", "J", "Ws", "hp", "Ah", "kA")
"""Elsewhere in a heading these may be names, as in "Feeder J" or "HP 1"."""
_TIMES_HOURS = re.compile(
    r"(?i)(?<![a-z])([kmg]?)(?:(w|var|va)|(?:ilo|ega|iga)?watts?)[ _·⋅*.-]?(?:h|hrs?|hours?)(?![a-z0-9])"
)
"""Such as "kW·h" and "watt-hours"."""
_POWER_PER = re.compile(r"(?i)(?<![a-z])[kmg]?(?:w|var) ?/ ?(?:m\^?2|s|sec|min|[km]?wp|hz)(?![a-z])")
"""Such as W/m² and kW/s, which are no powers."""
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_WORD = re.compile(r"rad/s|p\.u\.?|[%°]|[^\W_]+(?::\w+)*", re.IGNORECASE)
_GLUED = re.compile(
    r"(?<=[^\W_])(?=(?:[kM]Wh?|[kM][Vv][Aa][Rr]h?|kV)$)|(?<=[a-z]{2})(?!(?<=k)(?:Wh|Var))(?=[A-Z][a-z]+$)"
)
"""The place before a unit that is written onto a name, as in "LoadkW" or "ElapsedSeconds"."""
_FACTOR = re.compile(
    r"(?:^|[\s(\[])[x×*]\s*(10+|0[.,]0*1)\b|[(\[]\s*(10+|0[.,]0*1)\s*(?:k?W|k?var|k?V|Hz)\s*[)\]]"
)


@lru_cache(maxsize=256)
def unit_called(word: str) -> StatedUnit | None:
    """Case counts only for milli: "mW" is no megawatt, but the "mw" of a key is."""
    word = re.sub(r"(?i)^units? ?[:=]", "", _plain(word)).strip("()[] ")
    if _POWER_PER.fullmatch(word):
        return StatedUnit(word, word, 1.0)
    if word[:1] == "m" and word[1:2].isupper() and (whole := _UNITS.get(word[1:].lower())):
        return StatedUnit(f"m{whole.symbol}", whole.measure, whole.size / 1e3)
    return _UNITS.get(word.lower())


def unit_in_heading(heading: str, of_time: bool) -> StatedUnit | None:
    """A word that may mean something else, as in "P min" or "V bus", counts only where it must be a unit."""
    heading = _plain(heading)
    if not of_time and (ratio := _POWER_PER.search(heading)):
        return unit_called(ratio[0])
    bracketed = [word for inside in _BRACKETS.findall(heading) for word in _WORD.findall(inside)]
    words = _WORD.findall(_GLUED.sub(" ", _BRACKETS.sub(" ", heading)))
    may_be_names = len(words) > 1 and "energ" not in heading.lower()
    bare = [*words[-1:], *(word for word in reversed(words) if len(word) > 1)]
    for index, word in enumerate((*bracketed, *bare)):
        if (unit := unit_called(word)) and (unit.measure == "s") == of_time:
            is_name = may_be_names and word.lower() in (x.lower() for x in _ONLY_IN_BRACKETS)
            if index < len(bracketed) or not is_name:
                return unit
    return None


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    return _TIMES_HOURS.sub(lambda found: f"{found[1]}{found[2] or 'w'}h", text)


def factor_in_heading(heading: str) -> str | None:
    """As in "P (0.1 kW)" or "U x10"."""
    found = _FACTOR.search(heading)
    return found and (found[1] or found[2])
