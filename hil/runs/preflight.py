"""Everything about a run that is settled, and can be refused, before any socket opens."""

from __future__ import annotations

import getpass
import math
import secrets
import socket
import time
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import version

from hil.agent.limits import charge_range, has_unit_limits, minimum_load
from hil.bench.bench import Bench, Safety
from hil.certificates.coverage import Coverage, Departure
from hil.certificates.obtain import obtain
from hil.certificates.permission import require_consent, require_dwell, stability_warnings, timing_warnings
from hil.clock import ClockName
from hil.devices.device import DeviceInfo
from hil.devices.url import Socket
from hil.errors import InputError
from hil.files.shell import command_line
from hil.files.table import show, suggest
from hil.host import refuse_on_windows
from hil.live.access import Access
from hil.runs.equipment_plan import Item, plan, watched_switches
from hil.runs.options import Options
from hil.runs.switch_simulation import Switching, switchings, unbearable
from hil.scenario.scenario import Dispatch, Event, Scenario
from hil.telemetry.manifest import DeviceRecord, LimitValues, Manifest, UnitRecord, UserFilterRecord
from hil.telemetry.summary import FORMAT
from plant.grid import Inverter
from synthesis.find import Certified
from synthesis.kinds import KINDS
from synthesis.kinds.kind import PROVEN
from synthesis.problem import Limits
from synthesis.work import Work

_MOST_ON_WINDOWS = 100
"""Its `select` watches 512 sockets, and an emulated inverter with its agent takes five."""


@dataclass(frozen=True)
class RunSetup:
    bench: Bench
    scenario: Scenario
    options: Options
    certified: Certified | None
    coverage: Coverage | None = None
    departures: tuple[Departure, ...] = ()
    warnings: list[str] = field(default_factory=list)
    equipment: tuple[Item, ...] = ()
    """The real loads, lines and sources that this run operates or watches."""
    switchings: Mapping[Event, Switching] = field(default_factory=dict)
    """The events that operate a switch by confirmation, on hardware or in a rehearsal."""

    @property
    def filter(self) -> str:
        return self.certified.certificate.filter if self.certified else "off"

    @property
    def filter_reason(self) -> str:
        return self.certified.reason if self.certified else "it was asked for"

    @property
    def inverters(self) -> list[str]:
        """Those whose agents run here."""
        return [self.options.alone] if self.options.alone else list(self.bench.devices)

    @property
    def hardware(self) -> list[str]:
        return [name for name in self.inverters if name in self.bench.hardware]

    @property
    def open_ended(self) -> bool:
        return math.isinf(self.scenario.duration_s)

    def armed(self, name: str) -> bool:
        return self.options.arm or name not in self.bench.hardware

    def stop_command(self) -> str:
        """On this host, `stop` finds the embedded broker by itself."""
        broker = self.options.broker
        return command_line("stop", self.bench.path, *(("--broker", broker) if broker else ()))

    def manifest(
        self, devices: Mapping[str, DeviceInfo], meters: Mapping[str, DeviceInfo] | None = None
    ) -> Manifest:
        bench, options = self.bench, self.options
        limits, link = bench.problem.limits, bench.problem.link
        guard = ("--certificate", "certificate.json") if self.certified else ("--filter", "off")
        words = ["run", "bench.toml", "scenario.toml", "--clock", options.clock]
        if options.gateway:
            words += ["--gateway", options.gateway.url(1).split("/")[2]]
        if options.alone:
            words = ["agent", "bench.toml", options.alone, "--broker", str(options.broker)]
        manifest = Manifest(
            format=FORMAT,
            version=version("droopguard"),
            run=options.run_id or f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}",
            started_unix_s=time.time(),
            bench=bench.name,
            scenario=self.scenario.path.stem if self.scenario.path else "",
            inverters=self.inverters,
            hardware=self.hardware,
            armed=options.arm,
            clock=options.clock,
            filter=self.filter,
            filter_reason=self.filter_reason,
            limits=_limit_values(bench, limits),
            period_s=link.period,
            delay_s=link.delay,
            duration_s=0.0 if self.open_ended else self.scenario.duration_s,
            # --arm is left out on purpose: a pasted line must never write to hardware.
            repeat=command_line(*words, *guard),
            notes=[*bench.notes, *self.scenario.notes, *self.warnings],
            operator=options.operator,
            login=login(),
            devices={name: device_record(info, bench.devices[name].url) for name, info in devices.items()},
        )
        units = [unit for unit in bench.problem.grid.inverters if unit.name in self.inverters]
        if any(has_unit_limits(unit) or not unit.forms_grid for unit in units):
            manifest["units"] = {unit.name: _unit_record(unit) for unit in units}
        if limits.own:
            manifest["limits_by_inverter"] = {x: _limit_values(bench, limits.of(x)) for x in self.inverters}
        if limits.continuous:
            at_rest = limits.at_rest()
            manifest["continuous_limits"] = {x: _limit_values(bench, at_rest.of(x)) for x in self.inverters}
        if meters:
            read = (meter for meter in bench.meters if meter.name in meters)
            manifest["meter_devices"] = {x.name: device_record(meters[x.name], x.url) for x in read}
        if not options.alone and (operated := {x.name: x.spec.url for x in self.equipment if x.spec.url}):
            manifest["equipment"] = operated
        if bench.meters and not options.alone:
            manifest["meters"] = [meter.name for meter in bench.meters]
        if code := options.user_filter:
            path = str(code.path) if code.path else None
            manifest["user_filter"] = UserFilterRecord(name=str(code), path=path, sha256=code.sha256)
            manifest["repeat"] += f" {code.flag}"
        return manifest


