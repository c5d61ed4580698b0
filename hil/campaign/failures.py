"""Makes a short scenario file of the worst run at each broken limit, and plays it through the agents."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from hil.bench.bench import Bench
from hil.campaign.envelope import Envelope
from hil.campaign.export import to_scenario
from hil.campaign.peaks import CONTINUOUS, OWN_LIMITS, ceilings, own_limits, own_share, shown, watched
from hil.campaign.search import WorstRun
from hil.campaign.shrink import Shrunk, shrink
from hil.campaign.tally import Tally
from hil.errors import BenchFailure, Disproved, InputError
from hil.files.output import write_file
from hil.scenario.read_scenario import load_scenario
from hil.scenario.write_scenario import scenario_text
from hil.telemetry.summary import Extremes
from hil.telemetry.text import warn_if_unwritten
from synthesis.problem import Problem
from synthesis.work import Work


class Failure(TypedDict):
    limit: str
    scenario: str
    """The file's name, in the campaign's folder."""
    events: int
    duration_s: float
    value: float
    """What the short scenario reaches in a batch."""
    unit: str
    command: str
    """Repeats it, typed inside the campaign's folder."""
    reproduced: bool
    detail: str
    """What happened when it was played through the agents."""


def certificate_file(name: str) -> str:
    return f"certificate-{name}.json"


def write_failures(emulated: Bench, envelope: Envelope, tally: Tally, work: Work) -> list[Failure]:
    """The files go beside the bench file."""
    cases = [(envelope, limit, tally.worst_runs[limit][0]) for limit, runs in enumerate(tally.broken) if runs]
    failures: list[Failure] = []
    task = f"shrinking failures under {envelope.filter}"
    if cases:
        work.progress(task, 0, len(cases))
    for (_, limit, worst_run), shrunk in zip(cases, work.map(_shrink, cases), strict=True):
        failures.append(_write(emulated, envelope, limit, worst_run, shrunk))
        work.progress(task, len(failures), len(cases))
    return failures


def _shrink(case: tuple[Envelope, int, WorstRun]) -> Shrunk:
    return shrink(*case)


def _write(emulated: Bench, envelope: Envelope, limit: int, worst_run: WorstRun, shrunk: Shrunk) -> Failure:
    scenario, name = to_scenario(envelope, shrunk.script), watched(emulated.problem)[limit]
    value, unit = shown(emulated.problem, limit, shrunk.peak, shrunk.inverter)
    path = emulated.path.with_name(f"{envelope.filter}-{name}.toml")
    words: Sequence[str] = (
        () if envelope.certificate is None else ("--certificate", certificate_file(envelope.filter))
    )
    if envelope.user_filter:
        words = (*words, envelope.user_filter.flag)
    command = " ".join(
        ["droopguard run bench.toml", path.name, "--clock virtual --filter", envelope.filter, *words]
    )
    origin = f"# Shrunk from run {worst_run.run} of a campaign. It breaks {name}, at {value:.4f} {unit}:"
    with warn_if_unwritten():
        write_file(path, f"{origin}\n#   {command}\n{scenario_text(scenario, emulated)}")
    reproduced, detail = _confirm(emulated, envelope, limit, path)
    if envelope.boxes:
        detail += "; there a live allocator set the boxes, which differ from the campaign's"
    return Failure(
        limit=name,
        scenario=path.name,
        events=len(scenario.events),
        duration_s=scenario.duration_s,
        value=value,
        unit=unit,
        command=command,
        reproduced=reproduced,
        detail=detail,
    )


def _confirm(emulated: Bench, envelope: Envelope, limit: int, path: Path) -> tuple[bool, str]:
    """Does what the failure's command does, and leaves that run's folder beside the scenario."""
    from hil.runs.run import Options, run

    certificate = None if envelope.certificate is None else path.with_name(certificate_file(envelope.filter))
    options = Options(
        out=path.with_suffix(""),
        clock="virtual",
        filter=envelope.filter,
        certificate=certificate,
        user_filter=envelope.user_filter,
    )
    try:
        summary = run(emulated, load_scenario(path, emulated), options).summary
    except (InputError, Disproved, BenchFailure) as error:
        return False, f"the run through the agents gave no verdict: {error}"
    problem, seen = emulated.problem, []
    name, ceiling = watched(problem)[limit], ceilings(problem)[limit]
    for index, inverter in enumerate(emulated.devices):
        extremes = summary["extremes_by_inverter"][inverter]
        if name in OWN_LIMITS:
            value: float | None = _own_share(problem, name, inverter, extremes)
        elif name == CONTINUOUS:
            stretches = (x for x in summary["timed"] if x["inverter"] == inverter)
            value = max((100 * x["longest_s"] / x["allowed_s"] for x in stretches), default=0.0)
        else:
            value = _extreme(extremes, name)
        if value is not None:
            bound, unit = shown(problem, limit, ceiling, index)
            seen.append((bound - value if name.endswith("low") else value - bound, value, bound))
    if not seen:
        return summary["verdict"] == "fail", summary["sentence"]
    excess, value, bound = max(seen)
    return (
        excess > 0,
        f"through the agents it reaches {value:.4f} {unit}, against a limit of {bound:g} {unit}",
    )


def _own_share(problem: Problem, limit: str, inverter: str, extremes: Extremes) -> float | None:
    """The most that the verdict saw, in percent of the inverter's own limit. None if it has no such limit."""
    channel = OWN_LIMITS.index(limit)
    ends = own_limits(problem)[channel, :, problem.grid.index(inverter)]
    span = (extremes.get("p_pu"), extremes.get("q_pu"))[channel]
    if span is None or all(map(math.isinf, ends[:2])):
        return None
    return 100 * float(own_share(span[0], span[1], ends))


def _extreme(extremes: Extremes, limit: str) -> float | None:
    if limit == "current":
        return extremes["current_pu"]
    quantity, _, side = limit.partition("-")
    pair = {"voltage": extremes["voltage_pu"], "frequency": extremes["frequency_hz"]}.get(quantity)
    return None if pair is None else pair[side == "high"]
