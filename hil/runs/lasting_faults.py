"""Finds what was still wrong with the bench when a run ended, and that its scenario did not ask for."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from hil.runs.agent_group import AgentGroup
from hil.runs.preflight import RunSetup
from hil.scenario.scenario import Dispatch, Fault, InverterSwitch
from hil.user_filter.interface import CAUSE

_DELIVERY_S = 2.0
"""A command this much older than the run's end should have arrived."""
_TIMED = ("deadline", "stale")
_MOST_NAMES = 8


def overdue(setup: RunSetup, age_s: float) -> bool:
    return age_s > _DELIVERY_S + 2 * setup.bench.problem.link.period


def _few(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def leftovers(
    setup: RunSetup,
    injected: Iterable[Fault | InverterSwitch],
    group: AgentGroup,
    undelivered: Collection[str],
    end_s: float,
) -> list[str]:
    scenario = setup.scenario
    affected = {unit.name for unit in setup.bench.problem.grid.inverters if not unit.connected}
    for event in injected:
        if isinstance(event, InverterSwitch):
            affected.add(event.inverter)
        else:
            affected.update(setup.inverters if event.kind == "coordinator" else event.inverters)
    sent_s = {
        name: event.at_s
        for event in scenario.events
        if isinstance(event, Dispatch)
        for name in event.inverters
    }
    # A coordinator of the user's own may leave when it likes.
    excused = set() if sent_s or scenario.coordinator == "losses" else {"coordinator"}
    excused.add(CAUSE)  # A fault of the user's filter is named by itself.
    by_cause: dict[str, tuple[str, list[str]]] = {}
    for name, agent in group.states().items():
        reasons = {
            cause: message
            for cause, (message, _) in agent.faults.items()
            if cause == "stop" or (name not in affected and cause not in excused)
        }
        late = overdue(setup, end_s - sent_s.get(name, end_s))
        if (
            name in undelivered
            and late
            and name not in affected
            and not reasons
            and CAUSE not in agent.faults
        ):
            reasons["lost"] = "its last command never arrived; check the broker's access rules"
        for cause, reason in reasons.items():
            # Late agents each name another time, which would make a clause for every one of them.
            by_cause.setdefault(cause if cause in _TIMED else reason, (reason, []))[1].append(name)
    found = [f"the run ended with a fault at {_few(names)} ({reason})" for reason, names in by_cause.values()]
    commanded = group.commands()["total"] or group.switch_commanded
    if scenario.coordinator == "external" and not setup.options.alone and not commanded:
        found.append("no command from the external coordinator was accepted")
    elif scenario.coordinator == "losses" and not found and not group.commands()["total"]:
        found.append("no command from the loss minimiser was accepted")
    elif not found and set(undelivered) - affected and not group.commands()["total"]:
        found.append("it ended before any of its commands had arrived")
    return found
