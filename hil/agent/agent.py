"""The control loop: read, compute the bounds, clamp the standing command, write, report."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable
from typing import NoReturn

from filter import Bounds, Measurement
from hil.agent.arming import FEEDING_CURRENT, Survey, survey
from hil.agent.arming_walk import ArmingWalk
from hil.agent.assumptions import Assumptions
from hil.agent.charge_guard import CHARGE, ChargeGuard, with_charge_cause
from hil.agent.clamp import Decision, catch_up, decide
from hil.agent.control import DeviceControl
from hil.agent.episodes import Episodes
from hil.agent.grant_link import GrantChannel, GrantLink
from hil.agent.limits import LoadingUp, has_unit_limits, note_unit_limits
from hil.agent.ownership import TakenOver
from hil.agent.peers import Peers
from hil.agent.presence import Presence
from hil.agent.runaway import RunawayWatch
from hil.agent.setup import AgentSetup, Seen
from hil.agent.status import Publisher, description
from hil.agent.supervisor import SWITCHING, Supervisor
from hil.agent.timing import TimingWatch
from hil.agent.user_stage import UserStage, count_change
from hil.clock import Clock
from hil.devices.device import Device, DeviceError, DeviceInfo
from hil.errors import BenchFailure
from hil.messaging.bus import Bus
from hil.messaging.topics import Topics
from hil.telemetry.records import Recorder, SafetyEvent, Sample
from hil.user_filter.interface import CAUSE
from hil.user_filter.runner import Instance

_NOT_MEASURED = (None,) * 6
_NO_BOUNDS = (None,) * 4
_NO_FEEDBACK = frozenset(("deadline", "runaway"))
"""Feedback that comes late, or rests on a wrong model, can drive a swing. These faults bypass the law."""


def _held_for_switching(
    decision: Decision, request: tuple[float, float], held: tuple[float, float]
) -> Decision:
    p_cause, q_cause = (
        None if given == asked else cause if kept == asked else SWITCHING
        for given, cause, asked, kept in zip(decision[:2], decision[3:], request, held, strict=True)
    )
    return decision._replace(p_cause=p_cause, q_cause=q_cause)


def _within_window(reach: Bounds, window: tuple[float, float]) -> Bounds:
    p_min, p_max = (min(max(edge, reach.p_min), reach.p_max) for edge in window)
    return reach._replace(p_min=p_min, p_max=p_max)


class Agent:
    """Call `prepare`, `arm` and `run` in that order, and `leave` whatever happens."""

    device_info: DeviceInfo
    """Set by `prepare`."""

    def __init__(
        self,
        setup: AgentSetup,
        device: Device,
        bus: Bus,
        clock: Clock,
        recorder: Recorder,
        exchange: GrantChannel | None = None,
        user_filter: Instance | None = None,
    ) -> None:
        """`exchange` brings the grants, for a filter that has an allocator."""
        assert exchange or not (setup.certified and setup.certified.kind.grant_judge)
        self.setup, self._device, self._bus, self._clock, self._recorder = setup, device, bus, clock, recorder
        session = secrets.token_hex(6)
        self._period = setup.bench.problem.link.period
        self._publisher = Publisher(setup, bus)
        self._episodes = Episodes(setup.name, self._emit, self._period)
        self._presence = Presence(
            bus, Topics(setup.bench.name).of(setup.name, "presence"), setup.name, session
        )
        self.supervisor = Supervisor(setup, bus, clock, self._episodes, session)
        self.user = user_filter and UserStage(user_filter, setup, self.supervisor, self._episodes)
        self._user_name = user_filter and user_filter.name
        self._peers = Peers(setup, bus, self._presence) if setup.apart and setup.armed else None
        self._grants = exchange and GrantLink(exchange, bus, clock, self.supervisor, self._episodes)
        self.control = DeviceControl(
            setup, device, clock, self.supervisor.fault, lambda: self.supervisor.stopped
        )
        self._timing = TimingWatch(setup, self._episodes)
        self._runaway = RunawayWatch(setup)
        self._is_hardware, self._commanded_s = setup.name in setup.bench.hardware, -math.inf
        self._missed, self._audit_took_s = 0, 0.0
        self._seen: Seen | None = None
        unit = setup.inverter
        self._loading_up = LoadingUp(unit)
        self._is_site_unit = has_unit_limits(unit) or not unit.forms_grid
        self._charge_guard = (
            ChargeGuard(setup.bench.problem, unit.battery) if unit.battery and setup.certified else None
        )
        self._before: Measurement | None = None
        self._before_s = 0.0
        self.resting_until_s = -math.inf
        """While this lies ahead, `run` may be cancelled without cutting a request short."""
        self.adopt(setup, at_start=True)

    def adopt(self, setup: AgentSetup, at_start: bool = False) -> None:
        """Takes up the law of `setup`, as when the bench is certified again for other neighbours."""
        self.setup, self._law = setup, setup.law()
        self._assumptions = Assumptions(setup, self._episodes)
        if not at_start:
            self._assumptions.switched(self._clock.now())
        start = self.control.written
        if self._grants:
            taken_over = at_start and (self._is_hardware or setup.apart)
            start = self._grants.adopt(setup, self._law, start, settled=not taken_over)
        self._law.reset(*start)
        if self._is_hardware or not at_start:
            self._law.hold()

    def expect_switching(self) -> None:
        """Call it before a switch operates. The state is then not held against the old certificate."""
        self._assumptions.expect_switching()

    async def prepare(self) -> Survey:
        """Connects and reads, without a write."""
        await self._bus.open()
        await self._presence.claim()
        if self._peers:
            await self._peers.wait_for_answers()
        try:
            self.device_info = await self._device.connect()
            return await survey(self.setup, self._device, self.device_info)
        except DeviceError as error:
            raise BenchFailure(f"{self.setup.name}: {error}") from None

    async def arm(self, walk: ArmingWalk | None = None) -> None:
        self._presence.require_sole()
        if self._peers:
            self._peers.require_alike()
        if self.setup.armed:
            try:
                await self.control.arm(self.device_info, walk)
            except (DeviceError, TakenOver) as error:
                raise BenchFailure(f"{self.setup.name} could not be armed: {error}") from None
        self._presence.announce(description(self.setup) | {"user_filter": self._user_name})

    async def run(self, going: Callable[[float], bool]) -> None:
        """One cycle in every period, for as long as `going` says so of its time."""
        try:
            await self._run_cycles(going)
        except TakenOver as error:
            self.control.give_way()
            self._episodes.note(self._clock.now(), "fault", "owner", str(error))
            raise BenchFailure(f"{self.setup.name}: {error}. Its agent has ended without writing") from None

    def at_rest(self, least_s: float) -> bool:
        """Whether its set-point has stood for that long, with its device well and a stop able to reach it."""
        faults = self.supervisor.faults.keys() - {"coordinator"} if self.setup.inverter.connected else set()
        return not faults and self._clock.now() - self.control.changed_s >= least_s

    @property
    def measured(self) -> Measurement | None:
        """Of the last cycle. None if that reading failed, or the bench has the inverter off the grid."""
        return self._seen[0] if self._seen and self.setup.inverter.connected else None

    def out_of_topology(self) -> str | None:
        """Says so if the inverter is off the grid while the bench has it on, or the reverse."""
        if self.setup.inverter.connected:
            return f"{self.setup.name} is not running" if "not_running" in self.supervisor.faults else None
        feeding = self._seen is not None and self._seen[1] > FEEDING_CURRENT
        return (
            f"{self.setup.name} is on the grid, though the bench says connected = false" if feeding else None
        )

    def hold_safe_if(self, odd: str | None) -> None:
        """Holds the safe set-point if `odd` says that an inverter is not as the certificate has it."""
        if odd:
            self.supervisor.fault("topology", f"{odd}, which the certificate does not cover")

    async def _run_cycles(self, going: Callable[[float], bool]) -> None:
        tick, missed, phase_s = 0, 0, self.setup.phase_s
        while going(due_s := tick * self._period + phase_s):
            if self.setup.is_shared and self.control.audit_due:
                await self._audit_before(due_s)
            self.resting_until_s = due_s
            await self._clock.sleep_until(due_s)
            self.resting_until_s = -math.inf
            self._presence.require_sole()
            await self._cycle(due_s, missed)
            # A cycle that ends after the next was due has missed its deadline; the next starts at once.
            missed = max(math.floor((self._clock.now() - phase_s) / self._period + 1e-9) - tick, 0)
            tick += max(missed, 1)

    async def leave(self) -> str | None:
        """Leaves the safe set-point and says goodbye. Returns what went wrong in that, if anything."""
        failure = await self.control.release()
        if failure:
            self._episodes.note(self._clock.now(), "fault", "release", failure)
        self._episodes.close()
        self._presence.withdraw()
        await self._bus.close()
        return failure and f"{self.setup.name}: {failure}"

    async def _audit_before(self, due_s: float) -> None:
        """Reads back late in the period, since the agent's own write has just replaced any other."""
        self.resting_until_s = due_s
        await self._clock.sleep_until(due_s - max(self._period / 2, 2 * self._audit_took_s))
        self.resting_until_s, start = -math.inf, self._clock.now()
        await self.control.audit()
        self._audit_took_s = self._clock.now() - start

    async def _cycle(self, planned: float, missed: int) -> None:
        supervisor, control, start = self.supervisor, self.control, self._clock.now()
        seen = self._seen = await control.read(self._timing.grace_s)
        if self._peers and self._is_hardware and self.setup.certified and len(self.setup.bench.hardware) > 1:
            self.hold_safe_if(self._peers.out_of_topology(self.out_of_topology()))
        supervisor.review(self._clock.now())
        if user := self.user:
            self.resting_until_s = math.inf  # So that the end of the run does not wait for it.
            await user.step(start, seen)
            self.resting_until_s = -math.inf
        mode, request, seq = supervisor.mode, supervisor.request, supervisor.seq
        site_values = self._watch_site_unit(start, seen[0]) if seen and self._is_site_unit else (None, None)
        may_move = supervisor.may_move
        p, q, bounds, p_cause, q_cause = self._decide(start, seen)
        sent = await control.write(p, q, may_move)
        end, grants = self._clock.now(), self._grants
        if seen is None or not sent:
            self._timing.forget()
        elif lateness := self._timing.add(planned, end):
            supervisor.fault("deadline", lateness)
        if grants:
            grants.written(sent)
        self._missed += missed
        sample = Sample._make(
            (
                *(start, self.setup.name, mode),
                *(self._sample_values(*seen) if seen else _NOT_MEASURED),
                *request,
                *((p, q) if sent else (None, None)),
                *(bounds[:4] if bounds else _NO_BOUNDS),
                *(seq, max(start - planned, 0.0), end - start, missed),
                *site_values,
            )
        )
        self._recorder.sample(sample)
        why = p_cause, q_cause
        if user:
            why = (
                p_cause or (CAUSE if user.changed[0] else None),
                q_cause or (CAUSE if user.changed[1] else None),
            )
        if self._publisher.due(sample, why):
            reach_and_binds = self._law.reach or bounds, None
            reach = grants.client.reach_and_binds(end) if grants and grants.client else reach_and_binds
            if supervisor.p_window and reach[0]:
                reach = _within_window(reach[0], supervisor.p_window), reach[1]
            token = supervisor.gate.token(end)
            self._publisher.status(sample, why, reach, token, supervisor.faults, self._missed)
        self._episodes.sweep(start)
        if seq is not None or p_cause == CHARGE or (user and any(user.changed)):
            self._commanded_s = start
        if self._is_hardware and self._assumptions.unsafe_without_command(start, self._commanded_s):
            await self._give_up()
        if control.audit_due and not self.setup.is_shared:
            await control.audit()

    def _watch_site_unit(self, now: float, measured: Measurement) -> tuple[float | None, float | None]:
        """Judges and guards a genset or a battery. Returns the state of charge and the available P."""
        setup, supervisor, reading = self.setup, self.supervisor, self.control.reading
        unit, soc_percent = setup.inverter, reading.soc_percent if setup.inverter.battery else None
        self._loading_up.off_grid |= "not_running" in supervisor.faults
        p = self._loading_up.judged(now, measured.p if unit.connected else None)
        note_unit_limits(self._episodes, now, unit, p, soc_percent)
        if self._charge_guard:
            in_force = self.control.written if setup.armed else supervisor.safe
            window = self._charge_guard.window(now, measured.p, in_force[0], soc_percent)
            # After a stop nothing moves by itself, so the guard then waits for a new command.
            resting = supervisor.faults or (supervisor.was_stopped and supervisor.seq is None)
            supervisor.p_window = None if resting else window
        available = None if reading.available_w is None else reading.available_w / setup.base.power_va
        if available is not None and self._is_hardware:  # An emulated one's is checked with the scenario.
            self._assumptions.watch_available(now, available)
        return soc_percent, available

    def _decide(self, start: float, seen: Seen | None) -> Decision:
        """Clamps the standing command, and raises the events that follow from that and from the reading."""
        supervisor = self.supervisor
        request = supervisor.user_output or supervisor.request
        if (fell := self.control.fell()) or (self._law.reach and supervisor.faults):
            self._law.reset(*supervisor.safe)
        if fell:  # It is not known when the device fell, or whether it has yet.
            self._law.hold()
        measured = seen[0] if seen and _NO_FEEDBACK.isdisjoint(supervisor.faults) else None
        if measured and self._before and (skipped := int((start - self._before_s) / self._period - 0.5)) > 0:
            catch_up(self._law, self._before, measured, skipped)
        self._before, self._before_s = measured, start
        guarded, target = supervisor.guarded, supervisor.target
        decision = decide(self._law, measured, target, supervisor.safe)
        details: list[str | None] = [None, None]
        if self._grants:
            decision, details = self._grants.review(start, decision)
            self._assumptions.proven = self._grants.proven
        if target != guarded:
            decision, details = _held_for_switching(decision, guarded, target), [None, None]
        decision = with_charge_cause(decision, request, guarded)
        p, q, bounds, p_cause, q_cause = decision
        if self.user:
            count_change(self.user.record["by_filter"], request, (p, q))
        if seen is None or fell:  # A device that fell did not hold what the droop watch took it to.
            self._assumptions.forget()
        if seen is not None:
            self._assumptions.watch(start, *seen, bounds.status if bounds else 0, self.control.written)
            misled = bool(p_cause or q_cause) and self._assumptions.unlike_model
            if runaway := self._runaway.add(start, seen[1], misled):
                supervisor.fault("runaway", runaway, self._runaway.settling_s)
        if p_cause:
            supervisor.intervene(start, p_cause, "P", request[0], p, details[0])
        if q_cause:
            supervisor.intervene(start, q_cause, "Q", request[1], q, details[1])
        return decision

    async def _give_up(self) -> NoReturn:
        message = (
            "with no command it is past a limit and off its droop law, so its safe set-point may not be what "
            f"the bench means: check its map and var_sign. {await self.control.hand_back()}"
        )
        self._episodes.note(self._clock.now(), "fault", "mismatch", message)
        raise BenchFailure(f"{self.setup.name}: {message}")

    def _sample_values(self, measured: Measurement, current: float) -> tuple[float | None, ...]:
        return (
            measured.v,
            self.setup.bench.hertz(measured.omega),
            current,
            measured.p,
            measured.q,
            measured.angle,
        )

    def _emit(self, event: SafetyEvent) -> None:
        self._recorder.event(event)
        self._publisher.event(event)
