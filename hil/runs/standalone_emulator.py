"""The emulator as a process of its own."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

from hil.avoid_stalls import without_stalls
from hil.bench.bench import Bench
from hil.clock import Clock
from hil.emulator.scripted_plant import BUS_FAULTS, ScriptedPlant
from hil.runs.agent_group import AgentGroup
from hil.scenario.scenario import Fault, Scenario
from hil.signals import on_signals
from hil.telemetry.records import SafetyEvent, Sample
from hil.telemetry.summary import FORMAT, Check, Extremes, NotJudged, Verdict
from hil.verdict.checks import Judgement, judge_limits
from hil.verdict.evidence import Evidence
from hil.verdict.summarise import extremes
from hil.verdict.trace import Source

_POLL_S = 0.02


class Outcome(TypedDict):
    format: int
    verdict: Verdict
    extremes: Extremes
    checks: list[Check]
    not_judged: list[NotJudged]
    duration_s: float


class _BreachPrinter:
    """Says when a limit breaks."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say

    def sample(self, sample: Sample) -> None:
        """No agent runs here."""

    def event(self, event: SafetyEvent) -> None:
        if event.end_s is None:
            self._say(f"{event.start_s:.2f} s, {event.inverter}: {event.message}")


async def emulate(
    bench: Bench,
    scenario: Scenario | None,
    host: str,
    port: int,
    duration_s: float | None,
    say: Callable[[str], None],
) -> Outcome:
    clock = Clock()
    group = AgentGroup(clock)
    sources: dict[str, Source] = {name: "simulated" for name in bench.devices if name not in bench.hardware}
    evidence = Evidence(bench, [_BreachPrinter(say)], math.inf, sources)
    plant = ScriptedPlant(bench, clock, "real", scenario.seed if scenario else 0, evidence.observe)
    with on_signals(lambda _: group.halt()), without_stalls():
        async with plant.emulator.serve(host, port) as urls:
            clock.start()
            for name, url in urls.items():
                say(f"{name}: {url}")
            group.spawn(plant.keep_advancing())
            if scenario is not None:
                group.spawn(_play(scenario, plant, list(urls), clock, say))
            await group.wait_until(duration_s or math.inf)
            await group.stop()
    if group.bug:
        raise group.bug
    judgement = Judgement()
    judge_limits(judgement, bench, evidence.traces, evidence.beyond_model())
    for check in judgement.not_judged:
        say(f"not judged: {check['name']}, since {check['reason']}")
    return Outcome(
        format=FORMAT,
        verdict=judgement.verdict(whole=True),
        extremes=extremes(evidence.traces.values()),
        checks=judgement.checks,
        not_judged=judgement.not_judged,
        duration_s=clock.now(),
    )


async def _play(
    scenario: Scenario, plant: ScriptedPlant, names: list[str], clock: Clock, say: Callable[[str], None]
) -> None:
    """The coordinator starts when every agent is online, which is when every inverter has been armed."""
    if any(isinstance(event, Fault) and event.kind in BUS_FAULTS for event in scenario.events):
        say("note: broker and coordinator faults are played only by the run command")
    for name in names:
        device = plant.emulator.device(name)
        await device.connect()
        while not await device.in_use():  # noqa: ASYNC110 - a register has no event to wait on
            await asyncio.sleep(_POLL_S)
    start_s = clock.now()
    say(f"{start_s:.2f} s: every inverter is armed, and the scenario begins")
    for event in scenario.events:
        plant.schedule(replace(event, at_s=start_s + event.at_s))
