"""A running bench that Python code drives step by step."""

from __future__ import annotations

import atexit
import math
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from numbers import Real
from pathlib import Path

from hil.certificates.obtain import FilterChoice
from hil.clock import ClockName
from hil.errors import BenchFailure, InputError
from hil.files.output import write_file
from hil.messaging.memory import LATENCY_S
from hil.runs.blocking_loop import Stepper
from hil.runs.equipment_plan import concerned
from hil.runs.lasting_faults import overdue
from hil.runs.options import Options
from hil.runs.preflight import known_inverter
from hil.runs.request import request
from hil.runs.run import Result, Run
from hil.runs.session import Session
from hil.scenario.scenario import Dispatch, Event, Fault, LoadStep
from hil.scenario.write_scenario import scenario_text
from hil.telemetry.records import Mode
from hil.telemetry.summary import Summary
from plant.grid import Load

_FIRST_STATUS_S = 30.0
_AFTER_CYCLE_S = 1e-5
"""A cycle at this very instant has already read its inverter, and must do so again in a repeat."""


@dataclass(frozen=True)
class Status:
    """An agent's last status message. None stands for what it could not measure or compute."""

    time_s: float
    mode: Mode
    faults: list[str]
    voltage_pu: float | None
    frequency_hz: float | None
    current_pu: float | None
    p_pu: float | None
    q_pu: float | None
    p_requested_pu: float
    q_requested_pu: float
    p_applied_pu: float | None
    q_applied_pu: float | None
    p_min_pu: float | None
    p_max_pu: float | None
    q_min_pu: float | None
    q_max_pu: float | None
    p_limited_by: str | None
    q_limited_by: str | None
    reach: dict[str, float] | None = None
    """How far a command may go in the end, under the names of the bounds: `p_min_pu` and so on."""
    binds: str | None = None
    """Under `pooled`, the limit that keeps some command from being given whole."""


