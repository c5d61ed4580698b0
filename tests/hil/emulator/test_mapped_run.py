"""A whole run against "hardware": emulated inverters behind a non-SunSpec map, each on a serial line."""

import asyncio
import json

import pytest

from hil.emulator.emulator import Emulator
from tests.benches import edited_bench, scenario_of, write_bench
from tests.hil.devices.awkward import PATIENT_S, SWAPPED_MAP, in_loop, mbpoll
from tests.support import droopguard

pytestmark = pytest.mark.real_time


@in_loop
async def test_a_filtered_hostile_run_over_rtu_with_swapped_words_and_flipped_var(tmp_path):
    """The box filter holds at any delay, so the load on the machine cannot change the outcome."""
    edits = {"safety.device_timeout_s": PATIENT_S} | {f"inverter.{i}.map": str(SWAPPED_MAP) for i in range(4)}
    serial = {f"inverter.{i}.emulator.transport": "rtu" for i in range(4)}
    bench, states = edited_bench(tmp_path, edits | serial), []
    scenario = scenario_of(tmp_path, bench, (0.5, "dispatch = { q_pu = -1.0 }"), head="duration_s = 4")
    now = asyncio.get_running_loop().time
    start = now()

    def observe(seen):
        if seen.times_s[-1] > 0:
            states.extend((*v, emulator.microgrid.simulator.q_set[1]) for v in seen.terminals[:, 2])

    emulator = Emulator(bench, lambda: now() - start, delay_s=0.005, observe=observe)

    async def keep_time():
        while True:
            emulator.microgrid.advance(now() - start)
            await asyncio.sleep(0.1)

    clock = asyncio.create_task(keep_time())
    async with emulator.serve() as urls:
        lab = write_bench(
            tmp_path, edits | {f"inverter.{i}.device": url for i, url in enumerate(urls.values())}
        )
        words = "run", lab, scenario.path, "--arm", "--filter", "box", "--out", tmp_path / "run"
        result = await asyncio.to_thread(droopguard, *words)
        control = await asyncio.to_thread(mbpoll, urls["inv1"], "4:int", 201, 4)
        timer = await asyncio.to_thread(mbpoll, urls["inv1"], "4", 209, 3)
    clock.cancel()

    assert result.returncode == 0, result.stderr
    commands = json.loads((tmp_path / "run/summary.json").read_text())["commands"]
    assert (commands["total"], commands["modified"]) == (4, 4)
    lowest_q = json.loads((tmp_path / "run/certificate.json").read_text())["data"]["inverters"]["inv1"]["q"][
        0
    ]
    assert min(state[4] for state in states) == pytest.approx(lowest_q, abs=1e-4)
    assert 0.9 < min(min(state[:4]) for state in states) < min(states[0][:4])
    assert control == [45000, -16500, 45000, -16500], "the safe set-point, and the same to revert to"
    assert timer == [10, 2, 1]
