"""One inverter as the gateway's Modbus unit: reads show its agent's status, and writes become commands."""

from __future__ import annotations

from collections.abc import Callable

from hil.devices.port import DEVICE_FAILURE, ILLEGAL_ADDRESS, Refused
from hil.devices.registers import Register
from hil.devices.sunspec.models import PHASOR, points
from hil.emulator.inverter import RevertTimer
from hil.emulator.sunspec_image import SunSpecImage
from hil.emulator.unit import execute
from hil.gateway.agent_proxy import AgentProxy
from hil.gateway.bounds_model import BOUNDS, bounds_model
from hil.gateway.controls import ControlFunction
from hil.gateway.legacy_models import LegacyModels
from hil.gateway.repeats import Repeats

Notify = Callable[[str, str], None]
"""Takes an inverter's name and a message about its master."""
_REPEATED = (
    "the Modbus master keeps repeating a command from before the emergency stop was cleared; "
    "that is refused until it writes another value, or disables the function"
)


class GatewayUnit:
    """Any request shows that the master lives. Once it has written `ControllerHb`, only a write does."""

    late_s = 0.0

    def __init__(self, proxy: AgentProxy, timeout_s: float, notify: Notify) -> None:
        self._proxy, self._timeout_s, self._notify = proxy, timeout_s, notify
        self._image = image = SunSpecImage(proxy)
        # Masters may have stored the addresses of the models above, so new models go at the end.
        self._bounds_at = image.append(BOUNDS, bounds_model({}, 0, proxy.units)).address
        self._legacy = LegacyModels(image, proxy.base.phases, proxy.unit)
        image.describe_energy_source()
        self._angle = image.models[PHASOR].register("Ang")
        model = points(1)["Md"]
        image.bank.store(image.models[1].address + model.offset, b"gateway".ljust(2 * model.size, b"\0"))
        bank, scheduler, rating_va = image.bank, proxy.scheduler, proxy.rating_va
        self._p, self._q = (
            ControlFunction(
                bank, image.set_point_registers(each), proxy.nominal(each), scheduler, self._command
            )
            for each in (0, 1)
        )
        self._caps = [
            ControlFunction(bank, registers, rating_va, scheduler, self._command, most=(1 + 1e-9) * rating_va)
            for registers in map(image.cap_registers, (123, 704))  # evcc looks in model 704 first.
        ]
        self._controls = [self._p, self._q, *self._caps]
        self._silence, self._beating = RevertTimer(scheduler, self._fall_silent), False
        bank.put(image.controller_heartbeat, 0)
        self._repeats = Repeats(timeout_s)
        self._awaiting_new: set[Register] = set()
        """The values that the master has not written anew since an emergency stop."""
        self._told_of_repeats = False
        proxy.on_stop(self._stop)

    def answer(self, request: bytes, now: float) -> bytes:
        try:
            return execute(self, request, now)
        except Refused as refusal:
            return bytes((request[0] | 0x80, refusal.code))

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        proxy, bank = self._proxy, self._image.bank
        self._image.read(function, address, count, now)
        if not self._beating:
            self._silence.start(now, self._timeout_s)
        status = proxy.status
        if status.get("angle_rad") is None:
            bank.put(self._angle, min(self._angle.missing))
        for control in self._controls:
            control.show_remaining(now)
        if address + count > self._bounds_at:
            command = 0 if not proxy.commanding else 2 if proxy.taken else 1
            bank.store(self._bounds_at, bounds_model(status, command, proxy.units))
        if address + count > self._legacy.start:
            self._legacy.show(now, throttled=self._capped_p() != self._uncapped_p())
        return bank.read(address, count)

    def write(self, address: int, data: bytes, now: float) -> None:
        span = range(address, address + len(data) // 2)
        control = next((each for each in self._controls if address in each.registers.writable), None)
        if control is None:
            self._image.bank.write(address, data)  # Only the heartbeat is left, and all else is refused.
            self._beating = True
        else:
            try:
                self._write_control(control, span, data, now)
            except Refused as refusal:
                control.note_refusal(address, data, refusal.code, now)
                raise
        self._silence.start(now, self._timeout_s)

    def end_commands(self) -> None:
        """The inverter goes back to its nominal set-points."""
        self._silence.stop()
        self._image.bank.put(self._image.controller_heartbeat, 0)
        self._beating = False
        for control in self._controls:
            control.end()
        self._command()
        self._proxy.flush()

    def _write_control(self, control: ControlFunction, span: range, data: bytes, now: float) -> None:
        if span[-1] not in control.registers.writable:
            raise Refused(ILLEGAL_ADDRESS)
        control.registers.check(span.start, data)
        repeated = self._check_stop(control, span, data, now)
        try:
            if repeated and self._awaiting_new.issuperset(control.registers.values):
                raise Refused(DEVICE_FAILURE)
            control.write(span.start, data, now, repeated)
        except Refused as refusal:
            if repeated and refusal.code == DEVICE_FAILURE and not self._told_of_repeats:
                self._told_of_repeats = True
                self._notify(self._proxy.name, _REPEATED)
            raise

    def _check_stop(self, control: ControlFunction, span: range, data: bytes, now: float) -> set[Register]:
        """Refuses a command under an emergency stop.

        Afterwards, returns the values in the write that the master has only gone on repeating cyclically.
        """
        values, enable = control.values_in(span, data), control.enable_in(span.start, data)
        new = {each for each, written in values.items() if not self._repeats.is_cyclic(*written, now)}
        if enable is False and not self._repeats.is_cyclic(control.registers.enable.address, b"", now):
            new.update(control.registers.values)
        if not self._proxy.stopped:
            self._awaiting_new -= new
        elif values or enable:
            raise Refused(DEVICE_FAILURE)
        return self._awaiting_new.intersection(values)

    def _stop(self) -> None:
        self._awaiting_new = {value for control in self._controls for value in control.registers.values}
        self._told_of_repeats = False
        for control in self._controls:
            control.end()
            control.clear_values()

    def _uncapped_p(self) -> float:
        return self._proxy.nominal(0) if self._p.asked is None else self._p.asked

    def _capped_p(self) -> float:
        return min([self._uncapped_p(), *(cap.asked for cap in self._caps if cap.asked is not None)])

    def _command(self) -> None:
        commands_p = any(control.asked is not None for control in (self._p, *self._caps))
        self._proxy.command(0, self._capped_p() if commands_p else None)
        self._proxy.command(1, self._q.asked)

    def _fall_silent(self, now: float) -> None:
        if self._proxy.commanding:
            message = f"the Modbus master is silent for {self._timeout_s:g} s, so its command has ended"
            self._notify(self._proxy.name, message)
            self.end_commands()
