"""One gateway unit with a scripted agent behind it, on the virtual clock."""

import asyncio
import struct

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.clock import Clock, VirtualLoop
from hil.coordinator.dispatcher import Dispatcher
from hil.devices.sunspec.models import points
from hil.gateway.agent_proxy import AgentProxy
from hil.gateway.unit import GatewayUnit
from hil.messaging.bus import encode
from hil.messaging.memory import MemoryBroker

PAIR = BENCHES / "pair.toml"


class Rig:
    def __init__(self, path):
        self.bench, broker = load_bench(path), MemoryBroker()
        self.name, self.va = next(iter(self.bench.devices)), self.bench.base.power_va
        self.nominal = self.bench.problem.grid.inverters[0].p_set
        self.rating = self.bench.problem.grid.inverters[0].rating
        self.agent, self.master, self.clock = broker.client(), broker.client(), Clock()
        self.commands, self.silences, self.topic = [], [], f"droopguard/{self.bench.name}/{self.name}"
        self.status = {"mode": "active", "p_pu": 0.5, "q_pu": 0.1, "voltage_pu": 1.0, "frequency_hz": 50.1}
        self.status |= {"q_min_pu": -0.1, "q_max_pu": 0.3, "time_s": 3.5}
        self.agent.subscribe(f"{self.topic}/command", self.hear)
        relay = AgentProxy(self.bench, self.name, Dispatcher(self.bench.name, self.master, self.clock, 1.0))
        self.unit = GatewayUnit(relay, 5.0, lambda *said: self.silences.append(said))
        self.models, address = {}, 40002
        while (head := struct.unpack(">HH", self.read(address, 2)))[0] != 0xFFFF:
            self.models[head[0]], address = address, address + 2 + head[1]

    def hear(self, message):
        self.commands.append(message.fields())
        self.status["command"] = self.commands[-1]["seq"]

    def ask(self, request):
        return self.unit.answer(request, asyncio.get_running_loop().time())

    def read(self, address, count):
        return self.ask(struct.pack(">BHH", 3, address, count))[2:]

    def get(self, model, name):
        point = points(model)[name]
        return int.from_bytes(self.read(self.models[model] + point.offset, point.size), signed=True)

    def put(self, model, name, count):
        point = points(model)[name]
        data = count.to_bytes(2 * point.size, signed=count < 0)
        return self.ask(
            struct.pack(">BHHB", 16, self.models[model] + point.offset, point.size, len(data)) + data
        )

    def set(self, name, per_unit):
        self.put(704, name, round(per_unit * self.va / 10.0 ** self.get(704, f"{name}_SF")))
        self.put(704, f"{name}Ena", 1)

    def put_words(self, model, name, *words, skip=0):
        address = self.models[model] + points(model)[name].offset + skip
        return self.ask(struct.pack(f">BHHB{len(words)}H", 16, address, len(words), 2 * len(words), *words))

    def put_halves(self, name, count, order=(0, 1)):
        """Words of a point of model 704, by function 6. Returns the exception codes, or 0 for none."""
        address, words = self.models[704] + points(704)[name].offset, divmod(count % 2**32, 2**16)
        replies = [self.ask(struct.pack(">BHH", 6, address + half, words[half])) for half in order]
        return [reply[1] if reply[0] & 0x80 else 0 for reply in replies]

    def count(self, name, per_unit):
        whole = self.rating if "Pct" in name else None
        amount = 100 * per_unit / whole if whole else per_unit * self.va
        return round(amount / 10.0 ** self.get(704, points(704)[name].scale_factor))

    def write(self, **points):
        """Points of model 704 in turn, set-points in per unit. Returns the exception codes, or 0 for none."""
        scaled = {name: self.count(name, x) if isinstance(x, float) else x for name, x in points.items()}
        replies = [self.put(704, name, count) for name, count in scaled.items()]
        return [reply[1] if reply[0] & 0x80 else 0 for reply in replies]

    async def asked(self, key="p_pu"):
        """What the agent was last sent."""
        await self.pass_time(0.1)
        return pytest.approx(self.commands[-1][key], abs=1e-3)

    async def stop(self, stop):
        self.agent.publish(f"droopguard/{self.bench.name}/stop", encode({"stop": stop}))
        self.status |= {"mode": "stopped" if stop else "active", "command": None}
        await self.pass_time(0.2)

    def bounds(self):
        return struct.unpack(">4H10f", self.read(self.models[64991] + 2, 24))

    async def pass_time(self, seconds, each=lambda: None):
        for _ in range(round(seconds * 10)):
            self.agent.publish(f"{self.topic}/status", encode(self.status))
            each()
            await asyncio.sleep(0.1)


def drive(story, path=PAIR):
    async def main():
        rig = Rig(path)
        await rig.agent.open()
        await rig.master.open()
        rig.clock.start()
        await rig.pass_time(0.2)
        await story(rig)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(main())
