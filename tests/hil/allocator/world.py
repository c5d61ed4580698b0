"""Real clients, laws and allocators, on devices and a network that do their worst, with a toy checker."""

import heapq
import itertools
import random
from collections import deque
from dataclasses import replace

import numpy as np

from filter import Certificate, Claims, Measurement
from hil.agent.clamp import decide
from hil.agent.grant_client import GrantClient
from hil.allocator.allocator import Allocator
from hil.allocator.boxes import hull, inside, joined
from hil.messaging.grants import Box, Request, pack, read_answer, read_request
from plant.grid import Grid, Inverter
from synthesis.check import FalseCertificate
from synthesis.kinds import make_law
from synthesis.problem import Link
from tests import problems

PERIOD, DELAY, REVERT, SETTLE = 0.25, 0.5, 3.0, 1.0
NAMES = "abc"
UNITS = tuple(Inverter(x, 0, 1.0, 1.0, 0.1, 0.1, 0.1j, 0.3, 0.1, (-1, 1), (-1, 1)) for x in NAMES)
OWN = {"p": [0.25, 0.35], "q": [0.05, 0.15], "step": 0.11, "rate": 0.4}
DATA = {"period_s": PERIOD, "wait_s": 1.0, "settle_s": SETTLE, "inverters": dict.fromkeys(NAMES, OWN)}
CERTIFICATE = Certificate("pooled", "toy", "", Claims(), DATA)
PROBLEM = replace(
    problems.problem("toy", Grid(UNITS, (), ())), link=Link(period=PERIOD, delay=DELAY, revert=REVERT)
)
ANY = Measurement(1.0, 0.0, 0.0, 0.0)


class Budget:
    """It proves boxes whose widths add up to 1 or less, and remembers them."""

    room = joined([Box(-1.3, 0.7, -1.1, 0.9)] * len(NAMES))
    fixed = joined([Box(-0.05, 0.05, -0.05, 0.05)] * len(NAMES))

    def __init__(self):
        self.proven = [self.fixed * 0]

    def prove(self, boxes):
        if np.abs(boxes).sum() > 1:
            raise FalseCertificate("over budget")
        self.proven.append(boxes)
        return ()

    def share(self, wanted, held):
        more, left = hull(wanted, held) - held, 1 - 1e-9 - np.abs(held).sum()
        if np.abs(more).sum() <= left:
            return hull(wanted, held), None
        return held + more * max(left, 0) / max(np.abs(more).sum(), 1e-9), "over budget"


class Station:
    """An inverter, and its agent if it has one."""

    def __init__(self, world, unit):
        self.world, self.unit, self.home = world, unit, (unit.p_set, unit.q_set)
        self.in_force, self.fed_s, self.flying, self.past = self.home, 0.0, deque(), deque()
        self.command, self.failing_until_s = self.home, 0.0
        self.start(settled=True)

    def start(self, settled=False):
        self.law = make_law(CERTIFICATE, self.unit.name)
        self.client = GrantClient(self.unit, CERTIFICATE, DELAY, self.law, self.world.name(), settled)
        self.law.reset(*self.client.begin(self.world.now, *self.home))

    @property
    def reverted(self):
        return not self.flying and self.world.now > self.fed_s + REVERT

    def cycle(self):
        now, draw = self.world.now, self.world.draw
        while self.flying and self.flying[0][0] <= now:
            self.past.append((self.flying[0][0], self.in_force))
            self.fed_s, self.in_force = self.flying.popleft()
        if self.reverted and self.in_force != self.home:
            self.past.append((self.fed_s + REVERT, self.in_force))
            self.in_force = self.home
        while self.past and self.past[0][0] < now - SETTLE:
            self.past.popleft()
        if self.client:
            failing = now < self.failing_until_s
            p, q = decide(self.law, None if failing else ANY, self.command, self.home)[:2]
            self.client.want(*self.command)
            self.client.move(p, q)
            if not failing or draw.random() < 0.1:
                self.flying.append((now + draw.uniform(0, DELAY), (p, q)))
            self.client.written(now, not failing)
            self.speak()

    def speak(self):
        if request := self.client.request(self.world.now):
            self.world.send(request, self)

    def hear(self, message):
        if self.client and not isinstance(message, Request):
            self.client.hear(self.world.now, message)
            self.speak()

    def exposure(self):
        """Every set-point that is unsettled, in force or in flight, and all that the law may go to."""
        points = [self.home, self.in_force, *(x for _, x in self.flying), *(x for _, x in self.past)]
        if self.client:
            points += [self.law.reach[0:4:2], self.law.reach[1:4:2]]
        p, q = (np.array(points) - self.home).T
        return Box(p.min(), p.max(), q.min(), q.max())


