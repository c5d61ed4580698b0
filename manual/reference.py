"""Writes the manual's pages of keys and of commands from their declarations.

python -m manual.reference
"""

import argparse
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, get_origin

from hil.bench import keys as bench
from hil.cli import COMMANDS
from hil.cli.schema import KINDS
from hil.devices.maps import keys as maps
from hil.equipment import read_map as equipment
from hil.files.keys import Declared, Keys, Pair, declared
from hil.scenario import keys as scenario
from manual import DOCS

NOTICE = "<!-- Written by `python -m manual.reference`. Edit the declarations in the code, not this page. -->"
PAGES = {
    "bench": ("Keys of a bench", "[Bench files](bench.md) has the rules that join several keys."),
    "scenario": ("Keys of a scenario", "[Scenario files](scenario.md) explains events and expectations."),
    "map": ("Keys of a register map", "[Register maps](register-maps.md) explains how they work together."),
    "equipment": ("Keys of an equipment map", "[Equipment](equipment.md) says how a run uses them."),
}
SHARED: dict[type[Keys], str] = {
    bench.UnitKeys: "Every unit",
    bench.ContinuousKeys: "Continuous limits",
    bench.EquipmentKeys: "Real equipment",
    scenario.PowerKeys: "Powers",
    maps.RegisterKeys: "A register",
    maps.DirectionKeys: "A register of direction",
    maps.StepKeys: "A fixed write",
    maps.IdentityKeys: "A register of identity",
    equipment.SwitchKeys: "A switch",
    equipment.StepsKeys: "The steps of a load bank",
}
"""Tables that several others use or extend, with the heading under which each is listed once."""
IN_MAP_KEYS = (maps.RegisterKeys, maps.StepKeys)
"""Tables of an equipment map that the page of register maps lists."""
FEWEST_REPEATED = 3
"""Fewer rows than this are written again, since that is easier to read than a link."""
VALUES = {
    float: "number",
    int: "whole number",
    bool: "true or false",
    str: "text",
    Path: "path",
    Pair: "[lowest, highest]",
    float | Pair: "number, or [lowest, highest]",
    maps.Counts: "list of numbers",
}


class Row(NamedTuple):
    names: str
    value: str
    default: str
    meaning: str


def link(heading: str, page: str = "") -> str:
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{heading[0].lower()}{heading[1:]}]({page}#{anchor})"


def table(*rows: tuple[str, ...]) -> str:
    head, *body = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
    return "\n".join([head, "|" + "---|" * len(rows[0]), *body])


def code(values: tuple[object, ...]) -> str:
    return ", ".join(f"`{json.dumps(value)}`" for value in values)


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def number(value: float | None) -> str:
    return "" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:,.10g}"


def value_of(each: Declared) -> str:
    if each.choices and get_origin(each.kind) is not tuple:
        return code(each.choices)
    words = f"list of {code(each.choices)}" if each.choices else VALUES.get(each.kind, each.wanted)
    above, least, most = map(number, (each.key.above, each.key.least, each.key.most))
    if least and least == most:
        return f"`{least}`"
    limits = [f"{least} to {most}"] if least and most else []
    limits = limits or [f"{sign} {x}" for sign, x in ((">", above), ("≥", least), ("≤", most)) if x]
    return ", ".join([words.removeprefix("a "), *limits])


def default_of(each: Declared) -> str:
    if each.required:
        return "required"
    stated = not each.table and each.default not in (None, "", (), (-float("inf"), float("inf")))
    return f"`{json.dumps(each.default)}`" if stated else ""


def meaning_of(each: Declared) -> str:
    needs = f"It needs `{each.key.needs}`" if each.key.needs else ""
    return ". ".join(filter(None, (each.key.meaning, needs)))


def options_of(register: Declared) -> tuple[str, ...]:
    """The keys that this register may have, beside those that every register may."""
    return tuple(key for key in register.key.only if key not in ("address", "type", "word_order"))


def beside_usual(options: tuple[str, ...], usual: tuple[str, ...]) -> str:
    if not set(usual) <= set(options):
        return f", with only {quoted(options)}"
    more = [key for key in options if key not in usual]
    return f", also with {quoted(more)}" if more else ""


