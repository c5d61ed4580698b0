"""MATPOWER's case format, version 2."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping

from hil.bench.network.expression import Value
from hil.bench.network.imported import Builder, ImportedNetwork, Supply, Unreadable, check_size, named
from hil.bench.network.matlab import case_fields
from plant.grid import Line

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4

# The columns that are read, by their place in each table.
_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "QD": 3, "GS": 4, "BS": 5, "BASE_KV": 9},
    "gen": {"GEN_BUS": 0, "PG": 1, "QG": 2, "VG": 5, "GEN_STATUS": 7},
    "branch": {
        "F_BUS": 0,
        "T_BUS": 1,
        "BR_R": 2,
        "BR_X": 3,
        "BR_B": 4,
        "TAP": 8,
        "SHIFT": 9,
        "BR_STATUS": 10,
    },
    "dcline": {"F_BUS": 0, "T_BUS": 1, "BR_STATUS": 2, "PF": 3, "QF": 5, "QT": 6, "LOSS0": 15, "LOSS1": 16},
}
# Names, costs and limits of an optimal power flow, which change nothing in the network.
_INERT = {"version", "baseMVA", "areas", "bus_name", "branch_name", "gen_name", "gentype", "genfuel"}
_INERT |= {"gencost", "dclinecost", "reserves", "if", "softlims", "A", "l", "u"}

Rows = list[dict[str, float]]


def read_matpower(text: str, power_va: float) -> ImportedNetwork:
    fields = case_fields(text)
    buses, branches = _rows(fields, "bus"), _rows(fields, "branch")
    check_size(len(buses), len(branches))
    _refuse_unmodelled(fields)
    base = fields.get("baseMVA")
    if base is None or isinstance(base, str) or base.size != 1 or not 0 < base.item() < math.inf:
        raise Unreadable("mpc.baseMVA must be one number above zero")
    builder, per_mw = Builder(), 1e6 / power_va
    kinds = _add_buses(builder, buses, per_mw)
    _add_generators(builder, _rows(fields, "gen"), kinds, per_mw)
    _add_branches(builder, branches, kinds, base.item() * per_mw)
    _add_dc_lines(builder, _rows(fields, "dcline") if "dcline" in fields else [], kinds, per_mw)
    return builder.finish()


def _rows(fields: Mapping[str, Value], name: str) -> Rows:
    table, columns = fields.get(name), _COLUMNS[name]
    if table is None or isinstance(table, str):
        raise Unreadable(f"it has no table mpc.{name}. Is it a MATPOWER case?")
    if not table.size:
        return []
    if table.shape[1] <= max(columns.values()):
        raise Unreadable(f"mpc.{name} has {table.shape[1]} columns, and needs {max(columns.values()) + 1}")
    rows = [{column: row[place] for column, place in columns.items()} for row in table.tolist()]
    for number, row in enumerate(rows, 1):
        for column, value in row.items():
            if not math.isfinite(value):
                raise Unreadable(f"mpc.{name} row {number}: {column} is {value}. Give it a real number")
    return rows


def _refuse_unmodelled(fields: Mapping[str, Value]) -> None:
    if str(fields.get("version", "2")).strip("'\"[].") != "2":
        raise Unreadable(f"mpc.version is {fields['version']}, and only format version 2 can be read")
    if unknown := [f"mpc.{name}" for name in fields if name.split(".")[0] not in {*_INERT, *_COLUMNS}]:
        raise Unreadable(f"{named(unknown)} cannot be modelled. Remove it from the case")


def _add_buses(builder: Builder, rows: Rows, per_mw: float) -> dict[int, float]:
    """Returns the type of each bus."""
    kinds: dict[int, float] = {}
    for number, row in enumerate(rows, 1):
        bus, kind = int(row["BUS_I"]), row["BUS_TYPE"]
        if bus != row["BUS_I"] or bus < 0 or bus in kinds:
            raise Unreadable(f"mpc.bus row {number}: {row['BUS_I']:g} is repeated or is no bus number")
        if kind not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            raise Unreadable(f"mpc.bus row {number}: BUS_TYPE is {kind:g}, and must be 1, 2, 3 or 4")
        kinds[bus] = kind
        if kind != _ISOLATED:
            builder.load(bus, complex(row["PD"], row["QD"]) * per_mw)
            builder.shunt(bus, complex(row["GS"], row["BS"]) * per_mw)
            if row["BASE_KV"] > 0:
                builder.bus_voltage_v[bus] = row["BASE_KV"] * 1e3
    builder.note("isolated buses (type 4) are left out", (bus for bus in kinds if kinds[bus] == _ISOLATED))
    return kinds


def _add_generators(builder: Builder, rows: Rows, kinds: Mapping[int, float], per_mw: float) -> None:
    fixed = []
    for number, row in enumerate(rows, 1):
        bus = _bus(row["GEN_BUS"], kinds, f"mpc.gen row {number}")
        if row["GEN_STATUS"] <= 0 or kinds[bus] == _ISOLATED:
            continue
        supply = Supply(f"generator {number} at bus {bus}", bus, row["VG"], row["PG"] * per_mw)
        if kinds[bus] == _PQ:
            builder.load(bus, -complex(row["PG"], row["QG"]) * per_mw)
            fixed.append(supply.label)
        else:
            (builder.generators if kinds[bus] == _PV else builder.outside).append(supply)
    builder.note("read as negative loads of constant power", fixed)


def _add_branches(builder: Builder, rows: Rows, kinds: Mapping[int, float], file_base: float) -> None:
    """`file_base` is the file's power base in per unit of ours."""
    for number, row in enumerate(rows, 1):
        label = f"mpc.branch row {number}"
        start, end = _bus(row["F_BUS"], kinds, label), _bus(row["T_BUS"], kinds, label)
        impedance, closed = complex(row["BR_R"], row["BR_X"]) / file_base, row["BR_STATUS"] != 0
        if _ISOLATED not in (kinds[start], kinds[end]) and (closed or impedance):
            tap = cmath.rect(row["TAP"] or 1.0, math.radians(row["SHIFT"]))
            builder.line(label, Line(start, end, impedance, 1j * row["BR_B"] * file_base, tap, closed))


def _add_dc_lines(builder: Builder, rows: Rows, kinds: Mapping[int, float], per_mw: float) -> None:
    for number, row in enumerate(rows, 1):
        label = f"mpc.dcline row {number}"
        start, end = _bus(row["F_BUS"], kinds, label), _bus(row["T_BUS"], kinds, label)
        if row["BR_STATUS"] and _ISOLATED not in (kinds[start], kinds[end]):
            given = complex(row["PF"] * (1 - row["LOSS1"]) - row["LOSS0"], row["QT"])
            builder.dc_line(label, start, complex(row["PF"], -row["QF"]) * per_mw, end, given * per_mw)


def _bus(number: float, kinds: Mapping[int, float], label: str) -> int:
    if number not in kinds:
        raise Unreadable(f"{label}: bus {number:g} is not in mpc.bus")
    return int(number)
