"""The SunSpec registers that the emulator and the gateway share: models 1, 701, 702, 704, 715 and 64990.

A battery also has model 713, and an inverter that sun or wind limits has model 122.
It keeps the measurements up to date. What a write does is up to the emulator or the gateway.
"""

from __future__ import annotations

import math
import struct
from typing import Final

from hil.devices.layout import EMULATOR
from hil.devices.meter import GRID_FORMING
from hil.devices.port import ILLEGAL_FUNCTION, Refused
from hil.devices.registers import READ_HOLDING, TYPES, Register
from hil.devices.sunspec.models import END, MARK, PHASOR, PHASOR_STEPS, Model, points
from hil.emulator.bank import RegisterBank, finest_exponent
from hil.emulator.control_registers import ControlRegisters
from hil.emulator.inverter import HEADROOM, Backend, TerminalValues
from plant.units.following import FollowingInverter
from plant.units.genset import Genset

PERCENT_EXPONENT: Final = -2
_BASE = 40000
# Model 64990 stands just before model 701, so that one request reads both.
_MODELS = (1, PHASOR, 701, 702, 704, 715)
_PHASOR = struct.Struct(">hfI")
"""Ang, LLV, Hz."""
_STATES = struct.Struct(">HHHII")
"""St, InvSt, ConnSt, Alrm, DERMode."""
_TOTALS = struct.Struct(">hhhhhHHI")
"""W, VA, Var, PF, A, LLV, LNV, Hz."""
_PHASE = struct.Struct(">hhhhhHH")
"""The same but Hz, for one phase."""
_GRID_FOLLOWING = 1 << points(701)["DERMode"].symbols["GRID_FOLLOWING"]
_SWITCH = frozenset({0, 1})
_OVER_TEMPERATURE = 1 << points(701)["Alrm"].symbols["OVER_TEMP"]


def _exponent_within(step: float, usual: int, finest: int) -> int:
    """The usual exponent, unless the bench's tolerance needs a smaller step."""
    return max(min(usual, math.floor(math.log10(step))), finest) if step > 0 else finest


def _signed(count: float) -> int:
    return round(count) if -32767 < count < 32767 else 32767 if count > 0 else -32767


def _unsigned(count: float, most: int = 65534) -> int:
    return round(count) if 0 < count < most else most if count > 0 else 0


