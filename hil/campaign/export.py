"""Turns a script into the scenario that does the same to the agents on the virtual clock."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from hil.campaign.envelope import Envelope, split_demands, values
from hil.campaign.script import CUT_OFF, FULL, LOST, Script, weather_dependent
from hil.scenario.scenario import (
    AvailableStep,
    Dispatch,
    Event,
    Fault,
    FaultKind,
    LoadStep,
    Scenario,
    SourceStep,
)
from plant.network import Complex, Real

_TRAITS: tuple[FaultKind, ...] = ("droop_p", "droop_q", "tau", "delay")
_OFFSETS: tuple[FaultKind, ...] = ("voltage_offset", "frequency_offset", "p_offset", "q_offset")
_DROPOUTS: tuple[tuple[FaultKind, int], ...] = (("missing", LOST), ("disconnect", CUT_OFF))
_JUST_AFTER_S = 1e-6
"""By then every agent has read, so none sees a step of the same tick."""


def to_scenario(envelope: Envelope, script: Script) -> Scenario:
    columns = envelope.columns
    signals = values(envelope.signals, script.signals.T)
    events: list[Event] = [
        *_trait_faults(envelope, script),
        *_dispatches(envelope, signals[columns.commands]),
        *_steps(envelope, signals[columns.demands]),
        *_offset_faults(envelope, signals[columns.offsets]),
        *_link_faults(envelope, script),
    ]
    duration_s = round(len(script.signals) * envelope.problem.link.period, 9)
    return Scenario(None, duration_s, tuple(sorted(events, key=lambda event: event.at_s)))


def _before(envelope: Envelope, tick: int) -> float:
    """A time at which something must begin for this tick to be the first that sees it."""
    return round(max(tick - 0.5, 0) * envelope.problem.link.period, 9)


def _grouped(envelope: Envelope, each: list[object]) -> Iterator[tuple[tuple[str, ...], int]]:
    """Connected inverters that have the same entry, and the position of one of them. None is left out."""
    groups: dict[object, list[int]] = {}
    units = envelope.problem.grid.inverters
    for index, entry in enumerate(each):
        if entry is not None and units[index].connected:
            groups.setdefault(entry, []).append(index)
    for members in groups.values():
        yield tuple(units[index].name for index in members), members[0]


def _trait_faults(envelope: Envelope, script: Script) -> Iterator[Fault]:
    true = values(envelope.traits, script.traits.reshape(-1, 1))[:, 0]
    declared = envelope.traits[:: envelope.columns.inverters, FULL]
    for kind, row, usual in zip(_TRAITS, np.split(true, len(_TRAITS)), declared, strict=True):
        for names, index in _grouped(envelope, [None if value == usual else value for value in row]):
            amount = float(max(row[index], _JUST_AFTER_S) - usual if kind == "delay" else row[index])
            yield Fault(0.0, names, kind, math.inf, amount)


def _dispatches(envelope: Envelope, commands: Real) -> Iterator[Dispatch]:
    count = envelope.columns.inverters
    standing = envelope.signals[envelope.columns.commands, FULL]
    for tick, row in list(enumerate(commands.T))[1:]:
        new = [float(value) if value != old else None for value, old in zip(row, standing, strict=True)]
        pairs = list(zip(new[:count], new[count:], strict=True))
        for names, index in _grouped(envelope, [None if pair == (None, None) else pair for pair in pairs]):
            yield Dispatch(_before(envelope, tick), names, *pairs[index])
        standing = row


def _steps(envelope: Envelope, demands: Real) -> Iterator[LoadStep | SourceStep | AvailableStep]:
    grid = envelope.problem.grid

    def changes(row: Real | Complex, start: complex) -> Iterator[tuple[float, Any]]:
        for tick in np.flatnonzero(np.diff(row, prepend=start)).tolist():
            yield round(tick * envelope.problem.link.period + _JUST_AFTER_S, 9), row[tick].item()

    powers, sources, available = split_demands(grid, demands)
    for load, row in zip(grid.loads, powers, strict=True):
        yield from (LoadStep(at_s, replace(load, power=power)) for at_s, power in changes(row, load.power))
    for index, omegas, voltages in zip(grid.ties(), *sources, strict=True):
        source = grid.sources[index]
        yield from (SourceStep(at_s, source.name, omega=x) for at_s, x in changes(omegas, source.omega))
        yield from (SourceStep(at_s, source.name, voltage=x) for at_s, x in changes(voltages, source.voltage))
    for (index, (_, nominal, _)), row in zip(weather_dependent(grid).items(), available, strict=True):
        yield from (AvailableStep(at_s, grid.inverters[index].name, x) for at_s, x in changes(row, nominal))


def _offset_faults(envelope: Envelope, offsets: Real) -> Iterator[Fault]:
    for kind, rows in zip(_OFFSETS, np.split(offsets, len(_OFFSETS)), strict=True):
        yield from _faults(envelope, kind, rows)


def _link_faults(envelope: Envelope, script: Script) -> Iterator[Fault]:
    """To the inverter, an agent that cannot reach it is the same as one that was killed."""
    columns, levels = envelope.columns, script.signals.T
    delays = values(envelope.traits, script.traits.reshape(-1, 1))[-columns.inverters :]
    yield from _faults(
        envelope, "delay", np.minimum(_JUST_AFTER_S - delays, 0) * (levels[columns.undelayed] > 0)
    )
    for kind, level in _DROPOUTS:
        dropout = levels[columns.dropouts] == level
        dropout[:, 0] = False
        yield from (replace(fault, amount=0.0) for fault in _faults(envelope, kind, dropout.astype(float)))


def _faults(envelope: Envelope, kind: FaultKind, amounts: Real) -> Iterator[Fault]:
    """`amounts` has shape (inverters, ticks), and is zero where there is no fault."""
    ticks = amounts.shape[1]
    for unit, row in zip(envelope.problem.grid.inverters, amounts, strict=True):
        changes = np.flatnonzero(np.diff(row, prepend=0)).tolist()
        for start, end in pairwise([*changes, ticks]):
            at_s = _before(envelope, start)
            lasting_s = math.inf if end == ticks else round(_before(envelope, end) - at_s, 9)
            if row[start] and unit.connected:
                yield Fault(at_s, (unit.name,), kind, lasting_s, float(row[start]))
