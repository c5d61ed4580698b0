"""MATPOWER's case format, version 2, with the storage and switches that PowerModels adds to it."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Collection, Mapping

from hil.bench.network.expression import Value
from hil.bench.network.file_unit import FileUnit, kind_of, optional
from hil.bench.network.imported import Builder, ImportedNetwork, NetworkFileError, Supply, check_size, named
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
    "storage": {"storage_bus": 0, "ps": 1, "qs": 2, "status": 16},
    "switch": {"f_bus": 0, "t_bus": 1, "state": 4, "status": 6},
}
# The columns that only a bench's units need. They may be absent, or hold no finite number.
_UNIT_COLUMNS = {
    "gen": {"MBASE": 6, "PMAX": 8, "PMIN": 9},
    "storage": {
        "energy": 3,
        "energy_rating": 4,
        "charge_rating": 5,
        "discharge_rating": 6,
        "thermal_rating": 9,
    },
}
_NO_LIMIT_MW = 9999
"""A PMAX of this or more is how cases say that there is none."""
# Names, costs and limits of an optimal power flow, which change nothing in the network.
_INERT = {"version", "baseMVA", "areas", "bus_name", "branch_name", "gen_name", "gentype", "genfuel"}
_INERT |= {"gencost", "dclinecost", "reserves", "if", "softlims", "A", "l", "u"}
_EXTRA_DATA = re.compile(r"(?:bus|gen|branch|dcline|load|shunt|storage|switch|areas)_\w+|ne_branch")
"""PowerModels' further columns for a table, and its lines that are yet to be built."""

Rows = list[dict[str, float]]


def read_matpower(text: str, power_va: float, replaced: Collection[str]) -> ImportedNetwork:
    fields = case_fields(text)
    buses, branches = _rows(fields, "bus"), _rows(fields, "branch")
    check_size(len(buses), len(branches))
    unread = _unread_fields(fields)
    base = fields.get("baseMVA")
    if base is None or isinstance(base, str) or base.size != 1 or not 0 < base.item() < math.inf:
        raise NetworkFileError("mpc.baseMVA must be one number above zero")
    builder, per_mw = Builder(replaced), 1e6 / power_va
    generators = _rows(fields, "gen")
    kinds = _add_buses(
        builder, buses, {row["GEN_BUS"] for row in generators if row["GEN_STATUS"] > 0}, per_mw
    )
    _add_generators(builder, generators, _types(fields, len(generators)), kinds, per_mw, base.item())
    _add_branches(builder, branches, kinds, base.item() * per_mw)
    _add_dc_lines(builder, _rows(fields, "dcline"), kinds, per_mw)
    _add_storage(builder, _rows(fields, "storage"), kinds, per_mw)
    _add_switches(builder, _rows(fields, "switch"), kinds)
    builder.note("these fields are taken for extra data, and are not read", unread)
    return builder.finish()


def _rows(fields: Mapping[str, Value], name: str) -> Rows:
    table, columns = fields.get(name), _COLUMNS[name]
    if table is None and name not in ("bus", "gen", "branch"):
        return []
    if table is None or isinstance(table, str):
        raise NetworkFileError(f"it has no table mpc.{name}. Is it a MATPOWER case?")
    if not table.size:
        return []
    if table.shape[1] <= max(columns.values()):
        raise NetworkFileError(
            f"mpc.{name} has {table.shape[1]} columns, and needs {max(columns.values()) + 1}"
        )
    rows = [{column: row[place] for column, place in columns.items()} for row in table.tolist()]
    for number, row in enumerate(rows, 1):
        for column, value in row.items():
            if not math.isfinite(value):
                raise NetworkFileError(f"mpc.{name} row {number}: {column} is {value}. Give it a real number")
    further = {x: place for x, place in _UNIT_COLUMNS.get(name, {}).items() if place < table.shape[1]}
    for row, cells in zip(rows, table.tolist(), strict=True):
        row.update({column: cells[place] for column, place in further.items()})
    return rows


def _types(fields: Mapping[str, Value], count: int) -> list[str]:
    """The words of `gentype` and `genfuel`, for each of the `count` generators."""
    texts = (fields.get(name) for name in ("gentype", "genfuel"))
    lists = [re.findall(r"""['"]([^'"]*)['"]""", text) for text in texts if isinstance(text, str)]
    return [" ".join(words[index] for words in lists if len(words) == count) for index in range(count)]


def _unread_fields(fields: Mapping[str, Value]) -> list[str]:
    """Texts, single numbers and further columns add no element.

    Any other unknown table might, so it is refused.
    """
    if str(fields.get("version", "2")).strip("'\"[].") != "2":
        raise NetworkFileError(f"mpc.version is {fields['version']}, and only format version 2 can be read")
    unknown = {name: x for name, x in fields.items() if name.split(".")[0] not in {*_INERT, *_COLUMNS}}
    refused = [
        f"mpc.{name}"
        for name, value in unknown.items()
        if not _EXTRA_DATA.fullmatch(name)
        and ("dc" in name or (not isinstance(value, str) and value.size > 1))
    ]
    if refused:
        raise NetworkFileError(
            f"{named(refused)} cannot be modelled. Replace its elements by branches, loads and shunts; or, "
            "if it holds no element of the network, delete it from the case"
        )
    return [f"mpc.{name}" for name in unknown]


