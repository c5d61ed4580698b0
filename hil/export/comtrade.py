"""A run as COMTRADE: the 1999 revision of IEEE C37.111, with ASCII data, which the most tools read."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil.errors import InputError
from hil.export.columns import MODES, Columns
from hil.telemetry.folder import RunFolder
from hil.telemetry.records import SafetyEvent

FORMAT = 1
MOST_CELLS = 200_000_000
_FULL_SCALE, _MISSING = 99_998, 99_999
_CHUNK = 2048
_READINGS = ("voltage_v", "frequency_hz", "p_w", "q_var")
_ANALOG = {
    "voltage_v": ("V", "V"),
    "frequency_hz": ("f", "Hz"),
    "current_a": ("I", "A"),
    **{
        f"{power.lower()}{part}_{unit.lower()}": (f"{power}{word}", unit)
        for power, unit in (("P", "W"), ("Q", "var"))
        for part, word in (
            ("", ""),
            ("_requested", " requested"),
            ("_applied", " applied"),
            ("_min", " min"),
            ("_max", " max"),
        )
    },
    "angle_rad": ("angle", "rad"),
}
"""By column: the channel's name and unit."""
_METERED = {key: _ANALOG[key] for key in _READINGS}
_ACROSS_SWITCH = {
    "slip_hz": ("slip", "Hz"),
    "angle_deg": ("angle", "deg"),
    "voltage_difference_v": ("V difference", "V"),
}


class _Analog(NamedTuple):
    inverter: str
    name: str
    unit: str
    ticks: NDArray[np.int64]
    counts: NDArray[np.int32]
    gain: float
    offset: float


class _Status(NamedTuple):
    inverter: str
    name: str
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    """It is 1 from each start to its end, both included. Both rise."""


