"""What an ideal meter reads on the emulated plant.

A bus's frequency is that of the unit or source that has the most weight in its voltage.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

from hil.equipment.spec import MeterSpec
from hil.telemetry.meters import MeterSample
from plant.dynamics import Simulator
from plant.grid import KNEE

_DEAD_PU = 0.05


class _Side(NamedTuple):
    voltage: complex
    omega: float


def read_meter(plant: Simulator, spec: MeterSpec, time_s: float) -> MeterSample:
    grid, power = plant.grid, 0j
    far: _Side | None = None
    closed: bool | None = None
    if isinstance(spec.place, str):
        index = grid.source_index(spec.place)
        source = grid.sources[index]
        near, closed = _at_bus(plant, source.bus), source.connected
        far = _Side(complex(plant.source_voltages[index]), float(plant.source_state[1, index]))
        if closed:
            power = near.voltage * ((far.voltage - near.voltage) / source.impedance).conjugate()
        across = near.voltage
    elif spec.kind == "line":
        line = grid.lines[spec.place]
        start, end, closed = _at_bus(plant, line.start), _at_bus(plant, line.end), line.closed
        behind_tap = start._replace(voltage=start.voltage / line.tap)
        near, across, far = (
            (end, end.voltage, behind_tap) if spec.at_line_end else (start, behind_tap.voltage, end)
        )
        if closed:
            current = (across - far.voltage) / line.impedance + across * line.charging / 2
            power = across * current.conjugate()
    else:
        near = _at_bus(plant, spec.place)
        across, v = near.voltage, abs(near.voltage)
        for load in grid.loads:
            if load.bus == spec.place:
                power += load.power * (min(v / KNEE, 1.0) if load.model == "power" else v) ** 2
    live = abs(near.voltage) > _DEAD_PU
    hertz = spec.base.frequency_hz + near.omega / math.tau if live else None
    differences: tuple[float, ...] = ()
    if closed:
        differences = 0.0, 0.0, 0.0
    elif far and live and abs(far.voltage) > _DEAD_PU:
        angle_deg = math.degrees(cmath.phase(across / far.voltage))
        differences = (near.omega - far.omega) / math.tau, angle_deg, abs(across) - abs(far.voltage)
    return MeterSample(
        time_s, spec.name, abs(near.voltage), hertz, power.real, power.imag, closed, *differences
    )


def _at_bus(plant: Simulator, bus: int) -> _Side:
    if (state := plant.bus_state(bus)) is None:
        return _Side(0j, 0.0)
    angle, omega, magnitude = state[:, 0].tolist()
    return _Side(cmath.rect(magnitude, angle), omega)
