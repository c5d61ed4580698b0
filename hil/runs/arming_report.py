"""What a shadow run tells before it starts: expected beside measured, and whether it could be armed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

from hil.agent.arming import Survey
from hil.agent.prediction import refusal, rest_after_arming
from hil.bench.bench import Bench
from plant.grid import GridError
from plant.powerflow import equilibrium


def shadow_report(bench: Bench, surveys: Sequence[Survey], equipment: Sequence[str]) -> Iterator[str]:
    """`surveys` are those of the hardware. `equipment` says how that differs from the bench."""
    grid, kilo, rests = bench.problem.grid, bench.base.power_va / 1e3, {}
    expected, width = equilibrium(grid), max(len(survey.setup.name) for survey in surveys)
    with suppress(GridError):  # The refusal below says so.
        rests = rest_after_arming(surveys)

    def row(name: str, label: str, v: float, omega: float, p: float, q: float) -> str:
        volts, hertz = v * bench.devices[name].base.voltage_v, bench.hertz(omega)
        powers = f"{p * kilo:z9.2f} kW {q * kilo:z9.2f} kvar"
        return f"  {name:<{width}}  {label:<12} {powers} {volts:8.1f} V {hertz:7.2f} Hz"

    for survey in surveys:
        name, index = survey.setup.name, grid.index(survey.setup.name)
        if not survey.setup.inverter.connected:
            continue
        yield row(name, "expected", expected.v[index], expected.omega, expected.p[index], expected.q[index])
        yield (
            row(name, "measured", *survey.seen[0][:4]) if survey.seen else f"  {name:<{width}}  not measured"
        )
        if survey.distance and name in rests:
            yield row(name, "after arming", *rests[name][0][:4])
    reasons = [*equipment, *filter(None, [refusal(surveys)])]
    if reasons:
        yield f"Arming would be refused: {'; '.join(map(str, reasons))}"
    else:
        yield "As the bench stands, the checks before arming would pass."