def login() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError, ImportError):  # As in a container whose user has no name.
        user = "unknown"
    return f"{user}@{socket.gethostname()}"


def device_record(info: DeviceInfo, address: str | None) -> DeviceRecord:
    names = {"manufacturer": info.manufacturer, "model": info.model}
    maker, model = (None if key in info.stated else text or None for key, text in names.items())
    stated = " ".join(text for key, text in names.items() if key in info.stated and text)
    return DeviceRecord(
        maker=maker,
        model=model,
        serial=info.serial or None,
        firmware=info.firmware or None,
        address=address,
        named_in_map=stated or None,
    )


def _unit_record(unit: Inverter) -> UnitRecord:
    kind = unit.noun if unit.noun != "inverter" else "forming" if unit.forms_grid else "following"
    band = charge_range(unit)
    return UnitRecord(
        kind=kind, soc_range_percent=list(band) if band else None, minimum_load_pu=minimum_load(unit)
    )


def _limit_values(bench: Bench, limits: Limits) -> LimitValues:
    return LimitValues(
        voltage_pu=list(limits.voltage),
        frequency_hz=[round(bench.hertz(omega), 9) for omega in limits.omega],
        current_pu=limits.current,
    )


def known_inverter(bench: Bench, name: str) -> str:
    return known_name(bench, "inverter", name, bench.devices)


def known_name(bench: Bench, what: str, name: str, names: Collection[str]) -> str:
    """The name as the bench spells it."""
    name = unicodedata.normalize("NFC", name)
    if name not in names:
        raise InputError(
            f"{bench.path} has no {what} {show(name)}. {suggest(name, names) if names else ''}".strip()
        )
    return name


def _behind_gateway(
    bench: Bench, scenario: Scenario, clock: ClockName, where: Socket
) -> tuple[Scenario, list[str]]:
    """The scenario as it is played with a Modbus master for its coordinator, and what to warn of."""
    from hil.gateway.gateway import check_gateway

    if clock == "virtual":
        raise InputError("--gateway needs --clock real: the virtual clock opens no socket")
    if scenario.coordinator == "losses" or any(isinstance(event, Dispatch) for event in scenario.events):
        raise InputError(
            f"{scenario.path} gives commands of its own, and --gateway leaves them to your Modbus master. "
            'Take out its dispatch events, and set coordinator = "external".'
        )
    return replace(scenario, coordinator="external"), check_gateway(bench, where)


