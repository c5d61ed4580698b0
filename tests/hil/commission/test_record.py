import json

import numpy as np
import pytest

from hil.cli import main
from hil.commission.record import record_page
from tests.benches import bench_values, write_bench
from tests.hil.reports.conftest import browser, visit  # noqa: F401 - fixtures
from tests.support import ROOT

STORED = json.loads((ROOT / "tests/stored/commissioning/commissioning.json").read_text())


def keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value[:1] for key in keys(item, path)}
    if isinstance(value, dict):
        return {path} | {key for name, item in value.items() for key in keys(item, f"{path}/{name}")}
    return {path}


@pytest.mark.sockets
def test_the_record_has_the_steps_their_fit_and_what_each_correction_costs(tmp_path, capsys, request):
    values, out = bench_values("campus"), tmp_path / "out"
    values["inverter"][0]["emulator"] = {"delay_s": 0.3}
    words = [
        "commission",
        str(write_bench(tmp_path, values=values)),
        "--inverter",
        "bess-a",
        "--out",
        str(out),
    ]
    assert main([*words, "--operator", "<script>alert(1)</script>", "--json"]) == 0
    said, record = json.loads(capsys.readouterr().out), json.loads((out / "commissioning.json").read_text())
    assert (record["format"], record["reach"]) == (1, said["reach"])
    assert keys(STORED) <= keys(record)
    assert [row["change"][:17] for row in record["reach"]] == ["the bench as it s", "with link.delay_s"]
    for axis, nominal, count in (("P", 60, 0.01), ("Q", 480, 0.1)):
        steps = record["inverters"]["bess-a"]["steps"][axis]
        assert np.mean(steps["measured"]) == pytest.approx(nominal, rel=0.02)
        assert np.ptp(steps["measured"]) > 5 * count
        assert 0 < np.median(np.abs(np.subtract(steps["measured"], steps["fitted"]))) < count / 2

    # The browser runs an event loop in this thread, so it starts after the command.
    page = request.getfixturevalue("visit")(out / "commissioning.html")
    assert "<script>alert(1)</script>" in page.inner_text(".particulars")
    assert page.inner_text("#corrections").strip() == record["corrections"].strip()
    assert record["reach"][1]["words"] in page.inner_text("#reach")
    assert [path.bounding_box()["width"] > 200 for path in page.locator("path.fitted").all()] == [True] * 4
    assert main(words) == 2, "a record is never overwritten"


def test_a_stored_record_is_drawn():
    assert record_page(STORED).count('<path class="fitted"') == 4
