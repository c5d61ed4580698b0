"""Sums up a replay as it goes, in constant memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from hil.agent.charge_guard import CHARGE
from hil.agent.clamp import Decision
from hil.agent.limits import (
    ROUNDING_PU,
    ContinuousWatch,
    breaches,
    charge_range,
    judged_current,
    minimum_load,
)
from hil.agent.setup import AgentSetup
from hil.replay.recording import RecordedSample
from hil.telemetry.delivery import Delivery, delivered_share
from hil.telemetry.records import SLOWED
from hil.user_filter.interface import changed


@dataclass
class ReplayFindings:
    """Of one inverter. A time is None if the thing never happened."""

    samples: int = 0
    """How many the filter was given."""
    changed: int = 0
    """Of those, where it would have changed the command."""
    first_changed_s: float | None = None
    largest_p_change_pu: float = 0.0
    largest_q_change_pu: float = 0.0
    causes: dict[str, int] = field(default_factory=dict)
    """Samples, by the bound that changed them."""
    unmeasured: int = 0
    outside_certificate: int = 0
    """Samples whose state is outside the certified set, or has no proven set-point."""
    first_differs_s: float | None = None
    """When the filter's set-point first differs from the one that was really applied."""
    limits_broken_s: dict[str, float] = field(default_factory=dict)
    """When the recording itself first broke each limit."""
    slowed: int = 0
    """Of the changed samples, those where the command was only delayed."""
    delivered_share: float | None = None
    """None if no move was commanded."""
    changed_by_user_filter: int = 0
    """Samples. The other counts of changes are of droopguard's filter, from what the user's gave it."""
    user_filter_fault: str | None = None


class FindingsCounter:
    def __init__(self, setup: AgentSetup) -> None:
        self.findings, self._setup = ReplayFindings(), setup
        self._resolution = max(setup.bench.problem.tolerance.set_point * setup.inverter.rating, 1e-9)
        self._measured, self._continuous = 0, ContinuousWatch(setup.bench, setup.name)
        self.delivery = Delivery((setup.inverter.p_set, setup.inverter.q_set))
        self._minimum_load, self._loaded = minimum_load(setup.inverter), False
        """A genset joins with no load, so its minimum counts only once it has reached that."""
        self._charge_range = charge_range(setup.inverter)
        self._implausible = dict.fromkeys(("voltage", "frequency", "power"), 0)

    def check_row(self, moment: RecordedSample) -> None:
        """Checks the limits. It takes every row, even one that the filter is not given."""
        band, soc = self._charge_range, moment.soc_percent
        if band and soc is not None and max(band[0] - soc, soc - band[1]) > ROUNDING_PU:
            self.findings.limits_broken_s.setdefault(CHARGE, moment.time_s)
        if moment.measured is None:
            self._continuous.forget()
            self._loaded = False
            return
        v, omega, p, q, angle = moment.measured
        bench, loading = self._setup.bench, math.hypot(p, q) / self._setup.inverter.rating
        current = judged_current(bench, moment.current or 0.0, loading, v)
        lasting = self._continuous.breaches(moment.time_s, v, omega, current)
        for breach in (*breaches(bench, self._setup.name, v, omega, current, angle), *lasting):
            self.findings.limits_broken_s.setdefault(breach.cause, moment.time_s)
        if self._minimum_load is not None:
            self._loaded |= p >= self._minimum_load
            if p < (self._minimum_load if self._loaded else 0.0) - ROUNDING_PU:
                self.findings.limits_broken_s.setdefault("minimum_load", moment.time_s)
        self._measured += 1
        self._implausible["voltage"] += not 0.6 < v < 1.5
        self._implausible["frequency"] += abs(omega) > 0.1 * math.tau * bench.base.frequency_hz
        self._implausible["power"] += loading > 10

    def add(self, moment: RecordedSample, decision: Decision) -> None:
        """Counts a row that the filter was given."""
        found, given = self.findings, (decision.p, decision.q)
        found.samples += 1
        asked = moment.user_output or moment.requested
        if found.user_filter_fault is None:
            found.changed_by_user_filter += any(map(changed, moment.requested, asked))
        self.delivery.see(moment.command, moment.requested, given)
        found.delivered_share = delivered_share([self.delivery])
        found.unmeasured += decision.bounds is None
        found.outside_certificate += bool(decision.bounds and decision.bounds.status)
        if causes := sorted({cause for cause in (decision.p_cause, decision.q_cause) if cause}):
            found.changed += 1
            found.slowed += causes == [SLOWED]
            if found.first_changed_s is None:
                found.first_changed_s = moment.time_s
            found.largest_p_change_pu = max(found.largest_p_change_pu, abs(decision.p - asked[0]))
            found.largest_q_change_pu = max(found.largest_q_change_pu, abs(decision.q - asked[1]))
            for cause in causes:
                found.causes[cause] = found.causes.get(cause, 0) + 1
        if found.first_differs_s is None and any(
            real is not None and abs(real - own) > self._resolution
            for real, own in zip(moment.applied, given, strict=True)
        ):
            found.first_differs_s = moment.time_s

    def implausible(self) -> list[str]:
        """The quantities that are far from the bench's values most of the time."""
        return [quantity for quantity, count in self._implausible.items() if 2 * count > self._measured]