class KeysPage:
    """The sections of one page. It lists each table once, and links to rows that it has already written."""

    def __init__(self, kind: str) -> None:
        self._headings: dict[type[Keys], str] = {KINDS[kind]: "At the top of the file"}
        self._elsewhere = IN_MAP_KEYS if kind == "equipment" else ()
        self._written: dict[str, list[Row]] = {}

    def sections(self, keys: type[Keys], path: str = "", only: tuple[str, ...] = ()) -> list[str]:
        """The section of this table, and those of the tables within it that are not listed yet."""
        base = next((each for each in keys.__mro__[1:] if each in SHARED), None)
        own = {
            name: each
            for name, each in declared(keys, only).items()
            if name == each.spellings[0] and not (base and name in declared(base))
        }
        options = Counter(options_of(each) for each in own.values() if each.table is maps.RegisterKeys)
        usual = max(options, key=options.__getitem__, default=())
        rows: list[Row] = []
        later: list[tuple[type[Keys], str, tuple[str, ...]]] = []
        for name, each in own.items():
            if (inner := each.table) is None:
                value = value_of(each)
            else:
                many, elsewhere = get_origin(each.kind) is tuple, inner in self._elsewhere
                if inner not in self._headings:
                    heading = f"`[[{path}{name}]]`" if many else f"`[{path}{name}]`"
                    self._headings[inner] = SHARED.get(inner, heading)
                    if not elsewhere:
                        allowed = () if inner is maps.RegisterKeys else each.key.only
                        later.append((inner, f"{path}{name}.", allowed))
                value = link(self._headings[inner], "map-keys.md" if elsewhere else "")
                value += ", as a list" if many and inner in SHARED else ""
                value += f", or {code(each.choices)} for its defaults" if each.choices else ""
                value += beside_usual(options_of(each), usual) if inner is maps.RegisterKeys else ""
            rows.append(Row(quoted(each.spellings), value, default_of(each), meaning_of(each)))
        if base and base not in self._headings:
            self._headings[base] = SHARED[base]
            later.insert(0, (base, path, ()))
        heading = self._headings[keys]
        parts = [f"## {heading}"]
        parts += [f"It also takes the keys of {link(SHARED[base])}."] if base else []
        if usual:
            parts += [f"Beside `address`, `type` and `word_order`, a register here may have {quoted(usual)}."]
        # Kinds of register share a few rows, but none of them is the one that the others follow.
        self._written[heading] = rows if issubclass(keys, maps.PlaceKeys) else self._without_repeats(rows)
        parts += [table(("Key", "Value", "Default", "Meaning"), *self._written[heading])]
        return parts + [part for inner in later for part in self.sections(*inner)]

    def _without_repeats(self, rows: list[Row]) -> list[Row]:
        """Rows that an earlier section has, alike or only without their default, become one row."""
        for heading, earlier in self._written.items():
            optional = [row._replace(default="") for row in earlier]
            repeated = [row for row in rows if row in earlier or row in optional]
            if len(repeated) >= FEWEST_REPEATED:
                alike = all(row in earlier for row in repeated)
                value = f"as in {link(heading)}" + ("" if alike else ", but optional")
                merged = Row(", ".join(row.names for row in repeated), value, "", "")
                rows = [merged, *(row for row in rows if row not in repeated)]
        return rows


def keys_page(kind: str) -> Iterator[str]:
    title, explained = PAGES[kind]
    yield f"# {title}"
    yield f"{explained}\nWhere a key has several spellings, give one. Ranges and defaults are for the first."
    yield from KeysPage(kind).sections(KINDS[kind])


def parser_of(name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"droopguard {name}", add_help=False, allow_abbrev=False)
    import_module(f"hil.cli.{name}").configure(parser)
    return parser


class Argument(NamedTuple):
    name: str
    """Its flag, or how the usage shows it."""
    words: str
    meaning: str
    in_usage: bool


def arguments_of(command: str) -> Iterator[Argument]:
    for action in parser_of(command)._actions:
        words = action.metavar or (
            "{" + ",".join(action.choices) + "}" if action.choices else action.dest.upper()
        )
        words = {0: "", "?": f"[{words}]", "*": f"[{words} ...]", "+": f"{words} ..."}.get(
            action.nargs, words
        )
        words = " ".join([*action.option_strings, words]).strip()
        name, meaning = next(iter(action.option_strings), words), (action.help or "") % vars(action)
        yield Argument(name, words, meaning, action.required or not action.option_strings)


def common_among(arguments: Iterable[Argument]) -> dict[str, Argument]:
    """By name, those that several commands have alike. Where a name has several meanings, the most usual."""
    common: dict[str, Argument] = {}
    for argument, count in Counter(arguments).most_common():
        if count > 1:
            common.setdefault(argument.name, argument)
    return common


def arguments_table(arguments: Iterable[Argument]) -> str:
    return table(("Argument", "Meaning"), *((f"`{each.words}`", each.meaning) for each in arguments))


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "`droopguard COMMAND --help` prints the same. See also the [exit status](verdict.md#exit-status)."
    yield table(("Command", "Purpose"), *((link(f"`{name}`"), does) for name, does in COMMANDS.items()))
    commands = {name: list(arguments_of(name)) for name in COMMANDS}
    common = common_among(each for arguments in commands.values() for each in arguments)
    yield "## Common arguments"
    yield "These mean the same in every command whose own table does not list them."
    yield arguments_table(common[name] for name in sorted(common, key=lambda name: (name[0] == "-", name)))
    for name, arguments in commands.items():
        usage = [f"droopguard {name}", *(each.words for each in arguments if each.in_usage)]
        usage += ["[OPTIONS]"] if len(usage) <= len(arguments) else []
        yield from (f"## `{name}`", f"`{' '.join(usage)}`")
        own = [each for each in arguments if each != common.get(each.name)]
        if own:
            yield arguments_table(own)
        if others := [each.name for each in arguments if each not in own and not each.in_usage]:
            yield f"[Common arguments](#common-arguments): {quoted(others)}."


def pages() -> dict[Path, str]:
    written = {f"{kind}-keys.md": keys_page(kind) for kind in KINDS} | {"commands.md": commands_page()}
    return {
        DOCS / "reference" / name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in written.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
