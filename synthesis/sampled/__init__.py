"""Finds a `sampled` certificate: barriers in closed form, and a guard that passed its trials."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from plant.grid import GridError
from plant.powerflow import OperatingPoint, equilibrium
from synthesis.check import FalseCertificate
from synthesis.check.sampled import check, check_inverter, check_terms, has_reach
from synthesis.check.sampled.channel import Channel
from synthesis.check.sampled.power import PowerBounds
from synthesis.problem import NoCertificate, Problem
from synthesis.sampled.advice import explain
from synthesis.sampled.barriers import SMALL_STEP, Allowances, TooSlow, barriers, require_useful
from synthesis.sampled.design import RESERVE, TooNarrow, add_guards, all_channels, design, in_range
from synthesis.sampled.guard import CAUTIONS, reach, with_reach
from synthesis.sampled.trial import TooLong, unguarded
from synthesis.work import Work


def find(problem: Problem, work: Work) -> dict[str, Any]:
    start, network = _prepare(problem)
    try:
        return design(problem, network, start, work.progress)
    except (TooSlow, TooNarrow) as failure:
        raise NoCertificate(explain(problem, network, start, failure, work.progress)) from None
    except TooLong as failure:
        raise NoCertificate(str(failure)) from None


def for_study(problem: Problem) -> dict[str, Any]:
    """Data whose barriers are proven, at however short a period. The guards are untried: only simulate it."""
    start, network = _prepare(problem)
    try:
        data = design(problem, network, start, Work().progress, tried=False)
    except (TooSlow, TooNarrow) as failure:
        raise NoCertificate(str(failure) or "a set-point range cannot hold a limit") from None
    check(problem, data)
    return data


def mend(problem: Problem, old: Mapping[str, Any], work: Work) -> dict[str, Any] | None:
    """Keeps each entry of `old` that still holds, and finds the others on the same terms.

    The guards are tried again on the whole bench. None means that all must be found anew.
    """
    start, network = _prepare(problem)
    if not isinstance(old.get("inverters"), Mapping):
        return None
    try:
        delay, spread = check_terms(problem, old)
        entries = {
            name: _kept_or_found(pair, old["inverters"].get(name), delay)
            for name, pair in all_channels(problem, network, start, spread).items()
        }
        data = {"delay": delay, "spread": spread, "inverters": entries}
        return add_guards(problem, start, data, work.progress)
    except (FalseCertificate, TooSlow, TooNarrow, TooLong):
        return None


def retry_guards(problem: Problem, data: Mapping[str, Any], work: Work) -> Mapping[str, Any]:
    """The data to run with, given checked data from a file. The checker cannot prove a guard.

    Guards are tried on the bench as the search tries its own, and `FalseCertificate` is raised if they fail.
    Those that were stored without a reach get the widest that passes, which may be none.
    """
    try:
        return _passing_guards(problem, data, work)
    except TooLong as failure:
        raise FalseCertificate(str(failure)) from None


def _passing_guards(problem: Problem, data: Mapping[str, Any], work: Work) -> Mapping[str, Any]:
    progress = partial(work.progress, "trying the certificate's overload guard")
    entries = {unit: data["inverters"][unit.name] for unit in problem.grid.inverters if unit.connected}
    if all(has_reach(entry["guard"]) for entry in entries.values()):
        if failure := unguarded(problem, data, progress):
            raise FalseCertificate(
                f"with its overload guard, {failure}. Find it anew with the synth command."
            )
        return data
    start = equilibrium(problem.grid)
    for share in (*(reach(problem, start, caution) for caution in CAUTIONS), 0.0):
        inverters = {
            unit.name: {**entry, "guard": with_reach(problem, unit, entry["guard"], share)}
            for unit, entry in entries.items()
        }
        narrowed = {**data, "inverters": inverters, "added_reach": share}
        if not share or not unguarded(problem, narrowed, progress):
            break
    return narrowed


def outdated(data: Mapping[str, Any]) -> str | None:
    """Advice about a certificate to which `retry_guards` had to add a reach."""
    share = data.get("added_reach")
    if not isinstance(share, int | float):
        return None
    effect = (
        f"It runs with set-points kept within {share:.0%} of rating of the nominal ones"
        if share
        else "Its guard fails the trial on this bench, so it lets no command through"
    )
    return (
        f"is from an earlier release, whose guard could overload an inverter. {effect}. "
        "Find it anew with the synth command."
    )


def _kept_or_found(pair: tuple[Channel, Channel], entry: Any, delay: float) -> Any:
    with suppress(FalseCertificate, TooSlow, KeyError, TypeError):
        check_inverter(pair, entry, delay)
        for channel in pair:
            require_useful(channel, entry, SMALL_STEP)
        return entry if has_reach(entry["guard"]) else {key: entry[key] for key in entry if key != "guard"}
    for reserve in (RESERVE, 0.0):
        if in_range(pair, reserve):
            return barriers(pair, Allowances(delay, reserve, SMALL_STEP))
    raise TooNarrow


def _prepare(problem: Problem) -> tuple[OperatingPoint, PowerBounds]:
    """Refuses what no timing and no set-point range can mend."""
    low, high = problem.limits.voltage
    for unit in problem.grid.inverters:
        if unit.connected and not low < unit.v0 < high:
            raise NoCertificate(f"{unit.name}'s v0 of {unit.v0:g} pu must lie between the voltage limits")
    if not problem.limits.omega[0] < 0 < problem.limits.omega[1]:
        raise NoCertificate("the nominal frequency must lie between the frequency limits")
    try:
        return equilibrium(problem.grid), PowerBounds(problem)
    except (GridError, FalseCertificate) as error:
        raise NoCertificate(str(error)) from None
