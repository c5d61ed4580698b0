"""Gensets, solar, batteries and meters in the report."""

import shutil

import pytest

from hil.reports.report import write_report
from hil.telemetry.meters import METERS_HEADER, MeterSample, meter_line
from hil.telemetry.records import SafetyEvent
from tests.hil.bench.test_sites import site
from tests.recordings import record, sample

pytestmark = pytest.mark.sockets

PLAIN = {"kind": "forming", "soc_range_percent": None, "minimum_load_pu": None}
UNITS = {
    "solar": PLAIN | {"kind": "following"},
    "battery": PLAIN | {"soc_range_percent": [20, 90]},
    "diesel": PLAIN | {"kind": "genset", "minimum_load_pu": 0.2},
}


def test_each_kind_of_unit_is_drawn_as_what_it_is(tmp_path, visit):
    own = {"solar": {"available_pu": 0.5}, "battery": {"soc_percent": 61.0}, "diesel": {}}
    samples = [sample(tick / 50, name, **values) for tick in range(10) for name, values in own.items()]
    events = [SafetyEvent("diesel", "violation", "minimum_load", "low", 0.1, 0.1)]
    record(run := tmp_path / "run", samples, events, inverters=[*UNITS], units=UNITS, meters=["load"])
    lines = (meter_line(MeterSample(tick / 50, "load", 1.0, 50.0, 0.75, 0.1)) for tick in range(10))
    (run / "meters.csv").write_bytes(METERS_HEADER + b"".join(lines))
    shutil.copy(
        site(tmp_path, ("[network]", '[[meter]]\nname = "load"\nbus = 1\n[network]')), run / "bench.toml"
    )
    write_report([run], run / "report.html")
    page = visit(run / "report.html")
    kinds = page.locator(".nameplates td:nth-child(2)").all_inner_texts()
    assert kinds == [
        "grid-following inverter, sun or wind",
        "grid-forming inverter, 50 kWh battery",
        "genset",
    ]
    assert page.locator(".nameplates tr").nth(1).inner_text().count("none") == 2
    assert page.locator('.inverter[data-inverter="diesel"] circle').count() == 1
    assert page.locator('.inverter[data-inverter="diesel"] .mark.bad text').text_content() == "min. load"
    charge = page.locator("figure", has_text="State of charge")
    charge.locator(".u-over").hover(position={"x": 20, "y": 20})
    assert "61.00" in charge.inner_text()
    metered = page.locator("figure", has_text="Meters: P (pu)")
    metered.locator(".u-over").hover(position={"x": 20, "y": 20})
    assert "0.750" in metered.inner_text()
    assert page.locator("g.meter title").text_content() == "Meter load, at the bus"
    page.click('button[data-inverter="solar"][aria-pressed]')
    assert "available" in page.locator("figure", has_text="solar: P (pu)").inner_text()
