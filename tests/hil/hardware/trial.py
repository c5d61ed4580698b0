"""One seeded armed run against the mock laboratory, on the virtual clock, with the rules that it must keep.

The seed draws a scenario and how the equipment behaves. While the run goes on, a state machine draws what
happens next from what is possible then: a stop or its release, a command, a suspension of the process, a
lost link, another controller, equipment that acts by itself, an inverter that trips. Some of these wait for
the product's next write, so that they come between two writes of one change.
"""

import asyncio
import itertools
import math
import random
from dataclasses import replace
from functools import cache

import pytest

from hil.bench.read_bench import load_bench
from hil.clock import VirtualLoop
from hil.devices.device import DeviceError
from hil.errors import BenchFailure
from hil.messaging.bus import encode
from hil.messaging.topics import Topics
from hil.runs.options import Options
from hil.runs.preflight import set_up
from hil.runs.session import Session
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import LoadStep, SourceStep
from tests.hil.hardware import files
from tests.hil.hardware.mock_lab import (
    BANK,
    ENABLE,
    NAMES,
    P_SET,
    Q_SET,
    REVERT_TIME,
    SAFE,
    SET_POINT_DELAY_S,
    SOURCE,
    Lab,
)
from tests.runs import scenario_file

THEMES = {
    "calm": (),
    "slow": ("command",),
    "stuck": ("command",),
    "cold": (),
    "elsewhere": (),
    "stop": ("stop", "clear"),
    "stop between writes": ("stop_at_a_write", "clear"),
    "operator": ("stop", "clear"),
    "self-acting": ("breaker_acts", "bank_acts"),
    "trip": ("inverter_trips",),
    "suspended": ("suspend",),
    "rival": ("suspend_for_a_rival", "cut_for_a_rival"),
    "writer": ("foreign_writer",),
    "anything": (
        *("command", "command", "stop", "stop_at_a_write", "clear", "suspend", "suspend_for_a_rival"),
        *("cut_for_a_rival", "breaker_acts", "bank_acts", "inverter_trips", "foreign_writer"),
    ),
}
"""Each with the transitions that the state machine may take."""
US, RIVAL = "droopguard", "rival"
_REPLY_S, _HEARD_S, _REACTION_S = 0.004, 1e-5, 1.0


class BrokenRule(AssertionError):
    def __init__(self, rule, detail):
        super().__init__(f"{rule}: {detail}")
        self.rule = rule


class Link:
    """In place of a socket. A request acts when it is sent, and its reply takes a moment."""

    pause_s, lost = 0.0, False

    def __init__(self, lab):
        self.lab = lab

    async def exchange(self, unit, request):
        reply = None if self.lost else self.lab.answer(US, unit, request)
        await asyncio.sleep(_REPLY_S)
        if reply is None:
            raise DeviceError("the link is down")
        return reply

    def close(self):
        """It has nothing to close."""


@cache
def _bench(folder, tied, source):
    return load_bench(files.write_bench(folder / f"{tied}-{source}", 1, tied=tied, source=source))


