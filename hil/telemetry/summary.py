"""The shape of summary.json. A key that is not required is absent from folders of earlier releases.

Annotations are not postponed here: that would hide `NotRequired` from the check of a stored file.
"""

from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict

from hil.telemetry.user_filter import UserFiltering

FORMAT = 1
Verdict = Literal["pass", "fail", "none"]
Quantity = Literal["voltage_pu", "frequency_hz", "current_pu"]
WindowQuantity = Literal[Quantity, "rocof_hz_per_s", "sharing_error", "p_pu", "q_pu"]
EXIT_STATUS: dict[Verdict, int] = {"pass": 0, "fail": 1, "none": 3}


class Extremes(TypedDict):
    """None where nothing was measured."""

    voltage_pu: list[float] | None
    frequency_hz: list[float] | None
    current_pu: float | None
    p_pu: NotRequired[list[float] | None]
    q_pu: NotRequired[list[float] | None]
    """Of one unit that has a limit on its power or charge. P leaves out the time that it has to load up."""
    soc_percent: NotRequired[list[float] | None]
    """Of one battery."""


class Commands(TypedDict):
    total: int
    """Accepted, counted once per inverter."""
    modified: int
    """Of those, changed at some time while they stood, by droopguard's filter or the user's."""
    refused: int


class Final(TypedDict):
    p_pu: float | None
    q_pu: float | None
    voltage_pu: float | None
    frequency_hz: float | None
    soc_percent: NotRequired[float | None]
    """Of a battery."""


class Check(TypedDict):
    """One limit or one expectation."""

    name: str
    passed: bool
    detail: str


class NotJudged(TypedDict):
    """A limit or an expectation that the evidence can neither pass nor fail."""

    name: str
    reason: str


class Timed(TypedDict):
    """A timed limit, and the longest stretch that any inverter was seen to stay past its level."""

    name: str
    """As in `checks` or `not_judged`."""
    quantity: Quantity
    side: Literal["below", "above"]
    level: float
    allowed_s: float
    longest_s: float
    inverter: str | None
    start_s: float | None
    """Both are None if no inverter was seen past the level."""
    only: NotRequired[list[str]]
    """The inverters that have this limit, where not all do."""


class JudgedWindow(TypedDict):
    """An `[[expect.window]]`, with its times on the run's clock."""

    name: str
    """As in `checks` or `not_judged`."""
    from_s: float
    to_s: float
    of: str | None
    """The unit or meter that it names."""
    bands: dict[WindowQuantity, list[float | None]]
    """[lowest, highest]; the lowest may be None."""
    seen: dict[WindowQuantity, list[float]]


class Response(TypedDict):
    """From one event until the next. A figure is None if nothing was seen of it; a recovery, if none came."""

    at_s: float
    until_s: float
    what: str
    nadir_hz: float | None
    peak_hz: float | None
    rocof_hz_per_s: float | None
    recovery_s: float | None
    steady_error_hz: float | None
    sharing_error: float | None
    voltage_nadir_pu: float | None
    voltage_peak_pu: float | None
    voltage_recovery_s: float | None
    voltage_steady_error_pu: float | None
    q_sharing_error: float | None


class WindUp(TypedDict):
    """Commands to one unit kept moving away from the set-point that was applied."""

    inverter: str
    power: str
    """P or Q."""
    against: list[str]
    """`ramp`, `bounds` or both."""
    start_s: float
    widest_s: float
    asked_pu: float
    applied_pu: float
    """Both are those of `widest_s`."""


class ControllerRecord(TypedDict):
    """The function that `--controller` named."""

    name: str
    sha256: str | None
    values: dict[str, object]
    error: str | None
    """How it raised or hung, with the traceback."""


class Action(TypedDict):
    """A change to real equipment, such as a load bank or a breaker."""

    what: str
    by: Literal["operator", "device"]
    planned_s: float
    done_s: float | None
    """None if it was not confirmed."""


class SwitchRecord(TypedDict):
    """One command to a switch. With neither `done_s` nor `refusal`, it still waited at the run's end."""

    name: str
    closed: bool
    asked_s: float
    done_s: float | None
    refusal: str | None


class Filtering(TypedDict):
    """What droopguard's filter did."""

    slowed: int
    """Commands that it only delayed."""
    cut: int
    """The other commands that it changed."""
    unbidden_s: float
    """The longest that it kept any inverter from nominal with no command standing, in all."""
    unbidden_pu: float
    """By how much at most, in P or Q."""


class Unseen(TypedDict):
    unseen_s: float
    longest_gap_s: float


class Timing(TypedDict):
    cycles: int
    missed: int
    worst_cycle_s: float


class Summary(TypedDict):
    format: int
    verdict: Verdict
    sentence: str
    """The verdict, for a person."""
    filter: str
    extremes: Extremes
    extremes_by_inverter: dict[str, Extremes]
    evidence: dict[str, Literal["simulated", "sampled"]]
    """Per inverter: the plant's true state at every step, or what the agent read."""
    commands: Commands
    final: dict[str, Final]
    checks: list[Check]
    outside_certificate: list[str]
    """Each way in which the run left what the certificate assumes."""
    events: dict[str, int]
    """How many of each kind."""
    timing: Timing
    duration_s: float
    """How long it really ran."""
    losses_pu: list[float] | None
    """The emulated network's losses at the start and at the end."""
    not_judged: NotRequired[list[NotJudged]]
    delivered_share: NotRequired[float | None]
    """None if no move was commanded."""
    delivered_by_inverter: NotRequired[dict[str, float | None]]
    filtering: NotRequired[Filtering]
    unseen_s: NotRequired[float]
    longest_gap_s: NotRequired[float]
    """Both are the worst of `unseen_by_inverter`, or 0."""
    unseen_by_inverter: NotRequired[dict[str, Unseen]]
    """For the inverters whose evidence is sampled."""
    timed: NotRequired[list[Timed]]
    actions: NotRequired[list[Action]]
    switch_commands: NotRequired[list[SwitchRecord]]
    user_filter: NotRequired[UserFiltering]
    skipped_steps: NotRequired[int]
    """Steps of ramps and profiles that slow equipment never got."""
    windows: NotRequired[list[JudgedWindow]]
    responses: NotRequired[list[Response]]
    wind_up: NotRequired[list[WindUp]]
    notes: NotRequired[list[str]]
    """On wind-up, and on what the response figures cannot show."""
    controller: NotRequired[ControllerRecord]
    collapse: NotRequired[str]
    """How the emulated plant collapsed or diverged, if it did."""


def values_text(values: Mapping[str, object]) -> str:
    """A controller's values, as `--set` takes them."""
    return " ".join(f"{key}={value}" for key, value in values.items()) or "default values"
