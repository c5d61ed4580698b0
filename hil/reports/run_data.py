"""Reduces a run folder to what a report shows, in memory that does not grow with the run."""

from __future__ import annotations

import heapq
from base64 import b64encode
from collections import Counter
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from filter import Certificate
from filter.certificate import CertificateError
from hil.bench.bench import Bench
from hil.errors import InputError
from hil.files.limits import MOST_CERTIFICATE_BYTES
from hil.files.text import read_json_text
from hil.reports import boxes
from hil.reports.durations import DurationHistogram
from hil.reports.envelope import MinMaxSeries
from hil.reports.genset_load import genset_loads
from hil.reports.inputs import nameplates, read_bench, read_event_marks, read_source_steps
from hil.reports.peaks import Readings, approaches, bands_of, nearest
from hil.reports.plane import COLUMNS, PQPlane
from hil.reports.sources import changes, source_lines
from hil.scenario.scenario import SourceStep
from hil.telemetry.delivery import Delivery, delivered_share
from hil.telemetry.folder import RunFolder
from hil.telemetry.manifest import limits_of
from hil.telemetry.recorder import MOST_NOTES
from hil.telemetry.records import EventKind, SafetyEvent, Sample

KINDS: tuple[EventKind, ...] = ("violation", "fault", "assumption", "refusal", "intervention")
"""The most serious kind comes first."""

LISTED_PER_KIND = 100
PLOTTED_VALUES = 600_000
"""The most values that are plotted for one run. Each takes 5.3 bytes of the page."""

_SITE_CHANNELS = ("soc_percent", "available_pu")
CHANNELS = tuple(
    name
    for name in Sample._fields
    if (name.endswith(("_pu", "_hz")) or name in ("late_s", "cycle_s")) and name not in _SITE_CHANNELS
)
_METERED = ("voltage_pu", "frequency_hz", "p_pu", "q_pu")
_MOST_SLICES = 8192
_CHUNK = 4096
_DRAWN_OF_WINDOW = ("from_s", "to_s", "of", "bands", "outcome")
_PLANE_SHAPES = 12_000
"""The most line segments of each kind that are drawn in all the P-Q planes of one run."""


