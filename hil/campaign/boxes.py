"""Moving boxes for a campaign against a filter that has an allocator.

The allocator's own planner makes them, from hostile wishes. It takes every agent to ride every edge of its
box, so a sequence must be safe under any script, and a few serve the whole campaign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hil.campaign.envelope import Envelope
from hil.campaign.generations import Plan
from plant.network import Real
from synthesis.kinds import kind_of
from synthesis.work import Work

SHORTEST_USUAL_S = 30.0
"""The boxes take about 10 s to change sides."""
_RUNS_PER_SEQUENCE, _MOST_SEQUENCES, _MOST_BYTES = 250, 32, 32_000_000


def with_moving_boxes(envelope: Envelope, plan: Plan, work: Work) -> Envelope:
    """Under any other filter the envelope stays as it is."""
    if envelope.certificate is None or kind_of(envelope.certificate).grant_judge is None:
        return envelope
    fit = _MOST_BYTES // (plan.ticks * envelope.columns.commands.stop * 16)
    count = max(min(plan.runs // _RUNS_PER_SEQUENCE, _MOST_SEQUENCES, fit), 1)
    cases = [(envelope, plan.seed * _MOST_SEQUENCES + index, plan.ticks) for index in range(count)]
    found: list[Real] = []
    work.progress("planning moving boxes", 0, count)
    for boxes in work.map(_sequence, cases):
        found.append(boxes)
        work.progress("planning moving boxes", len(found), count)
    return replace(envelope, boxes=tuple(found))


def _sequence(case: tuple[Envelope, int, int]) -> Real:
    from hil.allocator.campaign_boxes import moving_boxes

    envelope, seed, ticks = case
    units = envelope.problem.grid.inverters
    assert envelope.certificate is not None
    boxes = np.tile([(unit.p_set, unit.p_set, unit.q_set, unit.q_set) for unit in units], (ticks, 1, 1))
    boxes[:, [unit.connected for unit in units]] = moving_boxes(
        envelope.problem, envelope.certificate, seed, ticks
    )
    return boxes.reshape(ticks, len(units), 2, 2).transpose(0, 3, 2, 1).reshape(ticks, 2, -1)
