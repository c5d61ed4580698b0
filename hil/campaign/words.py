"""A campaign's result in sentences. What was simulated is never called proven."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hil.bench.bench import Bench
from hil.campaign.envelope import Envelope, split_demands
from hil.campaign.script import FULL, weather_dependent
from hil.campaign.summary import CampaignSummary, FilterResult
from hil.devices.spec import Emulation
from synthesis.find import Certified
from synthesis.kinds import caveat

_TOO_SHORT = "No run was long enough to break"
HEADINGS = {"pass": "Pass", "fail": "Fail", "none": "No verdict"}


def under(name: str, result: FilterResult) -> str:
    if user := result.get("user_filter"):
        return f"under the user filter {user['name']} " + (
            "alone" if name == "off" else f"and then {name}{caveat(name)}"
        )
    return "with the filter off" if name == "off" else f"under {name}{caveat(name)}"


def _outcome(name: str, result: FilterResult) -> str:
    if result["failures"]:
        said = f"{result['failures']:,} broke a limit {under(name, result)}"
    else:
        said = f"none broke a limit {under(name, result)}"
        said += ", but the loads' voltage collapsed" * result["collapsed"]
    if (user := result.get("user_filter")) and user["faulted_runs"]:
        said += f", and the user filter had a fault in {user['faulted_runs']:,}"
    return said


def sentence(results: Mapping[str, FilterResult], runs: int, duration_s: float, beyond: float | None) -> str:
    outcomes = [_outcome(name, result) for name, result in results.items()]
    where = "" if beyond is None else ", beyond the certificate's assumptions"
    return f"Of {runs:,} simulated hostile runs of {duration_s:g} s{where}, {'; '.join(outcomes)}."


def varied(envelope: Envelope) -> list[str]:
    columns, problem = envelope.columns, envelope.problem
    droop, _, tau, delay = envelope.traits[:: columns.inverters, -1]
    v, omega, p, q = envelope.signals[columns.offsets, -1].reshape(4, -1).max(axis=1)
    allowed, grid = problem.tolerance, problem.grid
    powers, sources, available = split_demands(grid, envelope.signals[columns.demands])
    moves = powers - powers[:, FULL, None]
    step = np.abs([moves.real, moves.imag]).max(initial=0)
    hertz = problem.nominal_hz + sources[0] / math.tau
    return [
        f"Each load's P and Q stepped up to {step:.3g} pu from nominal." if step else "No load stepped.",
        *(
            f"The load at bus {load.bus} stood for at least {allowed_range.dwell:g} s between its steps."
            for load, allowed_range in zip(grid.loads, problem.load_ranges, strict=True)
            if allowed_range.dwell
        ),
        *(
            f"Source {grid.sources[index].name} stepped within {pu[0]:g} to {pu[-1]:g} pu and "
            f"{hz[0]:g} to {hz[-1]:g} Hz, with no jump of phase."
            for index, hz, pu in zip(grid.ties(), hertz, sources[1], strict=True)
        ),
        *(
            f"The power available to {grid.inverters[index].name} stepped within {pu[0]:g} to {pu[-1]:g} pu."
            for index, pu in zip(weather_dependent(grid), available, strict=True)
        ),
        *_moving_boxes(envelope),
        f"Delays were from 0 to {delay:g} s, steady or changing from write to write, at a period of "
        f"{problem.link.period:g} s.",
        "Agents lost readings and dropped to the safe set-point, or were killed and left their last "
        f"set-point in force for {problem.link.revert:g} s.",
        f"Droop gains were off by up to {droop - 1:.1%}, and time constants by up to {tau - 1:.1%}.",
        f"Before register rounding, sensors were off by up to {v * allowed.voltage:.2g} pu of voltage, "
        f"{omega * allowed.omega / math.tau:.2g} Hz, and {max(p, q) * allowed.power:.2%} of rated power.",
    ]


def _moving_boxes(envelope: Envelope) -> Iterator[str]:
    if count := len(envelope.boxes):
        moves = sum(int(np.diff(boxes, axis=0).any(axis=(1, 2)).sum()) for boxes in envelope.boxes)
        yield (
            f"The allocator's planner reshaped the boxes {moves:,} times, in {count} "
            f"sequence{'s' * (count != 1)} of hostile wishes. Its messages were not simulated."
        )


def outside_certificate(envelope: Envelope, certified: Certified | None, beyond: float | None) -> list[str]:
    if certified is None:
        return []
    ways, link, longest = [], envelope.problem.link, certified.proof.longest_cycle
    if beyond is not None:
        ways.append(
            f"Load steps, delay, sensor error and parameter error went to {beyond:g} times what the bench "
            "declares, so a failure says nothing against the certificate."
        )
    if longest is not None and link.period + link.delay > longest * (1 + 1e-9):
        holds = f"up to {longest:g} s" if longest else "in continuous time only"
        ways.append(f"Period plus delay is {link.period + link.delay:g} s, and the proof holds {holds}.")
    return ways


def lines(summary: CampaignSummary) -> Iterator[str]:
    """For a terminal."""
    for name, result in summary["filters"].items():
        share = (
            "" if result["delivered"] is None else f"; {result['delivered']:.0%} of the dispatch delivered"
        )
        user = result.get("user_filter")
        ahead = f", behind the user filter {user['name']}" if user else ""
        yield f"filter {name}{ahead}: {result['failures']:,} of {summary['runs']:,} runs failed{share}"
        yield from _margin_table(result)
        yield from (f"  {remark}" for remark in remarks(result))
        if user and user["first_fault"]:
            yield f"  The first fault: {user['first_fault']}"
        for failure in result["scenarios"]:
            state = "reproduced" if failure["reproduced"] else "NOT REPRODUCED"
            size = f"{failure['events']} event{'s' * (failure['events'] != 1)}, {failure['duration_s']:g} s"
            yield f"  {failure['scenario']} ({size}) {state}: {failure['detail']}"
        yield ""
    yield from (note for note in summary["notes"] if note.startswith(_TOO_SHORT))
    yield f"{HEADINGS[summary['verdict']]}. {summary['sentence']}"


def _margin_table(result: FilterResult) -> Iterator[str]:
    """Each column is as wide as its longest entry."""
    rows = [("limit", "", "", "worst", "margin", "broken", "worst run")]
    rows += [
        (
            limit,
            f"{found['limit']:g}",
            found["unit"],
            f"{found['worst']:.4f}",
            f"{found['margin']:+.4f}",
            f"{found['broken_runs']:,}",
            f"{found['run']} ({found['attack']}), {found['inverter']} at {found['time_s']:g} s",
        )
        for limit, found in result["margins"].items()
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for limit, level, unit, *figures, where in rows:
        aligned = "  ".join(figure.rjust(width) for figure, width in zip(figures, widths[3:6], strict=True))
        yield f"  {limit:<{widths[0]}}  {level:>{widths[1]}} {unit:<{widths[2]}}  {aligned}  {where}"


def remarks(result: FilterResult) -> list[str]:
    found = [f"Outside the certificate: {way}" for way in result["outside_certificate"]]
    if result["collapsed"]:
        found.append("In some runs the loads' voltage collapsed, and the simulation does not hold past that.")
    if result["outside_runs"]:
        found.append(
            f"In {result['outside_runs']:,} runs the filter measured a state outside its certified set."
        )
    if result["empty_runs"]:
        found.append(f"In {result['empty_runs']:,} runs the filter at times had no set-point proven safe.")
    return found


def longest_continuous_s(bench: Bench) -> float:
    own = (bench.problem.limits.of(name).continuous for name in bench.devices)
    return max((levels.longest for levels in own if levels), default=0.0)


def duration_notes(bench: Bench, duration_s: float) -> Iterator[str]:
    if (longest_s := longest_continuous_s(bench)) >= duration_s:
        yield f"{_TOO_SHORT} a continuous limit of {longest_s:g} s. Raise --duration."


def bench_notes(bench: Bench) -> Iterator[str]:
    if bench.hardware:
        yield f"The hardware ({', '.join(bench.hardware)}) was not touched: it was simulated as declared."
    if any(unit.battery for unit in bench.problem.grid.inverters):
        yield "No battery's state of charge was simulated or judged."
    if any(spec.emulation != Emulation() for spec in bench.devices.values()):
        yield "The bench's emulator settings were left out: a campaign varies the declared values itself."
