"""The bench as a campaign sees it: every inverter emulated, and exactly as declared."""

from __future__ import annotations

import asyncio
import math

import numpy as np

from hil.bench.bench import Bench
from hil.campaign.envelope import Envelope, RegisterSteps, enclose
from hil.clock import VirtualLoop
from hil.devices.device import DeviceInfo
from hil.emulator.emulator import Emulator
from hil.files.per_unit import Base
from synthesis.find import Certified


def envelope_of(emulated: Bench, certified: Certified | None, beyond: float = 1) -> Envelope:
    return enclose(
        emulated.problem, certified, registers(emulated, certified), beyond, emulated.safety.recover_s
    )


def registers(emulated: Bench, certified: Certified | None) -> RegisterSteps:
    """Asks the emulated inverters, through their drivers and with no socket."""
    fine = certified is not None and certified.kind.needs_angle

    async def ask() -> list[DeviceInfo]:
        emulator = Emulator(emulated, lambda: 0.0, delay_s=0.0)
        return [await emulator.device(name, fine=fine).connect() for name in emulated.devices]

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        found = runner.run(ask())
    steps = np.array(
        [_steps(info, spec.base) for info, spec in zip(found, emulated.devices.values(), strict=True)]
    ).T
    return RegisterSteps(steps[:4], steps[4:6], steps[6], np.array([info.takes_vf for info in found]))


def _steps(info: DeviceInfo, base: Base) -> list[float]:
    read = info.resolution
    steps = (read.voltage_v, read.frequency_hz, read.p_w, read.q_var, *(info.set_point_step or (0.0, 0.0)))
    bases = (base.voltage_v, 1 / math.tau, *[base.power_va] * 4)
    return [*((step or 0.0) / unit for step, unit in zip(steps, bases, strict=True)), read.angle_rad or 0.0]
