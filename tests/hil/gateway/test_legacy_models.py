"""Models 101 or 103, 120 and 123, with the requests that OpenEMS and evcc make."""

import math

import pytest

from hil.devices.sunspec.models import points
from tests.hil.gateway.rig import PAIR, drive
from tests.runs import bench_file

pytestmark = pytest.mark.quick
RELEASED = {1: 40002, 64990: 40070, 701: 40077, 702: 40232, 704: 40284, 715: 40351, 64991: 40360}


def value(rig, model, name):
    point = points(model)[name]
    count = rig.get(model, name) % 2**16 if point.type == "uint16" else rig.get(model, name)
    return count * 10.0 ** rig.get(model, point.scale_factor)


def test_the_new_models_follow_the_released_ones_which_keep_their_addresses():
    async def story(rig):
        assert rig.models == RELEASED | {103: 40386, 120: 40438, 123: 40466}

    drive(story)


@pytest.mark.parametrize("phases", [1, 3])
def test_they_show_the_agents_measurements_and_the_rating(phases, tmp_path):
    model = 100 + phases

    async def story(rig):
        volts = rig.bench.base.voltage_v / math.sqrt(phases)
        amperes = math.hypot(0.5, 0.1) * rig.va / volts
        wanted = {"W": 0.5 * rig.va, "VAr": 0.1 * rig.va, "Hz": 50.1, "PF": 98.1, "PhVphA": volts}
        wanted |= {"A": amperes, "AphA": amperes / phases}
        assert {name: value(rig, model, name) for name in wanted} == pytest.approx(wanted, rel=2e-3)
        assert (rig.get(model, "AphB") == -1) == (phases == 1) and 104 - phases not in rig.models
        assert (rig.get(model, "St"), rig.get(model, "WH"), rig.get(123, "Conn")) == (4, 0, 1)
        for name in ("WRtg", "VARtg", "VArRtgQ1"):
            assert value(rig, 120, name) == pytest.approx(rig.rating * rig.va)
        rig.status["p_pu"] = None
        await rig.pass_time(0.2)
        assert [rig.get(model, name) for name in ("W", "Hz", "A", "St")] == [-0x8000, -1, -1, 1]

    drive(story, bench_file(tmp_path, ("[base]", f"[base]\nphases = {phases}"), source=PAIR))


@pytest.mark.parametrize(("model", "enable"), [(123, "WMaxLim_Ena"), (704, "WMaxLimPctEna")])
def test_the_limit_caps_the_nominal_and_the_commanded_set_point(model, enable):
    async def story(rig):
        def limit(percent):
            assert (
                rig.put(model, "WMaxLimPct", round(percent / 10.0 ** rig.get(model, "WMaxLimPct_SF")))[0]
                == 16
            )

        assert (value(rig, model, "WMaxLimPct"), rig.get(model, enable)) == (100, 0)
        limit(10)
        rig.put(model, enable, 1)
        assert await rig.asked() == 0.1 * rig.rating and rig.get(103, "St") == 5
        limit(100)
        assert await rig.asked() == rig.nominal and rig.get(103, "St") == 4
        rig.write(WSet=0.9 * rig.rating, WSetEna=1)
        limit(70)
        assert await rig.asked() == 0.7 * rig.rating
        rig.put(model, enable, 0)
        assert await rig.asked() == 0.9 * rig.rating

    drive(story)


def test_a_limit_ends_with_its_revert_time_or_a_silence_and_resumes_with_its_value():
    async def story(rig):
        rig.put_words(123, "WMaxLimPct", 1000, 0, 2, 0, 1)
        assert await rig.asked() == 0.1 * rig.rating
        await rig.pass_time(2, rig.bounds)
        assert await rig.asked() == rig.nominal and rig.get(123, "WMaxLim_Ena") == 0
        rig.put_words(123, "WMaxLimPct", 2000, 0, 0)
        assert await rig.asked() == 0.2 * rig.rating
        await rig.pass_time(5)
        assert await rig.asked() == rig.nominal and len(rig.silences) == 1

    drive(story)
