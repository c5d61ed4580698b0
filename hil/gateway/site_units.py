"""A run's meters and switches as Modbus units of the gateway."""

from __future__ import annotations

import math
import struct
from typing import Final, get_args

from hil.devices.layout import EMULATOR
from hil.devices.port import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refused
from hil.devices.registers import READ_HOLDING
from hil.devices.sunspec.models import END, MARK, Model, points
from hil.emulator.bank import RegisterBank
from hil.emulator.sunspec_image import unimplemented
from hil.emulator.unit import execute
from hil.equipment.spec import MeterSpec
from hil.gateway.bounds_model import number
from hil.messaging.site import RefusalCause, SiteClient

SWITCH: Final = 64992
SYNCHRONISM: Final = 64993
_SWITCH = struct.Struct(">HH4H")
"""ID, L; Cmd, St, Pending, Refusal."""
_SYNCHRONISM = struct.Struct(">HH2H3f")
"""ID, L; St, Pad; Slip, Ang, VDiff."""
_BASE = 40000
_STATES = {False: 1, True: 2}
"""Zero stands for "none" or "not known"."""
_CAUSES = (None, *get_args(RefusalCause))


def _state(value: object) -> int:
    return _STATES[value] if isinstance(value, bool) else 0


class _Unit:
    """A chain of SunSpec models. Model 1 has the unit's name as its serial number."""

    late_s = 0.0

    def __init__(self, name: str, kind: str, models: list[bytes], client: SiteClient) -> None:
        self._name, self._client, self._bank = name, client, RegisterBank()
        common = bytearray(unimplemented(1))
        for point, text in {"Mn": EMULATOR[0], "Md": f"gateway {kind}", "Vr": "1", "SN": name}.items():
            offset, size = points(1)[point][:2]
            fitted = text.encode()[: 2 * size].decode(errors="ignore").encode()
            common[2 * offset : 2 * offset + len(fitted)] = fitted
        chain, self._addresses = MARK + common, []
        for model in models:
            self._addresses.append(_BASE + len(chain) // 2)
            chain += model
        self._bank.store(_BASE, chain := chain + struct.pack(">HH", END, 0))
        self._bank.allow(range(_BASE, _BASE + len(chain) // 2))

    def answer(self, request: bytes, now: float) -> bytes:
        try:
            return execute(self, request, now)
        except Refused as refusal:
            return bytes((request[0] | 0x80, refusal.code))

    def read(self, function: int, address: int, count: int, now: float) -> bytes:
        if function != READ_HOLDING:
            raise Refused(ILLEGAL_FUNCTION)
        self._show()
        return self._bank.read(address, count)

    def write(self, address: int, data: bytes, now: float) -> None:
        raise Refused(ILLEGAL_ADDRESS)

    def _show(self) -> None:
        raise NotImplementedError


class MeterUnit(_Unit):
    """Model 213, or 211 with one phase. At a switch, `SYNCHRONISM` follows."""

    def __init__(self, spec: MeterSpec, client: SiteClient) -> None:
        model_id, self._base = 213 if spec.base.phases == 3 else 211, spec.base
        across = _SYNCHRONISM.pack(SYNCHRONISM, _SYNCHRONISM.size // 2 - 2, *[0] * 5)
        super().__init__(
            spec.name, "meter", [unimplemented(model_id), *[across] * (spec.kind != "bus")], client
        )
        self._model = Model(model_id, self._addresses[0], unimplemented(model_id))

    def _show(self) -> None:
        reading, phases = self._client.latest(self._name, "meter"), self._base.phases
        volts, watts, var = (
            number(reading, "voltage_v"),
            1e3 * number(reading, "p_kw"),
            1e3 * number(reading, "q_kvar"),
        )
        va, phase_v = math.hypot(watts, var), volts / math.sqrt(phases)
        values = {"W": watts, "VAR": var, "VA": va, "Hz": number(reading, "frequency_hz"), "PhV": phase_v}
        values |= {"A": va / phase_v if phase_v else 0.0, **({"PPV": volts} if phases == 3 else {})}
        for name, value in values.items():
            self._bank.put(self._model.register(name), value)
        for address in self._addresses[1:]:
            difference_v = number(reading, "voltage_difference_pu") * self._base.voltage_v
            across = number(reading, "slip_hz"), number(reading, "angle_deg"), difference_v
            size = _SYNCHRONISM.size // 2 - 2
            self._bank.store(
                address, _SYNCHRONISM.pack(SYNCHRONISM, size, _state(reading.get("closed")), 0, *across)
            )


class SwitchUnit(_Unit):
    """Only a change of `Cmd` is a command, since masters write the same value again and again."""

    def __init__(self, name: str, client: SiteClient) -> None:
        self._command = 0
        super().__init__(name, "switch", [_SWITCH.pack(SWITCH, _SWITCH.size // 2 - 2, 0, 0, 0, 0)], client)

    def write(self, address: int, data: bytes, now: float) -> None:
        if (address, len(data)) != (self._addresses[0] + 2, 2):
            raise Refused(ILLEGAL_ADDRESS)
        if (command := int.from_bytes(data)) not in (0, *_STATES.values()):
            raise Refused(ILLEGAL_VALUE)
        if command not in (0, self._command) and not self._client.command(
            self._name, command == _STATES[True]
        ):
            raise Refused(DEVICE_FAILURE)
        self._command = command

    def _show(self) -> None:
        status = self._client.latest(self._name, "switch")
        cause = _CAUSES.index(found) if (found := status.get("refusal_cause")) in _CAUSES else 0
        states = _state(status.get("closed")), _state(status.get("pending"))
        self._bank.store(self._addresses[0] + 2, struct.pack(">4H", self._command, *states, cause))
