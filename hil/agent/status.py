"""What an agent tells the coordinator."""

from __future__ import annotations

from collections.abc import Iterable

from filter import Bounds
from hil.agent.setup import AgentSetup
from hil.messaging.bus import Bus, encode
from hil.messaging.topics import Topics
from hil.telemetry.records import SafetyEvent, Sample

_BOUNDS = "p_min_pu", "p_max_pu", "q_min_pu", "q_max_pu"
Why = tuple[str | None, str | None]
"""What changed the requested P, and the requested Q."""


def description(setup: AgentSetup) -> dict[str, object]:
    """For the announcement."""
    unit = setup.inverter
    return {
        "filter": setup.filter,
        "certificate": setup.certified.certificate.digest() if setup.certified else None,
        "evidence": setup.certified.kind.evidence.adjective if setup.certified else None,
        "armed": setup.armed,
        "hardware": setup.name in setup.bench.hardware,
        "period_s": setup.bench.problem.link.period,
        "base_power_va": setup.base.power_va,
        "rating_pu": unit.rating,
        "p_range_pu": unit.p_range,
        "q_range_pu": unit.q_range,
        "p_safe_pu": unit.p_set,
        "q_safe_pu": unit.q_set,
    }


class Publisher:
    def __init__(self, setup: AgentSetup, bus: Bus) -> None:
        topics = Topics(setup.bench.name)
        self._bus = bus
        self._status, self._event = topics.of(setup.name, "status"), topics.of(setup.name, "event")
        self._every_s = setup.bench.safety.status_period_s - setup.bench.problem.link.period / 2
        self._due_s = 0.0
        self._said: object = None

    def due(self, sample: Sample, why: Why) -> bool:
        """At every change of mode, command or reason, and otherwise every status period."""
        return sample.time_s >= self._due_s or (sample.mode, sample.command, why) != self._said

    def status(
        self,
        sample: Sample,
        why: Why,
        reach_and_binds: tuple[Bounds | None, str | None],
        token: str,
        faults: Iterable[str],
        missed: int,
    ) -> None:
        """The sample has the bounds of this cycle. `reach_and_binds` has the reach, and what limits it."""
        self._due_s, self._said = sample.time_s + self._every_s, (sample.mode, sample.command, why)
        fields = sample._asdict()
        fields.update(
            token=token, faults=list(faults), p_limited_by=why[0], q_limited_by=why[1], missed=missed
        )
        reach, fields["binds"] = reach_and_binds
        fields["reach"] = reach and dict(zip(_BOUNDS, reach[:4], strict=True))
        self._bus.publish(self._status, encode(fields))

    def event(self, event: SafetyEvent) -> None:
        self._bus.publish(self._event, encode(vars(event)))
