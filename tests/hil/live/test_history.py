import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.live.event_log import KEPT_PER_KIND, EventLog
from hil.live.history import CHANNELS, MEASURED, SLICES, SPANS_S, History
from hil.telemetry.records import SafetyEvent

pytestmark = pytest.mark.quick

STEP = st.tuples(st.floats(0.01, 1.0), st.lists(st.integers(-1000, 1000), min_size=1, max_size=3))


@given(st.lists(STEP, min_size=1, max_size=40), st.sampled_from(SPANS_S), st.sampled_from([2, 20]))
def test_every_span_keeps_the_peaks_of_every_inverter(steps, span_s, inverters):
    history, time_s = History(inverters), 0.0
    for pause_s, values in steps:
        for value in values:
            history.add(1, [value] * len(CHANNELS))
        history.advance(time_s := time_s + pause_s, [True] * inverters)
    every = [value for _, values in steps for value in values]
    own, others = history.traces(span_s, 1, 0)["rows"], history.traces(span_s, 0, 0)["rows"]
    for drawn in (own[..., 0], others[..., len(CHANNELS) :: len(MEASURED)]):
        assert (np.nanmin(drawn), np.nanmax(drawn)) == (min(every), max(every))
    assert np.isnan(others[..., 0]).all()


def test_a_stale_inverter_leaves_a_gap_and_old_values_leave_the_plot():
    history = History(1)
    history.add(0, [7.0] * len(CHANNELS))
    for time_s, fresh in ((0.1, True), (0.25, True), (0.4, False), (0.55, True)):
        history.advance(time_s, [fresh])
    assert np.isnan(history.traces(60, 0, 0)["rows"][:, 0, 0]).tolist() == [False, False, True, True]
    history.advance(61, [False])
    traces = history.traces(60, 0, 0)
    assert len(traces["rows"]) == SLICES and np.isnan(traces["rows"]).all()
    assert len(history.traces(60, 0, traces["last"])["rows"]) == 1


def test_a_flood_of_one_kind_of_event_pushes_out_no_other():
    log = EventLog()
    log.add_event(SafetyEvent("inv0", "violation", "voltage", "low", 1.0))
    for number in range(500):
        log.add_event(SafetyEvent("inv0", "intervention", "box", "cut", number))
    assert len(log.since(0)) == KEPT_PER_KIND + 1
    seen = log.revision
    log.add_event(SafetyEvent("inv0", "violation", "voltage", "low", 1.0, 3.0))
    assert [(entry["number"], entry["lasted_s"]) for entry in log.since(seen)] == [(1, 2.0)]
    assert log.counts == {"violation": 1, "intervention": 500}
