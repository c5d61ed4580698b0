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
    StatedUnit("µW", "W", 1e-6): "μw microwatt microwatts",
    StatedUnit("mW", "W", 1e-3): "milliwatt milliwatts",
    StatedUnit("W", "W", 1.0): "watt watts wac wel 瓦",
    StatedUnit("kW", "W", 1e3): "kilowatt kilowatts kwac kwe kwel 千瓦",
    StatedUnit("MW", "W", 1e6): "megawatt megawatts mwac mwe mwel 兆瓦",
    StatedUnit("GW", "W", 1e9): "gigawatt gigawatts",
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
    StatedUnit("MMBtu", "Btu", 1e6): "",
    StatedUnit("kcal", "cal", 1e3): "",
    StatedUnit("Mcal", "cal", 1e6): "",
    StatedUnit("Gcal", "cal", 1e9): "",
    StatedUnit("therms", "therm", 1.0): "",
    StatedUnit("hp", "hp", 1.0): "",
    StatedUnit("Ah", "Ah", 1.0): "",
    StatedUnit("kA", "A", 1e3): "",
    StatedUnit("amperes", "A", 1.0): "ampere amps",
    StatedUnit("pu", "pu", 1.0): "p.u. p.u",
    StatedUnit("%", "pu", 0.01): "percent pct",
}
_BY_SECONDS_OR_MINUTES = ("Ws", "Wmin", "VAs", "VAmin", "varsec", "varmin")
_ENERGIES = ("Wh", "varh", "VAh", "J", "Btu", "cal", "therm", *_BY_SECONDS_OR_MINUTES)
_PREFIXED = ("W", "var", "VA", "Wh", "varh", "VAh", "J", "Btu", *_BY_SECONDS_OR_MINUTES)
_UNITS = {word: unit for unit, words in _WORDS.items() for word in (unit.symbol.lower(), *words.split())} | {
    word: unit for measure in _PREFIXED for word, unit in _prefixed(measure).items()
}
"""By words in lower case. The prefixed ones come last, so that "mw" is a megawatt."""
_ONLY_IN_BRACKETS = {"v", "j", "hp", "ah", "ka", "amps"}.union(*map(_prefixed, _BY_SECONDS_OR_MINUTES))
"""Elsewhere in a heading these may be names, as in "Feeder J", "HP 1" or "Load kWmin"."""
_ONLY_ALONE = {
    symbol: StatedUnit(symbol, symbol, 1.0)
    for symbol in "A mA Arms pW nW uW cW dW daW hW TW TWh TJ dBm dBW cal eV Nm PS".split()  # noqa: SIM905
}
"""Units only in this case, alone in brackets, and where no other is stated: "Load (EV)" has a name."""
_TIMES_HOURS = re.compile(
    r"(?i)(?<![a-z])([kmg]?)(?:(w|var|va)|(?:ilo|ega|iga)?watts?)[ _·⋅*.-]?(?:h|hrs?|hours?)(?![a-z0-9])"
)
"""Such as "kW·h" and "watt-hours"."""
_TIMES_SHORTER = re.compile(
    r"(?i)(?<![a-z])([kmg]?)(?:(w|var|va)|(?:ilo|ega|iga)?watts?)"
    r"(?: ?[ _·⋅*×.-] ?(s|secs?|mins?)|[ _·⋅*.-]?(seconds?|minutes?)|(sec))(?![a-z0-9])"
)
"""Such as "W s" and "kW-min". Outside brackets the short forms may name a phase or a minimum."""
_CYRILLIC = re.compile(r"(?<![^\W\d_])([кМмГ]?)(Вт|[Вв][Аа][Рр]|ВА|Гц)(?:[ ·⋅*.-]?(ч))?(?![^\W\d_])")
_LATIN = {"к": "k", "М": "M", "м": "m", "Г": "G", "вт": "W", "вар": "var", "ва": "VA", "гц": "Hz", "ч": "h"}
_POWER_PER = re.compile(r"(?i)(?<![a-z])[kmg]?(?:w|var) ?/ ?(?:m\^?2|s|sec|min|h|kg|[km]?wp|hz)(?![a-z])")
"""Such as W/m² and kW/s, which are no powers."""
_BRACKETS = re.compile(r"[(\[{<]([^()\[\]{}<>]*)[)\]}>]")
_WORD = re.compile(r"rad/s|p\.u\.?|[%°]|[^\W_]+(?::\w+)*", re.IGNORECASE)
_GLUED = re.compile(
    r"(?<=[^\W_])(?=(?:[kM]Wh?|[kM][Vv][Aa][Rr]h?|kV)$)|(?<=[a-z]{2})(?!(?<=k)(?:Wh|Var))(?=[A-Z][a-z]+$)"
)
"""The place before a unit that is written onto a name, as in "LoadkW" or "ElapsedSeconds"."""
_POWER_OF_TEN = r"10\s*(?:\^|\*\*)\s*[-+−]?\d+|\d+(?:\.\d+)?[eE][-+−]?\d+"
_SCALE = rf"{_POWER_OF_TEN}|1\s*/\s*\d+|0?[.,]\d+|10{{0,2}}(?:[,.' ]000)+|10+"
"""Any other number before a unit may be a rating, as in "PV (5 kW)"."""
_END = r"\b(?![.,]\d)"
_DIVIDED = r"[/÷](?!\s*[\d.,]+[ -]?(?:m?s|secs?|min\w*|h|hours?|ph\w*|k?V)\b)"
"""But not as in "kW/10 min" or "110 kV/10 kV"."""
_FACTOR = re.compile(
    rf"(?:(?:^|[\s(\[])x|[×*]|(?:(?<=[^\W\d])|(?<=[(\[)\]]))\s*{_DIVIDED})\s*({_SCALE}){_END}"
    rf"|[(\[]\s*({_POWER_OF_TEN}|'?000'?s?)\s*[)\]]"
    r"|(?i:\b((?:ten|hundred|thousand|million)(?:th)?s?(?= of\b| [km]?(?:w|var|watt)s?\b|\s*[)\]]| \()"
    r"|(?:nano|centi|deci|deca|hecto|tera)(?=watt|var|volt|hertz)))"
)
_UNIT_WITH_FACTOR = re.compile(
    rf"(?<![\w.,])(?:(?P<before>{_SCALE}) ?[x×*·⋅]? ?(?=(?P<then>[^\W\d_]+|%))"
    rf"|(?P<unit>[^\W\d_]+?|%) ?(?:[x×*·⋅]|{_DIVIDED}) ?(?P<after>{_SCALE}|\d+(?:[.,]\d+)?){_END})"
)
_SUPERSCRIPT = re.compile(r"(?<=10)(?=[⁻⁺⁰¹²³⁴-⁹])")
_ORDINARY = re.compile(
    r"(?i)\b(?:(?:feeder|phase|bus|line|channel|ch|meter|inverter|unit|site)[ _-]?(?:[a-z]|\d+)?"
    r"|\d+[ -]?(?:m?s|sec|min|minutes?|h|hours?|ph|phase)|l[123n]|[abc]|avg|average|mean|min|max|rms|inst|sum"
    r"|total|net|gross|ac|in|active|reactive|real|actual|measured|forecast|set-?point|import|export"
    r"|timestep|hourly|elapsed|utc)\b|[\s,;:=_.-]"
)
"""What is often found in a heading's brackets, and has no bearing on the unit."""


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
    heading = _plain_heading(heading)
    if not of_time and (ratio := _POWER_PER.search(heading)):
        return unit_called(ratio[0])
    bracketed = [word for inside in _BRACKETS.findall(heading) for word in _WORD.findall(inside)]
    words = _WORD.findall(_GLUED.sub(" ", _BRACKETS.sub(" ", heading)))
    may_be_names = len(words) > 1 and "energ" not in heading.lower()
    bare = [*words[-1:], *(word for word in reversed(words) if len(word) > 1)]
    for index, word in enumerate((*bracketed, *bare)):
        if (unit := unit_called(word)) and (unit.measure == "s") == of_time:
            is_name = may_be_names and word.lower() in _ONLY_IN_BRACKETS
            if index < len(bracketed) or not is_name:
                return unit
    alone = (_ONLY_ALONE.get(inside.strip()) for inside in _BRACKETS.findall(heading))
    return None if of_time else next(filter(None, alone), None)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text)
    if not text.isascii():
        text = _CYRILLIC.sub(
            lambda x: _LATIN.get(x[1], "") + _LATIN[x[2].lower()] + _LATIN.get(x[3], ""), text
        )
    return _TIMES_HOURS.sub(lambda found: f"{found[1]}{found[2] or 'w'}h", text)


