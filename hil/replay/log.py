"""A lab's log, in a CSV file or a workbook, as a recording.

It has a row for each inverter and time, with an `inverter` column; or a row for each time, with
columns for each inverter; or it is of one inverter alone.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hil.bench.bench import Bench
from hil.errors import InputError
from hil.files.columns import RowOwners
from hil.files.limits import MOST_LOG_BYTES
from hil.files.sheet import Sheet, TableOptions, open_sheet
from hil.files.table import show, suggest
from hil.files.times import heading_search, read_times
from hil.replay.log_columns import LogLayout, parse_columns, quantity_keys
from hil.replay.recording import PROGRESS_ROWS, RecordedSample, Recording, measurement
from synthesis.work import Progress


def read_log(
    path: Path,
    bench: Bench,
    columns: Sequence[str],
    inverter: str | None,
    progress: Progress,
    options: TableOptions = TableOptions(by_flags=True),  # noqa: B008 - frozen
) -> Recording:
    """`columns` are KEY=HEADING. `inverter` says whose log it is, or whose part of it to take."""
    if inverter is not None and (inverter := unicodedata.normalize("NFC", inverter)) not in bench.devices:
        raise InputError(
            f"--inverter: {bench.path} has no {show(inverter)}. {suggest(inverter, bench.devices)}"
        )
    mapping = parse_columns(columns, bench)
    keys = quantity_keys(bench.base)
    own_keys = [f"{name}.{key}" for name in bench.devices for key in keys]
    search = heading_search(mapping, options, [*keys, *own_keys], mapping.get("inverter", "inverter"))
    notes: list[str] = []

    def moments() -> Iterator[RecordedSample]:
        with open_sheet(path, MOST_LOG_BYTES, search, options, notes) as sheet:
            yield from _moments(sheet, bench, mapping, inverter, progress)

    return Recording(path, bench, moments(), in_step=False, notes=notes)


def _moments(
    sheet: Sheet, bench: Bench, columns: Mapping[str, str], inverter: str | None, progress: Progress
) -> Iterator[RecordedSample]:
    times, named = read_times(sheet, columns), RowOwners(sheet, "inverter", bench.devices, columns)
    layouts = _layouts(sheet, columns, bench, inverter, has_names=named.position is not None)
    tracks = {name: _InverterRows(bench, name, layout) for name, layout in layouts.items()}
    sheet.notes.extend(dict.fromkeys(note for layout in layouts.values() for note in _notes(layout)))
    seen = False
    for count, row in enumerate(sheet.rows()):
        if count % PROGRESS_ROWS == 0:
            progress("replaying", *sheet.progress())
        owner = named.read(row)
        time_s = times.read(row, owner)
        if owner is not None and owner not in tracks:
            sheet.count(f"rows of other inverters than {inverter} are skipped")
            continue
        seen = True
        for name in tracks if owner is None else (owner,):
            moment = tracks[name].moment(row, time_s)
            # In the long form, a command has a row of its own unless a measurement shares its very time.
            if not sheet.is_long_form or layouts[name].measures(row):
                yield moment
    if not seen:
        raise InputError(f"--inverter: no row of {sheet.path} is of {inverter}. Leave the option out.")


def _layouts(
    sheet: Sheet, columns: Mapping[str, str], bench: Bench, inverter: str | None, *, has_names: bool
) -> dict[str, LogLayout]:
    own = {name: LogLayout(sheet, columns, bench, name, f"{name}.") for name in bench.devices}
    layouts = {name: layout for name, layout in own.items() if layout.found}
    if layouts:
        if inverter is not None:
            raise InputError(f"--inverter: {sheet.path} names its inverters itself. Leave the option out.")
        if has_names:
            raise sheet.error(
                f"inverter {next(iter(layouts))} has columns of its own, but another column says whose each "
                "row is. Put an inverter's name before the keys, or keep that column, but not both."
            )
        for layout in layouts.values():
            layout.add_common()
    else:
        names = [inverter] if inverter else list(bench.devices)
        if not has_names and len(names) > 1:
            raise sheet.error(
                "nothing says which inverter the log is of. Add --inverter NAME, or --column "
                f"inverter=HEADING, or name each one's own columns: --column {names[0]}.p_kw=HEADING."
            )
        layouts = {name: LogLayout(sheet, columns, bench, name) for name in names}
    for layout in layouts.values():
        layout.require_enough()
    return layouts


def _notes(layout: LogLayout) -> Iterator[str]:
    missing = [channel.upper() for channel in "pq" if f"{channel}_requested" not in layout.found]
    if len(missing) == 2:
        yield (
            "No column gives a command, so the bench's nominal set-point stands throughout. If one does, "
            "name it, as in --column p_requested_kw=HEADING."
        )
    elif missing:
        yield f"Where the log has no {missing[0]} command, the bench's nominal set-point is taken."
    if not layout.found.keys() & {"p_applied", "q_applied"}:
        yield "The log does not say what was applied, so commands are taken as applied unchanged."


class _InverterRows:
    """One inverter's rows. An empty command cell leaves the command before it standing."""

    def __init__(self, bench: Bench, name: str, layout: LogLayout) -> None:
        self._bench, self._name, self._layout = bench, name, layout
        unit = bench.problem.grid.inverters[bench.problem.grid.index(name)]
        self._requested = unit.p_set, unit.q_set
        self._soc_percent: float | None = None
        """A state of charge from a row with no measurement. The next row with one takes it."""

    def moment(self, row: list[str], time_s: float) -> RecordedSample:
        layout = self._layout
        p, q = layout.read(row, "p_requested"), layout.read(row, "q_requested")
        self._requested = self._requested[0] if p is None else p, self._requested[1] if q is None else q
        p, q = (
            layout.read(row, key) if key in layout.found else asked
            for key, asked in zip(("p_applied", "q_applied"), self._requested, strict=True)
        )
        state = (layout.read(row, key) for key in ("voltage", "frequency", "p", "q", "angle"))
        measured, soc = measurement(self._bench, *state), layout.read(row, "soc")
        soc = self._soc_percent if soc is None else soc
        self._soc_percent = None if measured else soc
        return RecordedSample(time_s, self._name, measured, None, self._requested, (p, q), soc_percent=soc)
