"""Takes a recording through a filter. It is open loop: the recorded measurements never answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hil.agent.clamp import Decision
from hil.agent.setup import AgentSetup
from hil.certificates.permission import timing_warnings
from hil.errors import InputError
from hil.replay.findings import Findings, Tally
from hil.replay.recording import Moment, Recording
from hil.replay.shadow import Shadow
from hil.telemetry.delivery import delivered_share
from synthesis.find import Certified

Sink = Callable[[Moment, Decision], None]


@dataclass(frozen=True)
class Outcome:
    bench: str
    filter: str
    filter_reason: str
    inverters: dict[str, Findings]
    notes: list[str]
    delivered_share: float | None = None
    """Over all inverters."""


def replay(recording: Recording, certified: Certified | None, sink: Sink | None = None) -> Outcome:
    """`sink` gets each sample that the filter saw, with what it made of it."""
    bench = recording.bench
    setups = {name: AgentSetup(bench, name, certified, armed=False) for name in bench.devices}
    granted = certified is not None and certified.certificate.digest() == recording.granted_under
    shadows = {
        name: Shadow(setup, in_step=recording.in_step, granted=granted) for name, setup in setups.items()
    }
    tallies = {name: Tally(setup) for name, setup in setups.items()}
    kind = certified.kind if certified else None
    name = kind.name if kind else "off"
    for moment in recording.moments:
        if kind and kind.needs_angle and moment.measured is not None and moment.measured.angle is None:
            raise InputError(
                f"{recording.path}: {moment.inverter} has no angle at {moment.time_s:g} s, and the {name} "
                "filter needs one. Add it, or choose another filter."
            )
        tallies[moment.inverter].see(moment)
        if decision := shadows[moment.inverter].step(moment):
            tallies[moment.inverter].add(moment, decision)
            if sink is not None:
                sink(moment, decision)
    seen = {inverter: tally.findings for inverter, tally in tallies.items() if tally.findings.samples}
    if all(found.unmeasured == found.samples for found in seen.values()):
        raise InputError(
            f"{recording.path}: no sample has all of voltage, frequency, P and Q. Check the columns."
        )
    notes = [*_doubts(tallies), *_sampling(shadows, seen, bench.problem.link.period), *recording.notes]
    for warning in timing_warnings(bench, certified, False):
        if not any(warning in note for note in notes):
            notes.append(warning)
    if kind and kind.grant_judge and not granted:
        notes.append(
            f"No allocator's grants were recorded under this certificate, so {name} keeps its fixed boxes "
            "here. In a run they follow the commands, and let more through."
        )
    if absent := [inverter for inverter in bench.devices if inverter not in seen]:
        notes.append(f"Nothing was recorded of {', '.join(absent)}.")
    reason = certified.reason if certified else "it was asked for"
    share = delivered_share([tally.delivery for tally in tallies.values()])
    return Outcome(bench.name, name, reason, seen, notes, share)


def _doubts(tallies: dict[str, Tally]) -> Iterator[str]:
    for quantity in ("voltage", "frequency", "power"):
        if names := [name for name, tally in tallies.items() if quantity in tally.implausible()]:
            hint = " A voltage to neutral of three phases is phase_voltage_v." * (quantity == "voltage")
            yield f"Check the units: the {quantity} of {', '.join(names)} is far from the bench's.{hint}"


def _sampling(shadows: dict[str, Shadow], seen: dict[str, Findings], period_s: float) -> Iterator[str]:
    used = sum(found.samples for found in seen.values())
    if skipped := sum(shadow.skipped for shadow in shadows.values()):
        yield (
            f"{skipped:,} of {skipped + used:,} samples came sooner than the link's period of "
            f"{period_s:g} s. Like an agent, the filter did not see them; they do count for broken limits."
        )
    if bridged := sum(shadow.bridged for shadow in shadows.values()):
        yield (
            f"{bridged:,} of {bridged + used:,} periods of {period_s:g} s have no sample. Measurements are "
            "interpolated across short gaps, so the bounds are estimates, and what happened between two "
            "samples is unknown."
        )
