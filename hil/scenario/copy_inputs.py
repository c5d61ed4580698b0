"""Copies a run's inputs into its folder, so that the run can be repeated wherever the folder goes."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, MutableMapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hil.bench.bench import Bench
from hil.bench.read_bench import load_bench
from hil.files.keys import Keys
from hil.files.limits import MOST_SCENARIO_BYTES
from hil.files.text import read_text
from hil.scenario.scenario import Scenario
from hil.scenario.write_scenario import scenario_text

_INCLUDED = "inputs"
_EQUIPMENT = ("device", "map", "operator")
_PATH_KEYS = ("file", "map", "profile")


def copy_inputs(bench: Bench, scenario: Scenario | None, folder: Path) -> None:
    """Writes bench.toml and scenario.toml. What they name goes into inputs/, and they name it there."""
    places: dict[Path, str] = {}
    texts = {"bench.toml": _relocated(bench.path, bench.includes, places)}
    if scenario is not None:
        texts["scenario.toml"] = (
            scenario_text(scenario, bench)
            if scenario.path is None
            else _relocated(scenario.path, scenario.includes, places)
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    for source, place in places.items():
        (folder / _INCLUDED).mkdir(exist_ok=True)
        shutil.copyfile(source, folder / place)


def write_emulated_bench(bench: Bench, folder: Path, *, keep_settings: bool = False) -> Bench:
    """Writes bench.toml without device addresses and equipment, and reads it back.

    The settings by which the emulator departs from the declared values go too, unless they are to be kept.
    """
    import tomlkit

    copy_inputs(bench, None, folder)
    path = folder / "bench.toml"
    document = tomlkit.parse(path.read_text(encoding="utf-8"))
    for inverter in (*document.get("inverter", ()), *document.get("genset", ())):
        for key in ("device",) if keep_settings else ("device", "emulator"):
            inverter.pop(key, None)
    network = document.get("network", {})
    for listed in (document.get("source"), network.get("loads"), network.get("lines")):
        for table in listed if isinstance(listed, list) else ():
            for key in _EQUIPMENT:
                table.pop(key, None)
    for meter in document.get("meter", ()):
        for key in ("device", "map", "sign"):
            meter.pop(key, None)
    path.write_text(tomlkit.dumps(document), encoding="utf-8")
    return replace(load_bench(path), notes=bench.notes)


def _relocated(path: Path, includes: tuple[Path, ...], places: dict[Path, str]) -> str:
    text = read_text(path, MOST_SCENARIO_BYTES)
    if not includes:
        return text
    import tomlkit  # It keeps the user's comments and layout.

    document = tomlkit.parse(text)
    for table, key in list(_paths(document)):
        source = Keys(path=path, where="", given={key: str(table[key])}).locate(key)
        if source not in places:
            places[source] = _free_place(source, places)
        table[key] = places[source]
    return tomlkit.dumps(document)


def _paths(node: object) -> Iterator[tuple[MutableMapping[str, Any], str]]:
    if isinstance(node, MutableMapping):
        for key, value in node.items():
            if key in _PATH_KEYS:
                yield node, key
            else:
                yield from _paths(value)
    elif isinstance(node, list):
        for item in node:
            yield from _paths(item)


def _free_place(source: Path, places: dict[Path, str]) -> str:
    taken = {place.casefold() for place in places.values()}
    place, count = f"{_INCLUDED}/{source.name}", 1
    while place.casefold() in taken:
        count += 1
        place = f"{_INCLUDED}/{source.stem}-{count}{source.suffix}"
    return place
