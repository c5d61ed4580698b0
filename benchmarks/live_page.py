"""What ten tabs of the live page cost the control loop, and how old the page's values get.

One run takes turns between no tab, one tab and ten tabs, so that other work on the host falls on all alike.
Chromium runs on the same cores at the same priority, with no GPU. Without a window it takes every tab to be
in front, so nine of the ten are told that they are in the background, as they would be in one window.
"""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Browser, sync_playwright

from benchmarks.feeders import write_feeder
from benchmarks.processes import DROOPGUARD, child, hostile_scenario
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.telemetry.folder import RunFolder
from tests.ports import free_port

_TABS = (0, 1, 10)
_MOST_MISSED, _OLDEST_S = 0.001, 0.5
_IN_BACKGROUND = "Object.defineProperty(document, 'hidden', { value: true })"
_RECORD_AGES = """() => {
  window.ages = [];
  let last = null;
  new MutationObserver(() => {
    if (last) ages.push(last.age + (performance.now() - last.at) / 1000);
    last = { age: Number(document.body.dataset.age), at: performance.now() };
  }).observe(document.body, { attributeFilter: ["data-age"] });
}"""
"""Notes the age of the oldest value on the page, just before each update."""


@dataclass
class _Turns:
    """All the turns with one number of tabs."""

    spans: list[tuple[float, float]] = field(default_factory=list)
    loop_cpu_s: float = 0.0
    page_cpu_s: float = 0.0
    ages_s: list[float] = field(default_factory=list)
    cycles: int = 0
    missed: int = 0

    def words(self) -> str:
        seconds = sum(end - start for start, end in self.spans)
        return (
            f"{self.missed / (self.cycles + self.missed):.2%} of deadlines missed; "
            f"CPU of the loop's process {1e3 * self.loop_cpu_s / self.cycles:.3f} ms a cycle, "
            f"of the page's {self.page_cpu_s / seconds:.0%}"
        )


def measure(quick: bool) -> Iterator[Row]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        for count, standard, what in (
            (16, False, "16 inverters at 50 Hz"),
            (64, True, "64 inverters at 10 Hz"),
        ):
            none, one, ten = _run(browser, count, standard, 1 if quick else 3, 10.0).values()
            more = ten.missed / (ten.cycles + ten.missed) - none.missed / (none.cycles + none.missed)
            yield Row(f"Ten tabs, {what}", ten.words(), none.words(), "under 0.1% more", more < _MOST_MISSED)
            for tabs, turns in (("one tab", one), ("ten tabs", ten)):
                median, worst = np.median(turns.ages_s), max(turns.ages_s)
                ages = f"median {median:.2f} s, at most {worst:.2f} s"
                yield Row(f"Age of the oldest value, {tabs}, {what}", ages, "", "0.5 s", worst <= _OLDEST_S)
        browser.close()


def _run(browser: Browser, count: int, standard: bool, laps: int, turn_s: float) -> dict[int, _Turns]:
    found = {tabs: _Turns() for tabs in _TABS}
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        bench = write_feeder(count, folder, standard)
        scenario = hostile_scenario(folder, list(load_bench(bench).devices), 900)
        words = "run", bench, scenario, "--filter", "box", "--out", folder / "run", "--live", port
        with child(*DROOPGUARD, *words, port=port) as process:
            loop = psutil.Process(process.pid)
            (server,) = (each for each in loop.children() if "hil.live.child" in each.cmdline())
            zero_s = _time_zero(browser, port)
            for tabs in _TABS * laps:
                with browser.new_context() as context:
                    pages = [context.new_page() for _ in range(tabs)]
                    for page in pages[1:]:
                        page.add_init_script(_IN_BACKGROUND)
                    for page in pages:
                        page.goto(f"http://127.0.0.1:{port}/", timeout=0)
                    time.sleep(2)
                    for page in pages[:1]:
                        page.evaluate(_RECORD_AGES)
                    turns, start_s, before = found[tabs], time.monotonic(), (_cpu_s(loop), _cpu_s(server))
                    time.sleep(turn_s)
                    turns.spans.append((start_s - zero_s, time.monotonic() - zero_s))
                    turns.loop_cpu_s += _cpu_s(loop) - before[0]
                    turns.page_cpu_s += _cpu_s(server) - before[1]
                    turns.ages_s += [age for page in pages[:1] for age in page.evaluate("ages")]
        for sample in RunFolder(folder / "run").samples():
            for turns in found.values():
                if any(start <= sample.time_s < end for start, end in turns.spans):
                    turns.cycles, turns.missed = turns.cycles + 1, turns.missed + sample.missed
    return found


def _time_zero(browser: Browser, port: int) -> float:
    """Waits until the run has started, and gives that moment on this host's monotonic clock."""
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"http://127.0.0.1:{port}/", timeout=0)
        page.locator("#progress", has_text="of 900 s").wait_for(timeout=600_000)
        return float(page.evaluate("link.frame.run.zero_s"))


def _cpu_s(process: psutil.Process) -> float:
    return float(sum(process.cpu_times()[:2]))
