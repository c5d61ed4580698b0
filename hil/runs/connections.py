"""Gives each agent of a run its device and its bus."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import replace

from hil.agent.setup import AgentSetup
from hil.devices.connect import Devices
from hil.devices.device import Device
from hil.emulator.plant_process import PlantProcess
from hil.emulator.scripted_plant import ScriptedPlant
from hil.errors import InputError
from hil.messaging.address import BrokerAddress
from hil.messaging.bus import Bus
from hil.messaging.memory import MemoryBroker
from hil.messaging.mqtt import MqttBus
from hil.runs.preflight import RunSetup


class Buses:
    """Without a broker, messages stay inside the process."""

    def __init__(self, broker: BrokerAddress | None) -> None:
        self._broker, self._memory = broker, MemoryBroker()

    def for_agent(self) -> Bus:
        return self._memory.client() if self._broker is None else MqttBus(self._broker)

    def for_coordinator(self) -> Bus:
        return self._memory.client() if self._broker is None else MqttBus(self._broker.for_coordinator())


async def device_urls(
    setup: RunSetup, plant: ScriptedPlant | PlantProcess | None, stack: AsyncExitStack
) -> dict[str, str]:
    """Of the emulated inverters, on the real clock. `stack` closes the servers."""
    return await stack.enter_async_context(plant.serve()) if plant else _remote_urls(setup)


def open_device(setup: AgentSetup, urls: Mapping[str, str], pool: Devices) -> Device:
    bench, rating_va = setup.bench, setup.inverter.rating * setup.bench.base.power_va
    return pool.open(bench.devices[setup.name], rating_va, urls.get(setup.name), fine=setup.needs_angle)


def _remote_urls(setup: RunSetup) -> dict[str, str]:
    """`droopguard emulate` serves inverter i as unit 1 on its port plus i."""
    first, urls = setup.options.emulator, {}
    for name in setup.inverters:
        if first is not None and name not in setup.bench.hardware:
            if setup.bench.devices[name].emulation.transport == "rtu":
                raise InputError(
                    f"{name} is emulated on a serial line: give --device the URL that emulate printed"
                )
            urls[name] = replace(first, port=first.port + setup.bench.problem.grid.index(name)).url(1)
    return urls