def _add_buses(builder: Builder, rows: Rows, generator_buses: set[float], per_mw: float) -> dict[int, float]:
    """Returns the type of each bus."""
    kinds: dict[int, float] = {}
    for number, row in enumerate(rows, 1):
        bus, kind = int(row["BUS_I"]), row["BUS_TYPE"]
        if bus != row["BUS_I"] or bus < 0 or bus in kinds:
            raise NetworkFileError(f"mpc.bus row {number}: {row['BUS_I']:g} is repeated or is no bus number")
        if kind == 0:
            kind = _PV if bus in generator_buses else _PQ
        if kind not in (_PQ, _PV, _REFERENCE, _ISOLATED):
            raise NetworkFileError(
                f"mpc.bus row {number}: BUS_TYPE is {kind:g}, and must be 1, 2, 3 or 4. Correct it"
            )
        kinds[bus] = kind
        if kind != _ISOLATED:
            builder.load(bus, complex(row["PD"], row["QD"]) * per_mw)
            builder.shunt(bus, complex(row["GS"], row["BS"]) * per_mw)
            if row["BASE_KV"] > 0:
                builder.bus_voltage_v[bus] = row["BASE_KV"] * 1e3
    builder.note("isolated buses (type 4) are left out", (bus for bus in kinds if kinds[bus] == _ISOLATED))
    untyped = (int(row["BUS_I"]) for row in rows if row["BUS_TYPE"] == 0)
    builder.note("buses of type 0 are read as PV if they have a generator, and else as PQ", untyped)
    return kinds


def _add_generators(
    builder: Builder, rows: Rows, types: list[str], kinds: Mapping[int, float], per_mw: float, base_mva: float
) -> None:
    fixed = []
    for number, row in enumerate(rows, 1):
        bus = _bus(row["GEN_BUS"], kinds, f"mpc.gen row {number}")
        if row["GEN_STATUS"] <= 0 or kinds[bus] == _ISOLATED:
            continue
        if kinds[bus] != _REFERENCE and builder.is_replaced(
            _generator(number, row, types[number - 1], kinds[bus] == _PV, per_mw, base_mva)
        ):
            continue
        supply = Supply(f"generator {number} at bus {bus}", bus, row["VG"], row["PG"] * per_mw)
        if kinds[bus] == _PQ:
            builder.load(bus, -complex(row["PG"], row["QG"]) * per_mw)
            fixed.append(supply.label)
        else:
            (builder.generators if kinds[bus] == _PV else builder.outside).append(supply)
    builder.note("read as negative loads of constant power", fixed)


def _generator(
    number: int, row: Mapping[str, float], stated: str, on_pv_bus: bool, per_mw: float, base_mva: float
) -> FileUnit | None:
    kind = kind_of(stated, "genset" if on_pv_bus else "following")
    if kind is None:
        return None
    # MBASE is the case's own base unless a rating was entered.
    rated = row["MBASE"] not in (base_mva, 100)
    return FileUnit(
        f"generator {number}",
        "",
        int(row["GEN_BUS"]),
        kind,
        complex(row["PG"], 0 if on_pv_bus else row["QG"]) * per_mw,
        holds_voltage=on_pv_bus,
        rating=optional(row["MBASE"], per_mw) if rated else None,
        p_lowest=optional(row.get("PMIN"), per_mw),
        p_highest=optional(row["PMAX"], per_mw) if row.get("PMAX", math.inf) < _NO_LIMIT_MW else None,
    )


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


def _add_storage(builder: Builder, rows: Rows, kinds: Mapping[int, float], per_mw: float) -> None:
    working = []
    for number, row in enumerate(rows, 1):
        bus = _bus(row["storage_bus"], kinds, f"mpc.storage row {number}")
        if not row["status"] or kinds[bus] == _ISOLATED:
            continue
        full = optional(row["energy_rating"])
        unit = FileUnit(
            f"storage {number}",
            "",
            bus,
            "battery",
            -complex(row["ps"], row["qs"]) * per_mw,
            rating=optional(row["thermal_rating"], per_mw),
            p_lowest=optional(row["charge_rating"], -per_mw),
            p_highest=optional(row["discharge_rating"], per_mw),
            energy_kwh=optional(full, 1e3),
            soc_percent=optional(row["energy"], 100 / full) if full else None,
        )
        if not builder.is_replaced(unit):
            builder.load(bus, complex(row["ps"], row["qs"]) * per_mw)
            working.append(f"storage {number} at bus {bus}")
    builder.note("read as loads of constant power, negative where they discharge", working)


def _add_switches(builder: Builder, rows: Rows, kinds: Mapping[int, float]) -> None:
    impedance = complex(1, 1) * builder.switch_impedance()
    for number, row in enumerate(rows, 1):
        label = f"mpc.switch row {number}"
        start, end = _bus(row["f_bus"], kinds, label), _bus(row["t_bus"], kinds, label)
        if _ISOLATED not in (kinds[start], kinds[end]):
            builder.line(label, Line(start, end, impedance, closed=bool(row["state"] and row["status"])))


def _bus(number: float, kinds: Mapping[int, float], label: str) -> int:
    if number not in kinds:
        raise NetworkFileError(f"{label}: bus {number:g} is not in mpc.bus")
    return int(number)
