"""Follows a run's topology, and certifies one that was not known before the run.

On the real clock a child process does that, since a search would stall the agents.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace

from hil.bench.bench import Bench
from hil.certificates.coverage import Coverage, Departure
from hil.child_process import ChildProcess, ParentProcess, end_with_parent
from hil.clock import Clock
from hil.emulator.microgrid import GridEvent, changed
from hil.errors import BenchFailure
from hil.scenario.scenario import Dispatch, Event, Fault, SourceStep
from plant.grid import Grid
from synthesis.find import Certified


class Topology:
    def __init__(self, bench: Bench, certified: Certified | None, clock: Clock, real_time: bool) -> None:
        self.changes = 0
        """How many switchings the agents have followed."""
        self.as_planned = True
        """No command has moved a switch, so the certificates that were found before the run still fit."""
        self._bench, self._certified, self._clock, self._real_time = bench, certified, clock, real_time
        self._grid, self._coming = bench.problem.grid, list[Event]()
        self._covered = True
        self._known: dict[tuple[Grid, Event], Departure | None] = {}

    def note(self, event: Event) -> None:
        """Takes every event, at its time or before."""
        if not isinstance(event, Dispatch | Fault):
            self._coming.append(event)

    def now(self) -> Grid:
        """With the loads, sources and switches as the events have left them."""
        now, coming = self._clock.now(), sorted(self._coming, key=lambda event: event.at_s)
        self._coming = [event for event in coming if event.at_s > now]
        for event in coming[: len(coming) - len(self._coming)]:
            assert not isinstance(event, Dispatch | Fault)
            self._grid = changed(self._grid, event)
        return self._grid

    def follow(self, departure: Departure) -> None:
        """Takes each switching that the agents follow."""
        assert departure.topology
        self.changes += 1
        self._bench, self._covered = departure.topology, departure.successor is not None
        self._certified = departure.successor[1] if departure.successor else self._certified

    async def replan(self, planned: Departure, follow: Callable[[Departure], None]) -> None:
        """Gives `follow` what the scenario's switching means now. Until then, no certificate holds."""
        event, before = planned.event, self._bench
        assert event and not isinstance(event, Dispatch | Fault)
        grid = changed(before.problem.grid, _switching_alone(event))
        what = planned.message.partition(";")[0]
        if grid == before.problem.grid:
            successor = (before, self._certified) if self._covered and self._certified else None
            follow(
                replace(planned, message=f"{what}, as it already stood", successor=successor, topology=before)
            )
            return
        if self._real_time:
            message = f"{what}; every inverter holds its safe set-point until the new topology is certified"
            after = replace(before, problem=replace(before.problem, grid=grid))
            follow(replace(planned, message=message, successor=None, topology=after))
        changes = self.changes
        if (found := await self.departure(event, before)) and changes == self.changes:
            follow(replace(found, at_s=self._clock.now()))

    async def departure(self, event: Event, before: Bench | None = None) -> Departure | None:
        """What the switching `event` means for the certificate; None if it changes nothing.

        `before` is the bench just before it, if that is not the present one.
        """
        assert self._certified
        bench, switching = before or self._bench, _switching_alone(event)
        if (key := (bench.problem.grid, switching)) not in self._known:
            work = bench, self._certified, switching
            self._known[key] = await _in_child(work) if self._real_time else _departure(*work)
        return (found := self._known[key]) and replace(found, at_s=event.at_s)


def _switching_alone(event: Event) -> GridEvent:
    assert not isinstance(event, Dispatch | Fault)
    return (
        SourceStep(0.0, event.source, event.connected)
        if isinstance(event, SourceStep)
        else replace(event, at_s=0.0)
    )


def _departure(bench: Bench, certified: Certified, event: Event) -> Departure | None:
    return Coverage(bench, certified).after(event)


async def _in_child(work: tuple[Bench, Certified, Event]) -> Departure | None:
    child = ChildProcess(__name__, background=True)
    try:
        child.send(work)
        async for departure in child:
            assert departure is None or isinstance(departure, Departure)
            return departure
    finally:
        child.close()
    raise BenchFailure("the process that certifies a new topology ended without an answer")


if __name__ == "__main__":
    end_with_parent(os.getppid())
    _parent = ParentProcess()
    for _work in _parent:
        _parent.send(_departure(*_work))
