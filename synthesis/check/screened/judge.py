"""Judges a set of boxes by aimed simulation. It proves nothing.

1. For each output, the linearised grid gives the worst corner of the inputs, and their worst history.
2. The nonlinear plant is put to rest at every corner. With the history's swing, that estimates each peak.
3. For each output near a limit, each input and gain is tried at its other end, and what that gains is added.
4. Those outputs' histories are replayed on the nonlinear plant. The higher of replay and estimate counts.
5. A margin is added.

A continuous limit must hold for the mean over its `longest_s`: the corner, and what a swing adds to it.
Where dead bands or limiters may act, step 4 also replays the histories of each of `regimes.acting`.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plant.grid import GridError
from plant.network import Real
from synthesis.check.interval import Interval, between
from synthesis.check.proof import FalseCertificate
from synthesis.check.screened import regimes
from synthesis.check.screened.aim import Aim
from synthesis.check.screened.outputs import Outputs
from synthesis.check.screened.responses import Responses, output_of, responses_of
from synthesis.check.screened.trials import NoRest, Trials
from synthesis.check.small_gain.loop import StateBounds
from synthesis.limit import Limit
from synthesis.problem import Problem

MARGIN, SWING_MARGIN, MARGIN_AT_REST = 0.02, 0.06, 0.01
"""Added to a peak: shares of its distance from nominal, and of its swing past the steady state."""
_UNTRIED = 1.5
"""An output is not replayed if it would keep its limit at this many times its estimated distance."""
_ALWAYS_REPLAYED = 4
_MOST_FLIPPED = 16
"""How many inputs of loads and sources are tried at their other ends: those whose effect is nearest to 0."""
_LEFT_OUT = 0.01
"""A replay leaves out the oldest moves, which add this share of the distance at most, and adds them after."""


class JudgedPlant(NamedTuple):
    """All of a judge that does not depend on the certificate."""

    trials: Trials
    outputs: Outputs
    responses: list[Responses]
    """Of the grid with its curves and limiters idle, and then of those in which they act."""


@lru_cache(2)
def plant_of(problem: Problem) -> JudgedPlant:
    trials = Trials(problem)
    outputs, idle = Outputs(trials.units, problem.limits), regimes.idle(trials.grid)
    try:
        aimed = [trials if idle == trials.grid else Trials(problem, idle)]
        aimed += [Trials(problem, grid) for grid in regimes.acting(trials.grid)]
    except GridError as error:
        raise FalseCertificate(f"with its limiters and curves idle, {error}") from None
    return JudgedPlant(trials, outputs, responses_of(aimed, outputs))


class _Estimate(NamedTuple):
    """Each has an entry or a column for each output."""

    corners: Real
    states: Real
    at_rest: Real
    """The output at its corner."""
    peaks_at_rest: Real
    """Every peak, at each corner."""
    swing: Real
    lasting: Real
    """The part of the swing that can last as long as a continuous limit may be passed."""
    linear: Real
    """The highest that any of the linear grids gives."""


class SimulationJudge:
    def __init__(self, problem: Problem, step: Real, rate: Real) -> None:
        """`step` and `rate` are each connected inverter's token bucket."""
        self._problem = problem
        trials, outputs, responses = plant_of(problem)
        self._trials, self._outputs, self._responses = trials.with_own_simulators(), outputs, responses[0]
        units = trials.units
        nominal = np.array([unit.p_set for unit in units] + [unit.q_set for unit in units])
        self.room = between(*np.array([x.p_range for x in units] + [x.q_range for x in units]).T) - nominal
        self._error = problem.tolerance.set_point * np.tile([unit.rating for unit in units], 2)
        # Writes that were sent up to one delay apart may arrive together.
        burst = np.tile(step + rate * problem.link.delay, 2) + 2 * self._error
        self._aims = [Aim(each, burst, np.tile(rate, 2), self._error) for each in responses]
        self._nominal = outputs.weights @ trials.nominal.ravel()
        self._limited = np.flatnonzero(np.isfinite(outputs.ceilings))
        self._continuous = np.flatnonzero(outputs.ceilings_at_rest < outputs.ceilings)
        self._limits = [outputs.limit(peak, False) for peak in self._limited.tolist()]
        self._limits += [outputs.limit(peak, True) for peak in self._continuous.tolist()]
        self._judged = lru_cache(8)(self._judge)

    def prove(self, boxes: Interval) -> StateBounds:
        """Simulates, despite the name that it shares with `pooled`'s judge. Raises `FalseCertificate`."""
        room = self.room
        if not ((room.lo <= boxes.lo) & (boxes.lo <= 0) & (boxes.hi >= 0) & (boxes.hi <= room.hi)).all():
            raise FalseCertificate(
                "a box must hold its nominal set-point, and lie within the set-point range"
            )
        found = self._judged(tuple(boxes.lo.tolist()), tuple(boxes.hi.tolist()))
        if isinstance(found, str):
            raise FalseCertificate(found)
        return found

    def margins(self, boxes: Interval) -> tuple[Real, list[Limit]]:
        """The distance to each limit by the estimate alone. Raises `ArithmeticError` if there is none."""
        estimate = self._estimate(self._ranges(boxes.lo, boxes.hi))
        return self._gaps(*self._with_margins(estimate, 0.0, 0.0)), self._limits

    def compile(self) -> None:
        """Its simulations are compiled already."""

    def _judge(self, low: tuple[float, ...], high: tuple[float, ...]) -> StateBounds | str:
        """The bounds, or the refusal."""
        ranges, outputs = self._ranges(np.array(low), np.array(high)), self._outputs
        try:
            estimate = self._estimate(ranges)
            if refusal := self._refusal(*self._with_margins(estimate, 0.0, 0.0)):
                return refusal
            at_peak, at_rest = self._near_limits(estimate)
            gained, overshoot = np.zeros((2, len(at_peak)))
            gained[at_peak | at_rest] = self._gain_at_other_ends(estimate, ranges, at_peak | at_rest)
            if refusal := self._refusal(*self._with_margins(estimate, gained, 0.0)):
                return refusal
            replayed, overshoot[at_peak] = self._replay(ranges, np.flatnonzero(at_peak), estimate)
        except NoRest as error:
            return str(error)
        peaks, rests = self._with_margins(estimate, gained, overshoot)
        seen = np.hstack([replayed, estimate.peaks_at_rest]).max(axis=1)
        highest = np.maximum(estimate.at_rest + estimate.swing, estimate.linear)
        untried = self._nominal + _UNTRIED * (highest - self._nominal)
        peaks = np.maximum(peaks, seen + MARGIN * (seen - outputs.highest(self._nominal)))
        widest = np.where(np.isin(range(len(peaks)), outputs.peak[at_peak]), peaks, outputs.highest(untried))
        return self._refusal(peaks, rests) or outputs.bounds(np.clip(widest, peaks, outputs.ceilings))

    def _ranges(self, low: Real, high: Real) -> Real:
        """Shape (2, inputs)."""
        return np.hstack([[low - self._error, high + self._error], self._trials.disturbances.T[:2]])

    def _estimate(self, ranges: Real) -> _Estimate:
        outputs, found = self._outputs, [aim.worst(ranges) for aim in self._aims]
        signals, states = self._trials.rest(found[0].corners, self._responses.errors)
        return _Estimate(
            corners=found[0].corners,
            states=states,
            at_rest=np.einsum("ks,sk->k", outputs.weights, signals.reshape(-1, len(self._nominal))),
            peaks_at_rest=outputs.of_signals(signals),
            swing=found[0].swing,
            lasting=np.max([each.lasting for each in found], axis=0),
            linear=self._nominal + np.max([each.at_rest + each.swing for each in found], axis=0),
        )

    def _near_limits(self, estimate: _Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The outputs that come near a limit at their peak, and those that come near a continuous one."""
        outputs, nominal = self._outputs, self._nominal

        def used(values: Real, ceilings: Real) -> Real:
            shares = (values - nominal) / np.maximum(ceilings[outputs.peak] - nominal, 1e-12)
            return np.where(outputs.locally_highest(values), shares, -np.inf)

        at_peak = used(estimate.at_rest + estimate.swing, outputs.ceilings)
        if len(self._aims) > 1:
            at_peak = np.maximum(at_peak, used(estimate.linear, outputs.ceilings))
        at_rest = used(estimate.at_rest + estimate.lasting, outputs.ceilings_at_rest) * _UNTRIED > 1
        at_peak[np.argsort(-at_peak, kind="stable")[:_ALWAYS_REPLAYED]] = 1
        return at_peak * _UNTRIED > 1, at_rest & np.isin(outputs.peak, self._continuous)

    def _gain_at_other_ends(self, estimate: _Estimate, ranges: Real, near: np.ndarray) -> Real:
        """How much higher those outputs can rest, with one input or droop gain at its other end."""
        inputs, droops = len(estimate.corners), len(self._error)
        corners = np.vstack([estimate.corners, self._responses.errors])[:, near]
        others = np.vstack([ranges.sum(axis=0)[:, None] - corners[:inputs], -corners[inputs:]])
        weakest = np.abs(self._responses.steps[droops:, near, -1]).argsort(axis=0, kind="stable")[
            :_MOST_FLIPPED
        ]
        always = np.r_[:droops, inputs : inputs + droops][:, None].repeat(corners.shape[1], axis=1)
        flipped = np.arange(len(corners))[:, None, None] == np.vstack([always, droops + weakest]).T
        tried = np.where(flipped, others[..., None], corners[..., None]).reshape(len(corners), -1)
        guess = estimate.states[:, near].repeat(flipped.shape[2], axis=1)
        signals = self._trials.rest(tried[:inputs], tried[inputs:], guess)[0]
        weights = self._outputs.weights[near]
        found = np.einsum("ks,skf->kf", weights, signals.reshape(weights.shape[1], len(weights), -1))
        return np.asarray(np.maximum(found - estimate.at_rest[near, None], 0).sum(axis=1))

    def _replay(self, ranges: Real, rows: np.ndarray, estimate: _Estimate) -> tuple[Real, Real]:
        """Every peak in each of those outputs' histories, and by how much each history beats its estimate."""
        aimed = [(aim.responses, aim.histories(ranges, rows)) for aim in self._aims]
        base, count = aimed[0][1], len(self._error)
        # While a limiter holds an output, no set-point moves it. So the set-points also keep their usual aim.
        aimed += [(responses, np.vstack([base[:count], own[count:]])) for responses, own in aimed[1:]]
        levels = np.hstack([own for _, own in aimed])
        steps, errors = (
            np.hstack([getattr(x, key)[:, rows] for x, _ in aimed]) for key in ("steps", "errors")
        )
        each, ages = np.tile(rows, len(aimed)), self._responses.ages
        added = ((levels[..., :-1] - levels[..., 1:]) * (steps[..., :-1] - steps[..., -1:])).sum(axis=0)
        older = np.hstack([added[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros((len(each), 1))])
        distance = (estimate.at_rest + estimate.swing - self._nominal)[each, None]
        oldest = np.flatnonzero((np.abs(older) > _LEFT_OUT * np.abs(distance)).any(axis=0)).max(initial=0) + 1
        played = np.ascontiguousarray(levels[..., : oldest + 1].transpose(2, 0, 1))
        # On the nonlinear plant the peak may come a little later than it was aimed.
        beyond = 0.15 * ages[oldest] + 3 * self._trials.step
        peaks = self._outputs.of_extremes(self._trials.replay(played, ages, errors, beyond))
        replayed = peaks[self._outputs.peak[each], range(len(each))] + np.maximum(older[:, oldest], 0)
        steps = steps[:, : len(rows)]
        linear = (output_of(steps, base) - steps[..., -1] * estimate.corners[:, rows]).sum(axis=0)
        swing = np.maximum(replayed.reshape(-1, len(rows)).max(axis=0) - estimate.at_rest[rows], linear)
        return peaks, np.maximum(swing - estimate.swing[rows], 0)

    def _with_margins(
        self, estimate: _Estimate, gained: Real | float, overshoot: Real | float
    ) -> tuple[Real, Real]:
        """Each peak at any instant, and at rest."""
        outputs, nominal, swing = self._outputs, self._nominal, estimate.swing + overshoot
        own = estimate.peaks_at_rest[outputs.peak, range(len(nominal))]
        peak, rest = estimate.at_rest + gained + swing, own + gained
        peak += MARGIN * np.abs(peak - nominal) + SWING_MARGIN * swing
        rest += MARGIN_AT_REST * np.abs(estimate.at_rest - nominal) + (1 + SWING_MARGIN) * estimate.lasting
        return outputs.highest(peak), np.maximum(outputs.highest(rest), estimate.peaks_at_rest.max(axis=1))

    def _gaps(self, peaks: Real, rests: Real) -> Real:
        outputs = self._outputs
        return np.append(
            (outputs.ceilings - peaks)[self._limited], (outputs.ceilings_at_rest - rests)[self._continuous]
        )

    def _refusal(self, peaks: Real, rests: Real) -> str | None:
        gaps, outputs = self._gaps(peaks, rests), self._outputs
        if (gaps >= 0).all():
            return None
        start = outputs.highest(self._nominal)
        limit = self._limits[int((gaps / np.maximum(self._gaps(start, start), 1e-9)).argmin())]
        return (
            f"in simulation, with its margin, the {limit.quantity} of {limit.inverter} passes "
            f"{limit.level(self._problem)}"
        )
