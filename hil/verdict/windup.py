"""Notices a controller whose commands keep moving away from set-points that the agent holds back."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from hil.bench.bench import Bench
from hil.telemetry.records import SLOWED, SafetyEvent, Sample
from hil.telemetry.summary import WindUp

_FEWEST_COMMANDS, _SHORTEST_S, _LEAST_GROWTH = 4, 1.0, 0.05
"""It is wind-up once the gap has grown with this many commands, for this long, by this share of rating."""
_SUMMED_STEPS = 2.5
"""It must also have grown by this many of the command's largest steps, since one jump is no wind-up."""


@dataclass
class _Gap:
    """Between a command and the set-point written, while it lasts and keeps its sign."""

    start_s: float
    first: float
    widest: float
    widest_s: float
    asked: float
    applied: float
    growths: int = 0
    largest_step: float = 0.0
    causes: set[str] = field(default_factory=set)


class WindUpWatch:
    """For the units that a controller commands. A scenario's own dispatches have no integrator."""

    def __init__(self, bench: Bench, names: Collection[str]) -> None:
        self._bench = bench
        self._ratings = {
            unit.name: unit.rating for unit in bench.problem.grid.inverters if unit.name in names
        }
        self._causes: dict[str, set[str]] = {name: set() for name in self._ratings}
        self._gaps: dict[tuple[str, str], _Gap] = {}
        self._worst: dict[tuple[str, str], _Gap] = {}

    def event(self, event: SafetyEvent) -> None:
        if event.kind == "intervention" and (causes := self._causes.get(event.inverter)) is not None:
            (causes.add if event.end_s is None else causes.discard)(event.cause)

    def sample(self, sample: Sample) -> None:
        held = sample.p_applied_pu != sample.p_requested_pu or sample.q_applied_pu != sample.q_requested_pu
        if (held or self._gaps) and sample.inverter in self._ratings:
            self._follow(sample, "P", sample.p_requested_pu, sample.p_applied_pu)
            self._follow(sample, "Q", sample.q_requested_pu, sample.q_applied_pu)

    def found(self) -> list[WindUp]:
        """The widest gap of each unit's P and Q. The widest of all, as a share of rating, comes first."""
        ranked = sorted(
            self._worst.items(), key=lambda item: -abs(item[1].widest) / self._ratings[item[0][0]]
        )
        return [
            WindUp(
                inverter=name,
                power=power,
                against=sorted(
                    {"ramp" if cause == SLOWED else "bounds" for cause in gap.causes} or {"bounds"}
                ),
                start_s=gap.start_s,
                widest_s=gap.widest_s,
                asked_pu=gap.asked,
                applied_pu=gap.applied,
            )
            for (name, power), gap in ranked
        ]

    def _follow(self, sample: Sample, power: str, asked: float, applied: float | None) -> None:
        if applied is None:
            return
        key, now, width = (sample.inverter, power), sample.time_s, asked - applied
        gap = self._gaps.get(key)
        if sample.mode != "active" or sample.command is None or width == 0:
            self._gaps.pop(key, None)
        elif gap is None or width * gap.first < 0:
            self._gaps[key] = _Gap(now, width, width, now, asked, applied)
        elif abs(width) > abs(gap.widest) and (asked - gap.asked) * width > 0:
            gap.largest_step = max(gap.largest_step, abs(asked - gap.asked))
            gap.widest, gap.widest_s, gap.asked, gap.applied = width, now, asked, applied
            gap.growths += 1
            gap.causes |= self._causes[sample.inverter]
            least = max(_LEAST_GROWTH * self._ratings[sample.inverter], _SUMMED_STEPS * gap.largest_step)
            grown = abs(width - gap.first) >= least
            if grown and gap.growths >= _FEWEST_COMMANDS and now - gap.start_s >= _SHORTEST_S - 1e-9:
                self._worst[key] = max(gap, self._worst.get(key, gap), key=lambda each: abs(each.widest))


def wind_up_note(bench: Bench, found: list[WindUp], filtered: bool) -> str:
    """What was seen, what it means for the test, and the cure."""
    worst, kva = found[0], bench.base.power_va / 1e3
    unit = "kW" if worst["power"] == "P" else "kvar"
    against = f"the filter's {' and '.join(worst['against'])}" if filtered else "the set-point range"
    asked, applied = worst["asked_pu"] * kva, worst["applied_pu"] * kva
    others = len({each["inverter"] for each in found}) - 1
    note = (
        f"Wind-up: the controller winds up against {against}. From {worst['start_s']:.1f} s its commands "
        f"moved ever further from what was applied, until at {worst['widest_s']:.1f} s it asked "
        f"{worst['inverter']} for {asked:.4g} {unit} and got {applied:.4g} {unit}."
    )
    if others:
        note += f" It did so at {others} more unit{'s' * (others > 1)}."
    if filtered:
        note += " So the response is partly the filter's, and any overshoot may come from the wind-up."
    key = "p_applied_kw" if worst["power"] == "P" else "q_applied_kvar"
    note += f" If it has an integrator, add anti-windup: integrate from the status's {key}"
    note += ", and not from the last command."
    if filtered and "ramp" in worst["against"]:
        note += " Or lower the gain, or raise ramp.rate_percent_per_s in the bench."
    if filtered and "bounds" in worst["against"]:
        note += " The status's reach says how far a command can go."
    return note
