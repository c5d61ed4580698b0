"""A pandapower network, with the element models and defaults of its balanced power flow."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from hil.bench.network.file_unit import FileUnit, kind_of, optional
from hil.bench.network.frames import Element, read_frames
from hil.bench.network.imported import Builder, ImportedNetwork, NetworkFileError, Supply, check_size, named
from hil.bench.network.tap_tables import at_present_tap
from hil.bench.network.transformer import transformer, windings
from plant.grid import Line

_MODELLED = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "ext_grid", "gen", "controller"}
_MODELLED |= {"load", "sgen", "storage", "motor", "shunt", "ward", "xward", "dcline"}
_MODELLED |= {"asymmetric_load", "asymmetric_sgen"}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SWITCH_R_TO_X = 2.0
_GRID_R_TO_X = 0.1


def read_pandapower(text: str, power_va: float, replaced: Collection[str]) -> ImportedNetwork:
    settings, tables = read_frames(text, {*_MODELLED, "characteristic", "trafo_characteristic_table"})
    branches = sum(len(tables.get(name, ())) for name in ("line", "trafo", "trafo3w", "impedance"))
    check_size(len(tables["bus"]), branches)
    return _Reader(tables, power_va / 1e6, settings.positive("f_hz"), Builder(replaced)).read()


class _Reader:
    def __init__(
        self, tables: dict[str, list[Element]], base_mva: float, frequency_hz: float, builder: Builder
    ) -> None:
        self._tables, self._base_mva, self._frequency_hz = tables, base_mva, frequency_hz
        self._builder = builder
        self._kv: dict[int, float] = {}
        self._live: set[int] = set()
        for row in tables["bus"]:
            if not isinstance(row.index, int) or row.index < 0 or row.index in self._kv:
                raise NetworkFileError(f"{row}: its index is repeated or is no bus number")
            self._kv[row.index] = row.positive("vn_kv")
            if row.in_service:
                self._live.add(row.index)
                self._builder.bus_voltage_v[row.index] = self._kv[row.index] * 1e3

    def read(self) -> ImportedNetwork:
        self._refuse_unmodelled()
        self._add_supplies()
        self._builder.note("buses out of service are left out", sorted(self._kv.keys() - self._live))
        self._add_branches()
        self._add_bus_switches()
        self._add_loads()
        self._add_fixed_powers()
        self._add_shunts()
        self._add_dc_lines()
        self._builder.note(
            "controllers are not run, so each tap is held where it was saved, as is all else that they set",
            (row for row in self._tables.get("controller", ()) if row.in_service),
        )
        return self._builder.finish(self._frequency_hz)

    def _refuse_unmodelled(self) -> None:
        """An element is known by its service flag; tables of costs, drawings and the like have none."""
        foreign = [row for name, rows in self._tables.items() if name not in _MODELLED for row in rows]
        if working := [row for row in foreign if row.flag("in_service")]:
            raise NetworkFileError(
                f"these cannot be modelled: {named(working)}. Take them out of service, "
                "or replace them by lines, transformers, loads and shunts"
            )

    def _add_supplies(self) -> None:
        for table in ("ext_grid", "gen", "xward"):
            for row, bus in self._working(table):
                p = row.number("p_mw", 0.0) * row.number("scaling", 1.0) / self._base_mva
                supply = Supply(f"{row} at bus {bus}", bus, row.number("vm_pu", 1.0), p, self._behind(row))
                outside = table == "ext_grid" or row.flag("slack")
                if table != "gen" or not self._builder.is_replaced(self._unit(row, bus, p)):
                    (self._builder.outside if outside else self._builder.generators).append(supply)

    def _unit(self, row: Element, bus: int, given: complex) -> FileUnit | None:
        """A `gen`, `sgen` or `storage` that gives this power. None if no unit of a bench can replace it."""
        cells, per_mw = row.cells, 1 / self._base_mva
        rating = optional(cells.get("sn_mva"), per_mw)
        name, is_gen = str(cells.get("name", ""))[:40], row.table == "gen"
        sign = -1 if row.table == "storage" else 1
        lowest, highest = (optional(cells.get(x), sign * per_mw) for x in ("min_p_mw", "max_p_mw")[::sign])
        unit = FileUnit(
            f"{row.table} {row.index}", name, bus, "battery", given, is_gen, False, rating, lowest, highest
        )
        if not isinstance(row.index, int):
            return None
        if row.table == "storage":
            return replace(
                unit,
                energy_kwh=optional(cells.get("max_e_mwh"), 1e3),
                soc_percent=optional(cells.get("soc_percent")),
                least_energy_kwh=optional(cells.get("min_e_mwh"), 1e3),
            )
        kind = kind_of(str(cells.get("type", "")), "genset" if is_gen else "following")
        slack = is_gen and row.flag("slack")
        # A slack with neither rating nor type stands for the outside grid.
        if kind is None or (slack and not (rating or cells.get("type"))):
            return None
        return replace(unit, kind=kind, slack=slack)

    def _behind(self, row: Element) -> complex | None:
        """An outside grid's impedance, from its short-circuit power."""
        mva, ratio = row.cells.get("s_sc_max_mva"), row.number("rx_max", _GRID_R_TO_X)
        if not isinstance(mva, int | float) or not 0 < mva < math.inf:
            return None
        return complex(abs(ratio), 1) / math.hypot(ratio, 1) * self._base_mva / mva

    def _add_branches(self) -> None:
        opened: dict[tuple[str, object], set[int]] = {}
        for row in self._tables.get("switch", ()):
            kind = str(row.cells.get("et"))
            if kind not in ("b", *_SWITCHED):
                raise row.wrong("et", "b, l, t or t3")
            if kind != "b" and not row.flag("closed", True):
                opened.setdefault((_SWITCHED[kind], row.number("element")), set()).add(self._bus(row))
        for table, model in (("line", self._line), ("trafo", self._trafo), ("impedance", self._impedance)):
            for row in self._tables.get(table, ()):
                if not isinstance(row.index, int):
                    raise NetworkFileError(f"{row}: its index must be a whole number")
                self._add_branch(row, model(row), opened.get((table, row.index), set()))
        for row in self._tables.get("trafo3w", ()):
            if row.in_service:
                self._add_star(row, opened.get(("trafo3w", row.index), set()))

    def _add_star(self, row: Element, open_at: set[int]) -> None:
        star, ends = max(self._kv) + 1, {side: self._bus(row, f"{side}_bus") for side in ("hv", "mv", "lv")}
        self._kv[star] = self._kv[ends["hv"]]
        self._live.add(star)
        self._builder.star_buses.add(star)
        self._builder.bus_voltage_v[star] = self._kv[star] * 1e3
        self._builder.notes.append(f"the star point of {row} is the new bus {star}")
        for side, arm in windings(at_present_tap(row, self._tables)).items():
            high, low = (ends[side], star) if side == "hv" else (star, ends[side])
            line = transformer(arm, high, low, self._kv[high], self._kv[low], self._base_mva)
            self._add_branch(arm, line, open_at & {ends[side]})

    def _add_branch(self, row: Element, line: Line, open_at: set[int]) -> None:
        ends = {line.start, line.end}
        if open_at - ends:
            raise NetworkFileError(
                f"{row}: a switch opens it at bus {min(open_at - ends)}, where it does not end"
            )
        fed = (ends & self._live) - open_at
        # pandapower keeps a line to a dead bus charged, but takes any other such branch out.
        if not row.in_service or not fed or (row.table != "line" and not ends <= self._live):
            line = replace(line, closed=False)
        elif fed != ends:
            line = self._builder.half_open(line, fed.pop())
        if ends <= self._live and (line.closed or line.impedance):
            self._builder.line(str(row), line)

    def _line(self, row: Element) -> Line:
        start, end = self._bus(row, "from_bus"), self._bus(row, "to_bus")
        length, parallel = row.number("length_km"), row.positive("parallel", 1)
        if length < 0:
            raise row.wrong("length_km", "above zero")
        ohms = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * length / parallel
        susceptance = math.tau * self._frequency_hz * row.number("c_nf_per_km", 0.0) * 1e-9
        siemens = complex(row.number("g_us_per_km", 0.0) * 1e-6, susceptance) * length * parallel
        return Line(start, end, ohms / self._base_ohm(start), siemens * self._base_ohm(start))

    def _trafo(self, row: Element) -> Line:
        high, low = self._bus(row, "hv_bus"), self._bus(row, "lv_bus")
        return transformer(
            at_present_tap(row, self._tables), high, low, self._kv[high], self._kv[low], self._base_mva
        )

    def _impedance(self, row: Element) -> Line:
        def pair(real: str, imaginary: str) -> complex:
            return complex(row.number(f"{real}_pu", 0.0), row.number(f"{imaginary}_pu", 0.0))

        series, shunt = pair("rft", "xft"), pair("gf", "bf")
        if row.in_service and (series, shunt) != (pair("rtf", "xtf"), pair("gt", "bt")):
            raise row.unmodelled("an impedance that differs by direction", "Make both directions equal")
        scale = self._base_mva / row.positive("sn_mva")
        return Line(self._bus(row, "from_bus"), self._bus(row, "to_bus"), series * scale, 2 * shunt / scale)

    def _add_bus_switches(self) -> None:
        ideal = self._builder.switch_impedance()
        direction = complex(_SWITCH_R_TO_X, 1) / math.hypot(_SWITCH_R_TO_X, 1)
        for row in self._tables.get("switch", ()):
            if row.cells["et"] == "b":
                start, end = self._bus(row), self._bus(row, "element")
                size = max(row.number("z_ohm", 0.0) / self._base_ohm(start), ideal)
                if start != end and {start, end} <= self._live:
                    line = Line(start, end, size * direction, closed=row.flag("closed", True))
                    self._builder.line(str(row), line)

    def _add_loads(self) -> None:
        for row, bus in self._working("load"):
            if any(_share(row, "i", part) for part in "pq"):
                raise row.unmodelled("a constant-current share", "Make it constant power or impedance")
            power = self._power(row) * row.number("scaling", 1.0)
            impedance = complex(power.real * _share(row, "z", "p"), power.imag * _share(row, "z", "q"))
            self._builder.load(bus, impedance, "impedance")
            self._builder.load(bus, power - impedance)
        for table in ("ward", "xward"):
            for row, bus in self._working(table):
                self._builder.load(bus, self._power(row, "ps_mw", "qs_mvar"))
                self._builder.load(bus, self._power(row, "pz_mw", "qz_mvar"), "impedance")
        unbalanced = []
        for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            for row, bus in self._working(table):
                total = sum(self._power(row, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
                self._builder.load(bus, sign * total * row.number("scaling", 1.0))
                unbalanced.append(row)
        self._builder.note("unbalanced powers are balanced, by the sum of their phases", unbalanced)

    def _add_fixed_powers(self) -> None:
        fixed = []
        for table, sign in (("sgen", -1), ("storage", 1)):
            for row, bus in self._working(table):
                drawn = sign * self._power(row) * row.number("scaling", 1.0)
                if not self._builder.is_replaced(self._unit(row, bus, -drawn)):
                    self._builder.load(bus, drawn)
                    fixed.append(row)
        for row, bus in self._working("motor"):
            shaft = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) * row.number("scaling", 1)
            p = shaft / row.positive("efficiency_percent", 100.0) / self._base_mva
            if row.positive("cos_phi") > 1:
                raise row.wrong("cos_phi", "1 at the most")
            self._builder.load(bus, complex(p, p * math.tan(math.acos(row.number("cos_phi")))))
            fixed.append(row)
        self._builder.note("read as loads of constant power, negative where they generate", fixed)

    def _add_shunts(self) -> None:
        for row, bus in self._working("shunt"):
            if row.flag("step_dependency_table"):
                raise row.unmodelled("a table of step-dependent values", "Enter those of the present step")
            scale = row.number("step", 1) * (self._kv[bus] / row.positive("vn_kv", self._kv[bus])) ** 2
            self._builder.shunt(bus, self._power(row).conjugate() * scale)

    def _add_dc_lines(self) -> None:
        for row in self._tables.get("dcline", ()):
            ends, sent = [self._bus(row, "from_bus"), self._bus(row, "to_bus")], row.number("p_mw")
            if row.in_service and self._live.issuperset(ends):
                start, end = ends if sent >= 0 else reversed(ends)
                given = abs(sent) * (1 - row.number("loss_percent", 0.0) / 100) - row.number("loss_mw", 0.0)
                self._builder.dc_line(
                    str(row), start, abs(sent) / self._base_mva, end, given / self._base_mva
                )

    def _working(self, table: str) -> Iterator[tuple[Element, int]]:
        """The elements that are in service on a bus that is, each with that bus."""
        for row in self._tables.get(table, ()):
            if row.in_service and self._bus(row) in self._live:
                yield row, self._bus(row)

    def _bus(self, row: Element, column: str = "bus") -> int:
        if row.number(column) not in self._kv:
            raise row.wrong(column, "the index of a bus")
        return int(row.number(column))

    def _power(self, row: Element, p: str = "p_mw", q: str = "q_mvar") -> complex:
        return complex(row.number(p), row.number(q)) / self._base_mva

    def _base_ohm(self, bus: int) -> float:
        return self._kv[bus] ** 2 / self._base_mva


def _share(row: Element, kind: str, part: str) -> float:
    """Of a load's P or Q. Older files have one share for both."""
    return row.number(f"const_{kind}_{part}_percent", row.number(f"const_{kind}_percent", 0.0)) / 100
