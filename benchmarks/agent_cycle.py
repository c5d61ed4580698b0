"""One agent cycle against pymodbus's client, which reads the same registers and writes one set-point.

There are two baselines: that client on a bare pymodbus server, and on the emulator, with its plant.
Each runs at 50 Hz, with its server in another process. The agent is under hostile commands, so that P
and Q change nearly every period; SunSpec takes them in two writes. Elapsed time is the cycle itself,
read-back included. CPU time is the whole process's, so it also has the MQTT traffic and the recorder's
thread. The three take turns, and each figure is the median of its turns.
"""

from __future__ import annotations

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pymodbus.client import AsyncModbusTcpClient

from benchmarks.processes import DROOPGUARD, FOUR, child, emulator, mosquitto
from benchmarks.row import Row
from hil.bench.read_bench import load_bench
from hil.devices.registers import LONGEST_READ
from hil.devices.url import Socket
from hil.messaging.address import BrokerAddress
from hil.runs.preflight import set_up
from hil.runs.run import Options, Run
from hil.runs.session import Session
from hil.scenario.scenario import Scenario
from tests.ports import free_port

_TURN_S = 5
_MEASUREMENTS, _W_SET = 40072, 40308
"""Where the emulator has model 701's values, and WSet."""
_BARE_SERVER = """
import sys
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

registers = SimData(40000, count=400, values=4500, datatype=DataType.REGISTERS)
StartTcpServer(SimDevice(1, registers), address=("127.0.0.1", int(sys.argv[1])))
"""


def measure(quick: bool) -> list[Row]:
    turns = []
    for _ in range(1 if quick else 5):
        port = free_port()
        with child(sys.executable, "-c", _BARE_SERVER, port, port=port):
            on_bare = asyncio.run(_pymodbus(port, _TURN_S))
        with emulator(FOUR) as port:
            on_emulator = asyncio.run(_pymodbus(port, _TURN_S))
        with tempfile.TemporaryDirectory() as name:
            turns.append((on_bare, on_emulator, _agent(Path(name), _TURN_S)))
    bare, emulated, ours = np.median(turns, axis=0).tolist()
    return [
        Row(
            f"Agent cycle, {what}",
            f"{mine * 1e3:.2f} ms ({mine / theirs:.2f} times)",
            f"pymodbus on {server} {theirs * 1e3:.2f} ms",
            "no slower",
            mine <= theirs,
        )
        for server, baseline in (("a bare server", bare), ("the emulator", emulated))
        for what, mine, theirs in zip(("elapsed", "CPU"), ours, baseline, strict=True)
    ]


async def _pymodbus(port: int, seconds: float) -> tuple[float, float]:
    elapsed = []
    async with AsyncModbusTcpClient("127.0.0.1", port=port) as client:
        cpu = time.process_time()
        for cycle in range(round(seconds * 50)):
            await asyncio.sleep(0.02)
            start = time.perf_counter()
            replies = (
                await client.read_holding_registers(_MEASUREMENTS, count=LONGEST_READ),
                await client.write_registers(_W_SET, [0, cycle]),
            )
            elapsed.append(time.perf_counter() - start)
            if any(reply.isError() for reply in replies):
                raise RuntimeError("the server refused a request")
        return statistics.fmean(elapsed), (time.process_time() - cpu) / len(elapsed)


def _agent(folder: Path, seconds: float) -> tuple[float, float]:
    bench = load_bench(FOUR)
    commands = folder / "commands.toml"
    commands.write_text(
        "duration_s = 1\n[[event]]\nat_s = 0\ndispatch = { inverters = ['inv0'], p_pu = 1, q_pu = 1 }\n"
        "[[event]]\nat_s = 0.5\ndispatch = { inverters = ['inv0'], p_pu = -1, q_pu = -1 }\n"
    )
    with mosquitto(folder) as broker_port, emulator(FOUR) as port:
        broker = BrokerAddress("127.0.0.1", broker_port)
        options = Options(folder / "run", broker=broker, alone="inv0", emulator=Socket("127.0.0.1", port))
        with (
            child(*DROOPGUARD, "coordinator", FOUR, commands, "--broker", broker, "--repeat"),
            Run(set_up(bench, Scenario(None, seconds + 3), options)) as run,
        ):
            return asyncio.run(_timed(run, seconds))


async def _timed(run: Run, seconds: float) -> tuple[float, float]:
    session = Session(run.setup, run.broker)
    await run.start(session)
    await session.group.wait_until(3)
    agent, elapsed = session.group.agents["inv0"], []
    cycle = agent._cycle

    async def timed_cycle(planned: float, missed: int) -> None:
        start = time.perf_counter()
        await cycle(planned, missed)
        elapsed.append(time.perf_counter() - start)

    agent._cycle, cpu = timed_cycle, time.process_time()
    await session.group.wait_until(3 + seconds)
    cpu = time.process_time() - cpu
    if not (await session.finish())["commands"]["modified"]:
        raise RuntimeError("no command reached the agent")
    return statistics.fmean(elapsed), cpu / len(elapsed)
