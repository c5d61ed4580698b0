"""The plain tables of a bench: [base], [limits], [link], [tolerance], [safety], [ramp] and [paper]."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Literal

from hil.bench.bench import Safety
from hil.files.limits import LONGEST_PERIOD_S, SHORTEST_PERIOD_S
from hil.files.per_unit import Base
from hil.files.table import Table
from hil.files.units import Unit, shared_unit, spellings
from synthesis.problem import RAMP_RATE, Limits, Link, PaperOptions, Tolerance

_DEGREES: tuple[Literal[2, 4], ...] = (2, 4)
_NEIGHBOURS: tuple[Literal["barrier", "norm"], ...] = ("barrier", "norm")


class Terminals:
    """Reads values that apply at every inverter's terminal, given each one's base and rating."""

    def __init__(self, rated: Iterable[tuple[Base, float]]) -> None:
        bases, ratings = zip(*rated, strict=True)
        self.nominal_hz: float = bases[0].frequency_hz
        self.lowest_v: float = min(base.voltage_v for base in bases)
        self.volts = shared_unit("v", [base.voltage_v for base in bases])
        self.amperes = shared_unit("a", [b.current_a * r for b, r in zip(bases, ratings, strict=True)])

    def voltage(self, table: Table) -> tuple[float, float]:
        band = self.volts.pair(table, "voltage", least=0.01, most=10)
        return _wide(table, self.volts.key(table, "voltage"), band)

    def frequency_hz(self, table: Table) -> tuple[float, float]:
        return _wide(table, "frequency_hz", table.pair("frequency_hz", least=0, most=2 * self.nominal_hz))

    def current(self, table: Table) -> float:
        return self.amperes.number(table, "current", least=0.001, most=100)


def _wide(table: Table, key: str, band: tuple[float, float]) -> tuple[float, float]:
    if band[0] == band[1]:
        raise table.error(key, "has equal ends. Give [lowest, highest], with room between them.")
    return band


def read_base(table: Table) -> Base:
    table.only("power_kva", "voltage_v", "frequency_hz")
    return Base(
        power_va=1e3 * table.number("power_kva", least=1e-3, most=1e7),
        voltage_v=table.number("voltage_v", least=1, most=2e6),
        frequency_hz=table.number("frequency_hz", least=10, most=1000),
    )


def read_limits(table: Table, terminals: Terminals) -> Limits:
    table.only("frequency_hz", "angle_rad", *spellings(voltage="v", current="a"))
    low, high = (math.tau * (hertz - terminals.nominal_hz) for hertz in terminals.frequency_hz(table))
    angle = table.number("angle_rad", None, above=0, most=math.pi)
    return Limits(terminals.voltage(table), (low, high), terminals.current(table), angle)


def read_link(table: Table) -> Link:
    table.only("period_s", "delay_s", "revert_s", "survive_agent_loss")
    period = table.number("period_s", least=SHORTEST_PERIOD_S, most=LONGEST_PERIOD_S)
    revert = table.integer("revert_s", math.ceil(3 * period), least=1, most=3600)
    if revert <= period:
        raise table.error(
            "revert_s",
            f"is {revert}, so devices would revert between two writes. Make it longer than period_s.",
        )
    delay = table.number("delay_s", least=0, most=60)
    return Link(period, delay, float(revert), table.boolean("survive_agent_loss", False))


def read_load_share(table: Table) -> float:
    return table.number("load", 0.1, least=0, most=1)


def read_tolerance(table: Table, terminals: Terminals) -> Tolerance:
    shares, usual = ("power", "set_point", "droop", "tau"), Tolerance()
    table.only("frequency_hz", "load", *shares, *spellings(voltage="v"))
    hertz = table.number("frequency_hz", None, least=0, most=0.1 * terminals.nominal_hz)
    return Tolerance(
        # An error in volts is the largest share of the lowest nominal voltage.
        voltage=Unit("v", terminals.lowest_v).number(table, "voltage", usual.voltage, least=0, most=0.5),
        omega=usual.omega if hertz is None else math.tau * hertz,
        **{key: table.number(key, getattr(usual, key), least=0, most=0.9) for key in shares},
    )


def read_safety(table: Table, link: Link) -> Safety:
    times = asdict(Safety())
    table.only(*times)
    times = {key: table.number(key, usual, above=0, most=86_400) for key, usual in times.items()}
    # These would fire on a healthy bench unless they span the time between two signs of life.
    gaps = {
        "command_ttl_s": (max(link.period, times["status_period_s"]), 4),
        "frozen_s": (link.period, 4),
        "longest_gap_s": (link.period, 3),
    }
    for key, (gap, usual_gaps) in gaps.items():
        if key not in table:
            times[key] = max(times[key], usual_gaps * gap)
        elif times[key] <= gap:
            raise table.error(
                key, f"is {times[key]:g}, but news comes only every {gap:g} s. Make it longer than that."
            )
    return Safety(**times)


def read_ramp_rate(table: Table) -> float:
    table.only("rate_percent_per_s")
    percent = table.number("rate_percent_per_s", None, least=0.01, most=10_000)
    return RAMP_RATE if percent is None else percent / 100


def read_paper(table: Table) -> PaperOptions:
    table.only("degree", "neighbours", "beta", "gamma")
    usual = PaperOptions()
    return PaperOptions(
        degree=table.choice("degree", _DEGREES, usual.degree),
        neighbours=table.choice("neighbours", _NEIGHBOURS, usual.neighbours),
        beta=table.number("beta", usual.beta, least=0, most=1e6),
        gamma=table.number("gamma", usual.gamma, least=0, most=1e6),
    )
