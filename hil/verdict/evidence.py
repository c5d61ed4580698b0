"""What a verdict rests on: each inverter's trace, the safety events, and the response figures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from hil.agent.episodes import Episodes
from hil.agent.limits import (
    LIMITER,
)
from hil.bench.bench import Bench
from hil.emulator.microgrid import TrueStates
from hil.scenario.scenario import Scenario, TimedLimit
from hil.telemetry.records import Recorder, SafetyEvent, Sample
from hil.verdict.continuous import continuous_limits
from hil.verdict.performance import Performance
from hil.verdict.trace import Source, Trace
from hil.verdict.true_states import TrueStateWatch


class Evidence:
    """A recorder that passes everything on to `outputs`.

    For an emulated inverter it reports violations from the plant's true state, and drops the agent's own.
    """

    def __init__(
        self,
        bench: Bench,
        outputs: list[Recorder],
        settled_from_s: float,
        sources: Mapping[str, Source],
        timed: Sequence[TimedLimit] = (),
        scenario: Scenario | None = None,
    ) -> None:
        self._bench, self._outputs = bench, outputs
        self.performance = Performance(bench, scenario or Scenario(None, math.inf), sources)
        grid, period_s = bench.problem.grid, bench.problem.link.period
        self.traces = {
            name: Trace(
                grid.inverters[grid.index(name)],
                source,
                period_s,
                settled_from_s,
                (*continuous_limits(bench, name), *timed),
            )
            for name, source in sources.items()
        }
        self.counts = dict.fromkeys(("intervention", "violation", "assumption", "fault", "refusal"), 0)
        self.firsts: dict[tuple[str, str, str], SafetyEvent] = {}
        """The first event of each inverter, kind and cause."""
        self.cycles = self.missed = 0
        self.worst_cycle_s = 0.0
        self._closed = False
        self._truth = {name: Episodes(name, self.emit) for name in sources if sources[name] == "simulated"}
        self._true_states = TrueStateWatch(bench, self.traces, self._truth)

    def sample(self, sample: Sample) -> None:
        self.cycles += 1
        self.missed += sample.missed
        if sample.cycle_s > self.worst_cycle_s:
            self.worst_cycle_s = sample.cycle_s
        trace = self.traces[sample.inverter]
        trace.written(sample)
        self.performance.wind_up.sample(sample)
        if trace.source == "simulated":
            self._truth[sample.inverter].command = sample.command
        else:
            trace.read(self._bench, sample, self.performance.sampled_waveforms)
        for output in self._outputs:
            output.sample(sample)

    def event(self, event: SafetyEvent) -> None:
        if (event.kind, event.cause, event.end_s) == ("fault", "frozen", None):
            trace = self.traces[event.inverter]
            if trace.source == "sampled":
                trace.gaps.froze()
                trace.stretches.froze()
                self.performance.froze(event.inverter, trace.gaps.last_s, event.start_s)
        if event.cause == "not_running" and event.end_s is None and event.inverter not in self._truth:
            self.traces[event.inverter].loading_up.off_grid = True
        self.performance.wind_up.event(event)
        plant_knows = event.kind == "violation" or event.cause == LIMITER
        if not plant_knows or event.inverter not in self._truth:
            self.emit(event)

    def emit(self, event: SafetyEvent) -> None:
        if event.end_s is None:
            self.counts[event.kind] += 1
            self.firsts.setdefault((event.inverter, event.kind, event.cause), event)
        for output in self._outputs:
            output.event(event)

    def settle_from(self, time_s: float) -> None:
        """Moves the time from which the bench should have settled, and forgets what was seen of that."""
        for trace in self.traces.values():
            trace.settle_from(time_s)

    def observe(self, states: TrueStates) -> None:
        """For the plant to call with every integration step."""
        if not self._closed:
            self.performance.true_waveforms.add(states)
            self._true_states.add(states)

    @property
    def unsolved(self) -> str | None:
        """Why the emulated plant's state cannot be trusted, if it cannot."""
        return self._true_states.unsolved

    def beyond_model(self) -> list[str]:
        """Each reason why the model does not describe the run."""
        reasons = [self.unsolved] if self.unsolved else []
        return reasons + [
            f"at {event.start_s:.2f} s {name}'s {event.message}"
            for (name, _, cause), event in self.firsts.items()
            if cause == LIMITER
        ]

    def close(self) -> None:
        """What the plant does after this, while the agents leave, is no part of the run."""
        self._closed = True
        for episodes in self._truth.values():
            episodes.close()
