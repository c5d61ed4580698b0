"""The filter leaves a bench no worse off than it found it, and harmless commands alone."""

from pathlib import Path

import numpy as np
import pytest

from hil.bench.read_bench import load_bench
from hil.certificates.obtain import obtain_filter
from synthesis.sampled.loop import SampledRuns
from tests.runs import FOUR, play

INPUTS = Path(__file__).parent / "inputs"


def test_a_load_step_with_no_command_runs_as_without_the_filter(tmp_path):
    off, filtered = (
        play(tmp_path, INPUTS / "load-step.toml", INPUTS / "half-load.toml", filter=name, clock="virtual")
        for name in ("off", "sampled")
    )
    assert filtered.summary["verdict"] == "pass"
    assert not filtered.events("intervention")
    for name, final in off.summary["final"].items():
        assert filtered.summary["final"][name] == pytest.approx(final, abs=1e-3)
        assert final["frequency_hz"] == pytest.approx(49.88, abs=0.01)


@pytest.mark.parametrize(
    ("bench", "scenario"),
    [
        (INPUTS / "three-unlike.toml", "constant-dispatch"),
        (INPUTS / "two-unlike.toml", "three-commands"),
        (FOUR, "lost-reading"),
    ],
    ids=lambda value: Path(value).stem,
)
def test_slow_drifts_and_the_jump_to_nominal_break_no_limit(tmp_path, bench, scenario):
    run = play(tmp_path, INPUTS / f"{scenario}.toml", bench, filter="sampled", clock="virtual")
    assert run.events("intervention")
    assert not run.events("violation")
    assert run.summary["verdict"] == "pass"


def test_harmless_dispatch_is_delivered():
    """Each run goes from one dispatch of the file to the next, and has 20 s for it."""
    bench = load_bench(FOUR)
    asked = np.loadtxt(INPUTS / "harmless.csv", delimiter=",", skiprows=1)[:, 1:].reshape(-1, 4, 2).T
    loop = SampledRuns(
        bench.problem, obtain_filter(bench, "sampled").certificate.data, asked.shape[2], seed=1
    )
    for commands in (np.roll(asked, 1, axis=2), asked):
        for _ in range(round(20 / bench.problem.link.period)):
            applied = loop.write(commands)
            for _ in loop.wait():
                pass
    assert 1 - np.abs(applied - asked).sum() / np.abs(asked - loop.nominal).sum() >= 0.95
