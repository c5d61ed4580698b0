"""Turns a device's measurement registers into a `Reading`.

Registers are known by name: p, q, frequency, angle, alarm, heartbeat, mode, soc, available; voltage
(line to line) or its three `LINE_VOLTAGES`; phase_voltage or its `PHASE_VOLTAGES`; current (in each
phase), its `PHASE_CURRENTS`, or total_current (their sum).
"""

from __future__ import annotations

import asyncio
import math
from typing import Final

from hil.devices.device import DeviceError, Reading
from hil.devices.layout import Layout
from hil.devices.plausible import Nominal, TearCheck, impossible
from hil.devices.poll import Values, read_values
from hil.devices.port import Port

LINE_VOLTAGES: Final = ("voltage_ab", "voltage_bc", "voltage_ca")
PHASE_VOLTAGES: Final = ("voltage_a", "voltage_b", "voltage_c")
PHASE_CURRENTS: Final = ("current_a", "current_b", "current_c")
_CURRENTS = ("current", *PHASE_CURRENTS)
LINE_PER_PHASE: Final = {1: 1.0, 2: 2.0, 3: math.sqrt(3)}
"""The ratio of the voltages, by number of phases."""
GRID_FORMING: Final = 0b10
"""The bit of `mode`."""
_SLOW = ("heartbeat", "soc", "available")
_SLOW_PERIOD_S = 0.25
_MOST_REREADS = 4


def present(values: Values, names: tuple[str, ...]) -> list[float]:
    return [value for name in names if (value := values.get(name)) is not None]


def mean_of(values: Values, overall: str, each: tuple[str, ...]) -> float | None:
    """The device's own mean, or else the mean over the phases that it reports."""
    if (value := values.get(overall)) is not None:
        return value
    found = present(values, each)
    return sum(found) / len(found) if found else None


def _quantities(values: Values, phases: int) -> tuple[float | None, ...]:
    """The first six fields of a `Reading`. The current is that of the most loaded phase."""
    voltage = mean_of(values, "voltage", LINE_VOLTAGES)
    if voltage is None and (phase := mean_of(values, "phase_voltage", PHASE_VOLTAGES)) is not None:
        voltage = phase * LINE_PER_PHASE[phases]
    current = None
    if found := present(values, _CURRENTS):
        current = max(map(abs, found))
    elif (total := values.get("total_current")) is not None:
        current = abs(total) / phases
    return values.get("p"), values.get("q"), voltage, values.get("frequency"), current, values.get("angle")


def unwired(first: Values, phases: int) -> set[str]:
    """Registers of conductors that the device lacks. They often hold 0, where "not implemented" is due."""
    names = {*PHASE_VOLTAGES[phases:], *PHASE_CURRENTS[phases:], *(LINE_VOLTAGES[1:] if phases < 3 else ())}
    if phases < 3 and any(present(first, ("phase_voltage", *PHASE_VOLTAGES))):
        names |= {name for name in ("voltage", *LINE_VOLTAGES) if not first.get(name)}
    return names


def _redundant(first: Values) -> set[str]:
    """Registers that only stand in for ones which this device has shown to work."""
    redundant = set()
    if first.get("voltage") is not None:
        redundant |= {"phase_voltage", *LINE_VOLTAGES, *PHASE_VOLTAGES}
    if present(first, _CURRENTS):
        redundant.add("total_current")
    return redundant


