"""Several runs on the same axes, and the marks of events and windows."""

import numpy as np
import pytest

from hil.builtin import BENCHES
from hil.cli import main
from tests.hil.site.benches import site
from tests.runs import bench_file, play, scenario_file
from tests.support import droopguard

pytestmark = pytest.mark.sockets

WINDOW = "[[expect.window]]\nfrom_s = 3\nfrequency_hz = [59.7, 60.2]"
PIXELS = """(canvas, share) => {
  const over = canvas.parentElement.querySelector(".u-over");
  const x = Math.round(over.offsetLeft + share * over.offsetWidth);
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  return [...copy.getImageData(x - 2, over.offsetTop, 5, over.offsetHeight).data];
}"""


def pixels(canvas, share):
    """Red, green, blue and opacity, in a narrow strip at this share of the time axis."""
    return np.reshape(canvas.evaluate(PIXELS, share), (-1, 4)).T


def dark(canvas, share):
    *colours, opacity = pixels(canvas, share)
    return ((np.max(colours, axis=0) < 70) & (opacity > 100)).sum()


def pale_green(canvas, share):
    red, green, _, opacity = pixels(canvas, share)
    return ((green > red + 40) & (opacity < 60)).sum()


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Three load steps at 2 s of 4. The last is on a slower link."""
    folder, campus = tmp_path_factory.mktemp("steps"), BENCHES / "campus.toml"
    slow = bench_file(folder, ("period_s = 0.1", "period_s = 0.2"), source=campus)
    runs = []
    for kw, bench in ((150, campus), (185, campus), (60, slow)):
        scenario = scenario_file(folder, 4, (2, f"load = {{ bus = 4, p_kw = {kw} }}"), tail=WINDOW)
        runs.append(play(folder, scenario.rename(folder / f"to-{kw}.toml"), bench, filter="off").result)
    return runs


def test_three_runs_share_their_axes(folders, tmp_path, visit):
    assert main(["report", *(str(run.folder) for run in folders), "--out", str(tmp_path / "all.html")]) == 0
    page = visit(tmp_path / "all.html")
    page.click("#inverters [data-inverter=bess-a]")
    plot = page.locator("figure", has_text="bess-a: frequency")
    assert plot.locator(".key span").all_inner_texts() == ["to-150", "to-185", "to-60"]
    box = plot.locator(".u-over").bounding_box()
    page.mouse.move(box["x"] + 0.775 * box["width"], box["y"] + 50)
    plot.get_by_text("3.10 s").wait_for()
    shown = [float(text) for text in plot.locator(".key span").all_inner_texts()[1:]]
    assert shown == pytest.approx([run.series("bess-a")["frequency_hz"][-1] for run in folders], abs=1e-3)
    page.uncheck("[data-label=to-185]")
    assert plot.locator(".key span").all_inner_texts() == ["to-150", "to-60"]
    assert page.locator(".responses tr:has(td)").count() == 3
    assert (
        page.locator(".runs a").first.evaluate("link => link.href")
        == (folders[0].folder / "report.html").as_uri()
    )


def test_an_event_is_marked_on_every_plot_and_a_window_is_drawn(folders, visit):
    page = visit(folders[0].folder / "report.html")
    for canvas in page.locator("canvas").all():
        assert dark(canvas, 0.5) > dark(canvas, 0.25) + 10
    assert page.inner_text(".windows").split()[:4] == ["passed", "3.00", "to", "4.00"]
    frequency = page.locator("figure", has_text="Frequency (Hz)").locator("canvas")
    assert pale_green(frequency, 0.9) > pale_green(frequency, 0.65) + 15


def test_a_meter_s_window_is_drawn_on_the_meters_plot_alone(tmp_path, visit):
    window = '[[expect.window]]\nfrom_s = 3\nname = "load"\np_kw = [10, 40]'
    words = site(tmp_path), scenario_file(tmp_path, 4, tail=window), "--clock", "virtual", "--filter", "off"
    assert droopguard("run", *words, "--out", tmp_path / "run").returncode == 0
    page = visit(tmp_path / "run" / "report.html")
    for title, drawn in (("Meters: P (pu)", True), ("Meters: Q (pu)", False), ("east: P (pu)", False)):
        canvas = page.locator("figure", has_text=title).locator("canvas")
        assert (pale_green(canvas, 0.9) > pale_green(canvas, 0.65) + 15) == drawn
