"""A scenario's `dispatch` and `load` events. Each is a step, a ramp or a profile, and becomes steps."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hil.bench.bench import Bench
from hil.bench.read_wiring import LOAD_MODELS
from hil.files.limits import MOST_COMMANDS_PER_S, MOST_EVENTS
from hil.files.names import known_inverter, list_buses
from hil.files.table import Table, show
from hil.files.units import Units, spellings
from hil.scenario.profile import COLUMN_KEYS, Step, read_profile
from hil.scenario.scenario import Dispatch, LoadStep
from plant.grid import Load, LoadModel

_VALUE_KEYS = (*spellings(p="kw", q="kvar"), "ramp_s", "step_s")
_KEYS = (*_VALUE_KEYS, "profile", "columns")
_RAMP_STEP_S = 0.1


def read_inverters(table: Table, bench: Bench) -> tuple[str, ...]:
    """All of them, unless the table names some."""
    names = table.texts("inverters", tuple(bench.devices))
    if not names:
        raise table.error("inverters", "is empty. Name some, or leave it out to mean all.")
    if len(set(names)) < len(names):
        raise table.error("inverters", f"is {show(list(names))}, with a name twice. Name each once.")
    return tuple(known_inverter(table, "inverters", name, bench.devices) for name in names)


@dataclass
class _Channel:
    """A value that events set, as the last of them leaves it."""

    name: str
    value: float
    busy_until_s: float = 0.0
    """The end of the ramp or profile that drives it."""


class Powers:
    """Takes events in order of time, since a ramp starts from the value that stands."""

    def __init__(self, bench: Bench, duration_s: float) -> None:
        self.profiles: list[Path] = []
        self._bench, self._duration_s, self._units = bench, duration_s, Units(bench.base)
        grid = bench.problem.grid
        self._buses = {bus for island in grid.islands() for bus in island}
        self._set_points = {
            unit.name: _channels(unit.name, unit.p_set, unit.q_set) for unit in grid.inverters
        }
        self._loads = {(load.bus, load.model): _load_channels(load) for load in grid.loads}

    def dispatch(self, table: Table, at_s: float) -> Iterator[Dispatch]:
        table.only("inverters", *_KEYS)
        names = read_inverters(table, self._bench)
        # Each inverter's ramp starts from its own set-points.
        for group in [(name,) for name in names] if "ramp_s" in table else [names]:
            for step in self._steps(table, at_s, [self._set_points[name] for name in group]):
                yield Dispatch(step.at_s, group, step.p, step.q)

    def load(self, table: Table, at_s: float) -> Iterator[LoadStep]:
        table.only("bus", "model", *_KEYS)
        bus = table.integer("bus")
        if bus not in self._buses:
            raise table.error("bus", f"is {bus}, an unknown bus. The bench has {list_buses(self._buses)}.")
        model = self._model(table, bus)
        p, q = self._loads.setdefault((bus, model), _load_channels(Load(bus, 0j)))
        steps = self._steps(table, at_s, [(p, q)])
        for step in steps:
            for channel in (p, q):  # A load step sets both.
                channel.busy_until_s = step.at_s
            yield LoadStep(step.at_s, Load(bus, complex(p.value, q.value), model))

    def _model(self, table: Table, bus: int) -> LoadModel:
        present = [model for model in LOAD_MODELS if (bus, model) in self._loads]
        if len(present) > 1 and "model" not in table:
            raise table.error("model", f"is missing, and bus {bus} has a load of each model. Say which.")
        model = table.choice("model", LOAD_MODELS, (present or LOAD_MODELS)[0])
        if present and model not in present:
            raise table.error(
                "model",
                f"is {show(model)}, but the load on bus {bus} has the model {show(present[0])}. Leave model "
                "out, or give the bus a load of each model in the bench.",
            )
        return model

    def _steps(self, table: Table, at_s: float, driven: list[tuple[_Channel, _Channel]]) -> Iterator[Step]:
        start = Step(at_s, driven[0][0].value, driven[0][1].value)
        steps = self._profile(table, at_s) if "profile" in table else self._step_or_ramp(table, start)
        for step in steps:
            for pair in driven:
                for channel, value in zip(pair, (step.p, step.q), strict=True):
                    if value is None:
                        continue
                    if step.at_s < channel.busy_until_s:
                        raise table.error(
                            "",
                            f"it sets {channel.name} at {step.at_s:g} s, while a ramp or profile drives that "
                            f"until {channel.busy_until_s:g} s. Let one end before the other begins.",
                        )
                    channel.value, channel.busy_until_s = value, step.at_s
            yield step

    def _profile(self, table: Table, at_s: float) -> Iterable[Step]:
        if clash := next((key for key in _VALUE_KEYS if key in table), None):
            raise table.error("", f"both profile and {clash} are given. Put them in events of their own.")
        path, columns = table.file("profile"), table.table("columns")
        columns.only(*COLUMN_KEYS)
        self.profiles.append(path)
        mapping = {key: columns.text(key) for key in columns.values}
        return read_profile(path, mapping, self._bench.base.power_va, at_s, self._duration_s)

    def _step_or_ramp(self, table: Table, start: Step) -> Iterable[Step]:
        for key, needed in (("columns", "profile"), ("step_s", "ramp_s")):
            if key in table and needed not in table:
                raise table.error(key, f"is given without {needed}. Add that, or leave {key} out.")
        p, q = self._units.kw.number(table, "p", None), self._units.kvar.number(table, "q", None)
        if p is None and q is None:
            raise table.error("", "it sets nothing. Add p_pu, p_kw, q_pu, q_kvar or profile.")
        if "ramp_s" not in table:
            return [Step(start.at_s, p, q)]
        ramp_s = table.number("ramp_s", above=0)
        if (end_s := round(start.at_s + ramp_s, 9)) > self._duration_s:
            raise table.error(
                "ramp_s",
                f"is {ramp_s:g}, so the ramp ends at {end_s:g} s, after the scenario's end at "
                f"{self._duration_s:g} s. Shorten it, or raise duration_s.",
            )
        usual_s = max(_RAMP_STEP_S, self._bench.problem.link.period)
        count = max(
            1, math.ceil(ramp_s / table.number("step_s", usual_s, least=1 / MOST_COMMANDS_PER_S) - 1e-9)
        )
        if count > MOST_EVENTS:
            raise table.error(
                "", f"the ramp has {count:,} steps, and the limit is {MOST_EVENTS:,}. Raise step_s."
            )
        return (
            Step(
                round(start.at_s + ramp_s * k / count, 9),
                _mix(start.p, p, k / count),
                _mix(start.q, q, k / count),
            )
            for k in range(1, count + 1)
        )


def _channels(owner: str, p: float, q: float) -> tuple[_Channel, _Channel]:
    return _Channel(f"P of {owner}", p), _Channel(f"Q of {owner}", q)


def _load_channels(load: Load) -> tuple[_Channel, _Channel]:
    return _channels(f"the load on bus {load.bus}", load.power.real, load.power.imag)


def _mix(start: float | None, end: float | None, share: float) -> float | None:
    return None if start is None or end is None else (1 - share) * start + share * end
