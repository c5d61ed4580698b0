"""Writes the manual's pages of keys and of commands from their declarations.

python -m manual.reference
"""

import argparse
import json
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import get_origin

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


def link(heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{heading[0].lower()}{heading[1:]}](#{anchor})"


def table(*rows: tuple[str, ...]) -> str:
    head, *body = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
    return "\n".join([head, "|" + "---|" * len(rows[0]), *body])


def code(values: tuple[object, ...]) -> str:
    return ", ".join(f"`{json.dumps(value)}`" for value in values)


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


def sections(keys: type[Keys], path: str, only: tuple[str, ...], listed: dict[type[Keys], str]) -> list[str]:
    """The section of this table, and those of the tables within it that are not `listed` yet."""
    base = next((each for each in keys.__mro__[1:] if each in SHARED), None)
    rows, later = [], []
    for name, each in declared(keys, only).items():
        if name != each.spellings[0] or (base and name in declared(base)):
            continue
        meaning = [each.key.meaning, f"It needs `{each.key.needs}`" if each.key.needs else ""]
        if inner := each.table:
            many = get_origin(each.kind) is tuple
            if inner not in listed:
                listed[inner] = SHARED.get(inner, f"`[[{path}{name}]]`" if many else f"`[{path}{name}]`")
                later.append((inner, f"{path}{name}.", () if inner is maps.RegisterKeys else each.key.only))
            value = link(listed[inner]) + (", as a list" if many else "")
            value += f", or {code(each.choices)} for its defaults" if each.choices else ""
            if inner is maps.RegisterKeys:
                extra = [f"`{key}`" for key in each.key.only if key not in ("address", "type", "word_order")]
                value += f", which may have {', '.join(extra)}"
        else:
            value = value_of(each)
        names = ", ".join(f"`{spelling}`" for spelling in each.spellings)
        rows.append((names, value, default_of(each), ". ".join(filter(None, meaning))))
    if base and base not in listed:
        listed[base] = SHARED[base]
        later.insert(0, (base, path, ()))
    parts = [f"## {listed[keys]}"]
    parts += [f"It also takes the keys of {link(SHARED[base])}."] if base else []
    parts += [table(("Key", "Value", "Default", "Meaning"), *rows)]
    return parts + [part for inner in later for part in sections(*inner, listed)]


def keys_page(kind: str) -> Iterator[str]:
    title, explained = PAGES[kind]
    yield f"# {title}"
    yield f"{explained}\nWhere a key has several spellings, give one. Ranges and defaults are for the first."
    yield from sections(KINDS[kind], "", (), {KINDS[kind]: "At the top of the file"})


def parser_of(name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"droopguard {name}", add_help=False, allow_abbrev=False)
    import_module(f"hil.cli.{name}").configure(parser)
    return parser


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "`droopguard COMMAND --help` prints the same. See also the [exit status](verdict.md#exit-status)."
    yield table(("Command", "Purpose"), *((link(f"`{name}`"), does) for name, does in COMMANDS.items()))
    for name in COMMANDS:
        usage, rows = [f"droopguard {name}"], []
        for action in parser_of(name)._actions:
            words = action.metavar or (
                "{" + ",".join(action.choices) + "}" if action.choices else action.dest.upper()
            )
            words = {0: "", "?": f"[{words}]", "*": f"[{words} ...]", "+": f"{words} ..."}.get(
                action.nargs, words
            )
            words = " ".join([*action.option_strings, words]).strip()
            usage += [words] if action.required or not action.option_strings else []
            rows.append((f"`{words}`", (action.help or "") % vars(action)))
        usage += ["[OPTIONS]"] if len(usage) <= len(rows) else []
        yield from (f"## `{name}`", f"`{' '.join(usage)}`", table(("Argument", "Meaning"), *rows))


def pages() -> dict[Path, str]:
    written = {f"{kind}-keys.md": keys_page(kind) for kind in KINDS} | {"commands.md": commands_page()}
    return {
        DOCS / "reference" / name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in written.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
