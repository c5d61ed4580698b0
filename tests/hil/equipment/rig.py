"""A load bank and a breaker in one Modbus unit, which shares no code with the product."""

import socketserver
import struct
import threading
from contextlib import contextmanager

from hil.builtin import BENCHES
from tests.runs import bench_file
from tests.support import ROOT

MAPS = ROOT / "examples/equipment"


class Cabinet:
    """It stands as the bench `pair` says."""

    def __init__(self):
        self.registers, self.coil, self.contact = {0: 0, 10: 240, 11: 45, 12: 0}, True, True
        self.writes, self.stuck, self.refusing = [], False, False

    @property
    def state(self):
        return self.registers[0], self.registers[10], self.registers[11], self.contact

    def answer(self, request):
        function, address, value = struct.unpack_from(">BHH", request)
        if self.refusing:
            return bytes((function | 0x80, 4))
        if function in (1, 2):
            return bytes((function, 1, self.coil if function == 1 else self.contact))
        if function == 3:
            return struct.pack(">BBH", 3, 2, self.registers[address])
        if function == 5:
            self.coil = value == 0xFF00
            self.contact = self.contact if self.stuck else self.coil
            self.writes.append(("coil", self.coil))
        else:
            self.registers[address] = int.from_bytes(request[-2:])
            self.writes.append((address, self.registers[address]))
        return request[:5]

    async def exchange(self, _unit, request):
        return self.answer(request)

    def close(self):
        """As a link, it has nothing to close."""

    @contextmanager
    def served(self):
        class Handler(socketserver.StreamRequestHandler):
            def handle(inner):
                while head := inner.rfile.read(7):
                    reply = self.answer(inner.rfile.read(int.from_bytes(head[4:6]) - 1))
                    inner.wfile.write(head[:4] + (len(reply) + 1).to_bytes(2) + head[6:] + reply)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads, server.handle_error = True, lambda *_: None
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield f"tcp://127.0.0.1:{server.server_address[1]}/1"
            finally:
                server.shutdown()


def device(url, name):
    return f'device = "{url}", map = "{MAPS / name}"'


def equipped(folder, load="", line="", port=None):
    """`pair` with these keys on its load and its second line. With an emulator's `port` it is hardware."""
    changes = [("{ bus = 3,", f"{{ {load}, bus = 3,")] * bool(load)
    changes += [("{ from = 2,", f"{{ {line}, from = 2,")] * bool(line)
    for number, name in enumerate(("left", "right") if port else ()):
        changes.append((f'name = "{name}"', f'name = "{name}"\ndevice = "tcp://127.0.0.1:{port + number}/1"'))
    return bench_file(folder, *changes, source=BENCHES / "pair.toml")
