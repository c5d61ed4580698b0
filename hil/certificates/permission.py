"""What may be armed, and what the user must be warned of, given the bench and its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from threadpoolctl import threadpool_limits

from hil.bench.bench import Bench
from hil.certificates.dwell import DwellWatch
from hil.emulator.microgrid import changed
from hil.errors import InputError
from hil.scenario.scenario import Event, InverterSwitch, LineSwitch, LoadStep, SourceStep
from synthesis.find import Certified
from synthesis.stability import stability
from synthesis.work import Work


def require_consent(unfiltered: bool, armed: bool, allow_unfiltered: bool) -> None:
    if unfiltered and armed and not allow_unfiltered:
        raise InputError(
            "--arm with --filter off sends commands to hardware unchecked. "
            "If that is meant, add --allow-unfiltered, which only the command line has."
        )


def stability_warnings(bench: Bench, events: Sequence[Event] = (), armed: bool = False) -> list[str]:
    """For the bench, and each topology that `events` lead to. If one is unstable, it refuses to arm.

    No safe set-point can hold an unstable topology, so that refusal stands with the filter off too.
    """
    grid = bench.problem.grid
    topologies = {grid: ""}
    for event in events:
        if isinstance(event, SourceStep) and event.connected is not None:
            grid = changed(grid, SourceStep(event.at_s, event.source, event.connected))
        elif isinstance(event, LineSwitch | InverterSwitch):
            grid = changed(grid, event)
        else:
            continue
        topologies.setdefault(grid, f"after the switching at {event.at_s:g} s, ")
    warnings: dict[str, str] = {}
    for topology, when in topologies.items():
        found = stability(replace(bench.problem, grid=topology))
        if found.refusal and armed:
            raise InputError(f"--arm is refused: {when}{found.refusal}")
        if words := found.refusal or found.warning:
            warnings.setdefault(words, when + words)
        for unit in topology.stranded():
            words = f"nothing forms the grid for {unit.name}, so it stops"
            warnings.setdefault(words, when + words)
    return list(warnings.values())


def require_dwell(bench: Bench, events: Sequence[Event]) -> None:
    """For an armed run under a certificate."""
    watch = DwellWatch(bench.problem.grid.loads, bench.problem.load_ranges)
    for event in events:
        if isinstance(event, LoadStep) and (words := watch.too_soon(event)):
            raise InputError(
                f"--arm is refused: {words}. Space the steps out, those of a ramp too, or lower dwell_s."
            )


def timing_warnings(bench: Bench, certified: Certified | None, armed: bool) -> list[str]:
    """Warns of a link slower than the proof covers. If simulation does not bear it either, refuses to arm."""
    cycle = bench.problem.link.period + bench.problem.link.delay
    if (
        certified is None
        or certified.proof.longest_cycle is None
        or cycle <= certified.proof.longest_cycle + 1e-9
    ):
        return []
    proven, data = certified.proof.longest_cycle, certified.certificate.data
    # The checker cannot prove the stored figure, so it never permits a write.
    found = _measured_cycle(bench, certified) if armed else data.get("measured_cycle_s")
    measured = float(found) if isinstance(found, int | float) else 0.0
    warning = (
        f"period plus delay is {cycle * 1e3:g} ms. The {certified.certificate.filter} certificate is proven "
        + (f"up to {proven * 1e3:.3g} ms" if proven else "for continuous time only")
        + (", and" if armed else ", and says, unchecked, that it")
        + f" was measured in simulation to hold up to {measured * 1e3:.3g} ms"
    )
    if cycle <= measured + 1e-9:
        return [warning]
    if armed:
        raise InputError(f"--arm is refused: {warning}. Use --filter auto, or a faster link.")
    return [f"{warning}, so its sets may be left"]


def _measured_cycle(bench: Bench, certified: Certified) -> float:
    if (simulate := certified.kind.simulate_cycle) is None:
        return 0.0
    with threadpool_limits(1):
        return simulate(bench.problem, certified.certificate.data, Work().progress)