def set_up(bench: Bench, scenario: Scenario, options: Options, work: Work | None = None) -> RunSetup:
    _refuse_impossible(bench, options)
    if options.live:  # The page is as fresh as the statuses.
        period_s = min(bench.safety.status_period_s, Safety.status_period_s)
        bench = replace(bench, safety=replace(bench.safety, status_period_s=period_s))
    if options.controller and (options.gateway or scenario.coordinator == "losses"):
        other = "--gateway" if options.gateway else f'coordinator = "losses" in {scenario.path}'
        raise InputError(f"--controller and {other} would both command the inverters. Leave one out.")
    warnings: list[str] = []
    if options.gateway:
        scenario, warnings = _behind_gateway(bench, scenario, options.clock, options.gateway)
    if options.alone:
        equipment = watched_switches(bench) if options.alone in bench.hardware else ()
    else:
        equipment = _operated(bench, scenario, warnings)
    certified = obtain(bench, options.filter, options.certificate, work, together=not options.alone)
    unread = [x.name for x in bench.meters if x.url is None and bench.hardware and not options.alone]
    warnings += [f"meter {x} has no device, and the bench has hardware, so it reads nothing" for x in unread]
    warnings += stability_warnings(bench, scenario.events, options.arm)
    if certified and options.arm:
        require_dwell(bench, scenario.events)
    departures = _doubts(bench, certified, options)
    warnings += [departure.message for departure in departures]
    planned = {} if options.alone else switchings(bench, scenario.events)
    for breach in unbearable(planned) if certified else ():
        if options.arm:
            raise InputError(f"--arm is refused: {breach}")
        warnings.append(f"--arm would be refused: {breach}")
    setup = RunSetup(
        bench, scenario, options, certified, warnings=warnings, equipment=equipment, switchings=planned
    )
    if bench.hardware and options.filter == "auto" and certified and (risk := certified.kind.hardware_risk):
        if options.arm and certified.kind.evidence is not PROVEN:
            raise InputError(
                f"--arm is refused: {options.certificate} holds the filter {setup.filter}, {risk}. Hardware "
                f"gets it only by name: add --filter {setup.filter}"
            )
        safer = [x.name for x in KINDS if x.auto_reason and not (x.hardware_risk or x.grant_judge)]
        synth = command_line("synth", bench.path, "--out", "certificate.json")
        warnings.append(
            f"{options.certificate} holds the filter {setup.filter}, {risk}. Run `{synth}`: "
            f"hardware gets {', or else '.join(safer)}"
        )
    if certified is None:
        return setup
    coverage = Coverage(bench, certified, work)
    departures += [*coverage.at_start(), *filter(None, map(coverage.after, scenario.events))]
    warnings += [
        f"after the switching at {each.at_s:g} s the filter can do more harm than good. It holds the safe "
        f"set-points, at which {each.hazard}. Give the bench set-points that also suit that topology"
        for each in departures
        if each.hazard
    ]
    return replace(setup, coverage=coverage, departures=tuple(departures))


def _refuse_impossible(bench: Bench, options: Options) -> None:
    # --arm is judged alike on an emulated bench, so that a rehearsal meets the same refusals.
    require_consent(options.filter == "off", options.arm, options.allow_unfiltered)
    if options.clock == "virtual" and bench.hardware:
        raise InputError(
            f"{bench.path}: {bench.hardware[0]} is hardware, which cannot run on --clock virtual"
        )
    if options.live:
        if options.clock == "virtual":
            raise InputError("--live needs --clock real: the virtual clock opens no socket")
        Access(options.live)
    if options.clock == "virtual" and options.broker is not None:
        raise InputError("--broker needs --clock real: the virtual clock opens no socket")
    if options.clock == "real" and not options.alone and len(bench.devices) > _MOST_ON_WINDOWS:
        refuse_on_windows(
            f"a real-clock run of more than {_MOST_ON_WINDOWS} inverters",
            "Use --clock virtual, or the agent command for each inverter.",
        )


def _operated(bench: Bench, scenario: Scenario, warnings: list[str]) -> tuple[Item, ...]:
    """Where every inverter is emulated, so is the equipment. What hardware would refuse is then a warning."""
    if bench.hardware:
        return plan(bench, scenario)
    try:
        plan(bench, scenario)
    except InputError as error:
        warnings.append(f"with real inverters this would be refused: {error}")
    return ()


def _doubts(bench: Bench, certified: Certified | None, options: Options) -> list[Departure]:
    """What puts the run outside its certificate from the start."""
    found = [Departure(0.0, "timing", warning) for warning in timing_warnings(bench, certified, options.arm)]
    if 0 < len(bench.hardware) < len(bench.devices):
        if certified and certified.kind.needs_angle:
            raise InputError(
                f"--filter {certified.kind.name} cannot mix real and emulated inverters: they share no "
                "reference angle"
            )
        mixed = (
            "real and emulated inverters share no wire. Each real one has an emulated twin that follows its "
            "set-points; the certificate covers the real ones only if their own circuit is the bench's"
        )
        found.append(Departure(0.0, "mixed", mixed))
    return found
