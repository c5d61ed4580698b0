"""`synth`, `verify`, and certificates in a run."""

import json
import os
import subprocess
import sys

import pytest

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES, SCENARIOS
from hil.certificates.obtain import obtain
from hil.errors import InputError
from synthesis.problem import NoCertificate
from tests.runs import FOUR, bench_file, scenario_file
from tests.support import droopguard


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    path = tmp_path_factory.mktemp("synth") / "four.json"
    done = droopguard("synth", FOUR, "--out", path)
    assert done.returncode == 0, done.stderr
    assert "Filter: sampled" in done.stdout
    return path


def edited(certificate, folder, change):
    found = json.loads(certificate.read_text())
    change(found)
    (folder / "edited.json").write_text(json.dumps(found))
    return folder / "edited.json"


def test_verify_says_what_is_proven_and_what_is_not(certificate):
    done = droopguard("verify", FOUR, certificate)
    assert done.returncode == 0
    assert all(title in done.stdout for title in ("Proven:", "Not proven:", "Assumed:"))


def test_auto_says_why_it_takes_ramp(tmp_path):
    done = droopguard("synth", BENCHES / "gridkit.toml", "--out", tmp_path / "c.json")
    assert done.stdout.startswith(
        "Filter: ramp, since it proves voltage, frequency and current in a fixed box"
    )
    assert "sampled" not in done.stdout and "note: sampled has no certificate: " in done.stderr


def test_a_certificate_as_windows_saves_it(certificate, tmp_path):
    (tmp_path / "c.json").write_text(certificate.read_text(), encoding="utf-16", newline="\r\n")
    assert droopguard("verify", FOUR, tmp_path / "c.json").returncode == 0


def test_sentences_in_the_file_are_not_believed(certificate, tmp_path):
    boastful = edited(certificate, tmp_path, lambda found: found["proven"].append("Nothing can go wrong."))
    done = droopguard("verify", FOUR, boastful)
    assert "Nothing can go wrong" not in done.stdout
    assert "sentences differ" in done.stderr


@pytest.mark.real_time
def test_a_false_certificate_runs_nothing(certificate, tmp_path):
    false = edited(certificate, tmp_path, lambda found: found["data"]["inverters"].pop("inv2"))
    assert droopguard("verify", FOUR, false).returncode == 1
    done = droopguard(
        "run", FOUR, SCENARIOS / "redispatch.toml", "--certificate", false, "--out", tmp_path / "run"
    )
    assert (done.returncode, (tmp_path / "run").exists()) == (1, False)


def test_a_certificate_is_for_one_bench_and_can_be_carried_over(certificate, tmp_path):
    other = bench_file(tmp_path, ("r_pu = 0.02, x_pu = 0.06", "r_pu = 0.02, x_pu = 0.061"))
    done = droopguard("verify", other, certificate)
    assert done.returncode == 1
    assert "another bench" in done.stderr
    assert (
        "Still hold"
        in droopguard("synth", other, "--from", certificate, "--out", tmp_path / "new.json").stdout
    )
    assert droopguard("verify", other, tmp_path / "new.json").returncode == 0


@pytest.mark.parametrize(
    ("text", "said"), [("{", "not valid JSON"), ("[]", "not a certificate"), ('{"format": 2}', "format 2")]
)
def test_what_is_no_certificate_is_bad_input(tmp_path, text, said):
    (tmp_path / "c.json").write_text(text)
    done = droopguard("verify", FOUR, tmp_path / "c.json")
    assert done.returncode == 2
    assert said in done.stderr


def test_synth_does_not_overwrite_a_bench(tmp_path):
    bench = bench_file(tmp_path)
    before = bench.read_text()
    assert droopguard("synth", bench, "--out", bench).returncode == 2
    assert bench.read_text() == before


def test_no_certificate_is_exit_2_with_advice(tmp_path):
    done = droopguard("synth", BENCHES / "gridkit.toml", "--filter", "sampled", "--out", tmp_path / "c.json")
    assert (done.returncode, (tmp_path / "c.json").exists()) == (2, False)
    assert "period" in done.stderr


def test_a_spoiled_cache_is_never_trusted(tmp_path, monkeypatch):
    monkeypatch.setenv("DROOPGUARD_CACHE", str(tmp_path))
    bench = load_bench(BENCHES / "gridkit.toml")
    first = obtain(bench, "box")
    (cached,) = tmp_path.iterdir()
    edited(cached, tmp_path, lambda found: found["data"]["inverters"]["dg1"].update(q=[-1, 1])).replace(
        cached
    )
    assert obtain(bench, "box").certificate == first.certificate


@pytest.mark.real_time
@pytest.mark.parametrize(("name", "cause"), [("off", "--allow-unfiltered"), ("paper", "--arm is refused")])
def test_a_rehearsal_on_the_emulator_meets_the_refusals_of_arming(tmp_path, name, cause):
    done = droopguard("run", FOUR, scenario_file(tmp_path, 1), "--arm", "--filter", name, cwd=tmp_path)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "runs").exists()


def test_a_refusal_is_not_sought_twice(monkeypatch):
    bench = load_bench(BENCHES / "gridkit.toml")
    first = obtain(bench, "auto")
    monkeypatch.delattr("hil.certificates.obtain.certify")
    assert obtain(bench, "auto").refusals == first.refusals
    assert [name for name, _ in first.refusals] == ["sampled"]


def test_a_reader_that_goes_away_gets_no_traceback(certificate):
    read, write = os.pipe()
    os.close(read)
    words = [sys.executable, "-u", "-m", "hil", "verify", FOUR, certificate]
    done = subprocess.run(words, stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("left", ["", " \n", "\0" * 40])
def test_a_cached_refusal_with_no_reason_is_sought_again(tmp_path, monkeypatch, left):
    def refuse(*_):
        raise NoCertificate("the true reason")

    monkeypatch.setenv("DROOPGUARD_CACHE", str(tmp_path))
    monkeypatch.setattr("hil.certificates.obtain.certify", refuse)
    bench = load_bench(BENCHES / "pair.toml")
    for _ in range(2):
        with pytest.raises(InputError, match="the true reason"):
            obtain(bench, "paper")
        (kept,) = tmp_path.glob("*.refused")
        kept.write_text(left)