class Host:
    def __init__(self, world, running):
        self.world, self.allocator = world, None
        if running:
            self.start()

    def start(self):
        self.allocator = Allocator(PROBLEM, CERTIFICATE, self.world.pool, self.world.name())

    def cycle(self):
        if self.allocator and (message := self.allocator.tick(self.world.now)):
            self.world.send(message, self)

    def hear(self, message):
        if self.allocator:
            self.allocator.hear(self.world.now, message)


class World:
    def __init__(self, seed):
        self.draw, self.now, self.pool, self._count = random.Random(seed), 0.0, Budget(), itertools.count()
        self.stations = [Station(self, unit) for unit in UNITS]
        self.hosts = [Host(self, True), Host(self, False)]
        self.mail, self.cut_until_s, self.noise = [], {}, 0.0
        self.epochs = set()
        """Those in which something was granted."""

    def name(self):
        return f"{self.draw.getrandbits(32):x}"

    def send(self, message, sender):
        draw, read = self.draw, read_request if isinstance(message, Request) else read_answer
        message = read(pack(message))
        if hasattr(message, "allocations"):
            self.epochs.add(message.epoch)
        for receiver in self.hosts if isinstance(message, Request) else self.stations + self.hosts:
            if self.now < self.cut_until_s.get(frozenset((sender, receiver)), 0):
                continue
            for _ in range(draw.choice((0, 0, 2, 3)) if draw.random() < self.noise else 1):
                late_s = draw.expovariate(draw.choice((2, 0.1))) if draw.random() < self.noise else 0.0
                heapq.heappush(self.mail, (self.now + late_s, next(self._count), receiver, message))

    def step(self):
        self.now += PERIOD
        for station in self.stations:
            station.cycle()
        for host in self.hosts * 2:
            self._deliver()
            host.cycle()
        self._deliver()

    def _deliver(self):
        while self.mail and self.mail[0][0] <= self.now:
            _, _, receiver, message = heapq.heappop(self.mail)
            receiver.hear(message)

    def covered(self):
        exposed = joined(station.exposure() for station in self.stations) + np.array([[1e-12], [-1e-12]])
        return any(inside(exposed, boxes) for boxes in reversed(self.pool.proven))

    def upset(self):
        draw, parties = self.draw, self.stations + self.hosts
        station, host, luck = draw.choice(self.stations), draw.choice(self.hosts), draw.random()
        if luck < 0.15:
            station.command = tuple(x + draw.choice((0, 0, 1)) * draw.uniform(-1, 1) for x in station.home)
        elif luck < 0.155:
            station.client = None
        elif luck < 0.165:
            station.failing_until_s = self.now + draw.uniform(0, 6)
        elif luck < 0.175:
            host.allocator = None
        elif luck < 0.2:
            self.noise = draw.choice((0, 0.1, 0.5))
        elif luck < 0.22:
            self.cut_until_s[frozenset(draw.choice((self.hosts, (station, host))))] = self.now + draw.uniform(
                0, 20
            )
        elif luck < 0.223:  # The broker dies, with all that it had not delivered.
            pairs = map(frozenset, itertools.combinations(parties, 2))
            self.mail, self.cut_until_s = [], dict.fromkeys(pairs, self.now + draw.uniform(0, 6))
        elif luck > 0.7:
            self.revive(station, host)

    def revive(self, station, host):
        if station.client is None and station.reverted:  # Arming waits for the revert timer.
            station.start()
        if host.allocator is None:
            host.start()

    def run(self, seconds, upset=False):
        """Whether every step was covered by one proven set."""
        for _ in range(round(seconds / PERIOD)):
            if upset:
                self.upset()
            self.step()
            if not self.covered():
                return False
        return True
