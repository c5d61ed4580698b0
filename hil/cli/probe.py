"""`droopguard probe`: reads a device, and never writes."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hil.errors import BenchFailure

_MEASUREMENTS = (
    ("p_w", "active power", "W"),
    ("q_var", "reactive power", "var"),
    ("voltage_v", "voltage, phase to neutral", "V"),
    ("line_voltage_v", "voltage, line to line", "V"),
    ("frequency_hz", "frequency", "Hz"),
    ("current_a", "current, sum of phases", "A"),
    ("phase_current_a", "current, highest phase", "A"),
    ("angle_rad", "voltage angle", "rad"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "url",
        metavar="URL",
        help="tcp://HOST:PORT/UNIT, rtu+tcp://HOST:PORT/UNIT or 'rtu:///dev/ttyUSB0?baud=9600&unit=1'",
    )
    parser.add_argument("--map", metavar="FILE", type=Path, help="a register map (default: SunSpec)")
    parser.add_argument(
        "--search-units",
        action="store_true",
        help="if the given unit cannot be read, try every unit id there",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def execute(args: argparse.Namespace) -> int:
    from hil.devices.probe import probe
    from hil.host import run_loop

    findings = run_loop(probe(args.url, args.map, all_units=args.search_units))
    print(json.dumps(findings, indent=2) if args.json else "\n".join(_lines(findings)))
    if instead := findings["instead"]:
        cure = f"It answered at {instead['url']}"
        raise BenchFailure(
            f"{instead['error']}. {cure}{' with the map settings shown' * bool(instead['map'])}"
        )
    return 0


def _lines(findings: dict[str, Any]) -> Iterator[str]:
    for title, rows in (
        (f"Device at {findings['url']}", _identity(findings["identity"], findings["ratings"])),
        ("Live values", _live(findings)),
        ("Timing", _timing(findings["timing"])),
        ("Control", _control(findings["control"])),
    ):
        yield title
        yield from (f"  {label:<27}{text}" for label, text in rows if text)
    if reasons := findings["control"]["cannot_arm"]:
        yield "It cannot be armed, because:"
        yield from (f"  - {reason}" for reason in reasons)
    elif findings["control"]["in_use"]:
        yield "It cannot be armed while another controller keeps its revert timer running."
    elif not findings["doubts"]:
        yield "Its registers allow arming. Commission it before the first test."
    yield from (f"Warning: {doubt}." for doubt in findings["doubts"])
    yield from (f"Not checked when arming: {doubt}." for doubt in findings["control"]["unchecked"])
    if following := findings["following"]:
        yield from _as_following(following)
    if instead := findings["instead"]:
        yield f"\nIt could not be read as given, but at {instead['url']} (check that this is your inverter)."
        if instead["map"]:
            yield "It needs this in its map, which --map and the bench's `map` name:\n"
            yield instead["map"].rstrip()
    yield "\nFor the bench file; fill in the lines that start with #:\n"
    yield findings["bench_entry"].rstrip()


def _as_following(control: dict[str, Any]) -> Iterator[str]:
    yield '\nAll of that is for a unit that forms the grid. With mode = "following":'
    yield from (f"  {label:<27}{text}" for label, text in _control(control) if text)
    if control["cannot_arm"]:
        yield "It cannot be armed as a following inverter, because:"
        yield from (f"  - {reason}" for reason in control["cannot_arm"])
    elif not control["in_use"]:
        yield "Its registers allow arming it as a following inverter."
    if most_w := control["uncapped_w"]:
        yield (
            f"When its timer ends it lifts the cap, and gives up to {most_w / 1e3:g} kW. So its p_set_kw "
            "must not curtail it."
        )
    yield from (f"Not checked when arming: {doubt}." for doubt in control["unchecked"])


def _amount(value: float | None, unit: str) -> str:
    return "not reported" if value is None else f"{value:.7g} {unit}"


def _identity(identity: dict[str, Any], ratings: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from ((key, identity[key]) for key in ("manufacturer", "model", "serial", "version"))
    yield "SunSpec models", ", ".join(map(str, identity["sunspec_models"]))
    yield "wiring", ratings["wiring"] or "not reported; taken as three-phase"
    yield "rating", _amount(ratings["power_va"], "VA")
    yield "nominal voltage", _amount(ratings["line_voltage_v"], "V")


def _live(findings: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, label, unit in _MEASUREMENTS:
        if findings["ratings"]["phases"] > 1 or key not in ("line_voltage_v", "phase_current_a"):
            step = findings["resolution"].get(key)
            yield (
                label,
                _amount(findings["measurements"][key], unit) + (f" (steps of {step:.3g})" if step else ""),
            )
    for key, label, unit in (
        ("soc_percent", "state of charge", "%"),
        ("available_w", "available power", "W"),
    ):
        if (value := findings["measurements"][key]) is not None:
            yield label, _amount(value, unit)
    state = findings["state"]
    yield "state", "not running" if not state["running"] else ""
    yield "alarm", state["alarm"] or ""


def _timing(timing: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not timing["reads"]:
        yield "round trip", "not measured: there are no values to read"
        return
    median, longest = (1000 * timing[key] for key in ("round_trip_s", "longest_round_trip_s"))
    yield "reading all values", f"{median:.1f} ms (median of {timing['reads']}), at most {longest:.1f} ms"
    if timing["refresh_s"] is None:
        yield "values refresh", "unknown: they did not change twice while watched"
    else:
        yield "values refresh", f"every {1000 * timing['refresh_s']:.0f} ms or sooner"


def _control(control: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not control["set_points"]:
        yield "set-points", "none"
        return
    p, q = [*control["set_points"], None][:2]
    if q is None:
        yield "active power", f"capped by {p}, in steps of {control['p_step_w']:.3g} W"
        yield "reactive power", "not controlled"
    elif control["p_step_w"] is None:
        yield "active power", f"as a {p}, in steps of {control['frequency_step_hz']:.3g} Hz"
        yield "reactive power", f"as a {q}, in steps of {control['voltage_step_v']:.3g} V"
    else:
        yield "active power", f"{p}, in steps of {control['p_step_w']:.3g} W"
        yield "reactive power", f"{q}, in steps of {control['q_step_var']:.3g} var"
    yield "enables (wire addresses)", ", ".join(f"{name} at {at}" for name, at in control["enables"].items())
    yield "watchdog or heartbeat", "yes" if control["watchdog"] else "no"
    yield "in use", "yes: a controller's revert timer is running" if control["in_use"] else ""
