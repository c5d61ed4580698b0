"""Reads a bench file. A bench that loads has a resting state inside its limits."""

from __future__ import annotations

from pathlib import Path

from hil.bench import read_settings as settings
from hil.bench import soundness
from hil.bench.bench import Bench
from hil.bench.read_inverter import read_inverter
from hil.bench.read_wiring import read_wiring
from hil.files.limits import MOST_INVERTERS
from hil.files.names import read_name
from hil.files.table import Table, read_toml
from plant.grid import Grid
from synthesis.problem import Problem

_KEYS = (
    *("format", "name", "base", "limits", "link", "inverter", "network"),
    *("tolerance", "safety", "ramp", "paper"),
)


def load_bench(path: str | Path) -> Bench:
    """Raises InputError, with one message, for a bench that cannot be used."""
    top = read_toml(Path(path))
    if "duration_s" in top and "base" not in top:
        raise top.error("", "this is a scenario, where a bench is expected. Name the bench first.")
    top.only(*_KEYS)
    name = read_name(top)
    base = settings.read_base(top.table("base", required=True))
    tables = _inverter_tables(top)
    wiring = read_wiring(top.table("network"), base, settings.read_load_share(top.table("tolerance")))
    entries = [read_inverter(table, base, wiring.bus_voltage_v) for table in tables]
    soundness.check_distinct(entries)

    terminals = settings.Terminals((entry.device.base, entry.unit.rating) for entry in entries)
    limits = settings.read_limits(top.table("limits", required=True), terminals)
    link = settings.read_link(top.table("link", required=True))
    tolerance = settings.read_tolerance(top.table("tolerance"), terminals)
    safety = settings.read_safety(top.table("safety"), link)
    paper = settings.read_paper(top.table("paper"))
    rate = settings.read_ramp_rate(top.table("ramp"))

    loads = tuple(load for load, _ in wiring.loads.values())
    grid = Grid(tuple(entry.unit for entry in entries), tuple(wiring.lines), loads, tuple(wiring.shunts))
    notes = soundness.check_topology(top, entries, wiring, grid)
    grid, point = soundness.settle(top, entries, grid)
    soundness.check_operating_point(top.table("limits"), grid, point, limits, base.frequency_hz)

    load_ranges = tuple(span for _, span in wiring.loads.values())
    named = (wiring.file, *(entry.device.map_path for entry in entries))
    return Bench(
        path=top.path,
        base=base,
        problem=Problem(name, grid, limits, link, load_ranges, base.frequency_hz, tolerance, paper, rate),
        devices={entry.unit.name: entry.device for entry in entries},
        safety=safety,
        includes=tuple(dict.fromkeys(file for file in named if file is not None)),
        notes=(*wiring.notes, *notes, *soundness.doubt_droops(grid, base.frequency_hz)),
    )


def _inverter_tables(top: Table) -> list[Table]:
    tables = top.tables("inverter")
    if not tables:
        raise top.error("", "the bench has no inverter. Add an [[inverter]] table for each.")
    if len(tables) > MOST_INVERTERS:
        raise top.error(
            "", f"the bench has {len(tables):,} inverters, and the limit is {MOST_INVERTERS}. Split it."
        )
    return tables
