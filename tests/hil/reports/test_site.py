"""Gensets, solar, batteries and meters in the report."""

import shutil

import pytest

from hil.reports.report import write_report
from hil.telemetry.folder import RunFolder
from hil.telemetry.meters import METERS_HEADER, MeterSample, meter_line
from hil.telemetry.records import SafetyEvent
from tests.hil.bench.test_sites import site
from tests.recordings import record, sample
from tests.runs import scenario_file
from tests.support import droopguard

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
    charge = page.locator(".plots figure", has_text="State of charge")
    charge.locator(".u-over").hover(position={"x": 20, "y": 20})
    assert "61.00" in charge.inner_text()
    metered = page.locator("figure", has_text="Meters: P (pu)")
    metered.locator(".u-over").hover(position={"x": 20, "y": 20})
    assert "0.750" in metered.inner_text()
    assert page.locator("g.meter title").text_content() == "Meter load, at the bus"
    page.click('button[data-inverter="solar"][aria-pressed]')
    assert "available" in page.locator("figure", has_text="solar: P (pu)").inner_text()


@pytest.fixture(scope="module")
def rejoined(tmp_path_factory):
    """The genset rejoins with no load, which is allowed, and then settles below its minimum of 20 kW."""
    folder = tmp_path_factory.mktemp("rejoined")
    off, on = (f'inverter = {{ name = "diesel", connected = {state} }}' for state in ("false", "true"))
    low = 'dispatch = { inverters = ["diesel"], p_kw = 12 }'
    bench = site(folder, ("energy_kwh = 50", "energy_kwh = 0.25\nsoc_range_percent = [50, 90]"))
    scenario = scenario_file(folder, 12, (1, off), (3, on), (4.5, low))
    droopguard("run", bench, scenario, "--clock", "virtual", "--filter", "off", "--out", folder / "run")
    return folder / "run"


@pytest.mark.parametrize("killed", [False, True])
def test_minimum_load_and_charge_are_among_the_nearest_limits(rejoined, tmp_path, visit, killed):
    run = shutil.copytree(rejoined, tmp_path / "run")
    if killed:
        (run / "summary.json").unlink()
    write_report([run], run / "report.html")
    page, extremes = visit(run / "report.html"), RunFolder(rejoined).summary["extremes_by_inverter"]
    for limit, name, key in (
        ("Minimum load", "diesel", "p_pu"),
        ("State of charge", "battery", "soc_percent"),
    ):
        row = page.locator(".nearest tr", has_text=limit)
        shown = float(row.locator("span.bad").inner_text().split()[0])
        assert shown == pytest.approx(extremes[name][key][0], rel=0.02)
        assert name in row.inner_text() and "read only" not in row.inner_text()
        assert float(row.locator("button.time").get_attribute("data-start")) > 7


def test_a_comparison_overlays_each_meter_and_each_charge(tmp_path, visit):
    """The last run has neither."""
    meter, runs = "<b>tie</b>", [tmp_path / name for name in "abc"]
    for run, soc_percent, p in zip(runs[:2], (61.0, 47.0), (0.75, -0.25), strict=True):
        samples = [sample(tick / 50, "battery", soc_percent=soc_percent) for tick in range(10)]
        record(run, samples, inverters=["battery"], units={"battery": UNITS["battery"]}, meters=[meter])
        lines = (meter_line(MeterSample(tick / 50, meter, 1.0, 50.0, p, 0.1)) for tick in range(10))
        (run / "meters.csv").write_bytes(METERS_HEADER + b"".join(lines))
    record(runs[2], [sample(tick / 50, "battery") for tick in range(10)], inverters=["battery"])
    write_report(runs, tmp_path / "all.html")
    page = visit(tmp_path / "all.html")
    assert page.locator("figure", has_text=f"Meter {meter}: ").count() == 4
    for title, values in (("state of charge", ["61.00", "47.00"]), (f"{meter}: P", ["0.750", "-0.250"])):
        plot = page.locator("#overlay figure", has_text=title)
        plot.locator(".u-over").hover(position={"x": 20, "y": 20})
        assert plot.locator(".key span").all_inner_texts()[1:] == values
    page.uncheck("[data-label=a]")
    assert plot.locator(".key span").all_inner_texts() == ["b"]
