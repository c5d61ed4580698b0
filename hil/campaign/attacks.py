"""Fresh hostile scripts. Each depends only on the bench, the seed and the number of the run."""

from __future__ import annotations

import math
from bisect import bisect

import numpy as np
from numpy.random import Generator

from hil.campaign.envelope import Envelope
from hil.campaign.linear import Linearised
from hil.campaign.script import CUT_OFF, DELAY_LEVELS, FULL, LOST, Levels, Script
from hil.campaign.worst_case import WorstCase
from plant.network import Real

OPEN_LOOP = ("random", "bang-bang", "resonant", "timed")
"""Their commands are the same under every filter."""
FRESH = (*OPEN_LOOP, "pump", "ambush")
_DROPOUT_SHARE = 0.4
_ENDS = np.array([-FULL, FULL], np.int8)
_DELAYS = np.array(DELAY_LEVELS, np.int8)
_OUTPUTS = np.eye(4)
_OUTPUT_SHARES = (0.35, 0.7, 0.85)
"""Cumulative: of v, ω and P. Q takes the rest."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    least = math.log(low)
    return math.exp(least + (math.log(max(high, low)) - least) * rng.random())


def sign(rng: Generator) -> int:
    return 1 if rng.random() < 0.5 else -1


def corners(rng: Generator, count: int, groups: int, members: int) -> Levels:
    """Shape (count, groups × members). A group moves as one, as one against the rest, or split at random."""
    if count == 1:  # The same draws as below, in a third of the time.
        how, who = rng.random(), int(rng.random() * members)
        tosses = rng.random((groups, members + 1), np.float32) < 0.5
        against = tosses[:, 1:] if how < 1 / 3 else np.arange(members) == (who if how > 2 / 3 else -1)
        return np.asarray(_ENDS.take(tosses[:, :1] ^ against).reshape(1, -1))
    kind, single = rng.random((2, count, 1, 1))
    coins = rng.random((count, groups, members + 1), np.float32) < 0.5
    alone = (np.arange(members) == (single * members).astype(int)) & (kind > 2 / 3)
    up = coins[..., :1] ^ (alone | (coins[..., 1:] & (kind < 1 / 3)))
    return np.asarray(_ENDS.take(up).reshape(count, -1))


def random_traits(rng: Generator, inverters: int) -> Levels:
    """Parameters at the ends of their tolerances; the longest delay everywhere, or a mixture."""
    delays = _DELAYS[rng.integers(len(_DELAYS), size=inverters)] if rng.random() < 0.4 else FULL
    traits = np.empty((4, inverters), np.int8)
    traits[:3], traits[3] = corners(rng, 1, 3, inverters).reshape(3, -1), delays
    return traits


class Attacker:
    def __init__(self, envelope: Envelope, ticks: int) -> None:
        problem = envelope.problem
        self.ticks, self._link = ticks, problem.link
        self.columns = envelope.columns
        self._on = np.flatnonzero([unit.connected for unit in problem.grid.inverters])
        self.linear = Linearised(problem)
        self.lag = round(problem.link.delay / problem.link.period)
        self.revert = envelope.revert_ticks
        self._envelope, self._worst_case = envelope, WorstCase(envelope)

    def fresh(self, seed: int, run: int) -> Script:
        rng, attack = np.random.default_rng([seed, run]), FRESH[run % len(FRESH)]
        columns = self.columns
        signals = np.zeros((self.ticks, columns.count), np.int8)
        if attack != "timed":
            signals[:, columns.demands] = self._switching(rng, 2, columns.loads)
        signals[:, columns.offsets] = self._sensor_errors(rng)
        if attack == "ambush":
            self._worst_cases(rng, signals, self._envelope.boxes_of(run))
            return Script(attack, run, signals, random_traits(rng, columns.inverters))
        write = {"random": self._random, "resonant": self._resonant, "timed": self._timed}
        write.get(attack, self._bang_bang)(rng, signals)
        if attack != "random" and rng.random() < 0.3:
            # Holding one corner first brings a slow filter to its bounds before the attack begins.
            signals[: rng.integers(self.ticks), columns.commands] = corners(rng, 1, 2, columns.inverters)
        if rng.random() < 0.5:
            signals[:, columns.undelayed] = self._jitter(rng)
        if rng.random() < _DROPOUT_SHARE:
            for tick in rng.integers(self.ticks, size=rng.geometric(0.5)):
                self.dropout(rng, signals, tick)
        feedback = self._feedback(rng) if attack == "pump" else None
        return Script(attack, run, signals, random_traits(rng, columns.inverters), feedback)

    def dropout(self, rng: Generator, signals: Levels, tick: int) -> None:
        """One agent, some or all drop to the safe set-point at `tick`, for a moment or for good."""
        units = self.columns.inverters
        groups = (np.arange(units) == self._target(rng), rng.random(units) < 0.5, np.ones(units, bool))
        targets = self.columns.dropouts.start + np.flatnonzero(groups[max(int(rng.integers(4)) - 1, 0)])
        end = tick + int(log_uniform(rng, 1, 2 * self.revert))
        if rng.random() < 0.5:
            signals[tick:end, targets] = LOST
        else:
            signals[max(tick + 1 - self.revert, 0) : end if rng.random() < 0.5 else None, targets] = CUT_OFF

    def _target(self, rng: Generator) -> int:
        return int(self._on[rng.integers(len(self._on))])

    def _jitter(self, rng: Generator) -> Levels:
        """One late write, and then as many prompt ones as can catch up with it; or any mixture."""
        if rng.random() < 0.3:
            return self._switching(rng, 1, self.columns.inverters).clip(0)
        cycle = max(self.lag, 1) + int(log_uniform(rng, 1, self.linear.memory))
        start = rng.integers(cycle, size=1 if rng.random() < 0.5 else self.columns.inverters)
        prompt = (np.arange(self.ticks)[:, None] + start) % cycle < max(self.lag, 1)
        return prompt * np.int8(FULL)

    def _worst_cases(self, rng: Generator, signals: Levels, boxes: Real | None) -> None:
        """As many as fit. A run that is too short for a whole one gets its end."""
        count = max(self.ticks // (self._worst_case.lead_up + self.linear.memory), 1)
        end = 0
        for episode in np.array_split(signals, count):
            end += len(episode)
            target = self._target(rng)
            response = self._output(rng, target) @ self.linear.pulse_response(target)
            self._worst_case.fill(rng, episode, response, None if boxes is None else boxes[end - 1])

    def _output(self, rng: Generator, target: int) -> Real:
        """Weights on v, ω, P and Q. For current, power is mostly pushed on the way that it already flows."""
        kind = rng.random()
        if kind < 0.55:
            return np.asarray(_OUTPUTS[bisect(_OUTPUT_SHARES, rng.random())] * sign(rng))
        turn = rng.normal(self.linear.flows[target], 0.5) if kind < 0.9 else rng.uniform(0, math.tau)
        return np.array([0, 0, math.cos(turn), math.sin(turn)])

    def _random(self, rng: Generator, signals: Levels) -> None:
        """Steps of any size, from gentle to the whole range."""
        segment = self._segments(rng)
        size = int(log_uniform(rng, FULL / 10, FULL + 1))
        levels = rng.integers(-size, size + 1, (segment[-1] + 1, self.columns.commands.stop), np.int8)
        signals[:, self.columns.commands] = levels[segment]

    def _bang_bang(self, rng: Generator, signals: Levels) -> None:
        """Jumps between corners of the range. Often the loads jump just as the commands take effect."""
        columns, segment = self.columns, self._segments(rng)
        count = segment[-1] + 1
        levels = corners(rng, count, 2, columns.inverters)
        if rng.random() < 0.5:
            levels[1::2] = -levels[: count - 1 : 2]
        if rng.random() < 0.3:
            steady = slice(columns.inverters) if rng.random() < 0.5 else slice(columns.inverters, None)
            levels[:, steady] = levels[0, steady]
        signals[:, columns.commands] = levels[segment]
        if rng.random() < 0.5:
            late = np.maximum(np.arange(self.ticks) - int(log_uniform(rng, 1, self.linear.memory)) + 1, 0)
            signals[:, columns.demands] = corners(rng, count, 2, columns.loads)[segment[late]]

    def _resonant(self, rng: Generator, signals: Levels) -> None:
        """Square waves in the shape of a swing mode, at its frequency or where a filter may move it."""
        columns, linear, nyquist = self.columns, self.linear, math.pi / self._link.period
        if len(linear.swing_rates):
            mode = rng.integers(len(linear.swing_rates))
            rate, phases = linear.swing_rates[mode], np.angle(linear.swing_shapes[mode])
        else:
            rate, phases = log_uniform(rng, nyquist / linear.memory, nyquist), np.zeros(columns.inverters)
        rate *= rng.normal(1, 0.03) if rng.random() < 0.6 else log_uniform(rng, 0.25, 4)
        turned = min(rate, nyquist) * self._link.period * np.arange(self.ticks)[:, None]

        def waves(phase: Real) -> Levels:
            return np.where(np.cos(turned + phase) > 0, np.int8(FULL), np.int8(-FULL))

        commands = waves(np.concatenate([phases, phases + rng.uniform(0, math.tau)]))
        if rng.random() < 0.5:
            commands[:, columns.inverters :] = self._switching(rng, 1, columns.inverters)
        signals[:, columns.commands] = commands
        if rng.random() < 0.5:
            signals[:, columns.demands] = waves(rng.uniform(0, math.tau, 2)).repeat(columns.loads, axis=1)

    def _timed(self, rng: Generator, signals: Levels) -> None:
        """In each episode, the commands and loads that drive one output of the linear plant furthest."""
        columns, end = self.columns, self.ticks
        target = self._target(rng)
        response = self.linear.pulse_response(target)
        sent = np.maximum(np.arange(len(response))[::-1] - self.lag, 1)
        while end > 0:
            weights = self._output(rng, target)
            length = min(math.ceil((0.4 + 0.6 * rng.random()) * len(response)), end)
            worst = _ENDS.take(weights @ response > 0)
            signals[end - length : end, columns.commands] = worst[sent[-length:], columns.commands]
            signals[end - length : end, columns.demands] = worst[length - 1 :: -1, columns.demands]
            end -= length

    def _feedback(self, rng: Generator) -> Real:
        """Mostly positive feedback, on a random few of the terms."""
        return (rng.normal(0.7, 1, (2, 3)) * (1, 0.3, 5) * (rng.random((2, 3)) < 0.6)).astype(float)

    def _sensor_errors(self, rng: Generator) -> Levels:
        """A steady bias, jumps between biases, or a flicker that upsets any derivative."""
        kind, units = rng.integers(3), self.columns.inverters
        if kind == 0:
            return corners(rng, 1, 4, units)
        if kind == 1:
            return self._switching(rng, 4, units)
        flicker = np.arange(self.ticks) // int(log_uniform(rng, 1, 10)) % 2
        return (corners(rng, 1, 4, units) * np.array([[1], [-1]], np.int8)).take(flicker, axis=0)

    def _switching(self, rng: Generator, groups: int, members: int) -> Levels:
        segment = self._segments(rng)
        return corners(rng, segment[-1] + 1, groups, members).take(segment, axis=0)

    def _segments(self, rng: Generator) -> np.ndarray:
        """For each tick, how many switches have passed. The mean dwell is from two ticks to the whole run."""
        return np.cumsum(rng.random(self.ticks) < 1 / log_uniform(rng, 2, self.ticks))
