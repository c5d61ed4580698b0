"""An emulated inverter with the registers of a map, and the behaviour that the map implies.

It obeys only while the `enable` writes stand. With `after_write`, it takes new set-points only on the
last of those writes. With a watchdog, only that restarts the revert timer; without, set-points do.
One that takes a frequency and a voltage droops from them by its true gains, whatever the bench says.
"""

from __future__ import annotations

import itertools
import math

from hil.devices.droop_line import DroopLine
from hil.devices.layout import SIGNATURE, Control, Direction, FixedValue, Layout
from hil.devices.meter import LINE_PER_PHASE
from hil.devices.port import ILLEGAL_VALUE, Refused
from hil.devices.registers import READ_HOLDING, READ_INPUT, Register
from hil.emulator.bank import RegisterBank, finest_exponent
from hil.emulator.inverter import HEADROOM, EmulatedInverter, RevertTimer


def _split(register: Register, direction: Direction, value: float) -> tuple[float, float]:
    """The direction's count, and the value that is left for `register`."""
    return (direction.positive, value) if value * register.scale >= 0 else (direction.negative, -value)


class MappedRegisters:
    def __init__(self, inverter: EmulatedInverter, layout: Layout) -> None:
        self._inverter, self._layout = inverter, layout
        self.banks = {READ_HOLDING: RegisterBank(), READ_INPUT: RegisterBank()}
        control = self._control = layout.control or Control(())
        self._holding, self._timer = self.banks[READ_HOLDING], RevertTimer(inverter.scheduler, self._revert)
        quirks = layout.quirks
        steps = (
            *control.prepare,
            *control.enable,
            *control.release,
            *quirks.before_write,
            *quirks.after_write,
        )
        self._writable = [*control.set_points, *control.revert_values, *control.revert_times]
        self._writable += [
            each.register for each in (*steps, control.watchdog, *control.directions) if each is not None
        ]
        self._open_registers()
        scaled = self._choose_scale_factors([*layout.measure, *control.set_points, *control.revert_values])
        self._measure = {register.name: scaled[register] for register in layout.measure}
        self._set_points = [scaled[register] for register in control.set_points]
        self._revert_values = [scaled[register] for register in control.revert_values]
        self._enables = list({step.register.address: step for step in control.enable}.values())
        self._taken: list[float | None] = [None, None]
        inverter.resolution = (
            self._step("p"),
            self._step("q"),
            self._step("voltage") or LINE_PER_PHASE[layout.phases] * self._step("phase_voltage"),
            self._step("frequency"),
        )
        inverter.on_retune = self._act
        self.reset(0.0)

    def reset(self, now: float) -> None:
        for register in self._writable:
            self._holding.put(register, 0)
        # An enable whose value is zero must not stand by accident.
        for step in self._enables:
            self._holding.put(step.register, int(step.count == 0))
        self._timer.stop()
        self._return_to_nominal(now)

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        self._show(now)
        for register in self._control.revert_remaining:
            left = register.saturated(
                math.ceil(self._timer.remaining_s(now) / register.scale - 1e-9) * register.scale
            )
            self.banks[register.function].put(register, left)
        return self.banks[function].read(address, count)

    def write(self, address: int, data: bytes, now: float) -> None:
        group, stop = self._layout.quirks.one_write, address + len(data) // 2
        if address < group.stop and stop > group.start and range(address, stop) != group:
            raise Refused(ILLEGAL_VALUE)
        self._holding.write(address, data)

        def touched(register: Register) -> bool:
            return address < register.addresses.stop and address + len(data) // 2 > register.address

        if after := self._layout.quirks.after_write:
            taken = touched(after[-1].register) and self._holds(after[-1])
            channels = list(range(len(self._set_points))) if taken else []
        else:
            channels = [channel for channel, register in enumerate(self._set_points) if touched(register)]
        for channel in channels:
            self._take(channel)
        watchdog = self._control.watchdog
        idle = not self._timer.remaining_s(now)
        if (watchdog and touched(watchdog.register)) or (channels and (idle or not watchdog)):
            self._timer.start(now, self._revert_s())
        self._act(now)

    def _open_registers(self) -> None:
        """Whatever the driver reads may be read, gaps included, and nothing else."""
        control = self._control
        address, signature = SIGNATURE
        self._holding.store(address, signature)
        self._holding.allow(range(address, address + len(signature) // 2))
        for register in self._writable:
            self._holding.allow(register.addresses, writable=True)
        everything = [*self._layout.measure, *self._writable, *control.revert_remaining]
        for register in everything:
            self.banks[register.function].allow(register.span)
        for function, bank in self.banks.items():
            spans = sorted(
                (r.span for r in everything if r.function == function), key=lambda span: span.start
            )
            for before, after in itertools.pairwise(spans):
                if after.start - before.stop <= self._layout.quirks.max_gap:
                    bank.allow(range(before.stop, after.start))

    def _choose_scale_factors(self, registers: list[Register]) -> dict[Register, Register]:
        """Each scale register gets the finest factor at which all that use it have room."""
        exponents: dict[tuple[int, int | None], int] = {}
        for register in registers:
            counts = min(register.number.high, 1e7) * abs(register.scale)
            key = register.function, register.scale_address
            exponents[key] = max(
                exponents.get(key, -10), finest_exponent(self._largest(register.name), counts)
            )
        scaled = {}
        for register in registers:
            scaled[register] = register
            if register.scale_address is not None:
                exponent = min(exponents[register.function, register.scale_address], 10)
                self.banks[register.function].store(register.scale_address, exponent.to_bytes(2, signed=True))
                scaled[register] = register.with_exponent(exponent)
        return scaled

    def _largest(self, name: str) -> float:
        base, power_va = self._inverter.base, HEADROOM * self._inverter.rating_va
        if "voltage" in name:
            return 2 * base.voltage_v
        if "current" in name:
            return self._layout.phases * power_va / base.power_va * base.current_a
        if "frequency" in name:
            return 2 * base.frequency_hz
        return {"angle": math.pi, "soc": 100.0}.get(name, power_va)

    def _step(self, name: str) -> float:
        return self._measure[name].step(self._largest(name)) if name in self._measure else 0.0

    def _show(self, now: float) -> None:
        sample, faults, phases = self._inverter.sample(now), self._inverter.faults, self._layout.phases
        values = sample._asdict() | {
            "phase_voltage": sample.voltage / LINE_PER_PHASE[phases],
            "total_current": phases * sample.current,
        }
        direction_counts = {}
        for name, direction in self._layout.directions.items():
            direction_counts[direction.register.name], values[name] = _split(
                self._measure[name], direction, values[name]
            )
        for name, register in self._measure.items():
            if name in direction_counts:
                count = direction_counts[name]
            elif name == "running":
                states = self._layout.running[name]
                count = min(states) if sample.running else min(set(range(len(states) + 1)) - states)
            elif name == "alarm":
                harmless = self._layout.harmless_alarms
                count = min(faults.alarm * (~harmless & (harmless + 1)), register.number.high)
            elif name == "heartbeat":
                size = 2 * register.number.words
                count = (sample.heartbeat - register.number.low) % 256**size + register.number.low
            elif faults.missing or values[name] is None:
                count = min(register.missing, default=math.nan if register.is_float else 0)
            else:
                count = register.saturated(values[name])
            self.banks[register.function].put(register, count)

    def _holds(self, step: FixedValue) -> bool:
        return step.register.pack(self._holding.get(step.register)) == step.register.pack(step.count)

    def _take(self, channel: int) -> None:
        """Takes the set-point from its register, unless that holds NaN or infinity."""
        register = self._set_points[channel]
        direction = self._control.directions[channel]
        backward = direction and self._holding.get(direction.register) == direction.negative
        if math.isfinite(value := self._holding.get(register) * register.scale):
            self._taken[channel] = -value if backward else value

    def _set(self, channel: int, value: float) -> None:
        register = self._set_points[channel]
        if direction := self._control.directions[channel]:
            way, value = _split(register, direction, value)
            self._holding.put(direction.register, way)
        self._holding.put(register, register.saturated(value))

    def _act(self, now: float) -> None:
        enabled = all(map(self._holds, self._enables))
        for channel, (value, line) in enumerate(zip(self._taken, self._lines(), strict=True)):
            self._inverter.command(channel, line.power(value) if enabled and value is not None else None, now)

    def _lines(self) -> tuple[DroopLine, DroopLine]:
        control = self._control
        return (
            self._inverter.true_lines(control.from_nominal)
            if control.takes_vf
            else (DroopLine(), DroopLine())
        )

    def _revert_s(self) -> float:
        times = [self._holding.get(register) * register.scale for register in self._control.revert_times]
        return times[0] if times else self._control.fixed_revert_s or 0.0

    def _revert(self, now: float) -> None:
        if not self._revert_values:
            self._return_to_nominal(now)
            return
        for channel, revert in enumerate(self._revert_values):
            if math.isfinite(value := self._holding.get(revert) * revert.scale):
                self._set(channel, value)
                self._take(channel)
        self._act(now)

    def _return_to_nominal(self, now: float) -> None:
        for channel in range(len(self._set_points)):
            self._set(channel, self._lines()[channel].held(self._inverter.nominal(channel)))
        self._taken = [None, None]
        self._act(now)
