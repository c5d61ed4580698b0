"""Mistakes in a map or a bench, against "hardware" that takes every write at its word."""

import json
from contextlib import contextmanager

import pytest

from tests.benches import write_bench
from tests.hil.devices.awkward import PATIENT_S, SWAPPED_MAP, mbpoll
from tests.runs import as_hardware, bench_file, emulator, scenario_file
from tests.support import droopguard, wait_until

pytestmark = pytest.mark.real_time


TENFOLD = [(f'{at}, type = "int32"', f'{at}, type = "int32", scale = 0.1') for at in (201, 205)]


@contextmanager
def misread(folder, *mistakes):
    """Gives a bench whose map for inv1 has the mistakes, and inv1's URL."""
    (folder / "true").mkdir()
    with emulator(folder, write_bench(folder / "true", {"inverter.1.map": str(SWAPPED_MAP)})) as plant:
        urls = [f"tcp://127.0.0.1:{plant.port + index}/1" for index in range(4)]
        wrong = bench_file(folder, *mistakes, source=SWAPPED_MAP)
        edits = {"inverter.1.map": str(wrong), "safety.device_timeout_s": PATIENT_S}
        yield (
            write_bench(folder, edits | {f"inverter.{i}.device": url for i, url in enumerate(urls)}),
            urls[1],
        )


def registers(url):
    return mbpoll(url, "4", 201, 11)


@pytest.mark.parametrize("command", ["commission", "run"])
def test_a_safe_set_point_that_comes_out_tenfold_is_taken_back(tmp_path, command):
    with misread(tmp_path, *TENFOLD) as (bench, url):
        found = registers(url)
        words = ["--inverter", "inv1"] if command == "commission" else [scenario_file(tmp_path, 30)]
        done = droopguard(command, bench, *words, "--arm", cwd=tmp_path)
        assert done.returncode == (3 if command == "commission" else 1)
        assert "as it was found" in done.stderr or "as they were found" in done.stderr
        assert registers(url) == found
        wait_until(lambda: abs(mbpoll(url, "3:int", 101, 1)[0] - 45_000) < 5000, "its own set-point")


def test_a_revert_time_in_the_wrong_unit_is_refused(tmp_path):
    with misread(tmp_path, ('209, type = "uint16", scale = 0.1', '209, type = "uint16", scale = 0.001')) as (
        bench,
        _,
    ):
        done = droopguard("run", bench, scenario_file(tmp_path, 5), "--arm", cwd=tmp_path)
    assert (done.returncode, "its revert time was set to 1 s, but" in done.stderr) == (3, True), done.stderr


def test_probe_doubts_values_in_the_wrong_word_order(tmp_path):
    with misread(tmp_path, ("low-first", "high-first")) as (_, url):
        wrong, right = next(tmp_path.glob("bench-*.toml")), SWAPPED_MAP
        assert "implausible: check the register" in droopguard("probe", url, "--map", wrong).stdout
        assert json.loads(droopguard("probe", url, "--map", right, "--json").stdout)["doubts"] == []


def test_a_reversed_var_sign_is_warned_of_in_shadow_and_is_not_armed(tmp_path):
    with emulator(tmp_path) as plant:
        bench = as_hardware(tmp_path, plant.port, ("q_set_pu = 0.321", "q_set_pu = 0.321\nvar_sign = -1"))
        words = "run", bench, scenario_file(tmp_path, 0.2)
        shadow, armed = droopguard(*words, cwd=tmp_path), droopguard(*words, "--arm", cwd=tmp_path)
        unfiltered = droopguard(*words, "--arm", "--filter", "off", "--allow-unfiltered", cwd=tmp_path)
    assert (shadow.returncode, armed.returncode) == (0, 3)
    for done in (shadow, armed, unfiltered):
        assert done.stderr.count("var_sign looks reversed") == 1 and "inv3" in done.stderr
