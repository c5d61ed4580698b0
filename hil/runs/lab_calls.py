"""What Python code can ask of a running bench. A `Lab` and a controller's `lab` both offer exactly this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from hil.errors import InputError
from hil.messaging.site import MeterReading, SwitchStatus
from hil.telemetry.records import Mode

READINGS = ("time_s", "finished", "status", "meter", "switch_status")
"""The calls that change nothing."""


@dataclass(frozen=True)
class Status:
    """An agent's last status message. None stands for what it could not measure or compute."""

    time_s: float
    mode: Mode
    faults: list[str]
    voltage_pu: float | None
    frequency_hz: float | None
    current_pu: float | None
    p_pu: float | None
    q_pu: float | None
    p_requested_pu: float
    q_requested_pu: float
    p_applied_pu: float | None
    q_applied_pu: float | None
    p_min_pu: float | None
    p_max_pu: float | None
    q_min_pu: float | None
    q_max_pu: float | None
    p_limited_by: str | None
    q_limited_by: str | None
    reach: dict[str, float] | None = None
    """How far a command may go in the end, under the names of the bounds: `p_min_pu` and so on."""
    binds: str | None = None
    """Under `pooled`, the limit that keeps some command from being given whole."""
    voltage_v: float | None = None
    current_a: float | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    p_requested_kw: float = 0.0
    q_requested_kvar: float = 0.0
    p_applied_kw: float | None = None
    q_applied_kvar: float | None = None
    p_min_kw: float | None = None
    p_max_kw: float | None = None
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    reach_si: dict[str, float] | None = None
    """`reach`, under the names `p_min_kw` and so on."""
    rating_pu: float = 0.0
    rating_kva: float = 0.0
    soc_percent: float | None = None
    available_pu: float | None = None
    available_kw: float | None = None
    """The most P that a following inverter's sun or wind gives."""


class LabFacts(NamedTuple):
    """What never changes during a run."""

    inverters: tuple[str, ...]
    nominal_hz: float
    base_kva: float
    broker_url: str | None
    real_time: bool


class LabCalls(ABC):
    _facts: LabFacts

    @abstractmethod
    def _call(self, name: str, *arguments: object) -> Any:
        """Calls the method of `hil.runs.controls.Controls` that has this name."""

    @property
    def inverters(self) -> tuple[str, ...]:
        return self._facts.inverters

    @property
    def nominal_hz(self) -> float:
        return self._facts.nominal_hz

    @property
    def broker_url(self) -> str | None:
        """Where a coordinator that speaks MQTT connects; None on the virtual clock."""
        return self._facts.broker_url

    @property
    def time_s(self) -> float:
        return float(self._call("time_s"))

    @property
    def finished(self) -> bool:
        """The run was ended, or its scenario is over.

        A `Lab` says the latter only after one more `wait`, since callers test this before they call `finish`.
        """
        return bool(self._call("finished"))

    def status(self, inverter: str) -> Status:
        found: Status = self._call("status", inverter)
        return found

    def send(
        self,
        inverter: str,
        p_pu: float | None = None,
        q_pu: float | None = None,
        *,
        p_kw: float | None = None,
        q_kvar: float | None = None,
    ) -> None:
        """Commands one inverter. A set-point that is left out stays as it was last commanded."""
        self._call("send", inverter, *self._powers("send", p_pu, q_pu, p_kw, q_kvar))

    def set_load(
        self,
        bus: int,
        p_pu: float | None = None,
        q_pu: float | None = None,
        *,
        p_kw: float | None = None,
        q_kvar: float | None = None,
    ) -> None:
        """Steps the load on a bus to what it then draws at 1 pu of voltage. What is left out stays."""
        self._call("set_load", bus, *self._powers("set_load", p_pu, q_pu, p_kw, q_kvar))

    def meter(self, name: str) -> MeterReading:
        found: MeterReading = self._call("meter", name)
        return found

    def switch(self, name: str, closed: bool) -> None:
        """Commands the switch of a source or a named line, and returns at once.

        It closes only once the synchronism check allows, and gives up after 60 s. See `switch_status`.
        """
        if closed not in (True, False):
            raise InputError(f"closed is {closed!r}; it must be True or False")
        self._call("switch", name, bool(closed))

    def switch_status(self, name: str) -> SwitchStatus:
        """How it stands, what a command still waits for, and why the last one was refused."""
        found: SwitchStatus = self._call("switch_status", name)
        return found

    def wait(self, seconds: float) -> None:
        """Lets the bench run, but not past its scenario's end."""
        if (seconds := _finite("seconds", seconds)) < 0:
            raise InputError(f"seconds is {seconds}; it cannot be negative")
        self._call("wait", seconds)

    def _powers(
        self, method: str, p_pu: object, q_pu: object, p_kw: object, q_kvar: object
    ) -> tuple[float | None, float | None]:
        p, q = self._per_unit("p_pu", p_pu, "p_kw", p_kw), self._per_unit("q_pu", q_pu, "q_kvar", q_kvar)
        if p is None and q is None:
            raise InputError(f"{method} needs p_pu, q_pu or both, or else p_kw and q_kvar")
        return p, q

    def _per_unit(self, name: str, per_unit: object, si_name: str, si: object) -> float | None:
        if si is None:
            return None if per_unit is None else _finite(name, per_unit)
        if per_unit is not None:
            raise InputError(f"both {name} and {si_name} are given. Keep one of them")
        return _finite(si_name, si) / self._facts.base_kva


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; it must be a finite number")
    return float(value)
