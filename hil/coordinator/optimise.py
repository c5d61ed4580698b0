"""The loss minimiser's loop: it reads the agents' bounds, and sends the dispatch with the least losses."""

from __future__ import annotations

import asyncio
import math

from hil.bench.bench import Bench
from hil.coordinator.dispatcher import Dispatcher
from hil.coordinator.losses import AgentReport, LossMinimiser

_EVERY_S = 0.5
_REPORTED = (
    *("voltage_pu", "frequency_hz", "p_pu", "q_pu", "p_applied_pu", "q_applied_pu"),
    *("p_min_pu", "p_max_pu", "q_min_pu", "q_max_pu"),
)


async def minimise_losses(
    bench: Bench, minimiser: LossMinimiser, dispatcher: Dispatcher, real_time: bool
) -> None:
    """Returns after an emergency stop, since nothing may then move again by itself.

    On the real clock the solver runs in a thread, so that it holds up no control loop.
    """
    while True:
        await asyncio.sleep(max(_EVERY_S, bench.problem.link.period + bench.problem.link.delay))
        if reports := _reports(bench, dispatcher):
            proposal = (
                await asyncio.to_thread(minimiser.propose, reports)
                if real_time
                else minimiser.propose(reports)
            )
            if dispatcher.stops:
                return
            for name, (p, q) in proposal.items():
                dispatcher.send(name, p, q)


def _reports(bench: Bench, dispatcher: Dispatcher) -> dict[str, AgentReport]:
    reports = {}
    for name in bench.devices:
        if name in dispatcher.online and dispatcher.following(name):
            status = dispatcher.status(name)
            values = [float(status[key]) for key in _REPORTED if isinstance(status.get(key), int | float)]
            if len(values) == len(_REPORTED):
                v, hertz, *rest = values
                reports[name] = AgentReport(v, math.tau * (hertz - bench.base.frequency_hz), *rest)
    return reports
