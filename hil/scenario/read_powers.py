"""A scenario's `dispatch`, `load` and `available` events. Each step, ramp or profile becomes steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from hil.bench.bench import Bench
from hil.equipment.spec import Kind, Place
from hil.files.headings import TableOptions
from hil.files.keys import Keys
from hil.files.limits import MOST_EVENTS
from hil.files.names import list_buses
from hil.files.table import show
from hil.files.units import scales_of
from hil.scenario.keys import AvailableKeys, DispatchKeys, FaultKeys, LoadStepKeys, PowerKeys, RampedKeys
from hil.scenario.profile import Owners, ProfileWindow, Step, read_profile
from hil.scenario.scenario import AvailableStep, Dispatch, LoadStep
from plant.grid import Load, LoadModel
from plant.units.following import FollowingInverter

_RAMP_STEP_S = 0.1


def read_inverters(keys: DispatchKeys | FaultKeys, bench: Bench) -> tuple[str, ...]:
    """All of them, unless the table names some."""
    names = tuple(bench.devices) if keys.inverters is None else keys.inverters
    if not names:
        raise keys.error("inverters", "is empty. Name some, or leave it out to mean all.")
    if len(set(names)) < len(names):
        raise keys.error("inverters", f"is {show(list(names))}, with a name twice. Name each once.")
    return tuple(keys.known("inverters", name, bench.devices) for name in names)


def require_real(keys: Keys, bench: Bench, kind: Kind, place: Place) -> None:
    """With no emulated plant, only equipment can play an event."""
    if len(bench.hardware) == len(bench.devices) and all(real.place != place for real in bench.equipment):
        raise keys.error(
            "",
            f"every inverter is hardware, and nothing can switch this real {kind}. Give it a device and a "
            "map in the bench, or operator = true.",
        )


@dataclass
class Channel:
    """A value that events set, as the last of them leaves it."""

    name: str
    value: float
    busy_until_s: float = 0.0
    """The end of the ramp or profile that drives it."""

    def set(self, keys: Keys, at_s: float, value: float | None) -> float | None:
        """None leaves it as it is."""
        if value is not None:
            if at_s < self.busy_until_s:
                raise keys.error(
                    "",
                    f"it sets {self.name} at {at_s:g} s, while a ramp or profile drives that until "
                    f"{self.busy_until_s:g} s. Let one end before the other begins.",
                )
            self.value, self.busy_until_s = value, at_s
        return value


class Powers:
    """Takes events in order of time, since a ramp starts from the value that stands."""

    def __init__(self, bench: Bench, duration_s: float) -> None:
        self.profiles: list[Path] = []
        self.notes: list[str] = []
        self._bench, self._duration_s, self._scales = bench, duration_s, scales_of(bench.base)
        grid = bench.problem.grid
        self._buses = {bus for island in grid.islands() for bus in island}
        self._set_points = {
            unit.name: _channels(unit.name, unit.p_set, unit.q_set) for unit in grid.inverters
        }
        self._loads = {(load.bus, load.model): _load_channels(load) for load in grid.loads}
        self._available = {
            unit.name: _channels(f"what is available to {unit.name}", unit.available, 0.0)
            for unit in grid.inverters
            if isinstance(unit, FollowingInverter) and unit.available is not None
        }

    def available(self, keys: AvailableKeys, at_s: float) -> Iterator[AvailableStep]:
        name = keys.known("name", keys.name, self._set_points)
        if name not in self._available:
            raise keys.error(
                "name", f'is {show(name)}. Give it mode = "following" and available_kw in the bench.'
            )
        if name in self._bench.hardware:
            raise keys.error(
                "", f"{name} is hardware, and a scenario cannot set its sun or wind. Remove the event."
            )
        owners = Owners("inverter", self._available, [name])
        for step in self._steps(keys, at_s, {name: self._available[name]}, owners):
            if step.p is None or step.q is not None:
                raise keys.error("", "only P can be available. Give p_kw, or a profile of P alone.")
            if step.p < 0:
                kw = step.p * self._scales["kw"]
                raise keys.error("", f"at {step.at_s:g} s it makes {kw:.4g} kW available. Give 0 or more.")
            yield AvailableStep(step.at_s, name, step.p)

    def dispatch(self, keys: DispatchKeys, at_s: float) -> Iterator[Dispatch]:
        names = read_inverters(keys, self._bench)
        # Each inverter's ramp starts from its own set-points.
        for group in [(name,) for name in names] if "ramp_s" in keys else [names]:
            driven = {name: self._set_points[name] for name in group}
            for step in self._steps(keys, at_s, driven, Owners("inverter", self._set_points, group)):
                yield Dispatch(step.at_s, (step.owner,) if step.owner else group, step.p, step.q)

    def load(self, keys: LoadStepKeys, at_s: float) -> Iterator[LoadStep]:
        if (bus := keys.bus) not in self._buses:
            raise keys.error("bus", f"is {bus}, an unknown bus. The bench has {list_buses(self._buses)}.")
        model = self._model(keys, bus)
        require_real(keys, self._bench, "load", (bus, model))
        p, q = self._loads.setdefault((bus, model), _load_channels(Load(bus, 0j)))
        owners = Owners("bus", [str(each) for each in sorted(self._buses)], [str(bus)])
        for step in self._steps(keys, at_s, {str(bus): (p, q)}, owners):
            for channel in (p, q):  # A load step sets both.
                channel.busy_until_s = step.at_s
            yield LoadStep(step.at_s, Load(bus, complex(p.value, q.value), model))

    def _model(self, keys: LoadStepKeys, bus: int) -> LoadModel:
        present = [model for place, model in self._loads if place == bus]
        if len(present) > 1 and "model" not in keys:
            raise keys.error("model", f"is missing, and bus {bus} has a load of each model. Say which.")
        model = keys.model or (present[0] if present else "power")
        if present and model not in present:
            raise keys.error(
                "model",
                f"is {show(model)}, but the load on bus {bus} has the model {show(present[0])}. Leave model "
                "out, or give the bus a load of each model in the bench.",
            )
        return model

    def _steps(
        self, keys: PowerKeys, at_s: float, driven: Mapping[str, tuple[Channel, Channel]], owners: Owners
    ) -> Iterator[Step]:
        if keys.profile:
            steps = self._profile(keys, keys.profile, at_s, owners)
        else:
            p, q = next(iter(driven.values()))
            steps = self._step_or_ramp(keys, Step(at_s, p.value, q.value))
        for step in steps:
            for p, q in [driven[step.owner]] if step.owner else driven.values():
                p.set(keys, step.at_s, step.p)
                q.set(keys, step.at_s, step.q)
            yield step

    def _profile(self, keys: PowerKeys, path: Path, at_s: float, owners: Owners) -> Iterable[Step]:
        if clash := next((keys.spelling(key) for key in ("p_pu", "q_pu", "ramp_s") if key in keys), None):
            raise keys.error("", f"both profile and {clash} are given. Put them in events of their own.")
        for key in ("from", "to"):
            if key in keys and f"{key}_s" in keys:
                raise keys.error("", f"both {key} and {key}_s are given. Keep one of them.")
        self.profiles.append(path)
        options = TableOptions(keys.sheet, keys.encoding, keys.dates, keys.decimal, keys.step_s)
        return read_profile(
            path,
            keys.columns or {},
            self._bench.base.power_va,
            at_s,
            self._duration_s,
            options=options,
            owners=owners,
            window=ProfileWindow(keys.start or keys.from_s, keys.to or keys.to_s, keys.speed),
            notes=self.notes,
        )

    def _step_or_ramp(self, keys: PowerKeys, start: Step) -> Iterable[Step]:
        if "step_s" in keys and "ramp_s" not in keys:
            raise keys.error("step_s", "is given without ramp_s or profile. Add one, or leave step_s out.")
        p, q = keys.convert(self._scales).p_pu, keys.q_pu
        if p is None and q is None:
            raise keys.error("", "it sets nothing. Add p_pu, p_kw, q_pu, q_kvar or profile.")
        ramp = ramp_steps(keys, start.at_s, self._duration_s, self._bench)
        return (Step(at_s, mix(start.p, p, share), mix(start.q, q, share)) for at_s, share in ramp)


def ramp_steps(
    keys: RampedKeys, at_s: float, duration_s: float, bench: Bench
) -> Iterable[tuple[float, float]]:
    """The time of each step, and the share of the way that it reaches. With no ramp there is one."""
    if (ramp_s := keys.ramp_s) is None:
        return [(at_s, 1)]
    if (end_s := round(at_s + ramp_s, 9)) > duration_s:
        raise keys.error(
            "ramp_s",
            f"is {ramp_s:g}, so the ramp ends at {end_s:g} s, after the scenario's end at "
            f"{duration_s:g} s. Shorten it, or raise duration_s.",
        )
    step_s = keys.step_s or max(_RAMP_STEP_S, bench.problem.link.period)
    if (count := max(1, math.ceil(ramp_s / step_s - 1e-9))) > MOST_EVENTS:
        raise keys.error("", f"the ramp has {count:,} steps, and the limit is {MOST_EVENTS:,}. Raise step_s.")
    return ((round(at_s + ramp_s * k / count, 9), k / count) for k in range(1, count + 1))


def _channels(owner: str, p: float, q: float) -> tuple[Channel, Channel]:
    return Channel(f"P of {owner}", p), Channel(f"Q of {owner}", q)


def _load_channels(load: Load) -> tuple[Channel, Channel]:
    return _channels(f"the load on bus {load.bus}", load.power.real, load.power.imag)


def mix(start: float | None, end: float | None, share: float) -> float | None:
    """It never leaves the span between the two, as rounding might."""
    if start is None or end is None:
        return None
    return min(max((1 - share) * start + share * end, min(start, end)), max(start, end))
