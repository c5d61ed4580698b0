"""A lab's CSV log as a recording.

It has a row for each inverter and time, with an `inverter` column; or a row for each time, with
columns for each inverter; or it is of one inverter alone.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from hil.bench.bench import Bench
from hil.errors import InputError
from hil.files.columns import Times, find_column, time_headings
from hil.files.limits import MOST_LOG_BYTES
from hil.files.sheet import Sheet, open_sheet
from hil.files.table import show, suggest
from hil.replay.layout import ColumnMap, Layout
from hil.replay.recording import PROGRESS_ROWS, Moment, Recording, measurement
from synthesis.work import Progress


def read_log(
    path: Path, bench: Bench, columns: Sequence[str], inverter: str | None, progress: Progress
) -> Recording:
    """`columns` are KEY=HEADING. `inverter` says whose log it is, if the log does not."""
    if inverter is not None and (inverter := unicodedata.normalize("NFC", inverter)) not in bench.devices:
        raise InputError(
            f"--inverter: {bench.path} has no {show(inverter)}. {suggest(inverter, bench.devices)}"
        )
    notes: list[str] = []
    moments = _moments(path, bench, ColumnMap.parse(columns, bench), inverter, notes, progress)
    return Recording(path, bench, moments, in_step=False, notes=notes)


def _moments(
    path: Path, bench: Bench, columns: ColumnMap, inverter: str | None, notes: list[str], progress: Progress
) -> Iterator[Moment]:
    with open_sheet(path, MOST_LOG_BYTES, time_headings(columns.headings)) as sheet:
        times = Times(sheet, columns.headings)
        named = find_column(sheet, ("inverter",), columns.headings)
        layouts = _layouts(sheet, columns, bench, inverter, has_names=named is not None)
        tracks = {name: _Track(sheet, bench, name, layout) for name, layout in layouts.items()}
        notes.extend(dict.fromkeys(note for layout in layouts.values() for note in _notes(layout)))
        size = path.stat().st_size
        for count, row in enumerate(sheet.rows()):
            if count % PROGRESS_ROWS == 0:
                progress("replaying", sheet.bytes_read(), size)
            time_s = times.read(row)
            if named is None:
                yield from (track.moment(row, time_s) for track in tracks.values())
            elif (name := unicodedata.normalize("NFC", row[named.position])) in tracks:
                yield tracks[name].moment(row, time_s)
            else:
                problem = f"{show(name)} is no inverter of {bench.path}. {suggest(name, tracks)}"
                raise sheet.error(problem, named.position)


def _layouts(
    sheet: Sheet, columns: ColumnMap, bench: Bench, inverter: str | None, *, has_names: bool
) -> dict[str, Layout]:
    own = {name: Layout(sheet, columns, spec.base, f"{name}.") for name, spec in bench.devices.items()}
    layouts = {name: layout for name, layout in own.items() if layout.found}
    if inverter is not None and (has_names or layouts):
        raise InputError(f"--inverter: {sheet.path} names its inverters itself. Leave the option out.")
    if layouts:
        shared = [key for key in columns.headings if "." not in key and not key.startswith("time")]
        if has_names or shared:
            raise sheet.error(
                f"inverter {next(iter(layouts))} has columns of its own, but the column for "
                f"{shared[0] if shared else 'inverter'} is common. Put an inverter's name before every key "
                "but the time's, or before none."
            )
    else:
        names = [inverter] if inverter else list(bench.devices)
        if not has_names and len(names) > 1:
            raise sheet.error(
                "nothing says which inverter the log is of. Add --inverter NAME, or --column "
                f"inverter=HEADING, or name each one's own columns: --column {names[0]}.p_kw=HEADING."
            )
        layouts = {name: Layout(sheet, columns, bench.devices[name].base) for name in names}
    for layout in layouts.values():
        layout.require_enough()
    return layouts


def _notes(layout: Layout) -> Iterator[str]:
    for channel in "pq":
        if f"{channel}_requested" not in layout.found:
            yield f"Where the log has no {channel.upper()} command, the bench's nominal set-point is taken."
    if not layout.found.keys() & {"p_applied", "q_applied"}:
        yield "The log does not say what was applied, so commands are taken as applied unchanged."


class _Track:
    """One inverter's rows. An empty command cell leaves the command before it standing."""

    def __init__(self, sheet: Sheet, bench: Bench, name: str, layout: Layout) -> None:
        self._sheet, self._bench, self._name, self._layout = sheet, bench, name, layout
        unit = bench.problem.grid.inverters[bench.problem.grid.index(name)]
        self._requested = unit.p_set, unit.q_set
        self._time_s: float | None = None

    def moment(self, row: list[str], time_s: float) -> Moment:
        if self._time_s is not None and time_s <= self._time_s:
            raise self._sheet.error(
                f"the time {time_s:.15g} s is not after {self._name}'s row before, at {self._time_s:.15g} s. "
                "Sort the rows by time, and write times with enough decimals to tell them apart."
            )
        self._time_s, layout = time_s, self._layout
        p, q = layout.read(row, "p_requested"), layout.read(row, "q_requested")
        self._requested = self._requested[0] if p is None else p, self._requested[1] if q is None else q
        p, q = (
            layout.read(row, key) if key in layout.found else asked
            for key, asked in zip(("p_applied", "q_applied"), self._requested, strict=True)
        )
        state = (layout.read(row, key) for key in ("voltage", "frequency", "p", "q", "angle"))
        return Moment(time_s, self._name, measurement(self._bench, *state), None, self._requested, (p, q))
