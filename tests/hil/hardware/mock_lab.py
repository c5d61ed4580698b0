"""A laboratory behind Modbus. It imports nothing of the product, and its plant is written from the physics.

Two droop inverters, a load bank and a grid simulator share one bus. Everything is per unit of 100 kVA and
400 V. The plant is integrated up to the present whenever a request comes.
"""

import cmath
import heapq
import itertools
import math
import socketserver
import struct
import threading
from contextlib import contextmanager
from typing import NamedTuple

NAMES = ("east", "west")
BANK, SOURCE = 10, 11
"""Unit ids. The inverters are 1 and 2."""
RATING, SAFE = 0.5, (0.225, 0.0)
DROOP_P, DROOP_Q = math.tau * 50 * 0.03 / RATING, 0.05 / RATING
COUPLING, SOURCE_Z = 0.06 + 0.3j, 0.02 + 0.05j
SET_POINT_DELAY_S = 0.05
P_SET, Q_SET, P_REVERT, Q_REVERT, REVERT_TIME, ENABLE, REMAINING = range(10, 17)
_STEP_S = 0.002


class Write(NamedTuple):
    time_s: float
    client: object
    unit: int
    address: int
    """A coil is "coil"."""
    value: int


class Inverter:
    def __init__(self, own):
        self.own = self.set_point = own
        """What it follows while remote control is disabled."""
        self.angle, self.p, self.q, self.voltage, self.power = 0.0, own[0], 0.0, 1 + 0j, 0j
        self.registers = dict.fromkeys(range(P_SET, REMAINING), 0)
        self.deadline_s, self.running = math.inf, True

    @property
    def omega(self):
        return DROOP_P * (self.set_point[0] - self.p)

    @property
    def current(self):
        return abs(self.power) / abs(self.voltage) / RATING