class Lab:
    """Starts the bench at once. Leaving its `with` block calls `finish`; after an exception, it cannot pass.

    Without a scenario it runs until then. With one, that plays too, and sets the duration.
    """

    def __init__(
        self,
        bench: str | Path,
        scenario: str | Path | None = None,
        *,
        clock: ClockName = "virtual",
        filter: FilterChoice = "auto",
        out: str | Path | None = None,
        certificate: str | Path | None = None,
        broker: str | None = None,
        influx: str | None = None,
        arm: bool = False,
        operator: str | None = None,
    ) -> None:
        options = Options.parse(
            clock=clock,
            filter=filter,
            out=out,
            certificate=certificate,
            broker=broker,
            influx=influx,
            arm=arm,
            operator=operator,
        )
        self._setup = request(bench, scenario, options)
        self._result: Result | None = None
        self._running = False
        self._played: list[Event] = []
        self._virtual_s = 0.0
        self._cut_short: str | None = None
        with ExitStack() as stack:
            self._run = stack.enter_context(Run(self._setup))
            self._stepper = Stepper(clock)
            stack.callback(self._stepper.close)
            self._session = self._stepper.call(self._start())
            self._stack, self._running = stack.pop_all(), True
        atexit.register(self.finish)

    def __enter__(self) -> Lab:
        return self

    def __exit__(self, kind: type[BaseException] | None = None, *_: object) -> None:
        if self._running:
            if kind is not None:
                self._cut_short = f"{kind.__name__} ended the code that drove it"
            self.finish()

    @property
    def inverters(self) -> tuple[str, ...]:
        return tuple(self._setup.inverters)

    @property
    def broker_url(self) -> str | None:
        """Where a coordinator that speaks MQTT connects; None on the virtual clock."""
        return str(self._run.broker) if self._run.broker else None

    @property
    def time_s(self) -> float:
        if self._result is not None:
            return self._result.summary["duration_s"]
        return self._virtual_s if self._setup.options.clock == "virtual" else self._session.clock.now()

    @property
    def finished(self) -> bool:
        return not self._running

    def status(self, inverter: str) -> Status:
        said = self._session.coordinator.dispatcher.status(known_inverter(self._setup.bench, inverter))
        return Status(**{field.name: said[field.name] for field in fields(Status) if field.name in said})

    def send(self, inverter: str, p_pu: float | None = None, q_pu: float | None = None) -> None:
        """Commands one inverter. A set-point that is left out stays as it was last commanded."""
        if p_pu is None and q_pu is None:
            raise InputError("send needs p_pu, q_pu or both")
        name = known_inverter(self._setup.bench, inverter)
        p, q = (
            None if value is None else _finite(key, value) for key, value in (("p_pu", p_pu), ("q_pu", q_pu))
        )
        self._play(Dispatch(self.time_s, (name,), p, q))

    def set_load(self, bus: int, p_pu: float, q_pu: float) -> None:
        """Steps the load on a bus to what it then draws at 1 pu of voltage."""
        bench = self._setup.bench
        grid = bench.problem.grid
        if not any(bus in island for island in grid.islands()):
            raise InputError(f"{bench.path} has no bus {bus!r}")
        models = [load.model for load in grid.loads if load.bus == bus] or ["power"]
        if len(models) > 1:
            raise InputError(f"bus {bus} has loads of both models; step one of them in a scenario file")
        power = complex(_finite("p_pu", p_pu), _finite("q_pu", q_pu))
        step = LoadStep(round(self.time_s + _AFTER_CYCLE_S, 9), Load(int(bus), power, models[0]))
        real = concerned(self._setup.equipment, step)
        if real and real[0].layout is None:
            raise InputError(f"a person operates {real[0].name}; step it in a scenario file, which asks them")
        if not real and len(bench.hardware) == len(bench.devices):
            raise InputError(
                "every inverter is hardware, and a real load cannot be switched from here "
                "unless the bench gives it a device and a map"
            )
        self._play(step)

    def wait(self, seconds: float) -> None:
        """Lets the bench run, but not past its scenario's end. Raises `BenchFailure` if it has failed."""
        self._require_running()
        if (seconds := _finite("seconds", seconds)) < 0:
            raise InputError(f"seconds is {seconds}; it cannot be negative")
        session, until_s = self._session, round(self.time_s + seconds, 9)
        self._stepper.call(session.play_out(until_s))
        self._virtual_s = min(until_s, session.end_s)
        self._stepper.call(session.group.wait_until(self._virtual_s + 2 * LATENCY_S))
        if self._session.group.halted:
            raise BenchFailure("; ".join(self._session.group.failures))

    def finish(self) -> Result:
        """Leaves the safe set-points, writes the run folder and gives the verdict. It may be called again."""
        if self._result is None:
            self._require_running()
            self._running = False
            atexit.unregister(self.finish)
            with self._stack:
                summary = self._stepper.call(self._end())
                self._keep_scenario(summary["duration_s"])
                self._result = self._run.conclude(self._session, summary)
        return self._result

    async def _start(self) -> Session:
        session = Session(self._setup, self._run.broker)
        await self._run.start(session)
        pause_s = 2 * LATENCY_S if self._setup.options.clock == "virtual" else 0.005
        while not all(map(session.coordinator.dispatcher.status, self.inverters)):
            if session.group.halted or session.clock.now() > _FIRST_STATUS_S:
                await session.close()
                raise BenchFailure("; ".join(session.group.failures) or "the agents' status does not arrive")
            await session.group.wait_until(session.clock.now() + pause_s)
            pause_s = 0.005
        return session

    async def _end(self) -> Summary:
        session, duration_s = self._session, self._setup.scenario.duration_s
        try:
            if self._cut_short and not session.group.halted:
                session.group.halt(self._cut_short)
            if (
                not self._setup.open_ended
                and session.clock.now() < session.end_s - 1e-6
                and not session.group.halted
            ):
                session.group.halt(f"it was ended before its scenario's {duration_s:g} s were over")
            if (lost := self._lost()) and not session.group.halted:
                session.group.halt(f"the last command to {', '.join(lost)} never arrived")
            return await session.finish()
        finally:
            await session.close()

    def _lost(self) -> list[str]:
        """The inverters that never got the command sent from here, though no fault was in its way."""
        dispatcher = self._session.coordinator.dispatcher
        sent_s = {event.inverters[0]: event.at_s for event in self._played if isinstance(event, Dispatch)}
        for event in self._setup.scenario.events:
            if isinstance(event, Fault):
                for name in self.inverters if event.kind == "coordinator" else event.inverters:
                    sent_s.pop(name, None)
        return [
            name
            for name, at_s in sent_s.items()
            if name in dispatcher.undelivered
            and dispatcher.following(name)
            and overdue(self._setup, self.time_s - at_s)
        ]

    def _play(self, event: Dispatch | LoadStep) -> None:
        self._require_running()
        self._played.append(event)
        coverage = self._setup.coverage
        departure = coverage.after(event) if coverage else None

        async def play() -> None:
            if isinstance(event, Dispatch):
                self._session.coordinator.dispatcher.send(event.inverters[0], event.p, event.q)
            else:
                self._session.schedule(event)
            if departure:
                self._session.depart(departure)

        self._stepper.call(play())

    def _keep_scenario(self, duration_s: float) -> None:
        """What was sent from Python goes into the folder's scenario, so that the run can be repeated."""
        scenario = self._setup.scenario
        if self._played or self._setup.open_ended:
            events = sorted((*scenario.events, *self._played), key=lambda event: event.at_s)
            duration_s = max(
                duration_s, self._setup.bench.problem.link.period, *(event.at_s for event in events)
            )
            kept = replace(scenario, path=None, duration_s=duration_s, events=tuple(events), includes=())
            if any(isinstance(event, Dispatch) for event in self._played):
                kept = replace(kept, coordinator="scenario")
            write_file(self._run.folder / "scenario.toml", scenario_text(kept, self._setup.bench))

    def _require_running(self) -> None:
        if not self._running:
            raise InputError("this lab has finished")


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; it must be a finite number")
    return float(value)
