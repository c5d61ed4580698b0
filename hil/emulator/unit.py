"""One emulated inverter as a Modbus unit: it answers requests, as well as its faults let it."""

from __future__ import annotations

from typing import Literal, Protocol

from hil.devices.layout import Quirks
from hil.devices.port import HEAD, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refused
from hil.devices.registers import READ_HOLDING, READ_INPUT, WRITE_MANY, WRITE_ONE
from hil.emulator.bank import ReadWrite, Registers
from hil.emulator.inverter import EmulatedInverter
from hil.scenario.scenario import Fault

Silence = Literal["offline", "lost"]
_PARAMETERS = {
    "droop": ("droop_p", "droop_q"),
    "droop_p": ("droop_p",),
    "droop_q": ("droop_q",),
    "tau": ("tau",),
}
"""What each fault multiplies in the simulator."""


class ServedUnit(Protocol):
    """What a server needs of a unit."""

    def answer(self, request: bytes, now: float) -> bytes | Silence: ...

    @property
    def late_s(self) -> float: ...


def execute(
    registers: ReadWrite,
    request: bytes,
    now: float,
    writes: tuple[int, ...] = (WRITE_ONE, WRITE_MANY),
    max_block: int = Quirks().max_block,
    ignore_writes: bool = False,
) -> bytes:
    """Gives the reply, or raises `Refused`."""
    function, address, count = HEAD.unpack_from(request if len(request) >= 5 else request[:1] + bytes(4))
    if function in (READ_HOLDING, READ_INPUT):
        if not 1 <= count <= max_block:
            raise Refused(ILLEGAL_VALUE)
        return bytes((function, 2 * count)) + registers.read(function, address, count, now)
    if function not in writes:
        raise Refused(ILLEGAL_FUNCTION)
    data = request[3:] if function == WRITE_ONE else request[6:]
    if len(data) != (2 if function == WRITE_ONE else 2 * count) or not data:
        raise Refused(ILLEGAL_VALUE)
    if not ignore_writes:
        registers.write(address, data, now)
    return request[:5]


class EmulatedUnit:
    """Without `quirks`, it takes both write functions and any request that Modbus allows."""

    def __init__(self, inverter: EmulatedInverter, registers: Registers, quirks: Quirks | None) -> None:
        self.inverter, self.registers = inverter, registers
        self._writes = (WRITE_ONE, WRITE_MANY) if quirks is None else (quirks.write_function,)
        self._max_block = (quirks or Quirks()).max_block

    @property
    def late_s(self) -> float:
        """How long its replies are held back."""
        return self.inverter.faults.late_s

    def answer(self, request: bytes, now: float) -> bytes | Silence:
        """A request whose reply is lost was still carried out."""
        inverter = self.inverter
        inverter.microgrid.run_scheduled(now)
        if inverter.faults.offline:
            return "offline"
        try:
            reply = execute(
                self.registers, request, now, self._writes, self._max_block, inverter.faults.ignore_writes
            )
        except Refused as refusal:
            reply = bytes((request[0] | 0x80, refusal.code))
        if inverter.faults.lost_share and inverter.random.random() < inverter.faults.lost_share:
            return "lost"
        return reply

    def begin(self, fault: Fault, now: float) -> None:
        if fault.kind == "frozen":
            self.inverter.freeze(now)
        elif fault.kind == "reboot":
            self.registers.reset(now)
        self._retune(fault, fault.amount, now)
        self.inverter.faults.begin(fault)

    def end(self, fault: Fault, now: float) -> None:
        if fault.kind == "reboot":
            self.inverter.booted_at = now
        self._retune(fault, 1 / (fault.amount or 1), now)
        self.inverter.faults.end(fault)

    def _retune(self, fault: Fault, factor: float, now: float) -> None:
        if fault.kind in _PARAMETERS:
            self.inverter.retune(_PARAMETERS[fault.kind], factor, now)