def _plain_heading(heading: str) -> str:
    """With each product of a power and a time as one word."""

    def energy(found: re.Match[str]) -> str:
        power, is_minutes = found[2] or "w", (found[3] or found[4] or found[5])[0] in "mM"
        return found[1] + power + ("min" if is_minutes else "sec" if power.lower() == "var" else "s")

    heading = _plain(_SUPERSCRIPT.sub("^", heading))
    heading = _BRACKETS.sub(lambda inside: _TIMES_SHORTER.sub(energy, inside[0]), heading)
    return _TIMES_SHORTER.sub(lambda found: f"({energy(found)})" if found[4] else found[0], heading)


def factor_in_heading(heading: str, of_time: bool) -> str | None:
    """As in "P (0.1 kW)", "P [W/10]" or "U x10"."""
    heading = _plain_heading(heading)
    for inside in _BRACKETS.findall(heading):
        for found in _UNIT_WITH_FACTOR.finditer(inside):
            unit = unit_called(found["then"] or found["unit"])
            # A whole number after a name is no factor, as in "(Bus 10 kW)".
            is_named = (found["before"] or "").isdigit() and inside[: found.start()].strip() not in ("", "in")
            if unit and (unit.measure == "s") == of_time and not is_named:
                return found["before"] or found["after"]
    factor = _FACTOR.search(heading)
    return factor and (factor[1] or factor[2] or factor[3])


def unknown_in_heading(heading: str, unit: StatedUnit) -> str | None:
    """The first text in brackets that holds more than `unit` and ordinary words."""

    def without_unit(word: re.Match[str]) -> str:
        return " " if (stated := unit_called(word[0])) and stated.agrees(unit) else word[0]

    for inside in _BRACKETS.findall(heading):
        if _ORDINARY.sub("", _WORD.sub(without_unit, _plain(inside))):
            return str(inside.strip())
    return None
