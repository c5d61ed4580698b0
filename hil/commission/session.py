"""Commissions a bench's inverters, one at a time."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hil.agent.prediction import check_before_arming
from hil.bench.bench import Bench
from hil.certificates.permission import stability_warnings
from hil.clock import Clock, ClockName, loop_factory
from hil.commission.findings import InverterFindings
from hil.commission.fit import ChannelData
from hil.commission.identify import identify
from hil.commission.law import LawFit, fit_laws, flipped
from hil.commission.monitor import LimitMonitor, NotSafe
from hil.commission.recording import Axis, StepRecording
from hil.commission.revert import RevertTrial, judge
from hil.commission.steps import Steps, in_control, resolutions
from hil.commission.tied import is_tied, judge_tied, seems_tied
from hil.devices.connect import Devices
from hil.devices.device import Device, DeviceInfo
from hil.emulator.emulator import Emulator
from hil.errors import BenchFailure, InputError
from hil.messaging.local_runs import answer, registered_without_broker
from hil.runs.preflight import known_inverter
from hil.signals import on_signals
from hil.telemetry.text import warn
from plant.grid import Inverter
from plant.powerflow import equilibrium
from plant.units.regfm import RegfmInverter
from synthesis.work import Progress

_MOST_NEIGHBOURS = 3
"""So many others are recorded while one inverter is stepped."""
_FURTHEST = 0.35
"""How far an inverter may be from the bench's operating point, as a share of rating."""
_BLIND_JUMP = 0.1
"""The most that arming may move Qset by if the var sign turns out wrong, as a share of rating."""


def candidates(bench: Bench) -> list[str]:
    """The connected hardware; or, on a bench without any, the emulated inverters."""
    names = bench.hardware or bench.devices
    return [unit.name for unit in bench.problem.grid.inverters if unit.connected and unit.name in names]


def chosen(bench: Bench, asked: Sequence[str]) -> list[str]:
    """The units to step. The other candidates are only watched."""
    names, possible = [known_inverter(bench, name) for name in asked], candidates(bench)
    for name in names:
        if name not in possible:
            raise InputError(f"--inverter {name}: it is not connected, or it is emulated beside hardware")
    if not possible:
        raise InputError(
            f"{bench.path}: all of its hardware has connected = false, so nothing can be measured"
        )
    fitting = [x.name for x in bench.problem.grid.inverters if x.name in possible and _obeys_droop_law(x)]
    if others := [name for name in names if name not in fitting] or ([] if fitting else possible):
        raise InputError(
            f"{', '.join(others)} cannot be commissioned: only the droop law of a grid-forming inverter "
            "can be fitted. Take the values of other units from their data sheets"
        )
    return list(dict.fromkeys(names)) or fitting


def _obeys_droop_law(unit: Inverter) -> bool:
    """Fitted to any other kind of unit, the law would give wrong values. Small steps reach no limiter."""
    return type(unit) in (Inverter, RegfmInverter)


def commission(
    bench: Bench,
    names: Sequence[str],
    step: float,
    arm: bool,
    progress: Progress,
    found: list[InverterFindings],
) -> None:
    """Adds to `found` even if it fails, so nothing is lost. Emulation runs on the virtual clock."""

    async def connect_and_run(stop_request: Path | None) -> None:
        async with Devices(bench.safety.device_timeout_s) as pool:
            if bench.hardware:
                units = {unit.name: unit for unit in bench.problem.grid.inverters}
                devices = {
                    name: pool.open(bench.devices[name], units[name].rating * bench.base.power_va)
                    for name in candidates(bench)
                }
            else:
                clock = Clock()
                emulator = Emulator(bench, clock.now, delay_s=bench.problem.link.delay)
                devices = {name: emulator.device(name) for name in candidates(bench)}
                clock.start()
            await CommissioningSession(bench, devices, step, progress, stop_request).run(
                names, arm or not bench.hardware, found
            )

    if bench.hardware:
        stability_warnings(bench, armed=True)  # It refuses a bench that its inductors make unstable.
    with ExitStack() as stack:
        stop_request = stack.enter_context(_stoppable(bench)) if bench.hardware and arm else None
        clock_name: ClockName = "real" if bench.hardware else "virtual"
        runner = stack.enter_context(asyncio.Runner(loop_factory=loop_factory(clock_name)))
        runner.run(connect_and_run(stop_request))


