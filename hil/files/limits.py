"""The stated size limits. Input past one is refused before any real work is done on it."""

MOST_INVERTERS = 256
MOST_BUSES = 1_000
MOST_LINES = 2_000
MOST_LOADS = 10_000
"""And as many shunts."""
MOST_NAME_LENGTH = 64

MOST_TOML_BYTES = 4 * 2**20
"""A bench or a register map."""
MOST_SCENARIO_BYTES = 32 * 2**20
MOST_NETWORK_BYTES = 32 * 2**20
MOST_CERTIFICATE_BYTES = 64 * 2**20
MOST_KEY_PARTS = 8
"""Of a dotted key in TOML."""
MOST_KEY_NAMES = 10_000
MOST_TOML_VALUES = 3_000_000
MOST_JSON_VALUES = 6_000_000
MOST_TABLES = 2_000_000
"""Lists and tables, in one file of TOML or JSON."""
MOST_PROFILE_LINES = 10_000_000
"""Where an event plays only a window of it."""
MOST_PROFILE_BYTES = 256 * 2**20
MOST_LOG_BYTES = 64 * 2**30
"""A log is streamed, so this only stops mistakes."""
MOST_CSV_LINE_LENGTH = 2**20
MOST_COLUMNS = 16_384
"""As in Excel."""
MOST_BLANK_ROWS = 2**20
"""One after another. Excel may save all of its rows."""
MOST_WORKBOOK_BYTES = 256 * 2**20
"""Unpacked."""
MOST_WORKBOOK_TEXT_BYTES = 32 * 2**20
"""Of that, each part that is held in memory: its texts, its styles and its list of sheets."""
MOST_WORKBOOK_FORMATS = 5_000
MOST_WORKBOOK_RATIO = 100
"""Of unpacked to packed size. Real sheets reach about 20."""

MOST_DURATION_S = 7 * 24 * 3600.0
MOST_EVENTS = 1_000_000
"""In a scenario, once its ramps and profiles have become steps."""
MOST_COMMANDS_PER_S = 1_000
"""That a scenario may send to one inverter."""
SHORTEST_PERIOD_S = 1e-4
LONGEST_PERIOD_S = 60