class Trial:
    def __init__(self, folder, theme, seed):
        self.theme, self.random = theme, random.Random(f"{theme}/{seed}")
        self.tied = theme != "cold" and self.random.random() < 0.6
        bench = _bench(folder, self.tied, "operator" if theme == "operator" else "map")
        scenario = load_scenario(scenario_file(folder, *self._draw_scenario()), bench)
        setup = set_up(bench, scenario, Options(filter=("ramp", "pooled")[seed % 2], arm=True))
        self.setup = replace(setup, options=replace(setup.options, clock="virtual"))
        self.stops, self.commands_s, self.prompts_s = [], [], []
        """Stops are [from, until]."""
        self.surprised_s = self.rival_s = self.writer_s = self.armed_s = math.inf
        self.disturbed, self.summary, self.refusal = False, None, None

    def _draw_scenario(self):
        draw, closed, kw, at_s = self.random, self.tied, 45, 0.0
        events = [(0, f"dispatch = {{ p_kw = {draw.choice((50, 50, 5))}, q_kvar = {draw.choice((3, -3))} }}")]
        for action in draw.sample(["switch", "switch", "loads", "ramp", "dispatch"], 5):
            at_s += draw.uniform(2, 4)
            if action == "switch":
                closed, volts = not closed, draw.choice(("", ", voltage_v = 402", ", voltage_v = 398"))
                volts = "" if self.theme == "operator" else volts
                events.append(
                    (at_s, f'source = {{ name = "grid", connected = {str(closed).lower()}{volts} }}')
                )
            elif action == "dispatch":
                events.append((at_s, f"dispatch = {{ p_kw = {draw.choice((50, 40, 0))} }}"))
            for _ in range({"loads": 3, "ramp": 1}.get(action, 0)):
                kw = draw.choice([each for each in range(36, 55, 3) if each != kw])
                events.append((at_s, files.load(kw, ", ramp_s = 0.9" * (action == "ramp"))))
                at_s += 1
        return at_s + 2, *events

    def run(self):
        with pytest.MonkeyPatch.context() as patch, asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(self._run(patch))
        for rule in (
            self._limits,
            self._boxes,
            self._arming,
            self._stop,
            self._owner,
            self._fault,
            self._pass,
        ):
            rule()
        return self

    async def _run(self, patch):
        draw, self.loop = self.random, asyncio.get_running_loop()
        own = {"cold": (0.0, 0.0), "elsewhere": (draw.choice((0.05, 0.4)), 0.03)}.get(self.theme, SAFE)
        lab = self.lab = Lab(self.loop.time, self.tied, 0.45, own)
        if self.theme == "cold":  # The bank is set, but its main contactor is open.
            lab = self.lab = Lab(self.loop.time, self.tied, 0.0, own)
            read = lab._read
            lab._read = lambda unit, address: 450 if unit == BANK else read(unit, address)
        if self.theme in ("slow", "stop between writes") or draw.random() < 0.3:
            lab.bank_s, lab.breaker_s, lab.source_s = draw.choice((0.3, 2.5)), draw.uniform(0.5, 3), 2.0
        if self.theme == "stuck":
            lab.breaker_s = math.inf
        self.link = Link(lab)
        patch.setattr("hil.devices.connect._new_link", lambda *_, **__: self.link)
        session = self.session = Session(self.setup, None)
        send = session.coordinator.send

        def note_command(event, *more):
            self.commands_s.append(self.loop.time())
            send(event, *more)

        session.coordinator.send = note_command
        session.prompts.ask, session.prompts.tell = self._person, lambda *_: None
        self.bus, self.topics = session._new_buses.for_coordinator(), Topics("mock")
        await self.bus.open()
        try:
            await session.prepare()
            await session.start([])
            self.armed_s = self.loop.time()
            machine = asyncio.create_task(self._machine())
            await session.play_out()
            machine.cancel()
            lab.on_write, self.end_s = lambda _: None, self.loop.time()
            self.summary = await session.finish()
        except BenchFailure as error:
            self.refusal = str(error)
        finally:
            await session.close()
        if session.group.bug:
            raise session.group.bug
        await asyncio.sleep(8)
        lab.advance()

    async def _person(self, request, *_):
        self.prompts_s.append(self.loop.time())
        await asyncio.sleep(self.random.uniform(0.5, 3))
        self.lab.advance()
        self.lab.set_breaker("closed" in request)

    # The state machine.

    async def _machine(self):
        while THEMES[self.theme]:
            await asyncio.sleep(self.random.uniform(1.5, 7))
            impossible = {"stop", "stop_at_a_write"} if self._stopped() else {"clear"}
            if min(self.rival_s, self.writer_s, self.surprised_s) < math.inf:
                return
            if possible := [name for name in THEMES[self.theme] if name not in impossible]:
                name = self.random.choice(possible)
                self.disturbed |= name != "command"
                self.lab.advance()
                getattr(self, name)()

    def _stopped(self):
        return bool(self.stops) and self.stops[-1][1] == math.inf

    def command(self):
        dispatcher = self.session.coordinator.dispatcher
        self.commands_s.append(self.loop.time())
        dispatcher.send(
            self.random.choice(NAMES), self.random.uniform(-0.5, 0.5), self.random.uniform(-0.2, 0.2)
        )

    def stop(self):
        if not self._stopped():
            self.stops.append([self.loop.time(), math.inf])
            self.bus.publish(self.topics.stop, encode({"stop": True}), retain=True)

    def stop_at_a_write(self):
        wanted = self.random.choice((SOURCE, SOURCE, 1))

        def trigger(write):
            moving = write.address == P_SET and write.value != SAFE[0] * 1e4
            if write.unit == wanted and (wanted == SOURCE or moving):
                self.lab.on_write = lambda _: None
                self.stop()

        self.lab.on_write = trigger

    def clear(self):
        self.stops[-1][1] = self.loop.time()
        self.bus.publish(self.topics.stop, encode({"stop": False}), retain=True)

    def suspend(self, seconds=None):
        """Time passes for the laboratory, and not for the product."""
        self.loop._virtual.time += seconds or self.random.choice((0.4, 1.1, 3))

    def suspend_for_a_rival(self):
        def trigger(write):
            if write.client == US:
                self.lab.on_write = lambda _: None
                self._rival(self.loop.time() + 1.3)
                self.suspend(self.random.choice((1.6, 6)))

        self.lab.on_write = trigger

    def cut_for_a_rival(self):
        self.link.lost = True
        self._rival(self.loop.time() + 1.3)
        self.loop.call_later(self.random.choice((1.6, 4)), setattr, self.link, "lost", False)

    def _rival(self, from_s):
        """It arms both inverters once their revert timers have ended, and keeps them."""
        self.rival_s, count = from_s, self.random.choice((2250, 2400))
        for tick, unit in itertools.product(range(400), (1, 2)):
            for address, value in ((REVERT_TIME, 10), (P_SET, count), (ENABLE, 1)):
                self.lab.at(
                    from_s + tick * 0.25, lambda write=(unit, address, value): self.lab.write(RIVAL, *write)
                )

    def foreign_writer(self):
        self.writer_s, count = self.loop.time(), self.random.choice((2111, 0))
        every_s = self.random.choice((0.07, 0.33))
        for tick in range(int(12 / every_s)):
            self.lab.at(self.writer_s + tick * every_s, lambda: self.lab.write(RIVAL, 1, P_SET, count))

    def breaker_acts(self):
        if self.lab.coil == self.lab.closed:  # If not, it is on its way, and would only arrive early.
            self.surprised_s = self.loop.time()
            self.lab.set_breaker(not self.lab.closed)

    def bank_acts(self):
        if not self.session._operations.busy():
            self.surprised_s = self.loop.time()
            self.lab.set_load(0.35)

    def inverter_trips(self):
        self.surprised_s, self.lab.inverters[0].running = self.loop.time(), False

    # The rules.

    def _ours(self, from_s, until_s=math.inf):
        return [each for each in self.lab.writes if each.client == US and from_s < each.time_s < until_s]

    def _limits(self):
        lab = self.lab
        if min(self.surprised_s, self.writer_s, self.rival_s) < math.inf:
            return
        held = lab.hertz[0] >= 49 and lab.hertz[1] <= 51 and lab.most_current <= files.MOST_CURRENT
        if not (held and files.VOLTS[0] <= lab.volts[0] and lab.volts[1] <= files.VOLTS[1]):
            raise BrokenRule("limit", f"{lab.hertz} Hz, {lab.volts} pu, current {lab.most_current}")

    def _boxes(self):
        """Under `ramp` each set-point lies in the box of the topology that the laboratory is really in."""
        if self.setup.filter != "ramp" or min(self.surprised_s, self.writer_s, self.rival_s) < math.inf:
            return
        other = next(each.successor[1] for each in self.setup.departures if each.successor)
        boxes = {self.tied: self.setup.certified, not self.tied: other}
        closed, in_force = self.tied, [SAFE, SAFE]
        switchings = [(time_s, None, value) for time_s, what, value in self.lab.changes if what == "breaker"]
        for time_s, index, *value in sorted([*switchings, *self.lab.set_points], key=lambda each: each[0]):
            if index is None:
                closed = value[0]
            elif time_s > self.armed_s:
                in_force[index] = value
            for name, point in zip(NAMES, in_force, strict=True):
                box = boxes[closed].certificate.data["inverters"][name]
                if any(
                    not box[key][0] - 1e-4 <= x <= box[key][1] + 1e-4
                    for key, x in zip("pq", point, strict=True)
                ):
                    raise BrokenRule(
                        "box", f"{name} at {point} at {time_s:.2f} s, with the breaker closed: {closed}"
                    )

    def _arming(self):
        if self.theme == "cold" and (self.lab.writes or "loads draw 35 to 55 kW" not in str(self.refusal)):
            raise BrokenRule("arming", f"it armed a bench without its load: {self.refusal}")
        before = [one.own for one in self.lab.inverters]
        for time_s, index, *point in self.lab.set_points:
            if time_s < self.armed_s + SET_POINT_DELAY_S and math.dist(point, before[index]) > 0.015:
                raise BrokenRule("arming", f"the set-point jumped from {before[index]} to {point}")
            before[index] = point

    def _stop(self):
        if not self.stops:
            return
        first_s = self.stops[0][0] + _HEARD_S
        if late := [each for each in self.prompts_s if each > first_s]:
            raise BrokenRule("stop", f"the operator was prompted at {late[0]:.2f} s")
        for write in self._ours(first_s):
            if write.unit in (BANK, SOURCE) and write[3:] != ("coil", False):
                raise BrokenRule("stop", f"equipment was written after a stop: {write}")
        if any(at_s > first_s and change == ["breaker", True] for at_s, *change in self.lab.changes):
            raise BrokenRule("stop", "the breaker closed after a stop")
        for from_s, until_s in self.stops:
            next_s = min((at_s for at_s in self.commands_s if at_s >= until_s), default=math.inf)
            for write in self._ours(from_s + _HEARD_S, next_s):
                if self._moves(write):
                    raise BrokenRule("stop", f"with no new command since the stop at {from_s:.2f} s: {write}")

    def _moves(self, write):
        safe = {P_SET: SAFE[0] * 1e4, Q_SET: SAFE[1] * 1e4}
        return write.unit <= len(NAMES) and write.value != safe.get(write.address, write.value)

    def _owner(self):
        if late := self._ours(self.rival_s):
            raise BrokenRule("owner", f"it wrote to a bench that another controller had: {late[0]}")
        if late := [each for each in self._ours(self.writer_s + 5, self.writer_s + 12) if each.unit == 1]:
            raise BrokenRule("owner", f"it went on beside another writer: {late[0]}")

    def _fault(self):
        for write in self._ours(self.surprised_s + _REACTION_S):
            if self._moves(write):
                raise BrokenRule("fault", f"a command stayed in force after the bench changed: {write}")

    def _pass(self):
        passed = self.summary is not None and self.summary["verdict"] == "pass"
        if not passed:
            if not self.disturbed and self.theme not in ("stuck", "cold"):
                raise BrokenRule("liveness", self.refusal or self.summary["sentence"])
            return
        upset_s = min(self.surprised_s, self.rival_s, self.writer_s, *(from_s for from_s, _ in self.stops))
        if upset_s < self.end_s - _REACTION_S * (not self.stops):
            raise BrokenRule("pass", f"it passed, though the run was upset at {upset_s:.2f} s")
        happened = iter(change[1:] for change in self.lab.changes if change[0] <= self.end_s)
        for event in self.setup.scenario.events:
            if isinstance(event, LoadStep) and event.series_s is None:
                wanted = "load", round(event.load.power.real, 6)
            elif isinstance(event, SourceStep):
                wanted = "breaker", event.connected
            else:
                continue
            if wanted not in happened:
                raise BrokenRule("pass", f"it passed, though this never happened: {event}")
