"""Checks what a caller of the Python API asked for, as the command line's parser would."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

from filter.certificate import FILTERS
from hil.bench.read_bench import load_bench
from hil.certificates.obtain import FilterChoice
from hil.clock import ClockName
from hil.errors import InputError
from hil.messaging.address import BrokerAddress
from hil.runs.preflight import Options, Setup, set_up
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Scenario
from hil.telemetry.influx import InfluxTarget


def request(
    bench: str | Path,
    scenario: str | Path | None,
    clock: ClockName,
    choice: FilterChoice,
    out: str | Path | None,
    certificate: str | Path | None,
    broker: str | None,
    influx: str | None,
    arm: bool,
) -> Setup:
    _require("clock", clock, ("real", "virtual"))
    _require("filter", choice, ("auto", *FILTERS, "off"))
    if not isinstance(arm, bool):
        raise InputError(f"arm is {arm!r}; it must be True or False")
    options = Options(
        out=None if out is None else Path(out),
        clock=clock,
        filter=choice,
        certificate=None if certificate is None else Path(certificate),
        arm=arm,
        broker=None if broker is None else BrokerAddress.parse(broker),
        influx=None if influx is None else InfluxTarget.parse(influx),
    )
    loaded = load_bench(Path(bench))
    setup = set_up(
        loaded, Scenario(None, math.inf) if scenario is None else load_scenario(scenario, loaded), options
    )
    for warning in setup.warnings:
        warnings.warn(warning, stacklevel=3)
    return setup


def _require(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"{name} is {value!r}; it must be one of {', '.join(allowed)}")
