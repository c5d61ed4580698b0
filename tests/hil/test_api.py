import asyncio
import math

import numpy as np
import pytest

from hil.api import BenchFailure, InputError, Lab, run
from tests.mqtt import peer
from tests.runs import FOUR, NAMES, scenario_file
from tests.support import wait_until

pytest_plugins = ["pytester"]


def test_python_drives_the_virtual_clock_and_the_folder_repeats_the_run(tmp_path):
    with Lab(FOUR, out=tmp_path / "first") as lab:
        assert (lab.inverters, lab.time_s, lab.broker_url) == (NAMES, 0, None)
        lab.wait(0.5)
        for name in lab.inverters:
            lab.send(name, q_pu=-1)
        lab.wait(2)
        lab.set_load(3, 0.5, 0.2)
        lab.wait(1)
        status = lab.status("inv3")
        assert (status.q_requested_pu, status.q_limited_by) == (-1, "voltage")
        assert status.q_applied_pu == status.q_min_pu
    first = lab.finish()
    assert first.passed
    again = run(first.folder / "bench.toml", first.folder / "scenario.toml", out=tmp_path / "again")
    assert again.summary["final"]["inv3"] == pytest.approx(first.summary["final"]["inv3"], abs=1e-4)


@pytest.mark.real_time
def test_the_real_clock_runs_while_the_test_does_and_takes_any_mqtt_coordinator(tmp_path):
    with (
        Lab(FOUR, clock="real", out=tmp_path / "run") as lab,
        peer(int(lab.broker_url.split(":")[-1])) as mine,
    ):
        mine.command("inv0", p_pu=0.6)
        lab.send("inv1", p_pu=0.3)
        wait_until(lambda: lab.status("inv1").p_applied_pu == 0.3, "the command")
    assert lab.finish().summary["commands"]["total"] >= 2


@pytest.mark.sockets
def test_async_code_may_drive_it(tmp_path):
    async def coordinator():
        with Lab(FOUR, out=tmp_path / "run") as lab:
            lab.send("inv0", p_pu=0.6)
            await asyncio.sleep(0)
            lab.wait(0.1)
            return lab.status("inv0").p_applied_pu

    assert asyncio.run(coordinator()) == 0.6


def test_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="clock is 'fast'"):
        Lab(FOUR, clock="fast")
    with Lab(FOUR, out=tmp_path / "run") as lab:
        for mistake, said in (
            (lambda: lab.send("inv9", 0.1), "no inverter"),
            (lambda: lab.send("inv0", math.nan), "finite"),
            (lambda: lab.send("inv0"), "needs p_pu"),
            (lambda: lab.set_load(99, 0, 0), "no bus"),
            (lambda: lab.wait(-1), "negative"),
        ):
            with pytest.raises(InputError, match=said):
                mistake()
    with pytest.raises(InputError, match="finished"):
        lab.wait(1)


def test_numpy_numbers_are_taken_as_plain_ones(tmp_path):
    with Lab(FOUR, out=tmp_path / "run") as lab:
        lab.send("inv1", p_pu=np.float32(0.5))
        lab.wait(np.float32(1))
        assert (type(lab.time_s), lab.status("inv1").p_applied_pu) == (float, 0.5)


def test_commands_that_had_no_time_to_arrive_are_no_pass(tmp_path):
    with Lab(FOUR, filter="off", out=tmp_path / "run") as lab:
        lab.send("inv1", q_pu=-1)
    assert lab.finish().summary["sentence"] == "No verdict: it ended before any of its commands had arrived."


def test_a_scenario_cut_short_is_no_pass(tmp_path):
    with Lab(FOUR, scenario_file(tmp_path, 5), out=tmp_path / "run") as lab:
        lab.wait(1)
    assert lab.finish().summary["verdict"] == "none"


def test_a_failed_bench_is_raised_from_wait(tmp_path, monkeypatch):
    with Lab(FOUR, out=tmp_path / "run") as lab:

        def fail(*_):
            raise BenchFailure("the test says so")

        monkeypatch.setattr("hil.agent.presence.Presence.require_sole", fail)
        with pytest.raises(BenchFailure, match="the test says so"):
            lab.wait(1)
    assert lab.finish().summary["verdict"] == "none"


def test_the_fixture_fails_a_test_whose_bench_breaks_a_limit(pytester):
    pytester.makepyfile(f"""
        import pytest

        @pytest.mark.parametrize("choice", ["auto", "off"])
        def test_sag(droopguard, choice):
            lab = droopguard({str(FOUR)!r}, filter=choice)
            for name in lab.inverters:
                lab.send(name, q_pu=-1)
            lab.wait(2)
    """)
    result = pytester.runpytest_subprocess("--junitxml=out.xml", "--droopguard-out=kept")
    result.assert_outcomes(passed=1, failed=1)
    assert "voltage reached" in (pytester.path / "out.xml").read_text()
    assert len(list(pytester.path.glob("kept/*/report.html"))) == 2
