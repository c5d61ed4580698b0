"""A replay's results: words for the terminal, replay.csv and replay.json."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from hil.agent.clamp import Decision
from hil.errors import InputError
from hil.replay.findings import ReplayFindings
from hil.replay.recording import RecordedSample, Recording
from hil.replay.replay import ReplayOutcome, Sink, replay
from hil.telemetry.delivery import percent
from hil.user_code import UserCode
from hil.user_filter.interface import COPY
from synthesis.find import Certified

FORMAT = 1
_HEADINGS = (
    *("time_s", "inverter", "p_requested_pu", "q_requested_pu", "p_applied_pu", "q_applied_pu"),
    *("p_filtered_pu", "q_filtered_pu", "p_min_pu", "p_max_pu", "q_min_pu", "q_max_pu", "p_cause", "q_cause"),
)


def replay_into(
    folder: Path, recording: Recording, certified: Certified | None, user: UserCode | None = None
) -> ReplayOutcome:
    """Leaves no half-written table if the recording turns out to be damaged."""
    try:
        with _table(folder / "replay.csv", user is not None) as sink:
            outcome = replay(recording, certified, sink, user)
        if user:
            (folder / COPY).write_text(user.source or "", encoding="utf-8")
        summary = {
            "format": FORMAT,
            "source": str(recording.path),
            "sentence": caveat(outcome),
            **asdict(outcome),
        }
        (folder / "replay.json").write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"--out: {folder} cannot be written: {error.strerror}. Name another folder."
        ) from None
    return outcome


@contextmanager
def _table(path: Path, with_user_filter: bool) -> Iterator[Sink]:
    def write(moment: RecordedSample, decision: Decision) -> None:
        p, q, bounds, *causes = decision
        edges = bounds[:4] if bounds else (None,) * 4
        writer.writerow(
            (
                *moment[:2],
                *moment.requested,
                *moment.applied,
                p,
                q,
                *edges,
                *causes,
                *(moment.user_output or ()),
            )
        )

    with path.open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_HEADINGS + ("p_user_pu", "q_user_pu") * with_user_filter)
        try:
            yield write
        except BaseException:
            path.unlink()
            raise


def caveat(outcome: ReplayOutcome) -> str:
    """How far the replay can be believed."""
    times = [
        found.first_differs_s for found in outcome.inverters.values() if found.first_differs_s is not None
    ]
    if not times:
        return "The filter's set-points match those that were applied, wherever the recording gives them."
    return (
        f"This is open loop. From {_seconds(min(times))} the filter's set-points differ from those that were "
        "applied, and the recorded measurements do not answer them. It does not show that the limits would "
        "have held; only a run tests that."
    )


def describe(outcome: ReplayOutcome) -> str:
    lines = [
        f"Bench {outcome.bench}, filter {outcome.filter}, since {outcome.filter_reason.rstrip('.')}.",
        "",
    ]
    for name, found in outcome.inverters.items():
        first, *rest = _sentences(found)
        if outcome.user_filter:
            ours = "the set-point range" if outcome.filter == "off" else f"the {outcome.filter} filter"
            rest.insert(0, f"after it, {ours} {first}")
            first = (
                f"the user filter {outcome.user_filter} would have changed the command in "
                f"{found.changed_by_user_filter:,} of {found.samples:,} samples"
            )
        if found.user_filter_fault:
            rest.append(f"FAULT, and the safe set-point from then on: {found.user_filter_fault}")
        lines += [f"{name}: {first}", *(f"  {sentence}" for sentence in rest)]
    if outcome.delivered_share is not None:
        lines += [
            "",
            f"Of the commanded moves, {percent(outcome.delivered_share)} would have been delivered.",
        ]
    return "\n".join([*lines, "", caveat(outcome), *(f"Note: {note}" for note in outcome.notes)])


def _sentences(found: ReplayFindings) -> Iterator[str]:
    if found.first_changed_s is None:
        yield f"would have passed the command in all {found.samples:,} samples"
    else:
        yield (
            f"would have changed the command in {found.changed:,} of {found.samples:,} samples, first at "
            f"{_seconds(found.first_changed_s)}"
        )
        causes = ", ".join(f"{cause} ({count:,})" for cause, count in found.causes.items())
        p, q = found.largest_p_change_pu, found.largest_q_change_pu
        yield f"by up to {p:.3g} pu of P and {q:.3g} pu of Q; causes: {causes}"
        if found.slowed:
            cut = found.changed - found.slowed
            yield f"it was only slowed in {found.slowed:,} of those, and cut in {cut:,}"
    for limit, time_s in found.limits_broken_s.items():
        yield f"the recording broke the {limit} limit at {_seconds(time_s)}"
    if found.outside_certificate:
        yield f"{found.outside_certificate:,} samples are outside the certified set, where nothing is proven"
    if found.unmeasured:
        yield f"{found.unmeasured:,} samples lack a measurement, and get the safe set-point"


def _seconds(time_s: float) -> str:
    return f"{round(time_s, 4):.14g} s"
