"""A battery's guard of its state of charge in a replay. It is given what an agent would have given it."""

from __future__ import annotations

from hil.agent.charge_guard import ChargeGuard
from hil.replay.recording import RecordedSample
from plant.grid import Battery
from synthesis.problem import Problem


class ReplayedChargeGuard:
    def __init__(self, problem: Problem, battery: Battery, nominal_p: float, *, from_start: bool) -> None:
        """If `from_start`, the recording begins at the bench's own state of charge and set-point."""
        self.knows_charge = from_start
        """Until it does, the guard does not act."""
        self._guard, self._nominal_p = ChargeGuard(problem, battery), nominal_p
        self._was_stopped = False
        self._soc_percent: float | None = None
        self._applied_p = self._p_in_force = nominal_p if from_start else None

    def see(self, row: RecordedSample) -> None:
        """It takes every row, even one that the filter is not given.

        The recorded P answers the set-point that was really applied before this row, and not the replay's.
        """
        applied_p = self._nominal_p if row.shadow else row.applied[0]
        self._p_in_force = applied_p if self._applied_p is None else self._applied_p
        if applied_p is not None:
            self._applied_p = applied_p
        if row.soc_percent is not None:
            self._soc_percent, self.knows_charge = row.soc_percent, True
        self._was_stopped |= row.stopped

    def window(self, row: RecordedSample) -> tuple[float, float] | None:
        """The least and the most P set-point for the row last seen. None while the guard does not act."""
        if row.measured is None or not self.knows_charge:
            return None
        p_set = self._nominal_p if self._p_in_force is None else self._p_in_force
        window = self._guard.window(row.time_s, row.measured.p, p_set, self._soc_percent)
        self._soc_percent = None
        return None if row.dropped or (self._was_stopped and row.command is None) else window
