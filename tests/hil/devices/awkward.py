"""A Modbus device with the bad habits of real ones. It shares no Modbus code with the product."""

import asyncio
import functools
import math
import os
import re
import struct
import subprocess
import tty
from contextlib import asynccontextmanager, suppress

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.devices.connect import Devices
from hil.devices.droop_line import Droop
from hil.devices.spec import DeviceSpec
from hil.devices.sunspec.models import points as model_points
from hil.devices.url import parse_url
from hil.emulator.emulator import Emulator
from hil.files.per_unit import Base
from tests.support import ROOT, program, shared

BASE = Base(100e3, 480, 60)
DROOP = Droop(math.tau * 1.2, 0.05, 1.01)
"""2% and 5%."""
PATIENT_S = 30
"""A timeout that no healthy request meets, however loaded the machine is."""
SWAPPED_MAP = ROOT / "examples/maps/swapped-words.toml"


def in_loop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


class Awkward:
    """It refuses any register that it does not have, and answers every unit id."""

    def __init__(self, holding, inputs=None):
        self.holding, self.inputs = holding, inputs or {}
        self.coils = {}
        self.functions, self.max_block = {3, 4, 6, 16}, 125
        self.log, self.times = [], []
        """(unit, function, address, count or words), and when each came."""
        self.connections = self.open_connections = 0
        self.late = self.lost = 0
        """How many of the next replies come only once a further request has, or never."""
        self.mangle = lambda frame: frame
        self.before_read = lambda: None
        self.echo, self.units, self.deaf_s = False, None, 0.0
        """Whether RTU requests come back, the units that answer, and how long a new connection is deaf."""
        self._held = []

    @property
    def writes(self):
        return [(address, words) for _, function, address, words in self.log if function in (6, 16)]

    def store(self, address, words):
        self.holding.update(enumerate(words, address))

    def answer(self, unit, request):
        function, address, count = struct.unpack_from(">BHH", request)
        if function == 5:
            self.coils[address] = count == 0xFF00
            return request
        if function == 1:
            return bytes([1, 1, self.coils[address]])
        words = {6: [count], 16: [word for (word,) in struct.iter_unpack(">H", request[6:])]}.get(function)
        self.log.append((unit, function, address, words or count))
        self.times.append(asyncio.get_running_loop().time())
        table, size = self.inputs if function == 4 else self.holding, len(words) if words else count
        if function not in self.functions:
            return bytes([function | 0x80, 1])
        if size > self.max_block or any(at not in table for at in range(address, address + size)):
            return bytes([function | 0x80, 2])
        if words:
            self.store(address, words)
            return request[:5]
        self.before_read()
        return struct.pack(f">BB{count}H", function, 2 * count, *(table[address + i] for i in range(count)))

    def _frames_to_send(self, frame):
        if self.lost:
            self.lost -= 1
            return b""
        frames, self._held = self._held, []
        if self.late:
            self.late -= 1
            self._held.append(frame)
        else:
            frames.append(self.mangle(frame))
        return b"".join(frames)

    @asynccontextmanager
    async def tcp(self):
        """It takes one connection at a time. A late reply even turns up on the next connection."""

        async def session(reader, writer):
            self.connections += 1
            for _ in range(10):  # The end of an earlier connection takes some turns of the loop to show.
                await asyncio.sleep(0.001 * self.open_connections)
            self.open_connections += 1
            hears_at = asyncio.get_running_loop().time() + self.deaf_s
            with suppress(asyncio.IncompleteReadError, ConnectionError, struct.error, asyncio.CancelledError):
                while self.open_connections == 1:
                    transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                    request = await reader.readexactly(length - 1)
                    if asyncio.get_running_loop().time() < hears_at or not self._has(unit):
                        continue
                    reply = self.answer(unit, request)
                    frame = struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply
                    writer.write(self._frames_to_send(frame))
            self.open_connections -= 1
            writer.close()

        async with await asyncio.start_server(session, "127.0.0.1", 0) as server:
            yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}/1"

    def _has(self, unit):
        return self.units is None or unit in self.units

    def _on_the_line(self, request):
        echo = request if self.echo else b""
        if crc(request[:-2]) != request[-2:] or not self._has(request[0]):
            return echo
        body = request[:1] + self.answer(request[0], request[1:-2])
        return echo + self._frames_to_send(body + crc(body))

    @asynccontextmanager
    async def rtu_tcp(self):
        """A transparent converter in front of the serial line."""

        async def session(reader, writer):
            with suppress(ConnectionError, asyncio.CancelledError):
                while request := await reader.read(512):
                    writer.write(self._on_the_line(request))
            writer.close()

        async with await asyncio.start_server(session, "127.0.0.1", 0) as server:
            yield f"rtu+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}/1"

    @asynccontextmanager
    async def rtu(self):
        near, far = os.openpty()
        tty.setraw(far)

        def readable():
            request = os.read(near, 512)
            assert crc(request[:-2]) == request[-2:]
            os.write(near, self._on_the_line(request))

        asyncio.get_running_loop().add_reader(near, readable)
        try:
            yield f"rtu://{os.ttyname(far)}?baud=115200&unit=1"
        finally:
            asyncio.get_running_loop().remove_reader(near)
            os.close(near)
            os.close(far)

    @asynccontextmanager
    async def driven(self, transport="tcp", map_path=None, timeout_s=PATIENT_S, var_sign=1, base=BASE):
        """Gives the product's driver for this device, connected; `self.info` is what it found."""
        async with getattr(self, transport)() as url, Devices(timeout_s) as devices:
            device = devices.open(DeviceSpec(base, url, map_path, var_sign, droop=DROOP), 100e3)
            self.info = await device.connect()
            yield device


