"""Ranks the sets of values, and answers in words: safe alone, where the filter acted, and what did best."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from hil.assess.record import Answer, Case, Score
from hil.telemetry.summary import values_text
from synthesis.kinds import caveat

_MOST_NAMED = 5


def ranking(cases: Sequence[Case], nominal_hz: float) -> list[Score]:
    by_values: dict[str, list[Case]] = {}
    for case in cases:
        by_values.setdefault(repr(case["values"]), []).append(case)
    return sorted((_score(own, nominal_hz) for own in by_values.values()), key=_rank)


def answer(cases: Sequence[Case], scores: Sequence[Score], without_controller: Sequence[Case]) -> Answer:
    return Answer(
        safe_alone=_safe_alone(cases, scores, without_controller), filter=_filter(cases), best=_best(scores)
    )


def twin(case: Case, cases: Iterable[Case]) -> Case:
    """The same scenario and values, with the filter off."""
    key = case["scenario"], repr(case["values"]), "off"
    return next(each for each in cases if (each["scenario"], repr(each["values"]), each["filter"]) == key)


def _cut_short(case: Case) -> bool:
    return case["verdict"] == "none" or case["error"] is not None


def _unrecovered(case: Case) -> int:
    return sum(each["nadir_hz"] is not None and each["recovery_s"] is None for each in case["responses"])


def _score(cases: Sequence[Case], nominal_hz: float) -> Score:
    seen = [each for case in cases for each in case["responses"] if each["nadir_hz"] is not None]
    times = [each["recovery_s"] for each in seen if each["recovery_s"] is not None]
    extremes = [hertz for each in seen for hertz in (each["nadir_hz"], each["peak_hz"]) if hertz is not None]
    alone = [case for case in cases if case["filter"] == "off"]
    unknown = any(map(_cut_short, alone))
    return Score(
        values=cases[0]["values"],
        no_verdict=sum(map(_cut_short, cases)),
        broke_limits=sum(bool(case["broken_limits"]) for case in cases),
        missed_expectations=sum(bool(case["unmet_expectations"]) for case in cases),
        never_recovered=sum(map(_unrecovered, cases)),
        events=len(seen),
        mean_recovery_s=round(sum(times) / len(times), 2) if times else None,
        worst_deviation_hz=round(max(abs(hertz - nominal_hz) for hertz in extremes), 3) if extremes else None,
        safe_alone=False if any(case["broken_limits"] for case in alone) else None if unknown else True,
    )


def _rank(score: Score) -> tuple[float, ...]:
    counts = (
        score["no_verdict"],
        score["broke_limits"],
        score["missed_expectations"],
        score["never_recovered"],
    )
    figures = score["mean_recovery_s"], score["worst_deviation_hz"]
    return *counts, *(math.inf if figure is None else figure for figure in figures)


def _safe_alone(cases: Sequence[Case], scores: Sequence[Score], without_controller: Sequence[Case]) -> str:
    alone = [case for case in cases if case["filter"] == "off"]
    broken = [case for case in alone if case["broken_limits"]]
    unjudged = [case for case in alone if _cut_short(case)]
    safe = [values_text(score["values"]) for score in scores if score["safe_alone"]]
    idle = [] if any(case["commands"] for case in alone) else ["No set-point was commanded in any of them."]
    if len(safe) == len(scores):
        yes = f"Yes, in simulation: with the filter off, no limit broke in {_count(len(alone), 'case')}."
        return " ".join([yes, *idle])
    parts = [f"Only with {_few(safe)}." if safe else "No." if broken else "That is not known."]
    if broken:
        parts.append(
            f"With the filter off, a limit broke in {len(broken)} of {_count(len(alone), 'case')}: "
            f"{_where(broken, len(scores))}."
        )
    if anyway := [case["scenario"] for case in without_controller if case["broken_limits"]]:
        parts.append(f"In {_few(anyway)}, a limit breaks with no controller too.")
    if unjudged:
        first = unjudged[0]
        said = first["error"] or first["sentence"].removeprefix("No verdict: ").partition(". ")[0]
        reason = said.partition("\n")[0]
        parts.append(
            f"{len(unjudged)} of the unfiltered cases could not be judged in full; in {first['scenario']}, "
            f"{reason.rstrip('.')}."
        )
    return " ".join(parts)


def _filter(cases: Sequence[Case]) -> str:
    filtered = [case for case in cases if case["filter"] != "off"]
    sets = len({repr(case["values"]) for case in filtered})
    acted = [case for case in filtered if case["first_intervention"]]
    saved = [
        x for x in acted if twin(x, cases)["broken_limits"] and not x["broken_limits"] and not _cut_short(x)
    ]
    name, total = (
        f"{filtered[0]['filter']} filter{caveat(filtered[0]['filter'])}",
        _count(len(filtered), "case"),
    )
    if acted:
        parts = [f"The {name} changed set-points in {len(acted)} of {total}: {_where(acted, sets)}."]
    else:
        parts = [f"Nowhere: the {name} changed no set-point in {total}."]
    if saved:
        parts.append(f"In {len(saved)} of them it kept a limit from breaking.")
    elif acted and not any(
        twin(case, cases)["broken_limits"] or _cut_short(twin(case, cases)) for case in acted
    ):
        parts.append("The limits held there without it too.")
    if broken := [case for case in filtered if case["broken_limits"]]:
        parts.append(f"A limit broke even with the filter: {_where(broken, sets)}.")
    if spoiled := [case for case in acted if _unrecovered(case) > _unrecovered(twin(case, cases))]:
        parts.append(f"It kept the frequency from recovering: {_where(spoiled, sets)}.")
    if outside := [case for case in filtered if case.get("outside_certificate")]:
        names = _few(list(dict.fromkeys(case["scenario"] for case in outside)))
        parts.append(f"Its certificate does not cover all that happens in {names}.")
    if wound := sum(case["wound_up"] for case in filtered):
        parts.append(
            f"The controller wound up against it in {_count(wound, 'case')}; the run's report has the cure."
        )
    return " ".join(parts)


def _best(scores: Sequence[Score]) -> str:
    best = scores[0]
    equals = [values_text(score["values"]) for score in scores if _rank(score) == _rank(best)]
    if len(scores) == 1:
        parts = [f"One set was tried: {equals[0]}."]
    elif len(equals) == len(scores):
        parts = [f"None did better than another of the {len(scores)} sets."]
    else:
        parts = [f"{_few(equals)}, of {len(scores)} sets."]
    if best["never_recovered"]:
        parts.append(
            f"Frequency never came back to nominal after {best['never_recovered']} of "
            f"{_count(best['events'], 'event')}."
        )
    if best["mean_recovery_s"] is not None:
        lead = "After the others it" if best["never_recovered"] else "After every event, frequency"
        parts.append(f"{lead} recovered, in {best['mean_recovery_s']:g} s on average.")
    if best["worst_deviation_hz"] is not None:
        parts.append(f"It was at most {best['worst_deviation_hz']:g} Hz from nominal.")
    flaws = (
        (best["broke_limits"], "broke a limit"),
        (best["missed_expectations"], "missed an expectation"),
        (best["no_verdict"], "could not be judged in full"),
    )
    if found := [f"{_count(count, 'case')} {what}" for count, what in flaws if count]:
        parts.append(f"Even so, {' and '.join(found)}.")
    return " ".join([*parts, "These figures count the filtered and the unfiltered cases together."])


def _where(cases: Sequence[Case], sets: int) -> str:
    """The scenarios, by set of values."""
    found: dict[str, list[str]] = {}
    for case in cases:
        found.setdefault(values_text(case["values"]), []).append(case["scenario"])
    groups = [
        (f"with {values}, " if sets > 1 else "") + f"in {_few(names)}" for values, names in found.items()
    ]
    more = len(groups) - _MOST_NAMED
    return "; ".join(groups[:_MOST_NAMED]) + (f"; and with {_count(more, 'more set')}" if more > 0 else "")


def _few(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
