"""Samples and events as InfluxDB line protocol.

A field always has one type, whatever it is handed. A point's series and time follow from the run folder
alone, so a point that is sent again replaces itself. InfluxDB 3 does not promise that the later of two
values wins, so no field is sent with two. The exception is an event's `open`, which no count relies on.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from hil.telemetry.manifest import LimitValues, Manifest, UnitRecord, limits_of
from hil.telemetry.margins import band_margin, was_changed
from hil.telemetry.meters import MeterSample
from hil.telemetry.records import RecordedGrant, SafetyEvent, Sample
from hil.telemetry.text import printable

FORMAT = 1
WHOLE_BENCH = "(bench)"
"""The `inverter` tag of an event that belongs to no inverter. InfluxDB has no empty tags."""

_SAMPLE_FLOATS = tuple(
    (place, name)
    for place, name in enumerate(Sample._fields)
    if name not in ("inverter", "mode", "command", "missed")
)
_EDGES = "p_min_pu", "p_max_pu", "q_min_pu", "q_max_pu"
# Line protocol has no way to write a backslash before a comma or at the end of a tag.
_TAG_ESCAPES = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ ", "\\": "%5C"})


class Points:
    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._zero_ns = round(manifest["started_unix_s"] * 1e6) * 1000
        self._tags = _tags(run=manifest["run"], bench=manifest["bench"], clock=manifest["clock"])
        self._constants: dict[str, str] = {}

    def sample(self, sample: Sample) -> str:
        current, limits = sample.current_pu, limits_of(self._manifest, sample.inverter)
        unit = self._manifest.get("units", {}).get(sample.inverter)
        if sample.inverter not in self._constants:
            self._constants[sample.inverter] = _constants(limits, self._manifest["period_s"], unit)
        margins = {
            "voltage_margin_pu": band_margin(sample.voltage_pu, limits["voltage_pu"]),
            "frequency_margin_hz": band_margin(sample.frequency_hz, limits["frequency_hz"]),
            "current_margin_pu": None if current is None else limits["current_pu"] - current,
        }
        if unit and unit["soc_range_percent"]:
            margins["soc_margin_percent"] = band_margin(sample.soc_percent, unit["soc_range_percent"])
        if unit and unit["minimum_load_pu"] is not None and sample.p_pu is not None:
            margins["minimum_load_margin_pu"] = sample.p_pu - unit["minimum_load_pu"]
        fields = [
            *_floats(**{name: sample[place] for place, name in _SAMPLE_FLOATS}, **margins),  # type: ignore[arg-type]
            *_integers(command=sample.command, missed=sample.missed, level=_level(sample, margins.values())),
            f'mode="{sample.mode}"',
            self._constants[sample.inverter],
        ]
        return self._line("telemetry", _tags(inverter=sample.inverter), fields, sample.time_s)

    def meter(self, sample: MeterSample) -> str:
        values = {key: value for key, value in sample._asdict().items() if key not in ("meter", "closed")}
        fields = [*_floats(**values), *_integers(closed=sample.closed)]
        return self._line("meter", _tags(meter=sample.meter), fields, sample.time_s)

    def event(self, event: SafetyEvent, final: bool = True) -> str:
        """The end of an episode adds its fields to the point that its start wrote.

        Unless this record is `final`, what a later one would change is left out.
        """
        end = event.end_s
        end_ms = self._ns(event.start_s if end is None else end) // 10**6
        fields = [
            f"open={'true' if end is None else 'false'}",
            *_texts(message=event.message, unit=event.unit),
            *_floats(start_s=event.start_s, end_s=end, worst=event.worst if final else None),
            *_floats(duration_s=None if end is None else end - event.start_s),
            *_integers(command=event.command, end_ms=end_ms if final else None),
        ]
        tags = _tags(inverter=event.inverter or WHOLE_BENCH, kind=event.kind, cause=event.cause)
        return self._line("safety_event", tags, fields, event.start_s)

    def grant(self, grant: RecordedGrant) -> list[str]:
        """One point, and one for each inverter's box. Its number keeps apart two grants of one moment."""
        time_s = grant.time_s + grant.number * 1e-9
        fields = [*_integers(number=grant.number), *_texts(binds=grant.binds or "")]
        return [self._line("grant", _tags(inverter=WHOLE_BENCH), fields, time_s)] + [
            self._line("box", _tags(inverter=name), _floats(**dict(zip(_EDGES, box, strict=True))), time_s)
            for name, box in grant.boxes.items()
        ]

    def agent(self, inverter: str, running: bool, time_s: float) -> str:
        """Tells an agent that has fallen silent from one whose run is over."""
        if not running:
            time_s = max(time_s, 1e-6)  # Never the point that says that it started.
        return self._line("agent", _tags(inverter=inverter), _integers(running=running), time_s)

    def _line(self, measurement: str, tags: str, fields: list[str], time_s: float) -> str:
        return f"{measurement}{self._tags}{tags} format={FORMAT}i,{','.join(fields)} {self._ns(time_s)}"

    def _ns(self, time_s: float) -> int:
        return self._zero_ns + round(time_s * 1e9)


def _constants(limits: LimitValues, period_s: float, unit: UnitRecord | None) -> str:
    soc_min, soc_max = (unit and unit["soc_range_percent"]) or (None, None)
    return ",".join(
        _floats(
            voltage_min_pu=limits["voltage_pu"][0],
            voltage_max_pu=limits["voltage_pu"][1],
            frequency_min_hz=limits["frequency_hz"][0],
            frequency_max_hz=limits["frequency_hz"][1],
            current_max_pu=limits["current_pu"],
            period_s=period_s,
            soc_min_percent=soc_min,
            soc_max_percent=soc_max,
            minimum_load_pu=unit["minimum_load_pu"] if unit else None,
        )
    )


def _level(sample: Sample, margins: Iterable[float | None]) -> int:
    """3: a limit is broken; 2: not following commands, or not measuring; 1: a command is changed; else 0."""
    measured = [margin for margin in margins if margin is not None]
    if any(margin < 0 for margin in measured):
        return 3
    if sample.mode in ("safe", "stopped") or not measured:
        return 2
    return int(was_changed(sample))


def _tags(**tags: str) -> str:
    return "".join(f",{key}={printable(text).translate(_TAG_ESCAPES)}" for key, text in tags.items() if text)


def _floats(**fields: float | None) -> list[str]:
    return [
        f"{key}={float(value)!r}"
        for key, value in fields.items()
        if value is not None and math.isfinite(value)
    ]


def _integers(**fields: int | None) -> list[str]:
    return [
        f"{key}={int(value)}i" for key, value in fields.items() if value is not None and abs(value) < 2**63
    ]


def _texts(**fields: str) -> list[str]:
    escaped = (printable(text).replace("\\", "\\\\").replace('"', '\\"') for text in fields.values())
    return [f'{key}="{text}"' for key, text in zip(fields, escaped, strict=True)]
