"""Standard droop inverters on one bus, in SI. It shares no code with the plant, the emulator or the driver.

Each has a source behind a reactance, and a cable to a load. Unlike in the emulator, its frequency reading
is that of a filtered phase-locked loop at the terminal, and its readings are noisy.
"""

import asyncio
import cmath
import math
import random
from dataclasses import dataclass

from hil.devices.device import DeviceInfo, Reading, SetPoint

VOLTS, HERTZ, STEP_S, PLL_S, DELAY_S = 400.0, 50.0, 0.001, 0.002, 0.083
LOAD_OHM = VOLTS**2 / complex(36e3, -6e3)


@dataclass
class Standard:
    """Droops and the reactance are shares of its own rating, as on a data sheet."""

    rating_va: float
    droop_p: float
    droop_q: float
    tau_s: float
    reactance: float
    cable_ohm: complex
    read_s: float = 0.0
    loop_ki: float = 0.0
    """Of its terminal-voltage loop, if it has one."""

    def join(self, island):
        self.island, self.noise = island, random.Random(self.rating_va)
        self.internal_ohm = 1j * self.reactance * VOLTS**2 / self.rating_va
        self.set = self.filtered = self.safe = complex(0.4, 0.1) * self.rating_va
        self.angle = self.locked = 0.0
        self.inner = self.measured = 1.0
        self.pending, self.reverts_at = [], math.inf

    def source(self, now):
        if now > self.reverts_at:
            self.pending.append((now + DELAY_S, self.safe))
            self.reverts_at = math.inf
        while self.pending and self.pending[0][0] <= now:
            self.set = self.pending.pop(0)[1]
        self.error = (self.set - self.filtered) / self.rating_va
        reference = 1 + self.droop_q * self.error.imag
        self.inner += self.loop_ki * (reference - self.measured) * STEP_S
        return cmath.rect(VOLTS * (self.inner if self.loop_ki else reference), self.angle)

    def follow(self, source, bus):
        current = (source - bus) / (self.internal_ohm + self.cable_ohm)
        self.terminal = source - self.internal_ohm * current
        self.power = self.terminal * current.conjugate()
        self.filtered += (self.power - self.filtered) * -math.expm1(-STEP_S / self.tau_s)
        self.measured += (abs(self.terminal) / VOLTS - self.measured) * -math.expm1(-STEP_S / self.tau_s)
        self.angle += math.tau * HERTZ * self.droop_p * self.error.real * STEP_S
        self.slip = math.remainder(cmath.phase(self.terminal) - self.locked, math.tau) / PLL_S
        self.locked += self.slip * STEP_S

    async def connect(self):
        steps = Reading(10.0, 10.0, 0.1, 0.01, 0.1)
        return DeviceInfo("", "", "", self.rating_va, VOLTS, steps, SetPoint(1.0, 1.0), ())

    async def read(self):
        self.island.catch_up()
        volts, gauss = abs(self.terminal), self.noise.gauss
        reading = Reading(
            round(gauss(self.power.real, 10), -1),
            round(gauss(self.power.imag, 10), -1),
            round(gauss(volts, 0.05), 1),
            round(gauss(HERTZ + self.slip / math.tau, 0.002), 2),
            abs(self.power) / volts / math.sqrt(3),
        )
        await asyncio.sleep(self.read_s)
        return reading

    async def arm(self, safe, revert_s, **_):
        self.safe, self.revert_s = complex(*safe), revert_s
        await self.write(safe)

    async def write(self, set_point):
        now = self.island.catch_up()
        self.pending.append((now + DELAY_S, complex(*set_point)))
        self.reverts_at = now + self.revert_s

    async def release(self):
        await self.write(SetPoint(self.safe.real, self.safe.imag))

    async def set_point_in_force(self):
        return SetPoint(self.set.real, self.set.imag)

    async def in_use(self):
        return False

    async def audit(self, **_):
        return None


class Island:
    def __init__(self, inverters):
        self.inverters, self.clock = inverters, asyncio.get_running_loop().time
        self.time = self.clock() - 3.0  # To settle.
        for each in inverters:
            each.join(self)

    def catch_up(self):
        while self.time < self.clock():
            self.time += STEP_S
            sources = [each.source(self.time) for each in self.inverters]
            siemens = [1 / (each.internal_ohm + each.cable_ohm) for each in self.inverters]
            bus = sum(e * y for e, y in zip(sources, siemens, strict=True)) / (sum(siemens) + 1 / LOAD_OHM)
            for each, source in zip(self.inverters, sources, strict=True):
                each.follow(source, bus)
        return self.time