class Meter:
    """`first` holds one read of all of the layout's measurements, and `steps` their resolution.

    With `nominal`, torn values are read again. With `must_be_possible` too, an impossible one is an error.
    """

    def __init__(
        self,
        port: Port,
        layout: Layout,
        first: Values,
        steps: Values,
        nominal: Nominal | None,
        must_be_possible: bool,
        follows: bool = False,
    ) -> None:
        self._port, self._layout, self._steps = port, layout, steps
        self._nominal = nominal if must_be_possible else None
        self._follows = follows
        self._running = list(layout.running.items())
        self._was_forming = int(first.get("mode") or 0) & GRID_FORMING
        self._now = asyncio.get_running_loop().time
        absent, blocks = unwired(first, layout.phases), layout.quirks.blocks
        self._redundant = redundant = absent | _redundant(
            {name: first[name] for name in first.keys() - absent}
        )
        wanted = [register for register in layout.measure if register.name not in redundant]
        fast = [register for register in wanted if register.name not in _SLOW]
        self._blocks, slow = blocks(fast), []
        self._tear_checks = [
            check
            for register in wanted
            if nominal
            and (check := TearCheck.of(register, first, steps, nominal.of(register, layout.phases)))
        ]
        # A slow value that would cost a request of its own is not read every period.
        for register in (each for each in wanted if each.name in _SLOW):
            if len(together := blocks([*fast, register])) == len(self._blocks):
                self._blocks, fast = together, [*fast, register]
            else:
                slow.append(register)
        self._slow_blocks, self._slow = blocks(slow), {each.name: first.get(each.name) for each in slow}
        self._slow_due = self._now() + _SLOW_PERIOD_S

    async def read(self) -> Reading:
        # The slow values go first, so that they do not age the others.
        if self._slow_blocks and self._now() >= self._slow_due:
            self._slow = await read_values(self._port, self._slow_blocks)
            self._slow_due = self._now() + _SLOW_PERIOD_S
        for _ in range(2):
            values = await read_values(self._port, self._blocks)
            reading = self._reading(await self._untorn(values) if self._tear_checks else values)
            if not (why := self._nominal and reading.running and impossible(reading[:5], self._nominal)):
                return reading
        raise DeviceError(f"{self._port.name}: {why}")

    def resolution(self) -> Reading:
        used = {name: step for name, step in self._steps.items() if name not in self._redundant}
        p, q, voltage, frequency, current, angle = _quantities(used, self._layout.phases)
        return Reading(p, q, voltage, frequency, current, angle)

    async def _untorn(self, values: Values) -> Values:
        """Reads again for as long as a value that is several words long may be torn."""
        reads = [values]
        doubted = [check for check in self._tear_checks if not check.agrees(values[check.name], check.last)]
        while doubted and len(reads) <= _MOST_REREADS:
            reads.append(values := await read_values(self._port, self._blocks))
            doubted = [
                check
                for check in self._tear_checks
                if not check.believes([read[check.name] for read in reads])
            ]
        for check in doubted:
            if check.confirmations > 1:  # A smaller jump in every read can be noise.
                raise DeviceError(
                    f"{self._port.name}: {len(reads)} reads of {check.name} in a row do not agree, as if its "
                    "words came from different moments; check its type and word_order"
                )
        for check in self._tear_checks:
            if (value := values[check.name]) is not None:
                check.last = value
        return values

    def _reading(self, values: Values) -> Reading:
        running = True
        for name, states in self._running:
            state = values[name]
            if state is not None and state not in states:
                running = False
        for name, direction in self._layout.directions.items():
            amount, way = values[name], values[direction.register.name]
            sign = 1 if way == direction.positive or not amount else -1 if way == direction.negative else None
            values[name] = None if amount is None or sign is None else sign * amount
        values |= self._slow
        beat, soc, available = values.get("heartbeat"), values.get("soc"), values.get("available")
        p, q, voltage, frequency, current, angle = _quantities(values, self._layout.phases)
        heartbeat = None if beat is None else int(beat)
        if soc is not None and not 0 <= soc <= 100:
            soc = None
        alarm = self._alarm(values)
        return Reading(p, q, voltage, frequency, current, angle, running, alarm, heartbeat, soc, available)

    def _alarm(self, values: Values) -> str | None:
        if bits := int(values.get("alarm") or 0) & ~self._layout.harmless_alarms:
            names = self._layout.alarm_names
            if not names:
                return f"alarm code {bits} (0x{bits:X})"
            return ", ".join(names.get(bit, f"bit {bit}") for bit in range(32) if bits >> bit & 1)
        if self._was_forming and (mode := values["mode"]) is not None and not int(mode) & GRID_FORMING:
            return "no longer grid-forming"
        if self._follows and int(values.get("mode") or 0) & GRID_FORMING:
            return "no longer grid-following"
        return None
