"""Raises the events that follow from a measurement: broken limits and broken assumptions."""

from __future__ import annotations

import math

from filter import LawStatus, Measurement
from hil.agent.droop import DroopWatch
from hil.agent.episodes import Episodes
from hil.agent.limits import ContinuousWatch, breaches, has_limiter, judged_current, note_limiter
from hil.agent.proven import outside_range
from hil.agent.setup import AgentSetup
from hil.devices.consistency import current_misfit
from plant.units.following import FollowingInverter

_MISFIT_READINGS = 3
_MISFIT_S = 1.0
"""A device may refresh its current later than its power, so the two must disagree for this long."""
_SWITCHING_S = 10.0
"""The least time that the swing of a switching is given to fade. The ranges of a proof start from rest."""


class Assumptions:
    def __init__(self, setup: AgentSetup, episodes: Episodes) -> None:
        self._setup, self._bench, self._episodes = setup, setup.bench, episodes
        self.proven = setup.proven
        """Under `pooled`, each grant has its own."""
        self._assumes_current = setup.certified is not None and setup.certified.proof.assumes_current
        self._droop = DroopWatch(setup) if setup.armed and setup.certified else None
        self._continuous = ContinuousWatch(setup.bench, setup.name)
        self._limited = has_limiter(setup.inverter)
        self._breached_s: float | None = None
        self._misfits, self._misfit_from_s = 0, 0.0
        self._ranges_from_s = -math.inf

    @property
    def unlike_model(self) -> bool:
        """Whether the droop law has failed for longer than one upset would explain."""
        return self._droop is not None and self._droop.streak > 1

    def unsafe_without_command(self, now: float, commanded_s: float) -> bool:
        """Whether it is past a limit, and off its droop law in a window that began after the last command."""
        return self._breached_s == now and self._droop is not None and self._droop.failed_from_s > commanded_s

    def expect_switching(self) -> None:
        """The topology is about to change, so this certificate's ranges no longer say anything."""
        self._ranges_from_s = math.inf

    def switched(self, now: float) -> None:
        """The topology is now this certificate's. Its ranges are watched once the swing has faded."""
        certified = self._setup.certified
        wait_s = certified.certificate.data["wait_s"] if certified and certified.kind.has_ramp else 0.0
        self._ranges_from_s = now + max(wait_s, _SWITCHING_S)

    def forget(self) -> None:
        self._continuous.forget()
        if self._droop:
            self._droop.forget()

    def watch(
        self, now: float, measured: Measurement, current: float, status: int, written: tuple[float, float]
    ) -> None:
        unit = self._setup.inverter
        power = math.hypot(measured.p, measured.q) / unit.rating
        self._cross_check(now, current_misfit(current, power, measured.v, self._setup.base.phases))
        current = judged_current(self._bench, current, power, measured.v)
        if self._limited:
            note_limiter(self._episodes, now, self._bench, unit, measured.p, measured.q)
        proven = self.proven if now >= self._ranges_from_s else None
        if outside := outside_range(self._setup, proven, measured, current):
            message = f"{outside}: the loads, the network or the gains are not what the bench says"
            self._episodes.note(now, "assumption", "proven_range", message)
        for breach in breaches(self._bench, unit.name, measured.v, measured.omega, current, measured.angle):
            breach.note(self._episodes, now)
            self._breached_s = now
            if breach.cause == "current" and self._assumes_current:
                message = "current is over its limit, so voltage and frequency are no longer proven safe"
                self._episodes.note(now, "assumption", "current", message, current, "pu")
        for breach in self._continuous.breaches(now, measured.v, measured.omega, current):
            breach.note(self._episodes, now)
        if self._droop:
            self._droop.add(now, measured, *written)
            if self._droop.excess > 1:
                message = "the inverter does not follow its droop law: check its gains, τ, delay and var sign"
                self._episodes.note(now, "assumption", "droop", message, self._droop.excess, "× tolerance")
        if status:
            self._outside(now, status)

    def watch_available(self, now: float, power: float) -> None:
        """Holds the power that sun or wind gives against the range that the certificate covers."""
        unit, kilo = self._setup.inverter, self._setup.base.power_va / 1e3
        if self._setup.certified and isinstance(unit, FollowingInverter) and unit.available_range:
            (low, high), error = unit.available_range, self._bench.problem.tolerance.power * unit.rating
            if not low - error <= power <= high + error:
                message = (
                    f"its available power is {power * kilo:.4g} kW, outside its available_range_kw of "
                    f"{low * kilo:.4g} to {high * kilo:.4g}"
                )
                self._episodes.note(now, "assumption", "available", message)

    def _cross_check(self, now: float, misfit: str | None) -> None:
        if not self._misfits:
            self._misfit_from_s = now
        self._misfits = self._misfits + 1 if misfit else 0
        if misfit and self._misfits >= _MISFIT_READINGS and now - self._misfit_from_s >= _MISFIT_S:
            self._episodes.note(now, "assumption", "current_reading", misfit)

    def _outside(self, now: float, status: int) -> None:
        what = (
            "the state is outside the safe set"
            if status & LawStatus.OUTSIDE
            else "no set-point is proven safe"
        )
        message = f"{what}; the command is set aside while the filter steers back"
        self._episodes.note(now, "assumption", "safe_set", message)
