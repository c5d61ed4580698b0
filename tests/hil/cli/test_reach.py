"""`synth` and `verify` print each inverter's reach and rate in kW and kvar."""

import json

from hil.builtin import BENCHES
from tests.support import ROOT, droopguard

STORED = ROOT / "tests/stored/ramp-run"


def test_synth_and_verify_print_the_reach_and_warn_where_a_step_does_not_fit(tmp_path):
    bench, path = BENCHES / "campus.toml", tmp_path / "ramp.json"
    found = droopguard("synth", bench, "--out", path)
    certificate = json.loads(path.read_text())
    low, high = certificate["data"]["inverters"]["bess-b"]["p"]
    assert f"bess-b: {low * 250:.4g} to {high * 250:.4g} kW" in found.stdout
    assert "steps of 6.25 at once, then 12.5 kW or kvar a second" in found.stdout
    assert "no inverter has room" not in found.stderr

    for entry, nominal in zip(certificate["data"]["inverters"].values(), (0.4, 0.2, 0.16), strict=True):
        entry["p"] = [nominal, nominal + 0.004]
    path.write_text(json.dumps(certificate))
    checked = droopguard("verify", bench, path)
    assert checked.returncode == 0
    assert "bess-a: 100 to 101 kW" in checked.stdout
    assert "no inverter has room for one step" in checked.stderr


def test_the_stored_ramp_certificate_is_still_proven():
    checked = droopguard("verify", STORED / "bench.toml", STORED / "certificate.json")
    assert "is a true ramp certificate" in checked.stdout, checked.stderr
