"""The stated size limits. Input past one is refused before any real work is done on it."""

MOST_INVERTERS = 256
MOST_BUSES = 1_000
MOST_LINES = 2_000
MOST_NAME_LENGTH = 64

MOST_TOML_BYTES = 4 * 2**20
"""A bench or a register map."""
MOST_SCENARIO_BYTES = 32 * 2**20
MOST_NETWORK_BYTES = 32 * 2**20
MOST_PROFILE_BYTES = 256 * 2**20
MOST_LOG_BYTES = 64 * 2**30
"""A log is streamed, so this only stops mistakes."""
MOST_CSV_LINE_LENGTH = 2**20
MOST_WORKBOOK_BYTES = 256 * 2**20
"""Unpacked."""
MOST_WORKBOOK_TEXT_BYTES = 32 * 2**20
"""Of that, what is held in memory: all but its sheets and pictures."""
MOST_WORKBOOK_RATIO = 100
"""Of unpacked to packed size. Real sheets reach about 20."""

MOST_DURATION_S = 7 * 24 * 3600.0
MOST_EVENTS = 1_000_000
"""In a scenario, once its ramps and profiles have become steps."""
MOST_COMMANDS_PER_S = 1_000
"""That a scenario may send to one inverter."""
SHORTEST_PERIOD_S = 1e-4
LONGEST_PERIOD_S = 60
