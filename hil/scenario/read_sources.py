"""A scenario's `source` events. A ramp becomes steps."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hil.bench.bench import Bench
from hil.files.units import scales_of
from hil.scenario.keys import SourceStepKeys
from hil.scenario.read_disturbances import no_change
from hil.scenario.read_powers import Channel, mix, ramp_steps, require_real
from hil.scenario.scenario import SourceStep


class Sources:
    """Takes events in order of time, since a ramp starts from the value that stands."""

    def __init__(self, bench: Bench, duration_s: float) -> None:
        self._bench, self._duration_s = bench, duration_s
        self._sources = {source.name: source for source in bench.problem.grid.sources}
        self._connected = {name: source.connected for name, source in self._sources.items()}
        self._channels = {
            name: (Channel(f"the voltage of {name}", x.voltage), Channel(f"the frequency of {name}", x.omega))
            for name, x in self._sources.items()
        }

    def steps(self, keys: SourceStepKeys, at_s: float) -> Iterator[SourceStep]:
        if not self._sources:
            raise keys.error("", "the bench has no source. Add a [[source]] table to it.")
        name, nominal_hz = (
            keys.known("name", keys.name, self._sources, "source"),
            self._bench.base.frequency_hz,
        )
        require_real(keys, self._bench, "source", name)
        keys.convert(scales_of(self._bench.base_at(self._sources[name].bus)))
        keys.within("frequency_hz", 0.5 * nominal_hz, 1.5 * nominal_hz)
        if keys.given.keys() <= {"name", "ramp_s", "step_s"}:
            raise keys.error("", "it sets nothing. Add connected, voltage_pu, frequency_hz or phase_deg.")
        if keys.connected is not None:
            if keys.ramp_s:
                raise keys.error("", "both connected and ramp_s are given. Put them in events of their own.")
            if self._connected[name] == keys.connected:
                raise no_change(keys, "connected", at_s)
            self._connected[name] = keys.connected
        voltage, omega = self._channels[name]
        start_voltage, start_omega, done = voltage.value, omega.value, 0.0
        end_omega = None if keys.frequency_hz is None else math.tau * (keys.frequency_hz - nominal_hz)
        for step_s, share in ramp_steps(keys, at_s, self._duration_s, self._bench):
            yield SourceStep(
                step_s,
                name,
                keys.connected,
                voltage.set(keys, step_s, mix(start_voltage, keys.voltage_pu, share)),
                omega.set(keys, step_s, mix(start_omega, end_omega, share)),
                None if keys.phase_deg is None else math.radians(keys.phase_deg) * (share - done),
            )
            done = share
