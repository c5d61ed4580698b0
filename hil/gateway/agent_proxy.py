"""The gateway's side of one agent: it reads the agent's status, and sends it commands."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Mapping
from typing import Any

from hil.bench.bench import Bench
from hil.coordinator.dispatcher import Dispatcher
from hil.emulator.faults import Faults
from hil.emulator.inverter import TerminalValues
from hil.gateway.bounds_model import number

_MEASURED = ("p_pu", "q_pu", "voltage_pu", "frequency_hz")
_COMMAND_SPACING_S = 0.01
"""Of writes that follow more closely, the agent gets only the last, so a master cannot flood it."""


class _LoopScheduler:
    """Runs the revert timers, on the event loop's own time."""

    def schedule(self, at_s: float, action: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_at(at_s, action)


class AgentProxy:
    """Var has the sign that the bench gives for the device, so a master that drove it needs no change."""

    def __init__(self, bench: Bench, name: str, dispatcher: Dispatcher) -> None:
        spec, grid = bench.devices[name], bench.problem.grid
        unit = self.unit = grid.inverters[grid.index(name)]
        self.name, self.base, self.tolerance = name, spec.base, bench.problem.tolerance
        self.rating_va = unit.rating * spec.base.power_va
        self.units = spec.base.power_va, spec.base.power_va * spec.var_sign
        self.faults, self.scheduler = Faults(), _LoopScheduler()
        self.resolution = (0.0, 0.0, 0.0, 0.0)
        self._dispatcher, self._rated_a = dispatcher, unit.rating * spec.base.current_a
        self._nominal = unit.p_set, unit.q_set
        self._asked: list[float | None] = [None, None]
        self._unsent: list[float | None] = [None, None]
        self._loop, self._next_send_s = asyncio.get_running_loop(), -math.inf

    @property
    def status(self) -> Mapping[str, Any]:
        """Empty once it is old, so that a dead agent shows no measurements."""
        return self._dispatcher.status(self.name) if self._dispatcher.heard(self.name) else {}

    @property
    def stopped(self) -> bool:
        """Whether an emergency stop stands."""
        return self._dispatcher.stopped or self.status.get("mode") == "stopped"

    @property
    def commanding(self) -> bool:
        return self._asked != [None, None]

    @property
    def taken(self) -> bool:
        """Whether the agent holds what the master asked for."""
        status = self.status
        return status.get("command") is not None and all(
            asked is None or asked == status.get(key)
            for asked, key in zip(self._asked, ("p_requested_pu", "q_requested_pu"), strict=True)
        )

    def nominal(self, channel: int) -> float:
        return self._nominal[channel] * self.units[channel]

    def command(self, channel: int, value: float | None) -> None:
        """In W or var. None ends the command on that channel, which goes back to its nominal set-point."""
        asked = None if value is None else value / self.units[channel]
        if asked == self._asked[channel]:
            return
        self._asked[channel], waiting = asked, self._unsent != [None, None]
        self._unsent[channel] = self._nominal[channel] if asked is None else asked
        if waiting:
            return
        if self._loop.time() >= self._next_send_s:
            self.flush()
        else:
            self._loop.call_at(self._next_send_s, self.flush)

    def flush(self) -> None:
        """Sends what `command` has held back."""
        if self._unsent != [None, None]:
            (p, q), self._unsent = self._unsent, [None, None]
            self._next_send_s = self._loop.time() + _COMMAND_SPACING_S
            self._dispatcher.send(self.name, p, q)

    def on_stop(self, action: Callable[[], None]) -> None:
        """Calls `action` whenever an emergency stop has ended the command."""

        def forget() -> None:
            self._asked, self._unsent = [None, None], [None, None]
            action()

        self._dispatcher.on_stop(self.name, forget)

    def sample(self, now: float) -> TerminalValues:
        status = self.status
        p, q, voltage, hertz = measured = [number(status, key) for key in _MEASURED]
        self.faults.missing = any(map(math.isnan, measured))
        beat = int(_or(number(self._dispatcher.status(self.name), "time_s"), 0.0)) % 2**31
        if self.faults.missing:
            return TerminalValues(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False, beat)
        implied_a = math.hypot(p, q) / voltage * self.base.current_a if voltage else 0.0
        return TerminalValues(
            p * self.units[0],
            q * self.units[1],
            voltage * self.base.voltage_v,
            hertz,
            _or(number(status, "current_pu") * self._rated_a, implied_a),
            math.remainder(_or(number(status, "angle_rad"), 0.0), math.tau),
            "not_running" not in str(status.get("faults")),
            beat,
            _known(number(status, "soc_percent")),
            _known(number(status, "available_pu") * self.units[0]),
        )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _or(value: float, otherwise: float) -> float:
    return otherwise if math.isnan(value) else value