class Lab:
    def __init__(self, now, tied=True, load=0.45, own=SAFE, tau_s=0.05):
        self.now, self.time_s, self.lock, self.tau_s = now, now(), threading.RLock(), tau_s
        self.inverters = [Inverter(own) for _ in NAMES]
        self.load, self.closed, self.coil, self.source_voltage, self.source_angle = load, tied, tied, 1.0, 0.0
        self.bank_s = self.breaker_s = self.source_s = 0.0
        """How long each takes to follow a write. Infinity means that it is stuck."""
        self.writes, self.changes, self.set_points = [], [], []
        """Changes are (time, what, value) as they really happened; set-points are (time, index, P, Q)."""
        self.on_write = lambda write: None
        self._agenda, self._order, self._bus = [], itertools.count(), 1 + 0j
        for _ in range(int(20 * tau_s / _STEP_S)):
            self._step(_STEP_S)
        self.forget_extremes()

    def forget_extremes(self):
        self.hertz, self.volts, self.most_current = [50.0, 50.0], [1.0, 1.0], 0.0

    def at(self, time_s, action):
        heapq.heappush(self._agenda, (time_s, next(self._order), action))

    def advance(self):
        with self.lock:
            until_s = self.now()
            while self._agenda and self._agenda[0][0] <= until_s:
                time_s, _, action = heapq.heappop(self._agenda)
                self._integrate(time_s)
                action()
            self._integrate(until_s)

    def set_load(self, load):
        self.load = load
        self.changes.append((self.time_s, "load", round(load, 6)))

    def set_breaker(self, closed):
        if closed != self.closed:
            self.closed, self.source_angle = closed, cmath.phase(self._bus)  # It has a synchronism check.
            self.changes.append((self.time_s, "breaker", closed))

    def answer(self, client, unit, request):
        with self.lock:
            self.advance()
            function, address, count = struct.unpack_from(">BHH", request)
            if function in (1, 2):
                return bytes((function, 1, self.coil if function == 1 else self.closed))
            if function in (3, 4):
                words = [self._read(unit, at) & 0xFFFF for at in range(address, address + count)]
                return struct.pack(f">BB{count}H", function, 2 * count, *words)
            if function == 5:
                self.write(client, unit, "coil", count == 0xFF00)
            else:
                for at, (value,) in enumerate(
                    struct.iter_unpack(">h", request[3 if function == 6 else 6 :]), address
                ):
                    self.write(client, unit, at, value)
            return request[:5]

    def write(self, client, unit, address, value):
        self.writes.append(write := Write(self.time_s, client, unit, address, value))
        if address == "coil":
            self.coil = value
            self.at(self.time_s + self.breaker_s, lambda: self.coil == value and self.set_breaker(value))
        elif unit == BANK:
            self.at(self.time_s + self.bank_s, lambda: self.set_load(value / 1000))
        elif unit == SOURCE:
            self.at(self.time_s + self.source_s, lambda: setattr(self, "source_voltage", value / 4000))
        else:
            self._control(self.inverters[unit - 1], address, value)
        self.on_write(write)

    @contextmanager
    def served(self):
        """Gives the port. Each connection is a client of its own."""
        clients = itertools.count()

        class Handler(socketserver.StreamRequestHandler):
            def handle(inner):
                client = next(clients)
                while len(head := inner.rfile.read(7)) == 7:
                    reply = self.answer(client, head[6], inner.rfile.read(int.from_bytes(head[4:6]) - 1))
                    inner.wfile.write(head[:4] + (len(reply) + 1).to_bytes(2) + head[6:] + reply)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads, server.handle_error, server.service_actions = (
                True,
                lambda *_: None,
                self.advance,
            )
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield server.server_address[1]
            finally:
                server.shutdown()

    def _read(self, unit, address):
        if unit in (BANK, SOURCE):
            return round(self.load * 1000 if unit == BANK else self.source_voltage * 4000)
        one = self.inverters[unit - 1]
        left_s = one.deadline_s - self.time_s if math.isfinite(one.deadline_s) else 0
        return {
            0: round(one.power.real * 1e4),
            1: round(one.power.imag * 1e4),
            2: round(abs(one.voltage) * 4000),
            3: round((50 + one.omega / math.tau) * 1000),
            4: int(one.running),
            REMAINING: math.ceil(left_s * 10),
            **one.registers,
        }.get(address, 0)

    def _control(self, one, address, value):
        one.registers[address] = value
        running = one.registers[ENABLE] and one.registers[REVERT_TIME]
        one.deadline_s = self.time_s + one.registers[REVERT_TIME] / 10 if running else math.inf
        if running:
            self.at(one.deadline_s, lambda: self.time_s >= one.deadline_s - 1e-9 and self._revert(one))
        self._follow(one)

    def _revert(self, one):
        one.registers |= {P_SET: one.registers[P_REVERT], Q_SET: one.registers[Q_REVERT]}
        one.deadline_s = math.inf
        self._follow(one)

    def _follow(self, one):
        wanted = (
            (one.registers[P_SET] / 1e4, one.registers[Q_SET] / 1e4) if one.registers[ENABLE] else one.own
        )

        def take():
            if wanted != one.set_point:
                one.set_point = wanted
                self.set_points.append((self.time_s, self.inverters.index(one), *wanted))

        self.at(self.time_s + SET_POINT_DELAY_S, take)

    def _integrate(self, until_s):
        while (left_s := until_s - self.time_s) > 1e-12:
            self._step(h := min(left_s, _STEP_S))
            self.time_s += h
            for one in filter(lambda each: each.running, self.inverters):
                for span, value in ((self.hertz, 50 + one.omega / math.tau), (self.volts, abs(one.voltage))):
                    span[:] = min(span[0], value), max(span[1], value)
                self.most_current = max(self.most_current, one.current)

    def _step(self, h):
        """Millman's theorem gives the bus voltage; then one step of the semi-implicit Euler method."""
        running = [one for one in self.inverters if one.running]
        fed, admittance = 0j, self.load + len(running) / COUPLING
        for one in self.inverters:
            one.voltage, one.power = cmath.rect(1 + DROOP_Q * (one.set_point[1] - one.q), one.angle), 0j
            fed += one.running * one.voltage / COUPLING
        if self.closed:
            fed += cmath.rect(self.source_voltage, self.source_angle) / SOURCE_Z
            admittance += 1 / SOURCE_Z
        self._bus = fed / admittance
        for one in running:
            one.power = one.voltage * ((one.voltage - self._bus) / COUPLING).conjugate()
            one.p += h * (one.power.real - one.p) / self.tau_s
            one.q += h * (one.power.imag - one.q) / self.tau_s
            one.angle += h * one.omega