class Comtrade:
    """Every channel has one value for each period: that of the cycle which was planned in it."""

    def __init__(
        self,
        folder: RunFolder,
        columns: Mapping[str, Columns],
        meters: Mapping[str, Columns],
        nominal_hz: float,
    ) -> None:
        self._folder, self._period_s, self._nominal_hz = folder, folder.manifest["period_s"], nominal_hz
        violations = sorted(
            (event for event in folder.events() if event.kind == "violation"), key=lambda event: event.start_s
        )
        self._trigger_s = violations[0].start_s if violations else 0.0
        ticks = {
            name: self._ticks(own["time_s"] - np.nan_to_num(own["late_s"])) for name, own in columns.items()
        }
        self._length = 1 + max(int(own.max(initial=0)) for own in ticks.values())
        batteries = [name for name, own in columns.items() if _has(own, "soc_percent")]
        channels = len(columns) * len(_ANALOG) + len(batteries) + len(meters) * len(_METERED | _ACROSS_SWITCH)
        if self._length * channels > MOST_CELLS:
            raise InputError(
                f"{folder.path} spans {self._length:,} periods, which is more than {MOST_CELLS:,} values "
                "of COMTRADE. Use --format matlab."
            )
        self._analog: list[_Analog] = []
        self._status: list[_Status] = []
        gaps, charges, labels = [], [], _labels(list(columns))
        for (name, own), label in zip(columns.items(), labels, strict=True):
            own, own_ticks = _in_order(own, ticks[name])
            self._analog += [
                _Analog(label, word, unit, own_ticks, *_scaled(own[key]))
                for key, (word, unit) in _ANALOG.items()
                if key != "angle_rad" or _has(own, key)
            ]
            if name in batteries:
                charges.append(_Analog(label, "SoC", "%", own_ticks, *_scaled(own["soc_percent"])))
            broken = [event for event in violations if event.inverter == name]
            self._status.append(_Status(label, "violation", *self._spans(broken)))
            self._status += [_Status(label, word, own_ticks[on], own_ticks[on]) for word, on in _flags(own)]
            is_read = np.isfinite([own[key] for key in _READINGS]).all(axis=0)
            gaps.append(_Status(label, "gap", *_between(own_ticks[is_read], self._length)))
        # These come last, so that the other channels keep their released numbers.
        self._status += gaps
        self._analog += charges
        for own, label in zip(meters.values(), _labels([*labels, *meters])[len(labels) :], strict=True):
            self._add_meter(label, *_in_order(own, self._ticks(own["time_s"])))

    def _add_meter(self, label: str, columns: Columns, ticks: NDArray[np.int64]) -> None:
        self._analog += [
            _Analog(label, word, unit, ticks, *_scaled(columns[key]))
            for key, (word, unit) in (_METERED | _ACROSS_SWITCH).items()
            if key in _METERED or _has(columns, key)
        ]
        if _has(columns, "closed"):
            closed = ticks[columns["closed"] == 1]
            self._status.append(_Status(label, "closed", closed, closed))
        # A dead bus has no frequency, and some meters give no Q, so one value is enough for a reading.
        is_read = np.isfinite([columns[key] for key in _READINGS]).any(axis=0)
        self._status.append(_Status(label, "gap", *_between(ticks[is_read], self._length)))

    def write_cfg(self, file: BinaryIO) -> None:
        manifest, analog, status = self._folder.manifest, self._analog, self._status
        start_s = manifest["started_unix_s"]
        lines = [
            f"{_text(manifest['bench'])},{_text('droopguard ' + manifest['run'])},1999",
            f"{len(analog) + len(status)},{len(analog)}A,{len(status)}D",
            *(
                f"{number},{each.inverter} {each.name},,{each.inverter},{each.unit},{each.gain!r},"
                f"{each.offset!r},0,{-_FULL_SCALE},{_FULL_SCALE},1,1,P"
                for number, each in enumerate(analog, 1)
            ),
            *(
                f"{number},{each.inverter} {each.name},,{each.inverter},0"
                for number, each in enumerate(status, 1)
            ),
            f"{self._nominal_hz:g}",
            "1",
            f"{1 / self._period_s:.12g},{self._length}",
            _date(start_s),
            _date(start_s + min(max(self._trigger_s, 0.0), (self._length - 1) * self._period_s)),
            "ASCII",
            f"{1e6 * self._period_s:.12g}",
        ]
        file.write("".join(f"{line}\r\n" for line in lines).encode("ascii"))

    def write_dat(self, file: BinaryIO) -> None:
        for first in range(0, self._length, _CHUNK):
            ticks = np.arange(first, min(first + _CHUNK, self._length))
            table = [ticks + 1, ticks]
            table += [_at(ticks, each) for each in self._analog]
            table += [_within(ticks, each) for each in self._status]
            np.savetxt(file, np.column_stack(table), "%d", ",", "\r\n")

    def write_hdr(self, file: BinaryIO) -> None:
        manifest, summary = self._folder.manifest, self._folder.summary
        lines = [
            f"droopguard {manifest['version']}, export format {FORMAT}",
            f"Run {manifest['run']}: bench {manifest['bench']}, filter {manifest['filter']}, "
            f"{manifest['clock']} clock. Times are UTC.",
            "Values are RMS readings and set-points, not waveforms.",
            summary["sentence"] if summary else "There is no verdict: the run was killed, or has not ended.",
        ]
        file.write("".join(f"{line}\r\n" for line in lines).encode("ascii", "replace"))

    def _ticks(self, time_s: NDArray[np.float64]) -> NDArray[np.int64]:
        # A tenth of a period keeps a cycle on its own tick, whichever way its time was rounded.
        return np.asarray(np.floor(time_s / self._period_s + 0.1).clip(0, 2.0**53), np.int64)

    def _spans(self, events: Sequence[SafetyEvent]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        starts = np.array([event.start_s for event in events])
        ends = np.array([np.inf if event.end_s is None else event.end_s for event in events])
        return self._ticks(starts).clip(max=self._length - 1), np.maximum.accumulate(self._ticks(ends))


def _has(columns: Columns, key: str) -> bool:
    return key in columns and not np.isnan(columns[key]).all()


def _in_order(columns: Columns, ticks: NDArray[np.int64]) -> tuple[Columns, NDArray[np.int64]]:
    order = np.argsort(ticks, kind="stable")
    return {key: values[order] for key, values in columns.items()}, ticks[order]


def _flags(columns: Columns) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    moved = [abs(columns[f"{power}_applied_pu"] - columns[f"{power}_requested_pu"]) > 0 for power in "pq"]
    yield "changed", moved[0] | moved[1]
    for place, mode in enumerate(MODES):
        yield mode, columns["mode"] == place


def _between(ticks: NDArray[np.int64], length: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The first and last period of each stretch that the rising `ticks` leave out."""
    starts, ends = np.append(0, ticks + 1), np.append(ticks - 1, length - 1)
    return starts[starts <= ends], ends[starts <= ends]


def _scaled(values: NDArray[np.float64]) -> tuple[NDArray[np.int32], float, float]:
    """Counts, gain and offset that spread the channel's own range over the full scale."""
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    offset = low / 2 + high / 2
    gain = max((high / 2 - low / 2) / _FULL_SCALE, 1e-9 * abs(offset), 1e-12)
    return np.where(known, np.round((values - offset) / gain), _MISSING).astype(np.int32), gain, offset


def _at(ticks: NDArray[np.int64], channel: _Analog) -> NDArray[np.int64]:
    counts = np.full(len(ticks), _MISSING)
    first, last = np.searchsorted(channel.ticks, [ticks[0], ticks[-1] + 1])
    counts[channel.ticks[first:last] - ticks[0]] = channel.counts[first:last]
    return counts


def _within(ticks: NDArray[np.int64], channel: _Status) -> NDArray[np.int64]:
    begun = np.searchsorted(channel.starts, ticks, "right")
    return np.asarray(begun > np.searchsorted(channel.ends, ticks), np.int64)


def _labels(names: Sequence[str]) -> list[str]:
    """Short enough for a channel's name, and numbered if that makes two alike."""
    labels = [_text(name)[:46] for name in names]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{number} {label}" for number, label in enumerate(labels, 1)]


def _text(text: str) -> str:
    """A field has up to 64 characters of ASCII, and no comma."""
    return re.sub(r"[^ -~]|,", "_", text)[:64].strip()


def _date(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%d/%m/%Y,%H:%M:%S.%f}"
