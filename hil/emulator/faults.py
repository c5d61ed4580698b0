"""What is wrong with one emulated inverter at present."""

from __future__ import annotations

import math

from hil.scenario.scenario import Fault, FaultKind

_OFFSETS: tuple[FaultKind, ...] = ("p_offset", "q_offset", "voltage_offset", "frequency_offset")


class Faults:
    """Faults may overlap: times and offsets add up, losses compound, and the largest noise counts."""

    def __init__(self) -> None:
        self._active: list[Fault] = []
        self._sum_up()

    def begin(self, fault: Fault) -> None:
        self._active.append(fault)
        self._sum_up()

    def end(self, fault: Fault) -> None:
        self._active.remove(fault)
        self._sum_up()

    def _sum_up(self) -> None:
        self.delay_s = sum(self._amounts("delay"))
        self.jitter_s = sum(self._amounts("jitter"))
        self.late_s = sum(self._amounts("late_replies"))
        self.lost_share = 1 - math.prod(1 - share for share in self._amounts("lost_replies"))
        self.noise = max(self._amounts("noise"), default=0.0)
        self.offsets = [sum(self._amounts(kind)) for kind in _OFFSETS]
        self.inexact = bool(self.noise or any(self.offsets))
        self.offline = bool(self._amounts("disconnect") or self._amounts("reboot"))
        self.frozen = bool(self._amounts("frozen"))
        self.missing = bool(self._amounts("missing"))
        self.alarm = bool(self._amounts("alarm"))
        self.ignore_writes = bool(self._amounts("ignore_writes"))

    def _amounts(self, kind: FaultKind) -> list[float]:
        return [fault.amount for fault in self._active if fault.kind == kind]
