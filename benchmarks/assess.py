"""`assess` on `campus`, from start-up to the written pages, with an empty cache of certificates."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.row import Row
from hil.builtin import BENCHES

_CONTROLLER = Path(__file__).parents[1] / "examples" / "controllers" / "secondary_frequency.py"
_MOST_S = 60


def measure(quick: bool) -> list[Row]:
    options = ("--set", "ki=1", "--duration", "12") if quick else ("--set", "ki=0.5,2")
    with TemporaryDirectory() as name:
        out, start = Path(name) / "out", time.perf_counter()
        words = (
            "assess",
            BENCHES / "campus.toml",
            "--controller",
            f"{_CONTROLLER}:control",
            *options,
            "--out",
            out,
        )
        environment = os.environ | {"DROOPGUARD_CACHE": name}
        subprocess.run(
            [sys.executable, "-m", "hil", *words], env=environment, capture_output=True, check=False
        )
        taken_s = time.perf_counter() - start
        cases = json.loads((out / "assessment.json").read_text(encoding="utf-8"))["cases"]
    what = f"`assess` on campus, {len(cases)} cases of {cases[0]['duration_s']:g} s"
    return [Row(what, f"{taken_s:.0f} s", "", f"under {_MOST_S} s", taken_s < _MOST_S)]
