"""Takes a recording through a filter. It is open loop: the recorded measurements never answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from hil.agent.clamp import Decision
from hil.agent.setup import AgentSetup
from hil.certificates.permission import timing_warnings
from hil.errors import InputError
from hil.replay.agent import ReplayedAgent
from hil.replay.charge_guard import ReplayedChargeGuard
from hil.replay.findings import FindingsCounter, ReplayFindings
from hil.replay.recording import RecordedSample, Recording
from hil.replay.user_filter import ReplayedUserFilter
from hil.telemetry.delivery import delivered_share
from hil.user_code import UserCode
from hil.user_filter.runner import FilterProcess, Runner, inverter_info
from synthesis.find import Certified

Sink = Callable[[RecordedSample, Decision], None]


@dataclass(frozen=True)
class ReplayOutcome:
    bench: str
    filter: str
    filter_reason: str
    inverters: dict[str, ReplayFindings]
    notes: list[str]
    delivered_share: float | None = None
    """Over all inverters."""
    user_filter: str | None = None


def replay(
    recording: Recording, certified: Certified | None, sink: Sink | None = None, user: UserCode | None = None
) -> ReplayOutcome:
    """`sink` gets each sample that the filter saw, with what it made of it. `user` is the user's filter."""
    if user is None:
        return _replay(recording, certified, sink, None)
    bench = recording.bench
    with FilterProcess(user, [inverter_info(bench.problem, name) for name in bench.devices]) as process:
        return replace(_replay(recording, certified, sink, process), user_filter=str(user))


def _replay(
    recording: Recording, certified: Certified | None, sink: Sink | None, user: Runner | None
) -> ReplayOutcome:
    bench = recording.bench
    setups = {name: AgentSetup(bench, name, certified, armed=False) for name in bench.devices}
    granted = certified is not None and certified.certificate.digest() == recording.granted_under
    agents = {
        name: ReplayedAgent(
            setup,
            in_step=recording.in_step,
            granted=granted,
            user=ReplayedUserFilter(setup, user, number) if user else None,
            guard=_charge_guard(setup, recording),
        )
        for number, (name, setup) in enumerate(setups.items())
    }
    counters = {name: FindingsCounter(setup) for name, setup in setups.items()}
    kind = certified.kind if certified else None
    name = kind.name if kind else "off"
    for moment in recording.moments:
        if kind and kind.needs_angle and moment.measured is not None and moment.measured.angle is None:
            raise InputError(
                f"{recording.path}: {moment.inverter} has no angle at {moment.time_s:g} s, and the {name} "
                "filter needs one. Add it, or choose another filter."
            )
        counter, agent = counters[moment.inverter], agents[moment.inverter]
        counter.check_row(moment)
        if decision := agent.step(moment):
            if agent.user:
                moment = moment._replace(user_output=agent.user_output)
                counter.findings.user_filter_fault = agent.user.fault
            counter.add(moment, decision)
            if sink is not None:
                sink(moment, decision)
    seen = {inverter: counter.findings for inverter, counter in counters.items() if counter.findings.samples}
    if all(found.unmeasured == found.samples for found in seen.values()):
        raise InputError(
            f"{recording.path}: no sample has all of voltage, frequency, P and Q. Check the columns."
        )
    notes = [*_doubts(counters), *_sampling(agents, seen, bench.problem.link.period), *recording.notes]
    for warning in timing_warnings(bench, certified, False):
        if not any(warning in note for note in notes):
            notes.append(warning)
    if kind and kind.grant_judge and not granted:
        notes.append(
            f"No allocator's grants were recorded under this certificate, so {name} keeps its fixed boxes "
            "here. In a run they follow the commands, and let more through."
        )
    if unguarded := [name for name in seen if (guard := agents[name].guard) and not guard.knows_charge]:
        notes.append(
            f"The state of charge of {', '.join(unguarded)} was not recorded, so its guard was left out, and "
            "an agent might have cut P further."
            + " If a column gives it, add --column soc_percent=HEADING."
            * recording.path.is_file()
        )
    if absent := [inverter for inverter in bench.devices if inverter not in seen]:
        notes.append(f"Nothing was recorded of {', '.join(absent)}.")
    reason = certified.reason if certified else "it was asked for"
    share = delivered_share([counter.delivery for counter in counters.values()])
    return ReplayOutcome(bench.name, name, reason, seen, notes, share)


def _charge_guard(setup: AgentSetup, recording: Recording) -> ReplayedChargeGuard | None:
    """As in a run, a battery is guarded under every filter but `off`."""
    unit = setup.inverter
    if unit.battery is None or setup.certified is None:
        return None
    known = unit.name in recording.known_batteries
    return ReplayedChargeGuard(setup.bench.problem, unit.battery, unit.p_set, from_start=known)


def _doubts(counters: dict[str, FindingsCounter]) -> Iterator[str]:
    for quantity in ("voltage", "frequency", "power"):
        if names := [name for name, counter in counters.items() if quantity in counter.implausible()]:
            hint = " A voltage to neutral of three phases is phase_voltage_v." * (quantity == "voltage")
            yield f"Check the units: the {quantity} of {', '.join(names)} is far from the bench's.{hint}"


def _sampling(
    agents: dict[str, ReplayedAgent], seen: dict[str, ReplayFindings], period_s: float
) -> Iterator[str]:
    used = sum(found.samples for found in seen.values())
    if skipped := sum(agent.skipped for agent in agents.values()):
        yield (
            f"{skipped:,} of {skipped + used:,} samples came sooner than the link's period of "
            f"{period_s:g} s. Like an agent, the filter did not see them; they do count for broken limits."
        )
    if interpolated := sum(agent.interpolated for agent in agents.values()):
        yield (
            f"{interpolated:,} of {interpolated + used:,} periods of {period_s:g} s have no sample. "
            "Measurements are interpolated across short gaps, so the bounds are estimates, and what "
            "happened between two samples is unknown."
        )
