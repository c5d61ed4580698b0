"""Brings the set-points to where a real switch may operate, and holds them until its contact confirms."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from functools import partial

from hil.agent.agent import Agent
from hil.bench.bench import Bench
from hil.clock import Clock
from hil.errors import BenchFailure
from hil.runs.agent_group import AgentGroup
from hil.runs.switch_simulation import SetPoints, Switching
from plant.lags import settling_time
from synthesis.find import Certified

_LEAST_SETTLING_S = 0.5
_PATIENCE_S = 60.0
"""How long the inverters get to come to rest, beside the ramp's time across their range and their own."""
_SAME_PU = 1e-6


def settling_s(bench: Bench) -> float:
    """From the last change of a set-point until it has read back and the grid is at rest."""
    return bench.problem.link.delay + max(
        _LEAST_SETTLING_S, *map(settling_time, bench.problem.grid.inverters)
    )


class SwitchPreparation:
    """`in_thread` keeps the simulation out of a loop that runs on the real clock."""

    def __init__(self, group: AgentGroup, clock: Clock, in_thread: bool) -> None:
        self._group, self._clock, self._in_thread = group, clock, in_thread
        self._rested: SetPoints = {}

    async def prepare(self, switching: Switching, successor: Certified | None) -> None:
        """Returns when the inverters rest at set-points that both certificates allow and the switching bears.

        It returns early at an emergency stop. `successor` is None for a state that has no certificate.
        """
        agents, problem = self._group.agents, switching.bench.problem
        least_s = settling_s(switching.bench)
        end_s = self._clock.now() + _PATIENCE_S + 2 / problem.ramp_rate + 2 * least_s
        allowed: SetPoints = {}
        bearable: SetPoints = {}
        while not self._group.was_stopped:
            at_rest = all(agent.at_rest(least_s) for agent in agents.values())
            away = [
                name
                for name in bearable
                if math.dist(agents[name].control.written, bearable[name]) > _SAME_PU
            ]
            if at_rest and bearable and not away:
                self._rested = {name: agent.control.written for name, agent in agents.items()}
                return
            # A fault may drop a command meanwhile. The set-points that this leaves are simulated in turn.
            wanted = {name: _allowed(agent, successor) for name, agent in agents.items()}
            if not bearable or (at_rest and wanted != allowed):
                self._hold(allowed := wanted)
                self._hold(bearable := await self._call(partial(switching.bearable, allowed)))
            elif self._clock.now() > end_s:
                raise BenchFailure(
                    "a switch was not operated, since the inverters never came to rest at set-points that "
                    "the switching bears"
                )
            else:
                await asyncio.sleep(problem.link.period)

    def still_prepared(self, bench: Bench) -> bool:
        """Whether the inverters rest where `prepare` left them. A fault may have dropped a command since."""
        return all(
            agent.at_rest(settling_s(bench)) and agent.control.written == self._rested.get(name)
            for name, agent in self._group.agents.items()
        )

    def release(self) -> None:
        """Lets the commands through again."""
        for agent in self._group.agents.values():
            agent.supervisor.held_at = None

    def hold_safe(self) -> None:
        self._hold({name: agent.supervisor.safe for name, agent in self._group.agents.items()})

    def _hold(self, set_points: SetPoints) -> None:
        for name, agent in self._group.agents.items():
            agent.supervisor.held_at = set_points[name]

    async def _call(self, work: Callable[[], SetPoints]) -> SetPoints:
        return await asyncio.to_thread(work) if self._in_thread else work()


def _allowed(agent: Agent, successor: Certified | None) -> tuple[float, float]:
    """The set-point nearest to the one in force that the next certificate allows too.

    A filter with feedback has no fixed box, so only its safe set-point is known to be allowed.
    """
    supervisor, name = agent.supervisor, agent.setup.name
    if not supervisor.following or successor is None or not successor.kind.has_boxes:
        return supervisor.safe
    if (entry := successor.certificate.data["inverters"].get(name)) is None:
        return supervisor.safe
    (p, q), (p_min, p_max), (q_min, q_max) = agent.control.written, entry["p"], entry["q"]
    return min(max(p, p_min), p_max), min(max(q, q_min), q_max)
