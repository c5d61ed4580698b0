"""Arms all the inverters of a run together, and watches that the same ones stay on the grid."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from hil.agent.arming import Survey
from hil.agent.arming_walk import ArmingWalk
from hil.agent.prediction import refusal, rest_after_arming
from hil.errors import BenchFailure
from hil.runs.agent_group import AgentGroup, all_of
from hil.runs.arming_report import shadow_report
from hil.runs.operations import Operations
from hil.runs.preflight import RunSetup
from synthesis.problem import RAMP_RATE


class BenchArming:
    def __init__(self, setup: RunSetup, group: AgentGroup, operations: Operations) -> None:
        self._setup, self._group, self._operations = setup, group, operations
        self._armed: list[Survey] = []

    async def check(self, odd_equipment: Sequence[str]) -> list[str]:
        """Reads every inverter, and raises the refusal if there is one. Returns lines for the user."""
        surveys = await all_of(agent.prepare() for agent in self._group.agents.values())
        await all_of(process.prepare() for process in self._group.processes)
        self._armed = [each for each in surveys if each.setup.armed]
        if refused := refusal(self._armed):
            raise refused
        if shadowed := [each for each in surveys if not each.setup.armed]:
            return list(shadow_report(self._setup.bench, shadowed, odd_equipment))
        if not (walk_s := self._walk_s()):
            return []
        away = ", ".join(each.setup.name for each in surveys if each.distance)
        return [f"Arming moves {away} from the set-point found to the safe one, in {walk_s:.1f} s."]

    async def arm(self) -> None:
        """Returns when the inverters have their safe set-points."""
        if self._setup.options.arm and (changed := await self._operations.look_once()):
            raise BenchFailure(f"nothing was armed: {changed}")
        rests, walks, walk_s = rest_after_arming(self._armed), {}, self._walk_s()
        for each in self._armed:
            if (name := each.setup.name) in self._setup.bench.hardware:
                ends = (each.seen, rests[name]) if each.seen else ()
                walks[name] = ArmingWalk(each.setup, each.found, ends)
        await all_of(agent.arm(walks.get(name)) for name, agent in self._group.agents.items())
        await all_of(process.arm() for process in self._group.processes)
        if walk_s:
            await self._group.unless_halted(all_of(walk.walk(walk_s) for walk in walks.values()))

    async def watch_inverters(self) -> None:
        """A certificate covers one set of running inverters. With any other, all go to safe set-points."""
        agents = [self._group.agents[name] for name in self._setup.hardware]
        while True:
            await asyncio.sleep(self._setup.bench.problem.link.period / 2)
            for odd in filter(None, [agent.out_of_topology() for agent in agents]):
                for agent in agents:
                    agent.hold_safe_if(odd)

    def _walk_s(self) -> float:
        """How long the walk to the safe set-points takes. Raises if there is one, and a stop forbids it.

        All inverters arrive together, so the bench moves straight from one steady state to the other.
        """
        furthest = max((each.distance for each in self._armed), default=0.0)
        if furthest and self._group.was_stopped:
            raise BenchFailure("nothing was armed: that would move set-points under an emergency stop")
        return furthest / min(self._setup.bench.problem.ramp_rate, RAMP_RATE)
