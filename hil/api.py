"""The Python API, which `import droopguard` gives. The names in `__all__` keep working here too."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hil.certificates.obtain import FilterChoice
from hil.clock import ClockName
from hil.errors import BenchFailure, Disproved, InputError
from hil.runs import run as _runs
from hil.runs.controller_spec import controller_spec
from hil.runs.lab import Lab
from hil.runs.lab_calls import Status
from hil.runs.options import Options
from hil.runs.request import request
from hil.runs.run import Result

__all__ = ["BenchFailure", "Disproved", "InputError", "Lab", "Result", "Status", "run"]


def run(
    bench: str | Path,
    scenario: str | Path,
    *,
    clock: ClockName = "virtual",
    filter: FilterChoice = "auto",
    out: str | Path | None = None,
    certificate: str | Path | None = None,
    broker: str | None = None,
    influx: str | None = None,
    arm: bool = False,
    user_filter: str | Callable[..., Any] | None = None,
    operator: str | None = None,
    controller: str | Callable[..., object] | None = None,
    values: Mapping[str, object] | None = None,
) -> Result:
    """Does what `droopguard run` does. A broken limit is a result, not an exception."""
    options = Options.parse(
        clock=clock,
        filter=filter,
        out=out,
        certificate=certificate,
        broker=broker,
        influx=influx,
        arm=arm,
        user_filter=user_filter,
        operator=operator,
        controller=controller_spec(controller, values or {}),
    )
    with _runs.Run(request(bench, scenario, options)) as started:
        return _runs.execute(started)