@contextmanager
def _stoppable(bench: Bench) -> Iterator[Path | None]:
    """Lets `droopguard stop` find this commissioning, and tells it how the inverters were left."""
    with ExitStack() as stack:
        try:
            request = stack.enter_context(registered_without_broker(bench.name, bench.path))
        except OSError as error:
            warn(f"the stop command cannot reach this commissioning ({error}). Stop it with Ctrl-C.")
            yield None
            return
        try:
            yield request
        except BenchFailure as failure:
            answer(request, not isinstance(failure, NotSafe), f"It says: {failure}.")
            raise
        answer(request, True, "It had finished its steps.")


@dataclass
class _Measured:
    """What stepping one inverter gave. A channel whose steps moved nothing is left out."""

    recordings: dict[Axis, StepRecording] = field(default_factory=dict)
    law_fits: dict[Axis, LawFit | None] = field(default_factory=dict)
    revert: RevertTrial | None = None
    cycle_s: float = 0.0
    tied: bool = False
    """A source holds its frequency."""


class CommissioningSession:
    """Every one of `devices` is watched, whichever is stepped."""

    def __init__(
        self,
        bench: Bench,
        devices: Mapping[str, Device],
        step: float,
        progress: Progress,
        stop_request: Path | None = None,
    ) -> None:
        self._bench, self._step, self._progress = bench, step, progress
        self._monitor = LimitMonitor(bench, devices, stop_request)
        self._info: dict[str, DeviceInfo] = {}
        self._measured: dict[str, _Measured] = {}
        self._disturbed: defaultdict[tuple[str, Axis], list[StepRecording]] = defaultdict(list)

    async def run(self, names: Sequence[str], arm: bool, found: list[InverterFindings]) -> None:
        monitor = self._monitor
        with on_signals(monitor.stop):
            for name, device in monitor.devices.items():
                self._info[name] = await device.connect()
                await monitor.read(name)
            for name in names:
                await self._check_safe_to_arm(name)
            if not arm:
                raise InputError(
                    f"nothing was written. {', '.join(names)} can be commissioned: one at a time, Qset would "
                    f"step within ±{self._step * 50:g}% of rating of the bench's set-point, and then Pset "
                    f"within ±{self._step * 100:g}%, and its revert timer would run out once. To do that, "
                    "add --arm."
                )
            try:
                for index, name in enumerate(names):
                    await self._measure(name, [*names[index + 1 :], *names[:index]][:_MOST_NEIGHBOURS])
            finally:
                found.extend(self._findings(name) for name in self._measured)
            await asyncio.sleep(0)  # A signal may have come during the last fit.
            monitor.check_stop()

    async def _check_safe_to_arm(self, name: str) -> int:
        """Only reads. Returns the likely correction of the bench's var sign.

        Arming writes the nominal Qset. With the wrong sign, that would be a jump of twice its size.
        """
        setup, grid = self._monitor.setups[name], self._bench.problem.grid
        await check_before_arming(setup, self._monitor.devices[name], self._info[name])
        read, unit, rest = await self._monitor.read(name), setup.inverter, equilibrium(grid)
        p, q = rest.p[grid.index(name)], rest.q[grid.index(name)]
        evident = abs(q) > max(0.02 * unit.rating, abs(unit.q_set) / 4) and abs(read.q) > abs(q) / 3
        sign = -1 if evident and read.q * q < 0 else 1
        kilo = setup.base.power_va / 1e3
        if abs(complex(read.p - p, sign * read.q - q)) > _FURTHEST * unit.rating:
            raise BenchFailure(
                f"{name} was not armed: it gives {read.p * kilo:.3g} kW and {read.q * kilo:.3g} kvar, "
                f"where the bench expects {p * kilo:.3g} and {q * kilo:.3g}, so arming might be a large "
                "step. Make the bench's loads and set-points those of the lab"
            )
        if self._info[name].takes_vf:
            return 1  # A voltage has no sign.
        if not evident and 2 * abs(unit.q_set) > _BLIND_JUMP * unit.rating:
            raise BenchFailure(
                f"{name} was not armed: its Q of {read.q * kilo:.3g} kvar is too small to show its var sign, "
                f"and a Qset of {unit.q_set * kilo:.3g} kvar with the wrong sign would be a large step. "
                "Commission it with q_set_pu = 0"
            )
        return sign

    async def _measure(self, name: str, neighbours: Sequence[str]) -> None:
        unit, sign = self._monitor.setups[name].inverter, await self._check_safe_to_arm(name)
        grid, info = self._bench.problem.grid, self._info[name]
        measured, tau_s = _Measured(tied=is_tied(grid, unit)), None
        for axis in ("Q", "P"):
            steps, report = await self._steps(name, sign, tau_s), f"stepping {axis} of {name}"
            answer = await steps.run(
                axis, neighbours, partial(self._tell, report), measured.tied and axis == "P"
            )
            measured.cycle_s = max(measured.cycle_s, answer.cycle_s)
            for other, recording in answer.neighbours_read.items():
                self._disturbed[other, axis].append(recording)
            if answer.recording is None:
                continue
            measured.recordings[axis] = answer.recording
            of_state, of_power = resolutions(self._monitor, name, info, axis)
            gain = unit.droop_p if axis == "P" else unit.droop_q
            channel = ChannelData(
                axis,
                of_state,
                answer.recording,
                power_resolution=of_power,
                converted=gain if info.takes_vf else None,
            )
            if axis == "P":
                self._disturbed[name, "Q"].append(answer.recording)
                measured.tied = measured.tied or seems_tied(grid, unit, channel)
                if not measured.tied:
                    measured.law_fits[axis] = fit_laws(channel, 0.0)
                continue
            law_fit = measured.law_fits[axis] = fit_laws(channel, unit.internal_x)
            if law_fit is not None:
                if not info.takes_vf and flipped(law_fit.fit) not in (None, sign < 0):
                    sign = -sign
                    async with in_control(self._monitor, name, sign):
                        pass  # Puts the right safe set-point in force, whatever happens next.
                if law_fit.clear and law_fit.fit.tau.uncertainty < law_fit.fit.tau.value / 2:
                    tau_s = law_fit.fit.tau.value
        if measured.recordings:
            self._tell(f"letting the revert timer of {name} run out", 0)
            measured.revert = await (await self._steps(name, sign, tau_s)).fall_silent(measured.recordings)
        self._measured[name] = measured

    def _tell(self, what: str, done: float) -> None:
        self._progress(what, done, 1)

    async def _steps(self, name: str, sign: int, tau_s: float | None) -> Steps:
        for each in self._monitor.devices:
            await self._monitor.read(each)
        return Steps(self._monitor, name, self._info[name], self._step, sign, tau_s)

    def _findings(self, name: str) -> InverterFindings:
        """It waits for the end, since a neighbour's steps tell about this inverter too."""
        self._tell(f"fitting {name}", 0)
        measured, unit = self._measured[name], self._monitor.setups[name].inverter
        problem, info = self._bench.problem, self._info[name]
        p_step, q_step = (step / self._bench.base.power_va for step in info.set_point_step or (0.0, 0.0))
        found = InverterFindings(
            name, cycle_s=measured.cycle_s, takes_vf=info.takes_vf, set_point_steps=(p_step, q_step)
        )
        found.device, found.recordings = info, measured.recordings
        law_fits = {
            axis: law_fit
            and law_fit._replace(channel=replace(law_fit.channel, disturbed=self._disturbed[name, axis]))
            for axis, law_fit in measured.law_fits.items()
        }
        held = measured.recordings.get("P") if measured.tied else None
        identify(found, unit, law_fits, ("Q",) if held else ("Q", "P"), problem.tolerance.droop)
        if held:
            judge_tied(found, problem, unit, held)
            if not is_tied(problem.grid, unit):
                found.problems.append(
                    "P took the whole of each step, so something holds the frequency that the bench lacks. "
                    "Add it as a [[source]], or open its breaker"
                )
        if measured.revert is not None:
            judge(found, unit, measured.revert)
        return found
