"""How well the bench was controlled: the scenario's windows, the response to each event, and wind-up."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from hil.bench.bench import Bench
from hil.scenario.disturbances import Disturbances, disturbances
from hil.scenario.scenario import Dispatch, Event, Scenario
from hil.telemetry.meters import MeterSample
from hil.verdict.responses import MOST_RESPONSES, Responses
from hil.verdict.waveforms import ROCOF_SPAN_S, SAME_INSTANT_S, Block, SampledWaveforms, TrueWaveforms
from hil.verdict.windows import WindowWatch
from hil.verdict.windup import WindUpWatch


class Performance:
    """`sources` says of each unit whether its evidence is "simulated" or "sampled"."""

    def __init__(self, bench: Bench, scenario: Scenario, sources: Mapping[str, str]) -> None:
        self._bench = bench
        simulated = [name for name, source in sources.items() if source == "simulated"]
        self._sampled = [name for name in sources if name not in simulated]
        self.true_waveforms = TrueWaveforms(bench, simulated, self._add)
        self.sampled_waveforms = SampledWaveforms(bench, self._sampled, self._add)
        self.windows = [
            WindowWatch(number, window, bench, self._sampled)
            for number, window in enumerate(scenario.expect.window, 1)
        ]
        self._meters = {
            name: SampledWaveforms(bench, [name], self._add_meter)
            for name in {window.name for window in scenario.expect.window}
            if name is not None and name not in bench.devices
        }
        self.responses = Responses(bench, scenario.expect)
        for disturbance in disturbances(bench, scenario):
            self.responses.expect(disturbance, planned=True)
        self._unplanned = Disturbances(bench)
        self._waited = False
        self.wind_up = WindUpWatch(bench, sources.keys() - _scripted(bench, scenario))

    def meter(self, sample: MeterSample) -> None:
        if waveforms := self._meters.get(sample.meter):
            values = sample.frequency_hz, sample.voltage_pu, None, sample.p_pu, sample.q_pu
            waveforms.add(sample.meter, sample.time_s, *(math.nan if x is None else x for x in values))

    def unplanned(self, event: Event) -> None:
        """An event that is not in the scenario is about to happen."""
        if not isinstance(event, Dispatch) and (disturbance := self._unplanned.add(event)):
            self.responses.expect(disturbance, planned=False)

    def delay(self, after_s: float, by_s: float) -> None:
        """The scenario waits at its time `after_s`. What follows is late by `by_s`: infinite until known.

        The event that is waited for happens during the wait. So its response begins with the wait, a window
        that ends at its time ends then too, and one that begins at its time begins after the wait.
        """
        self._waited |= 0 < by_s < math.inf
        for watch in self.windows:
            if watch.window.from_s >= after_s - SAME_INSTANT_S:
                watch.start_s = watch.window.from_s + by_s
            if watch.window.to_s is not None and watch.window.to_s > after_s + SAME_INSTANT_S:
                watch.end_s = watch.window.to_s + by_s
        for event in self.responses.events:
            if event.planned_s is not None and event.planned_s > after_s + SAME_INSTANT_S:
                event.start_s = event.planned_s + by_s
        self.responses.events.sort(key=lambda event: event.start_s)

    def froze(self, name: str, since_s: float, until_s: float) -> None:
        for watch in self.windows:
            watch.froze(name, since_s, until_s)

    def flush(self) -> None:
        self.true_waveforms.flush()
        for waveforms in (self.sampled_waveforms, *self._meters.values()):
            waveforms.flush()

    def notes(self, run_s: float) -> Sequence[str]:
        """What the response figures cannot show."""
        events = [event for event in self.responses.events if event.start_s <= run_s]
        notes = [self._sampling_note()] if events and self._sampled else []
        if events and self._waited:
            notes.append(
                "Where the scenario waited for a switching or an operator, the response counts from the "
                "start of that wait, so its recovery time includes the wait."
            )
        if len(events) > MOST_RESPONSES:
            notes.append(f"Only the first {MOST_RESPONSES} events have response figures, and marks on plots.")
        return notes

    def _add(self, block: Block) -> None:
        for watch in self.windows:
            watch.add(block)
        self.responses.add(block)

    def _add_meter(self, block: Block) -> None:
        for watch in self.windows:
            if watch.window.name in block.names:
                watch.add(block)

    def _sampling_note(self) -> str:
        problem = self._bench.problem
        period_s = problem.link.period
        tau_s = min(unit.tau for unit in problem.grid.inverters if unit.name in self._sampled)
        note = (
            f"The response figures of hardware come from readings every {period_s:g} s. A nadir or peak "
            f"between two readings goes unseen, and a recovery time may be {period_s:g} s too long."
        )
        if 2 * period_s > tau_s:
            note += f" The first swing, with a time constant of {tau_s:g} s, is too fast for that rate."
        if period_s > ROCOF_SPAN_S + 1e-9:
            note += (
                f" RoCoF over {ROCOF_SPAN_S:g} s cannot be shown: the figure is the slope between readings, "
                f"and the true one may be {period_s / ROCOF_SPAN_S:.3g} times as large, or more."
            )
        error = 2 * (self._bench.hertz(problem.tolerance.omega) - self._bench.hertz(0)) / ROCOF_SPAN_S
        return note + f" The bench's tolerance on frequency allows an error of {error:.2g} Hz/s in RoCoF."


def _scripted(bench: Bench, scenario: Scenario) -> set[str]:
    """The units that the scenario itself commands."""
    if scenario.coordinator == "losses":
        return set(bench.devices)
    own = (
        event for event in scenario.events if isinstance(event, Dispatch) and event not in scenario.recorded
    )
    return {name for event in own for name in event.inverters}
