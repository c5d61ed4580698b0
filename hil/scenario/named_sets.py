"""The timed limits of standards, by their names in `[expect] timed_set`."""

from hil.scenario.scenario import TimedLimit

_CATEGORY_3 = "IEEE 1547 category III"
NAMED_SETS = {
    "ieee-1547-category-3": (
        TimedLimit("voltage_pu", "above", 1.2, 0.16, _CATEGORY_3),
        TimedLimit("voltage_pu", "above", 1.1, 13, _CATEGORY_3),
        TimedLimit("voltage_pu", "below", 0.88, 21, _CATEGORY_3),
        TimedLimit("voltage_pu", "below", 0.5, 2, _CATEGORY_3),
        TimedLimit("frequency_hz", "above", 62, 0.16, _CATEGORY_3),
        TimedLimit("frequency_hz", "above", 61.2, 300, _CATEGORY_3),
        TimedLimit("frequency_hz", "below", 58.5, 300, _CATEGORY_3),
        TimedLimit("frequency_hz", "below", 56.5, 0.16, _CATEGORY_3),
    )
}
"""The default trip settings."""
NAMED_SETS_HZ = 60
"""The nominal frequency for which they are written."""
