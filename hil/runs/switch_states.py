"""How each switch stands during a run, and how that is known. The live page shows it."""

from __future__ import annotations

import heapq
import threading

from hil.live.switches import SwitchState, switches, switching
from hil.runs.operations import Operations
from hil.runs.preflight import RunSetup
from hil.scenario.scenario import Event

_EMULATED = "emulated"


class SwitchStates:
    def __init__(self, setup: RunSetup, operations: Operations) -> None:
        self._operations = operations
        self._due: list[tuple[float, int, str, bool]] = []
        self._count, self._lock = 0, threading.Lock()
        listed = {key: switch for key, switch in switches(setup.bench).items() if switch.listed}
        # With hardware, a switch that is neither equipment nor operated is only an entry in the bench file.
        self._emulated: dict[str, SwitchState] = (
            {}
            if setup.bench.hardware
            else {key: (switch.closed, _EMULATED) for key, switch in listed.items()}
        )

    def emulate(self, event: Event) -> None:
        """Takes each event that the emulated plant is given, at its time or before."""
        if found := switching(event):
            self._count += 1
            with self._lock:
                heapq.heappush(self._due, (event.at_s, self._count, *found))

    def at(self, time_s: float) -> dict[str, SwitchState]:
        """Times must come in order. It may be called from any thread."""
        with self._lock:
            while self._due and self._due[0][0] <= time_s:
                *_, key, closed = heapq.heappop(self._due)
                self._emulated[key] = closed, _EMULATED
        real = {
            f"{item.spec.kind}:{item.spec.place}": state for item, state in self._operations.switch_states()
        }
        return self._emulated | real