def unimplemented(model: int) -> bytes:
    body = b"".join(
        bytes(2 * point.size)
        if point.type in ("string", "acc64")
        else struct.pack(">" + TYPES[point.type].code, min(TYPES[point.type].markers, default=math.nan))
        for point in list(points(model).values())[2:]
    )
    return struct.pack(">HH", model, len(body) // 2) + body


class SunSpecImage:
    def __init__(self, inverter: Backend) -> None:
        self._inverter, self.bank = inverter, RegisterBank()
        self.models: dict[int, Model] = {}
        self.bank.store(_BASE, MARK)
        self._end = _BASE + len(MARK) // 2
        for model in _MODELS:
            self.append(model)
        self._blank = self.bank.read(_BASE, self._end - _BASE)
        self._phases = inverter.base.phases
        self._rated_a = inverter.rating_va / inverter.base.power_va * inverter.base.current_a
        self._power = finest_exponent(HEADROOM * inverter.rating_va, 32767)
        self._current = finest_exponent(HEADROOM * self._phases * self._rated_a, 32767)
        self._voltage = finest_exponent(2 * inverter.base.voltage_v, 65534)
        self._frequency = _exponent_within(1.001 * inverter.tolerance.omega / math.pi, -2, -6)
        self._steps = [10.0**each for each in (self._power, self._current, self._voltage, self._frequency)]
        inverter.resolution = (self._steps[0], self._steps[0], self._steps[2], self._steps[3])
        self._describe()
        self._beat = self.models[715].register("DERHb")
        self.controller_heartbeat = self.models[715].register("ControllerHb")
        self.bank.allow(self.controller_heartbeat.addresses, writable=True)
        self._phasor_at, self._states_at, self._totals_at, *self._phases_at = (
            2 * self.models[model].register(name).address
            for model, name in ((PHASOR, "Ang"), *((701, name) for name in ("St", "W", "WL1", "WL2", "WL3")))
        )
        del self._phases_at[self._phases :]
        self._measurements_end = self.models[702].address
        self._mode = GRID_FORMING if inverter.unit.forms_grid else _GRID_FOLLOWING
        self._energy_source: list[tuple[Register, str]] = []
        """Each register, with the field of `TerminalValues` that it shows."""

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        if function != READ_HOLDING:
            raise Refused(ILLEGAL_FUNCTION)
        if address < self._measurements_end:
            self._show(self._inverter.sample(now), 2 * (address + count))
        if address + count > self._beat.address:
            sample = self._inverter.sample(now)
            self.bank.put(self._beat, sample.heartbeat)
            for register, field in self._energy_source:
                value = None if self._inverter.faults.missing else getattr(sample, field)
                self.bank.put(register, min(register.missing) if value is None else register.saturated(value))
        return self.bank.read(address, count)

    def show_measurements(self, now: float) -> None:
        """Brings all of model 701 up to date."""
        self._show(self._inverter.sample(now), 2 * self._measurements_end)

    def append(self, model: int, data: bytes | None = None) -> Model:
        """Adds a model at the end of the chain. Without `data`, every point starts as "not implemented"."""
        data = data or unimplemented(model)
        added = self.models[model] = Model(model, self._end, data)
        self._end += len(data) // 2
        self.bank.store(added.address, data + struct.pack(">HH", END, 0))
        self.bank.allow(range(_BASE, self._end + 2))
        return added

    def put(self, model: int, **counts: int) -> None:
        for name, count in counts.items():
            self.bank.put(self.models[model].register(name), count)

    def describe_energy_source(self) -> None:
        """Appends the models of a battery, and of the power that sun or wind makes available."""
        unit, base_va = self._inverter.unit, self._inverter.base.power_va
        if unit.battery:
            energy_wh, model = unit.battery.energy * base_va / 3600, self.append(713)
            exponent = finest_exponent(energy_wh, 65534)
            self.put(713, WHRtg=round(energy_wh / 10.0**exponent), WH_SF=exponent, Pct_SF=PERCENT_EXPONENT)
            self._energy_source += [
                (model.register("SoC").with_exponent(PERCENT_EXPONENT), "soc"),
                (model.register("WHAvail").with_exponent(exponent).times(100 / energy_wh), "soc"),
            ]
        if isinstance(unit, FollowingInverter) and unit.available is not None:
            register = self.append(122).register("WAval").with_exponent(self._power)
            self.put(122, WAval_SF=self._power)
            self._energy_source.append((register, "available"))

    def cap_registers(self, number: int) -> ControlRegisters:
        """Makes `WMaxLimPct` of model 123 or 704 writable."""
        model, per_percent = self.models[number], self._inverter.rating_va / 100

        def percent(name: str) -> Register:
            return model.register(name).with_exponent(PERCENT_EXPONENT).times(per_percent)

        cap = percent("WMaxLimPct")
        if number == 123:
            enable, time, ramp = map(
                model.register, ("WMaxLim_Ena", "WMaxLimPct_RvrtTms", "WMaxLimPct_RmpTms")
            )
            # There is no ramp. Acting at once lies within any window (WMaxLimPct_WinTms).
            choices = {enable.address: _SWITCH, ramp.address: frozenset({0})}
            registers = ControlRegisters(
                enable, (cap,), time, range(cap.address, enable.addresses.stop), choices
            )
        else:
            enable, revert_enable, time, remaining = (
                model.register(f"WMaxLimPct{suffix}") for suffix in ("Ena", "EnaRvrt", "RvrtTms", "RvrtRem")
            )
            registers = ControlRegisters(
                enable,
                (cap,),
                time,
                range(enable.address, remaining.address),
                dict.fromkeys((enable.address, revert_enable.address), _SWITCH),
                revert_values=(percent("WMaxLimPctRvrt"),),
                revert_enable=revert_enable,
                revert_remaining=remaining,
            )
        self.put(number, WMaxLimPct_SF=PERCENT_EXPONENT)
        self.bank.allow(registers.writable, writable=True)
        return registers

    def set_point_registers(self, channel: int) -> ControlRegisters:
        """Makes `WSet` (channel 0) or `VarSet` (1) writable, and gives it its scale factors."""
        model, rating_va = self.models[704], self._inverter.rating_va
        name, absolute = ("WSet", "WATTS") if channel == 0 else ("VarSet", "VARS")
        step_va = self._inverter.tolerance.set_point * rating_va
        exponent = _exponent_within(step_va, self._power, self._power - 3)
        self.put(704, **{f"{name}_SF": exponent, f"{name}Pct_SF": PERCENT_EXPONENT})
        enable, mode, revert_enable, time, remaining = (
            model.register(name + suffix) for suffix in ("Ena", "Mod", "EnaRvrt", "RvrtTms", "RvrtRem")
        )
        # Every rating in model 702 is the same here, so all percent modes are alike.
        values, revert_values = (
            (
                model.register(name + end).with_exponent(exponent),
                model.register(f"{name}Pct{end}").with_exponent(PERCENT_EXPONENT).times(rating_va / 100),
            )
            for end in ("", "Rvrt")
        )
        writable = range(enable.address, remaining.address)
        self.bank.allow(writable, writable=True)
        enumerations = {
            each.address: frozenset(points(704)[each.name].symbols.values())
            for each in (enable, mode, revert_enable)
        }
        absolute_mode = model.symbol(mode.name, absolute)
        return ControlRegisters(
            enable,
            values,
            time,
            writable,
            enumerations,
            mode,
            absolute_mode,
            revert_values,
            revert_enable,
            remaining,
        )

    def _describe(self) -> None:
        inverter = self._inverter
        for name, text in {"Mn": EMULATOR[0], "Md": EMULATOR[1], "Vr": "1", "SN": inverter.name}.items():
            fitted = text.encode()[: 2 * points(1)[name].size].decode(errors="ignore")
            self.bank.store(self.models[1].address + points(1)[name].offset, fitted.encode())
        powers = ("W_SF", "VA_SF", "Var_SF")
        factors = {"A_SF": self._current, "V_SF": self._voltage, "PF_SF": -3}
        wiring = points(701)["ACType"].symbols["THREE_PHASE" if self._phases == 3 else "SINGLE_PHASE"]
        self.put(701, ACType=wiring, Hz_SF=self._frequency, **factors, **dict.fromkeys(powers, self._power))
        exponent = finest_exponent(inverter.rating_va, 65534)
        self.put(702, **factors, **dict.fromkeys(powers, exponent), CtrlModes=0b110)
        # Rounded up, so that a bench never seems to ask for more than its own emulator has.
        rating = min(math.ceil(inverter.rating_va / 10.0**exponent - 1e-6), 65534)
        ratings = dict.fromkeys(("WMax", "VAMax", "VarMaxInj", "VarMaxAbs"), rating)
        ratings["VNom"] = round(inverter.base.voltage_v / self._steps[2])
        ratings["AMax"] = round(self._rated_a / self._steps[1])
        self.put(702, **ratings, **{f"{name}Rtg": count for name, count in ratings.items()})
        self.put(715, LocRemCtl=0)
        unit = inverter.unit
        if unit.battery:
            self.put(702, WChaRteMaxRtg=rating, WDisChaRteMaxRtg=rating)
        elif isinstance(unit, Genset) or (isinstance(unit, FollowingInverter) and unit.available is not None):
            self.put(702, WChaRteMaxRtg=0)
        if isinstance(unit, Genset) and unit.isochronous:
            isochronous = 1 << points(702)["IntIslandCat"].symbols["ISOCH_CAPABLE"]
            self.put(702, IntIslandCatRtg=isochronous, IntIslandCat=isochronous)

    def _show(self, sample: TerminalValues, stop: int) -> None:
        """The phases are left out where a read stops before them, at the byte `stop`."""
        memory, faults = self.bank.memory, self._inverter.faults
        on = sample.running
        alarm = _OVER_TEMPERATURE if faults.alarm else 0
        _STATES.pack_into(memory, self._states_at, on, 3 if on else 0, on, alarm, self._mode)
        if faults.missing:
            self._show_nothing()
            return
        watt, ampere, volt, hertz = self._steps
        p, q, current, voltage = (
            sample.p / watt,
            sample.q / watt,
            sample.current / ampere,
            sample.voltage / volt,
        )
        s = math.hypot(p, q)
        factor = round(1000 * p / s) if s else 1000
        count = self._phases
        line, phase = _unsigned(voltage), _unsigned(voltage / math.sqrt(count))
        frequency = _unsigned(sample.frequency / hertz, 0xFFFFFFFE)
        totals = _signed(p), _signed(s), _signed(q), factor, _signed(count * current), line, phase, frequency
        _TOTALS.pack_into(memory, self._totals_at, *totals)
        if stop > self._phases_at[0]:
            powers = _signed(p / count), _signed(s / count), _signed(q / count)
            each = _PHASE.pack(*powers, factor, _signed(current), line, phase)
            for start in self._phases_at:
                memory[start : start + _PHASE.size] = each
        angle = round(sample.angle / PHASOR_STEPS["Ang"])
        fine_frequency = _unsigned(sample.frequency / PHASOR_STEPS["Hz"], 0xFFFFFFFE)
        _PHASOR.pack_into(memory, self._phasor_at, angle, min(sample.voltage, 1e38), fine_frequency)

    def _show_nothing(self) -> None:
        runs = [(self._phasor_at, _PHASOR), (self._totals_at, _TOTALS)]
        for start, run in (*runs, *((start, _PHASE) for start in self._phases_at)):
            self.bank.store(start // 2, self._blank[start - 2 * _BASE :][: run.size])