@functools.cache
def _emulated():
    registers = (
        Emulator(load_bench(BENCHES / "four-inverter.toml"), lambda: 0, delay_s=0).units["inv1"].registers
    )
    registers.read(3, registers.models[701].address, 125, 0)
    return registers


class SunSpec(Awkward):
    """Plain memory with the content of a healthy grid-forming inverter: 45 kW, 16.5 kvar, 480 V, 60 Hz."""

    def __init__(self, **points):
        """Each of `points` is as `m704_WSet=count`, with None for "not implemented"."""
        self.models = _emulated().models
        end = self.models[715].address + 11
        words = struct.iter_unpack(">H", _emulated().bank.memory[80000 : 2 * end])
        super().__init__({address: word for address, (word,) in enumerate(words, 40000)})
        self.store(self.models[1].address + 2, struct.unpack(">16H", b"Acme".ljust(32, b"\0")))
        self.set(**points)

    def register(self, key):
        model, name = key.removeprefix("m").split("_", 1)
        return self.models[int(model)].register(name)

    def set(self, **points):
        for key, count in points.items():
            register = self.register(key)
            data = register.pack(min(register.missing) if count is None else count)
            self.store(register.address, struct.unpack(f">{len(data) // 2}H", data))

    def with_low_word_first(self):
        for model in self.models.values():
            for point in model_points(model.id).values():
                at = model.address + point.offset
                if point.size == 2 and point.type != "string":
                    self.holding.update({at: self.holding[at + 1], at + 1: self.holding[at]})
        return self

    def append(self, model, *words):
        end = max(self.holding) - 1
        self.holding.update(enumerate([model, len(words), *words, 0xFFFF, 0], end))
        return end

    def get(self, key):
        register = self.register(key)
        return register.unpack(b"".join(self.holding[at].to_bytes(2) for at in register.addresses))


def dumped(name):
    lines = shared(f"devices/{name}.hex").read_text().splitlines()
    words = " ".join(line for line in lines if not line.startswith("#")).split()
    return Awkward({address: int(word, 16) for address, word in enumerate(words, 40000)})


def write_map(folder, text):
    (folder / "map.toml").write_text(text, encoding="utf-8")
    return folder / "map.toml"


def mbpoll(url, kind, reference, count):
    """mbpoll counts from 1 and takes the low word first, like the example map."""
    line, unit = parse_url(url)
    serial = url.startswith("rtu")
    mode, where = ("rtu -b 115200 -P none", line.path) if serial else (f"tcp -p {line.port}", line.host)
    words = f"-m {mode} -o 10 -1 -a {unit} -t {kind} -r {reference} -c {count} {where}"
    shown = subprocess.run([program("mbpoll"), *words.split()], capture_output=True, text=True, check=True)
    return [float(value) for value in re.findall(r"\[\d+\]:\s+(\S+)", shown.stdout)]
