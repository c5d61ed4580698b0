"""A run as it happens: a table that redraws itself in a terminal, and plain lines elsewhere.

It shares the interpreter with the control loop, so a frame is a few format strings and one write.
"""

from __future__ import annotations

import os
import shutil
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Self, TextIO

from hil.telemetry.manifest import Manifest, filter_label, lasting_limits_of
from hil.telemetry.margins import changed, nearest_limit
from hil.telemetry.records import SLOWED, SafetyEvent, Sample
from hil.telemetry.rows import identity
from hil.telemetry.text import printable

_FRAME_S = 0.25
_PLAIN_STATUS_S = 5.0
_EVENTS_PER_FRAME = 40
_NEAR = 0.8
_SYMBOLS = {"voltage": "V", "frequency": "f", "current": "I"}
_RED, _YELLOW, _BOLD, _PLAIN = "\x1b[31m", "\x1b[33m", "\x1b[1m", "\x1b[0m"
_ERASE_BELOW = "\x1b[J"


class TerminalView:
    """A context manager and a Recorder. It writes to standard error, from a thread of its own."""

    def __init__(self, manifest: Manifest, stream: TextIO | None = None) -> None:
        self._manifest = manifest
        self._stream = stream or sys.stderr
        self._terminal = self._stream.isatty() and os.environ.get("TERM") != "dumb"
        self._colour = self._terminal and not os.environ.get("NO_COLOR")
        self._latest: dict[str, Sample | None] = dict.fromkeys(manifest["inverters"])
        self._before: dict[str, Sample | None] = {}
        self._name_width = min(max(len("inverter"), *map(len, manifest["inverters"])), 16)
        self._missed = 0
        self._events: deque[SafetyEvent] = deque(maxlen=10_000)
        self._announced: set[tuple[str, str, str, float]] = set()
        self._next_status_s = _PLAIN_STATUS_S
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, name="terminal view", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def sample(self, sample: Sample) -> None:
        self._before[sample.inverter] = self._latest.get(sample.inverter)
        self._latest[sample.inverter] = sample
        self._missed += sample.missed

    def event(self, event: SafetyEvent) -> None:
        self._events.append(event)

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(5)

    def _keep_drawing(self) -> None:
        with suppress(OSError, ValueError):  # Nobody reads a closed pipe, and the run must go on.
            last = False
            while not last:
                last = self._closing.wait(_FRAME_S)
                frame = self._terminal_frame(last) if self._terminal else self._plain_frame()
                self._stream.write(frame)
                self._stream.flush()

    def _terminal_frame(self, last: bool) -> str:
        """Leaves the cursor above the table, so that whatever is printed next takes the table's place."""
        width, height = shutil.get_terminal_size()
        events, table = self._event_lines(), self._table(max(height - 4, 1))
        lines = events + [(text[: width - 1], colour) for text, colour in table]
        frame = "".join(
            f"{colour}{text}{_PLAIN}\n" if colour and self._colour else f"{text}\n" for text, colour in lines
        )
        return _ERASE_BELOW + frame + ("" if last else f"\x1b[{len(table)}A")

    def _plain_frame(self) -> str:
        lines = [text for text, _ in self._event_lines()]
        samples = self._by_risk()
        if samples and (now := max(sample.time_s for sample in samples)) >= self._next_status_s:
            self._next_status_s = (now // _PLAIN_STATUS_S + 1) * _PLAIN_STATUS_S
            first = samples[0]
            nearest = f"{printable(first.inverter)}, {self._nearest(first)}"
            nearest += f", at P {_power(first.p_pu).strip()} and Q {_power(first.q_pu).strip()} pu"
            lines.append(f"{now:8.2f} s  nearest to a limit: {nearest}; {self._missed} deadlines missed")
        return "".join(f"{line}\n" for line in lines)

    def _event_lines(self) -> list[tuple[str, str]]:
        """A line for each event that began. In a flood, violations come first and the rest are counted."""
        begun = []
        for _ in range(len(self._events)):
            event = self._events.popleft()
            if identity(event) not in self._announced:
                begun.append(event)
            (self._announced.add if event.end_s is None else self._announced.discard)(identity(event))
        shown = sorted(begun, key=lambda event: event.kind != "violation")[:_EVENTS_PER_FRAME]
        lines = [_event_line(event) for event in sorted(shown, key=lambda event: event.start_s)]
        if len(begun) > len(shown):
            lines.append((f"{'':12}and {len(begun) - len(shown)} more, in events.jsonl", ""))
        return lines

    def _table(self, room: int) -> list[tuple[str, str]]:
        manifest = self._manifest
        samples = [sample for sample in list(self._latest.values()) if sample]
        now = max((sample.time_s for sample in samples), default=0.0)
        length = f" of {manifest['duration_s']:g}" if manifest["duration_s"] else ""
        title = f"{printable(manifest['bench'])}, {printable(filter_label(manifest))}: {now:.1f}{length} s"
        title += f", {self._missed} deadlines missed"
        if len(samples) > room:
            samples = self._by_risk()[:room]
            title += f" (the {room} nearest to a limit)"
        powers = "".join(f"  {power} pu {power + ' set':<11}" for power in "PQ")
        head = f"{self._name('inverter')} {'mode':<7} V pu  f Hz I pu{powers} limit"
        return [(title, _BOLD), (head, ""), *map(self._row, samples)]

    def _row(self, sample: Sample) -> tuple[str, str]:
        p_slowed, q_slowed = self._slowed(sample)
        used, quantity = nearest_limit(sample, lasting_limits_of(self._manifest, sample.inverter)) or (
            0.0,
            "",
        )
        text = (
            f"{self._name(sample.inverter)} {sample.mode:<7}{_number(sample.voltage_pu, 5, 3)} "
            f"{_number(sample.frequency_hz, 5, 2)} {_number(sample.current_pu, 4, 2)} "
            f"{_power(sample.p_pu)} {_set_point(sample.p_requested_pu, sample.p_applied_pu, p_slowed):<11} "
            f"{_power(sample.q_pu)} {_set_point(sample.q_requested_pu, sample.q_applied_pu, q_slowed):<11} "
            + (f"{_SYMBOLS[quantity]} {used:.0%}" if quantity else "-")
        )
        return text, _RED if used > 1 else _YELLOW if used > _NEAR else ""

    def _slowed(self, sample: Sample) -> tuple[bool, bool]:
        """Whether P and Q are slowed. If one is slowed and the other cut, the slowed one still moves."""
        causes = {event[2] for event in self._announced if event[:2] == (sample.inverter, "intervention")}
        if SLOWED not in causes or len(causes) == 1:
            return SLOWED in causes, SLOWED in causes
        before = self._before.get(sample.inverter) or sample
        return before.p_applied_pu != sample.p_applied_pu, before.q_applied_pu != sample.q_applied_pu

    def _name(self, name: str) -> str:
        """A long name is cut at its start, since names tend to differ at their end."""
        width = self._name_width
        return printable(name.ljust(width) if len(name) <= width else "~" + name[1 - width :])

    def _by_risk(self) -> list[Sample]:
        return sorted(filter(None, list(self._latest.values())), key=self._used, reverse=True)

    def _used(self, sample: Sample) -> float:
        return (nearest_limit(sample, lasting_limits_of(self._manifest, sample.inverter)) or (0.0,))[0]

    def _nearest(self, sample: Sample) -> str:
        nearest = nearest_limit(sample, lasting_limits_of(self._manifest, sample.inverter))
        return "no measurement" if nearest is None else f"{nearest[1]} {nearest[0]:.0%}"


def _event_line(event: SafetyEvent) -> tuple[str, str]:
    text = f"{event.start_s:8.2f} s  {event.inverter or 'bench'}  {event.kind}: {event.message}"
    colour = {"violation": _RED, "fault": _YELLOW, "assumption": _YELLOW}.get(event.kind, "")
    return printable(text[:400]), colour


def _number(value: float | None, width: int, digits: int) -> str:
    return "-".rjust(width) if value is None else f"{value:{width}.{digits}f}"


def _power(value: float | None) -> str:
    return "-".rjust(5) if value is None else f"{value:+.2f}"


def _set_point(requested: float, applied: float | None, slowed: bool) -> str:
    mark = "~" if slowed else ">"
    return f"{requested:+.2f}{mark}{applied:+.2f}" if changed(requested, applied) else f"{requested:+.2f}"