class RunData:
    def __init__(self, path: Path, plotted_values: int = PLOTTED_VALUES) -> None:
        self.folder = folder = RunFolder(path)
        self.manifest, self.summary = manifest, summary = folder.manifest, folder.summary
        self.certificate = _certificate(folder.path / "certificate.json")
        self.bench: Bench | None = None
        self.unread = ""
        """Why the folder's bench or scenario cannot be read. The report does without."""
        self._source_steps: list[SourceStep] = []
        self.responses = summary.get("responses", []) if summary else []
        self._marks = [(response["at_s"], response["what"]) for response in self.responses]
        try:
            self.bench = read_bench(folder)
            self._source_steps = read_source_steps(folder, self.bench)
            if not summary or "responses" not in summary:
                self._marks = read_event_marks(folder, self.bench)
        except InputError as error:
            self.unread = str(error)
        self.nameplates = nameplates(self.bench) if self.bench else {}
        self.timed = summary.get("timed", []) if summary else []
        checks = summary["checks"] if summary else []
        self.outcomes = {check["name"]: "passed" if check["passed"] else "failed" for check in checks}
        self.details = {check["name"]: check["detail"] for check in checks}
        self.details |= {
            each["name"]: each["reason"] for each in (summary.get("not_judged", []) if summary else [])
        }
        self.windows = [
            {**window, "outcome": self.outcomes.get(window["name"], "not judged")}
            for window in (summary.get("windows", []) if summary else [])
        ]
        self.notes = list(islice(folder.notes(), MOST_NOTES))
        self.events = _earliest_events(folder)
        gensets = genset_loads(self.bench, self.events) if self.bench else {}
        self.readings = {name: Readings(gensets.get(name)) for name in manifest["inverters"]}
        self.planes = {
            name: PQPlane(min(_PLANE_SHAPES // len(self.readings), 1500) + 200) for name in self.readings
        }
        self.asked: dict[tuple[str, int | None], Sample] = {}
        """The first sample under each command that a listed event names."""
        self.late, self.cycle, self.missed, self.end_s = DurationHistogram(), DurationHistogram(), 0, 0.0
        self.boxes = boxes.BoxHistory(folder, self.certificate, LISTED_PER_KIND)
        self.meters = manifest.get("meters", [])
        rows = len(self.readings) + len(self.meters)
        self._sampled = CHANNELS + _SITE_CHANNELS * ("units" in manifest)
        self._channels = self._sampled + boxes.CHANNELS * self.boxes.drawn
        slices = min(_MOST_SLICES, plotted_values // (2 * len(self._channels) * rows))
        self._envelope = MinMaxSeries(rows, len(self._channels), max(slices, 2), manifest["period_s"])
        self._deliveries: dict[str, Delivery] = {}
        self._read_samples()
        self._read_meters()
        self.end_s = max([self.end_s, *(event.start_s for event in self.events)])
        self.end_s = max(self.end_s, summary["duration_s"] if summary else 0.0)
        self._envelope.cover(self.end_s)
        played = [step for step in self._source_steps if step.at_s <= self.end_s]
        self.source_changes = changes(self.bench, played) if self.bench else []

        judged = summary["extremes_by_inverter"] if summary else {}
        self.extremes = {name: own.extremes() for name, own in self.readings.items()}
        for name in self.extremes.keys() & judged.keys():  # An earlier release judged fewer quantities.
            self.extremes[name] |= judged[name]
        self.limits = {name: limits_of(manifest, name) for name in self.readings}
        self.approaches = {
            name: approaches(name, self.extremes[name], own, bands_of(manifest, name, own.genset))
            for name, own in self.readings.items()
        }
        self.nearest = nearest(self.approaches.values())
        self.causes: dict[str, set[str]] = {approach.quantity: set() for approach in self.nearest}
        """By quantity: the causes of the filter's interventions at the closest approach to its limit."""
        self.counts: Counter[str] = Counter()
        self.broken: set[tuple[str, str]] = set()
        """The inverter and the cause of each violation."""
        self._lanes = self._read_lanes()

        # A killed run and one of an earlier release store no delivered share, so their samples give it.
        self.delivered_share = delivered_share(self._deliveries.values())
        self.delivered = {name: delivered_share([each]) for name, each in self._deliveries.items()}
        if summary and "delivered_share" in summary:
            self.delivered_share = summary["delivered_share"]
            self.delivered = summary.get("delivered_by_inverter", {})

    @property
    def thinned_s(self) -> float | None:
        """The length of the plots' slices, if each stands for several samples."""
        return self._envelope.slice_s if self._envelope.slice_s > self.manifest["period_s"] else None

    def plot_data(self) -> dict[str, Any]:
        """What the page's script reads. Traces are little-endian float32, by inverter, channel and slice."""
        low, high = self._envelope.low, self._envelope.high
        times = [place * self._envelope.slice_s for place in range(len(low))]
        return {
            "inverters": list(self.readings),
            "meters": self.meters,
            "channels": self._channels,
            "kinds": KINDS,
            "limits": self.manifest["limits"],
            "own_limits": list(self.limits.values()) if "limits_by_inverter" in self.manifest else None,
            "units": list(self.manifest.get("units", {}).items()),
            "timed": [[timed["quantity"], timed["level"], timed.get("only")] for timed in self.timed],
            "sources": source_lines(self.bench, self._source_steps, times) if self.bench else [],
            "marks": [mark for mark in self._marks if mark[0] <= self.end_s],
            "windows": [{key: each[key] for key in _DRAWN_OF_WINDOW} for each in self.windows],
            "period_s": self.manifest["period_s"],
            "end_s": self.end_s,
            "slice_s": self._envelope.slice_s,
            "slices": len(low),
            "low": _packed(low),
            "high": None if np.array_equal(low, high, equal_nan=True) else _packed(high),
            "lanes": b64encode(self._lanes.tobytes()).decode(),
        }

    def _read_samples(self) -> None:
        places = {name: place for place, name in enumerate(self.readings)}
        wanted = {(event.inverter, event.command) for event in self.events if event.command is not None}
        numbers = attrgetter("time_s", *self._sampled)
        samples, latest_command = self.folder.own_samples(), None
        while chunk := list(islice(samples, _CHUNK)):
            for sample in chunk:
                latest_command = self.readings[sample.inverter].add(sample, latest_command)
                self.missed += sample.missed
                self._deliver(sample)
                if (sample.inverter, sample.command) in wanted:
                    self.asked.setdefault((sample.inverter, sample.command), sample)
            table = np.array([numbers(sample) for sample in chunk], float)
            if self.boxes.drawn:
                table = np.hstack([table, [self.boxes.at(*sample[:2]) for sample in chunk]])
            times, values = table[:, 0], table[:, 1:]
            owners = [places[sample.inverter] for sample in chunk]
            self._envelope.add(times, owners, values)
            self._add_to_planes(
                np.array(owners), values, np.array([sample.command is not None for sample in chunk])
            )
            self.late.add(values[:, CHANNELS.index("late_s")])
            self.cycle.add(values[:, CHANNELS.index("cycle_s")])
            self.end_s = max(self.end_s, float(times.max()))

    def _read_meters(self) -> None:
        """Each meter is one more row of the plots' data, after the inverters."""
        places = {name: place for place, name in enumerate(self.meters, len(self.readings))}
        samples = (sample for sample in self.folder.meter_samples() if sample.meter in places)
        numbers = attrgetter("time_s", *_METERED)
        while chunk := list(islice(samples, _CHUNK)):
            table = np.array([numbers(sample) for sample in chunk], float)
            values = np.full((len(chunk), len(self._channels)), np.nan)
            values[:, [self._channels.index(name) for name in _METERED]] = table[:, 1:]
            values[:, self._channels.index("late_s")] = (
                0  # The script takes this to mean that it was sampled.
            )
            self._envelope.add(table[:, 0], [places[sample.meter] for sample in chunk], values)

    def _add_to_planes(
        self, owners: NDArray[np.intp], values: NDArray[np.float64], commanded: NDArray[np.bool_]
    ) -> None:
        rows = values[:, [CHANNELS.index(name) for name in COLUMNS]]
        if self.boxes.drawn:
            box = values[:, len(self._sampled) :][:, [0, 2, 1, 3]]
            rows[:, -4:] = np.where(np.isnan(box), rows[:, -4:], box)
        for place, plane in enumerate(self.planes.values()):
            if (own := owners == place).any():
                plane.add(rows[own], commanded[own])

    def _deliver(self, sample: Sample) -> None:
        """An agent begins with no command, and what is requested then is the nominal set-point."""
        if None in (sample.p_requested_pu, sample.q_requested_pu):
            return
        if sample.inverter not in self._deliveries and sample.command is None:
            self._deliveries[sample.inverter] = Delivery((sample.p_requested_pu, sample.q_requested_pu))
        if delivery := self._deliveries.get(sample.inverter):
            delivery.sample(sample)

    def _read_lanes(self) -> NDArray[np.uint8]:
        """For each inverter, and last the bench, a bit for each kind of event that lasts into each slice."""
        places = {name: place for place, name in enumerate(self.readings)}
        lanes = np.zeros((len(places) + 1, len(self._envelope.low)), np.uint8)
        for event in self.folder.events():
            self.counts[event.kind] += 1
            if event.kind == "violation":
                self.broken.add((event.inverter, event.cause))
            for near in self.nearest if event.kind == "intervention" else ():
                if near.moment and _lasts_into(event, near.moment.sample):
                    self.causes[near.quantity].add(event.cause)
            first = self._envelope.slice_at(event.start_s)
            last = self._envelope.slice_at(self.end_s if event.end_s is None else event.end_s)
            lanes[places.get(event.inverter, -1), first : last + 1] |= 1 << KINDS.index(event.kind)
        return lanes


def _earliest_events(folder: RunFolder) -> list[SafetyEvent]:
    """The first events of each kind, so that a flood of one kind hides no other."""
    kept: dict[str, list[tuple[float, int, SafetyEvent]]] = {kind: [] for kind in KINDS}
    for number, event in enumerate(folder.events()):
        heapq.heappush(kept[event.kind], (-event.start_s, -number, event))
        if len(kept[event.kind]) > LISTED_PER_KIND:
            heapq.heappop(kept[event.kind])
    events = [event for heap in kept.values() for *_, event in heap]
    return sorted(events, key=lambda event: (event.start_s, KINDS.index(event.kind), event.inverter))


def _lasts_into(event: SafetyEvent, sample: Sample) -> bool:
    """telemetry.csv rounds its times to nanoseconds."""
    begun = event.inverter == sample.inverter and event.start_s <= sample.time_s + 1e-9
    return begun and (event.end_s is None or sample.time_s <= event.end_s + 1e-9)


def _certificate(path: Path) -> Certificate | None:
    if not path.exists():
        return None
    try:
        return Certificate.from_json(read_json_text(path, MOST_CERTIFICATE_BYTES))
    except CertificateError as error:
        raise InputError(f"{path} cannot be read: {error}. Restore it from a copy of the run.") from None


def _packed(values: NDArray[np.float32]) -> str:
    return b64encode(values.transpose(1, 2, 0).astype("<f4").tobytes()).decode()
