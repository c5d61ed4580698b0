"""Filters as users write them, and as they go wrong."""

import math
import os
import re
import time


class Limiter:
    def __init__(self, inverter):
        self.most = 0.6 * inverter.rating_pu

    def __call__(self, measured, p_pu, q_pu):
        return min(p_pu, self.most), q_pu


class Chatty(Limiter):
    def __call__(self, measured, p_pu, q_pu):
        print("called at", measured.time_s)
        return super().__call__(measured, p_pu, q_pu)


class Greedy(Limiter):
    def __call__(self, measured, p_pu, q_pu):
        return p_pu, -1e9


class Remembers(Limiter):
    """It never lets P fall again."""

    highest = 0.0

    def __call__(self, measured, p_pu, q_pu):
        self.highest = max(self.highest, p_pu)
        return self.highest, q_pu


class Raises:
    """It goes wrong on inv1, from the second cycle in which P is asked to be over 0.5 pu."""

    def __init__(self, inverter):
        self.name, self.high_cycles = inverter.name, 0

    def __call__(self, measured, p_pu, q_pu):
        self.high_cycles += p_pu > 0.5
        return self.go_wrong() if self.name == "inv1" and self.high_cycles > 1 else (p_pu, q_pu)

    def go_wrong(self):
        return 1 / 0


class Exits(Raises):
    def go_wrong(self):
        raise SystemExit(0)


class NotANumber(Raises):
    def go_wrong(self):
        return 0.5, math.nan


class ReturnsText(Raises):
    def go_wrong(self):
        return "0.5", "0"


class ReturnsNothing(Raises):
    def go_wrong(self):
        pass


class Loops(Raises):
    def go_wrong(self):
        while True:
            try:
                math.sqrt(-1)
            except Exception:
                continue


class Blocks(Raises):
    def go_wrong(self):
        os.read(os.pipe()[0], 1)


class Backtracks(Raises):
    def go_wrong(self):
        re.match("(a+)+b", "a" * 99)


class ComputesInC(Raises):
    def go_wrong(self):
        return sum(range(10**7)), 0


class SwallowsAll(Raises):
    def go_wrong(self):
        while True:
            try:
                while True:
                    time.sleep(9)
            except BaseException:
                continue


class HoldsTheLock(Raises):
    def go_wrong(self):
        sum(range(10**15))


class Crashes(Raises):
    def go_wrong(self):
        os._exit(7)
