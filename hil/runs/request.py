"""Sets up the run that a caller of the Python API asked for."""

from __future__ import annotations

import math
import warnings
from pathlib import Path

from hil.bench.read_bench import load_bench
from hil.runs.options import Options
from hil.runs.preflight import RunSetup, set_up
from hil.scenario.read_scenario import load_scenario
from hil.scenario.scenario import Scenario


def request(bench: str | Path, scenario: str | Path | None, options: Options) -> RunSetup:
    loaded = load_bench(Path(bench))
    setup = set_up(
        loaded, Scenario(None, math.inf) if scenario is None else load_scenario(scenario, loaded), options
    )
    for warning in setup.warnings:
        warnings.warn(warning, stacklevel=3)
    return setup
