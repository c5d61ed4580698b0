"""The shape of assessment.json."""

from typing import NotRequired, TypedDict

from hil.telemetry.summary import Response, Verdict

FORMAT = 1
Values = dict[str, object]


class Intervention(TypedDict):
    """The filter's first change to a set-point."""

    at_s: float
    inverter: str
    message: str


class Case(TypedDict):
    """One scenario, with one set of values, with or without the filter."""

    scenario: str
    values: Values
    filter: str
    verdict: Verdict
    folder: str
    """The run folder, from the folder of assessment.json."""
    responses: list[Response]
    sentence: str
    broken_limits: list[str]
    """How each limit of the bench broke, or how the model collapsed."""
    unmet_expectations: list[str]
    commands: int
    slowed: int
    cut: int
    first_intervention: Intervention | None
    outside_certificate: NotRequired[list[str]]
    """As in the run's summary."""
    wound_up: bool
    error: str | None
    """How the controller raised or hung, with its traceback."""
    duration_s: float


class Score(TypedDict):
    """One set of values, over all its cases. The figures are in the order in which they decide its rank."""

    values: Values
    no_verdict: int
    broke_limits: int
    missed_expectations: int
    """Each of these three counts cases."""
    never_recovered: int
    events: int
    mean_recovery_s: float | None
    worst_deviation_hz: float | None
    safe_alone: bool | None
    """No limit broke with the filter off. None if that is not known, since a case has no verdict."""


class Answer(TypedDict):
    """Sentences for a person."""

    safe_alone: str
    filter: str
    best: str


class Assessment(TypedDict):
    format: int
    version: str
    bench: str
    controller: str
    filter: str
    verdict: Verdict
    answer: Answer
    ranking: list[Score]
    """The best comes first."""
    scenarios: dict[str, str]
    """What each does."""
    left_out: dict[str, str]
    """Scenarios of the standard suite that this bench cannot have, each with the reason."""
    cases: list[Case]
    without_controller: list[Case]
    """Runs with no controller and no filter, of the scenarios in which all values broke a limit alone."""
