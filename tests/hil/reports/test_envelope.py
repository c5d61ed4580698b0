import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.reports.durations import DurationHistogram
from hil.reports.envelope import MinMaxSeries

READING = st.tuples(st.integers(0, 5000), st.integers(0, 1), st.floats(-100, 100, width=32))


@given(st.lists(READING, min_size=1), st.integers(2, 40))
def test_each_slice_holds_the_extremes_of_its_samples(readings, slices):
    envelope = MinMaxSeries(inverters=2, channels=1, slices=slices, period_s=0.02)
    for tick, inverter, value in readings:
        envelope.add(np.array([tick * 0.02]), [inverter], np.array([[value]]))
    ticks, grouped = round(envelope.slice_s / 0.02), {}
    for tick, inverter, value in readings:
        grouped.setdefault((tick // ticks, inverter, 0), []).append(value)
    assert len(envelope.low) <= slices + 1
    assert np.isfinite(envelope.low).sum() == len(grouped)
    for place, values in grouped.items():
        assert (envelope.low[place], envelope.high[place]) == (min(values), max(values))


@pytest.mark.parametrize("percent", [50, 99, 100])
def test_a_percentile_is_at_most_one_percent_high(percent):
    values = np.random.default_rng(1).lognormal(-6, 1.5, 10_000)
    durations = DurationHistogram()
    for part in np.split(values, 4):
        durations.add(part)
    assert (
        1 <= durations.percentile_s(percent) / np.percentile(values, percent, method="inverted_cdf") <= 1.01
    )
