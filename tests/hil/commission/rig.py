"""Commissions an emulator on the virtual clock. The emulator's values may differ from the bench's."""

import asyncio
from dataclasses import replace
from functools import partial

from hil.bench.read_bench import load_bench
from hil.builtin import BENCHES
from hil.clock import Clock, VirtualLoop
from hil.commission.session import CommissioningSession
from hil.devices.spec import Emulation
from hil.emulator.emulator import Emulator


class Rig:
    """`true` is for the inverter called `name`. `.set_points` holds every Pset and Qset that was in force."""

    def __init__(self, bench="four-inverter", name="inv3", **true):
        self.bench = load_bench(BENCHES / f"{bench}.toml") if isinstance(bench, str) else bench
        self.name, self.index, self.true = name, self.bench.problem.grid.index(name), true
        self.unit = self.bench.problem.grid.inverters[self.index]
        self.found, self.set_points, self.actual = [], [], self.bench

    def run(self, *faults, step=0.1, arm=True, prepare=None):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(self._run(faults, step, arm, prepare))
        return self.found[0]

    async def _run(self, faults, step, arm, prepare):
        spec = replace(self.actual.devices[self.name], emulation=Emulation(**self.true))
        actual, clock = replace(self.actual, devices={**self.actual.devices, self.name: spec}), Clock()
        self.emulator = Emulator(actual, clock.now, delay_s=0.02, observe=self._observe)
        self.devices = {name: self.emulator.device(name) for name in actual.devices}
        for fault in faults:
            self.emulator.schedule(fault)
        clock.start()
        if prepare:
            await prepare(self)
        try:
            await CommissioningSession(self.bench, self.devices, step, lambda *_: None).run(
                [self.name], arm, self.found
            )
        finally:
            # Shorter than the revert time, so that only commissioning itself can have restored anything.
            self.emulator.microgrid.advance(clock.now() + self.true.get("delay_s", 0.02) + 0.05)

    def slow_link(self, read_s):
        """For `prepare`: each reading takes this long to arrive."""

        async def prepare(_):
            for device in self.devices.values():
                device.read = partial(late, device.read)

        async def late(read):
            reading = await read()
            await asyncio.sleep(read_s)
            return reading

        return prepare

    def _observe(self, states):
        if states.times_s[-1] > 0:
            plant = self.emulator.microgrid.simulator
            self.set_points += [plant.p_set + 1j * plant.q_set] * len(states.times_s)

    def moved(self):
        """From the nominal set-points, by integration step and inverter."""
        return self.set_points - self.set_points[0]
