"""Reads a bench's meters once in each period. While every inverter is emulated, the meters are too."""

from __future__ import annotations

import math
from collections.abc import Callable

from hil.bench.bench import Bench
from hil.clock import Clock
from hil.devices.connect import Devices
from hil.devices.device import DeviceError, DeviceInfo, Reading
from hil.devices.driver import Driver
from hil.emulator.plant_process import PlantProcess
from hil.emulator.scripted_plant import ScriptedPlant
from hil.equipment.meter import open_meter
from hil.equipment.spec import MeterSpec
from hil.errors import BenchFailure
from hil.messaging.site import MeterReading
from hil.runs.agent_group import AgentGroup
from hil.runs.frozen_meter import FrozenMeterWatch
from hil.runs.switch_states import SwitchStates
from hil.telemetry.meters import MeterSample

_LIVE_PU, _MOST_PU = 0.5, 2.0
_MOST_FREQUENCY_ERROR = 0.15


class Meters:
    def __init__(
        self,
        bench: Bench,
        specs: tuple[MeterSpec, ...],
        plant: ScriptedPlant | PlantProcess | None,
        switches: SwitchStates,
        group: AgentGroup,
        clock: Clock,
        on_fault: Callable[[str], None],
        on_frozen: Callable[[str, float, float], None],
    ) -> None:
        """`on_frozen` is told a meter's name, and the times between which its readings were frozen."""
        self.outputs: list[Callable[[MeterSample], None]] = []
        """Each is given every sample."""
        self.latest = {spec.name: MeterSample(0.0, spec.name) for spec in specs}
        self._bench, self._specs, self._switches = bench, specs, switches
        self._plant = None if bench.hardware else plant
        self._group, self._clock, self._on_fault, self._on_frozen = group, clock, on_fault, on_frozen
        self._drivers: dict[str, Driver] = {}
        self.devices: dict[str, DeviceInfo] = {}
        """What each real meter said of itself."""

    async def prepare(self, pool: Devices) -> None:
        """Raises `BenchFailure` for a real meter that cannot be read."""
        site_va = sum(unit.rating for unit in self._bench.problem.grid.inverters) * self._bench.base.power_va
        for spec in self._specs:
            if spec.url and self._bench.hardware:
                driver = self._drivers[spec.name] = open_meter(spec, pool, site_va)
                try:
                    self.devices[spec.name] = await driver.connect()
                    self.latest[spec.name] = self._converted(spec, await driver.read())
                except DeviceError as error:
                    raise BenchFailure(f"meter {spec.name}: {error}") from None

    def start(self) -> None:
        if self._plant and self._specs:
            self._group.spawn(self._poll_emulated(self._plant))
        for spec in self._specs:
            if spec.name in self._drivers:
                self._group.spawn(self._poll_real(spec))

    def reading(self, name: str) -> MeterReading:
        sample, base = self.latest[name], next(spec.base for spec in self._specs if spec.name == name)
        scaled = (
            (sample.voltage_pu, base.voltage_v),
            (sample.p_pu, base.power_va / 1e3),
            (sample.q_pu, base.power_va / 1e3),
            (sample.voltage_difference_pu, base.voltage_v),
        )
        volts, kw, kvar, across = (None if value is None else value * unit for value, unit in scaled)
        return MeterReading(sample.time_s, *sample[2:], volts, kw, kvar, across)

    async def across(self, switch: MeterSpec) -> MeterSample:
        """How the sides of a switch differ now. On hardware, that is as much as a meter there has read."""
        if self._plant:
            return (await self._plant.read_meters([switch]))[0]
        there = (x.name for x in self._specs if (x.kind, x.place) == (switch.kind, switch.place))
        return next((self.latest[name] for name in there), MeterSample(self._clock.now(), switch.name))

    async def _poll_emulated(self, plant: ScriptedPlant | PlantProcess) -> None:
        while True:
            for sample in await plant.read_meters(self._specs):
                self._take(sample)
            await self._next_period()

    async def _poll_real(self, spec: MeterSpec) -> None:
        """The agents do not need a meter, and carry on without it. A long gap costs the verdict."""
        failed_s, given_up, watch = None, False, FrozenMeterWatch(self._bench, spec)
        while True:
            try:
                sample = self._converted(spec, await self._drivers[spec.name].read())
                self._require_fresh(sample, watch)
                failed_s = None
            except DeviceError as error:
                sample, message = MeterSample(self._clock.now(), spec.name), f"meter {spec.name}: {error}"
                if failed_s is None:
                    failed_s = sample.time_s
                    self._on_fault(message)
                if sample.time_s - failed_s > self._bench.longest_gap_s and not given_up:
                    given_up = True
                    self._group.failures.append(f"for over {self._bench.longest_gap_s:g} s, {message}")
            self._take(sample)
            await self._next_period()

    def _require_fresh(self, sample: MeterSample, watch: FrozenMeterWatch) -> None:
        agents = self._group.agents
        units = {name: found for name in self._bench.hardware if (found := agents[name].measured)}
        if cause := watch.frozen(sample, units, self._switches.at(sample.time_s)):
            self._on_frozen(sample.meter, watch.unchanged_since_s, sample.time_s)
            raise DeviceError(f"its readings are frozen: they have not moved, though {cause}")

    def _converted(self, spec: MeterSpec, reading: Reading) -> MeterSample:
        base, now, hertz = spec.base, self._clock.now(), reading.frequency_hz
        v = None if reading.voltage_v is None else reading.voltage_v / base.voltage_v
        if v is None and hertz is None and reading.p_w is None:
            raise DeviceError("it gives no voltage, frequency or P")
        if v is not None and not 0 <= v < _MOST_PU:
            raise DeviceError(f"it reads {reading.voltage_v:g} V, where {base.voltage_v:g} V is nominal")
        if v is not None and v < _LIVE_PU:
            hertz = None
        if hertz is not None and abs(hertz / base.frequency_hz - 1) > _MOST_FREQUENCY_ERROR:
            raise DeviceError(f"it reads {hertz:g} Hz, where {base.frequency_hz:g} Hz is nominal")
        p, q = (None if x is None else spec.sign * x / base.power_va for x in reading[:2])
        sample = MeterSample(now, spec.name, v, hertz, p, q)
        if spec.kind == "bus":
            return sample
        closed, before = (
            self._switches.at(now).get(f"{spec.kind}:{spec.place}", (None,))[0],
            self.latest[spec.name],
        )
        angle = slip = None
        if reading.angle_rad is not None:
            angle = math.remainder(math.degrees(reading.angle_rad), 360)
            if before.angle_deg is not None and now - before.time_s > self._bench.problem.link.period / 2:
                slip = math.remainder(angle - before.angle_deg, 360) / 360 / (now - before.time_s)
        return sample._replace(closed=closed, slip_hz=slip, angle_deg=angle)

    def _take(self, sample: MeterSample) -> None:
        self.latest[sample.meter] = sample
        for output in self.outputs:
            output(sample)

    async def _next_period(self) -> None:
        period = self._bench.problem.link.period
        await self._clock.sleep_until((math.floor(self._clock.now() / period + 1e-6) + 1) * period)
