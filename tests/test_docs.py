"""The manual's links lead somewhere, its tables have the declared keys, and the README names all pages."""

import json
import re
from contextlib import suppress

import pytest

from hil.bench.keys import (
    BenchKeys,
    EquipmentKeys,
    GensetKeys,
    InverterKeys,
    MeterKeys,
    NetworkKeys,
    SourceKeys,
    UnitKeys,
)
from hil.cli import COMMANDS
from hil.devices.maps.keys import MapKeys
from hil.files.keys import declared
from hil.scenario.keys import EventKeys, ExpectKeys, PowerKeys, ScenarioKeys
from hil.scenario.read_disturbances import AMOUNTS, FAULT_KINDS
from tests.support import ROOT

pytestmark = pytest.mark.quick


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_names_every_page_and_command():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert [name for name in COMMANDS if f"`{name}`" not in readme] == []


def section(page, heading):
    return re.search(rf"(?ms)^#+ {re.escape(heading)}\n(.*?)(?=^##|\Z)", (ROOT / "docs" / page).read_text())[
        1
    ]


def rows(text, column):
    """Those of the tables that have this column, as dictionaries."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", text):
        head, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        yield from (dict(zip(head, row, strict=False)) for row in body if column in head)


def named(cell):
    """The keys in a cell, with the spellings in brackets written out."""
    keys = []
    for key, others in re.findall(r"`([\w.]+)`(?: \((`.*?)\))?", cell):
        stem, table = key.removesuffix("_pu"), key[: key.rfind(".") + 1]
        keys += [key, *((stem if x[0] == "_" else table) + x for x in re.findall(r"`(\w+)`", others))]
    return keys


def leaves(table, without=(), prefix=""):
    found = {}
    for key, each in declared(table).items():
        if key not in without:
            found |= leaves(each.table, without, f"{prefix}{key}.") if each.table else {prefix + key: each}
    return found


REAL = tuple(declared(EquipmentKeys))
SECTIONS = {
    ("Bench", "Optional tables"): leaves(
        BenchKeys, ("format", "inverter", "genset", "source", "meter", "network")
    ),
    ("`[[meter]]`",): leaves(MeterKeys),
    ("`[[inverter]]`",): leaves(InverterKeys),
    ("`[[genset]]`",): leaves(GensetKeys, tuple(declared(UnitKeys))),
    ("`[[source]]`",): leaves(SourceKeys, REAL),
    ("`[network]`",): leaves(NetworkKeys, REAL),
    ("Real equipment",): leaves(EquipmentKeys),
    ("Scenario",): leaves(ScenarioKeys, ("format", "event", "expect")),
    ("`[expect]`",): leaves(ExpectKeys),
}


@pytest.mark.parametrize("headings", SECTIONS, ids=lambda headings: headings[0])
def test_the_tables_of_keys_agree_with_the_declarations(headings):
    keys, table = SECTIONS[headings], [row for x in headings for row in rows(section("files.md", x), "Key")]
    assert sorted(key for row in table for key in named(row["Key"])) == sorted(keys)
    for row in (row for row in table if "Default" in row):
        firsts = [keys[key] for key in named(row["Key"]) if key.endswith(keys[key].spellings[0])]
        stated = [None]
        with suppress(ValueError):
            stated = json.loads(f"[{row['Default'].replace('`', '')}]") or ["required"]
        found = ["required" if each.required else each.default for each in firsts]
        found = [list(each) if isinstance(each, tuple) and each else each for each in found]
        assert found == (stated * len(found) if len(stated) == 1 else stated), row["Key"]


def test_the_tables_of_events_agree_with_the_declarations():
    powers = [key for row in rows(section("files.md", "Powers"), "Keys") for key in named(row["Keys"])]
    assert sorted(powers) == sorted(declared(PowerKeys))
    actions = {
        row["Action"].strip("`"): {*named(row["Keys"]), *(powers if "powers" in row["Keys"] else ())}
        for row in rows(section("files.md", "Scenario"), "Action")
    }
    assert actions == {key: set(declared(x.table)) for key, x in declared(EventKeys).items() if x.table}
    faults = rows(section("files.md", "Faults"), "Amount")
    amounts = {kind: named(row["Amount"]) for row in faults for kind in named(row["`kind`"])}
    assert amounts == {kind: [AMOUNTS[kind].key] if kind in AMOUNTS else [] for kind in FAULT_KINDS}


def test_the_tables_of_maps_agree_with_the_declarations():
    text, stated, table = section("devices.md", "Register maps"), set(), ""
    for row in rows(text, "Table"):
        table = row["Table"].strip("`[]") or table
        stated |= {(table, key) for key in named(row["Key"])}
    top = declared(MapKeys)
    outer = {(name, key) for name, each in top.items() if each.table for key in declared(each.table)}
    assert stated == outer | {("top", name) for name, each in top.items() if not each.table}
    inner = {key.rpartition(".")[2] for key in leaves(MapKeys)}
    assert {key for row in rows(text, "Where") for key in named(row["Key"])} <= {
        part for key in leaves(MapKeys) for part in key.split(".")
    }
    assert inner <= set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", text))))
