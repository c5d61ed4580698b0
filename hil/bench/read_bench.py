"""Reads a bench file. A bench that loads has a resting state inside its limits."""

from __future__ import annotations

from pathlib import Path

from hil.bench import read_settings as settings
from hil.bench import validation
from hil.bench.bench import Bench
from hil.bench.keys import BenchKeys
from hil.bench.read_inverter import read_inverter
from hil.bench.read_limits import read_limits
from hil.bench.read_meters import read_line_names, read_meters, read_synchronism
from hil.bench.read_wiring import read_wiring
from hil.errors import InputError
from hil.files.limits import MOST_INVERTERS
from hil.files.per_unit import Base
from hil.files.table import read_toml
from plant.grid import Grid
from synthesis.problem import RAMP_RATE, PaperOptions, Problem, SiBase


def load_bench(path: str | Path) -> Bench:
    """Raises InputError, with one message, for a bench that cannot be used."""
    values = read_toml(Path(path))
    if "duration_s" in values and "base" not in values:
        raise InputError(f"{path}: this is a scenario, where a bench is expected. Name the bench first.")
    top = BenchKeys.read(Path(path), values)
    if not top.units:
        raise top.error("", "the bench has no inverter. Add an [[inverter]] table for each.")
    if len(top.units) > MOST_INVERTERS:
        raise top.error(
            "", f"it has {len(top.units)} inverters and gensets, and the limit is {MOST_INVERTERS}."
        )
    base = Base(1e3 * top.base.power_kva, top.base.voltage_v, top.base.frequency_hz, top.base.phases)
    wiring = read_wiring(top, base)
    entries = [read_inverter(keys, base, wiring.bus_voltage_v) for keys in top.units]
    validation.check_distinct(top)

    terminals = [(entry.device.base, entry.unit.rating) for entry in entries]
    limits, link = read_limits(top, terminals), settings.read_link(top.link)
    tolerance = settings.read_tolerance(top.tolerance, terminals)
    paper = PaperOptions(top.paper.degree, top.paper.neighbours, top.paper.beta, top.paper.gamma)

    loads = tuple(load for load, _ in wiring.loads.values())
    units = tuple(entry.unit for entry in entries)
    grid = Grid(units, tuple(wiring.lines), loads, tuple(wiring.shunts), tuple(wiring.sources))
    notes = validation.check_topology(top, wiring, grid)
    notes += validation.check_site(top, grid)
    grid, point = validation.solve_operating_point(top, grid)
    validation.check_operating_point(top.limits, grid, point, limits, base)

    spans, rate = tuple(span for _, span in wiring.loads.values()), top.ramp.rate_percent_per_s
    problem = Problem(
        top.name,
        grid,
        limits,
        link,
        spans,
        base.frequency_hz,
        tolerance,
        paper,
        ramp_rate=RAMP_RATE if rate == "auto" else rate / 100,
        auto_rate=rate == "auto",
        static_lines=top.model.lines == "static",
        si=SiBase(
            base.power_va,
            tuple(
                (x.unit.name, x.device.base.voltage_v, x.device.base.current_a * x.unit.rating)
                for x in entries
            ),
        ),
    )
    named = (
        top.network.file,
        *(keys.map for keys in top.units),
        *(keys.map for keys in top.meter),
        *(real.map_path for real in wiring.equipment),
    )
    return Bench(
        path=top.path,
        base=base,
        problem=problem,
        devices={entry.unit.name: entry.device for entry in entries},
        safety=settings.read_safety(top.safety, link),
        includes=tuple(dict.fromkeys(file for file in named if file is not None)),
        notes=(*wiring.notes, *notes, *validation.unusual_droop_notes(top)),
        equipment=tuple(wiring.equipment),
        bus_voltage_v=dict(wiring.bus_voltage_v),
        meters=read_meters(top, wiring, grid, base),
        line_names=read_line_names(top, grid),
        synchronism=read_synchronism(top, grid, base),
    )
