"""Opens devices. Those behind one socket or on one serial line share a link."""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial

from hil.devices.base_link import BaseLink
from hil.devices.driver import Driver
from hil.devices.layout import Layout, Quirks
from hil.devices.port import Port
from hil.devices.spec import DeviceSpec
from hil.devices.sunspec.describe import describe
from hil.devices.tcp import TcpLink
from hil.devices.url import SerialLine, Socket, parse_url
from hil.errors import InputError

Describe = Callable[[Port], Awaitable[Layout]]


def quirks_and_discovery(
    spec: DeviceSpec, rating_va: float | None, *, fine: bool, emulated: bool
) -> tuple[Quirks, Describe]:
    """How to speak to a device, and how to find its layout. `emulated` says that it may be the emulator."""
    if spec.map_path is None:
        return Quirks(), partial(describe, quirks=Quirks(), role=spec.role, fine=fine)
    from hil.devices.maps.describe import describe_mapped
    from hil.devices.maps.read import load_map

    found = load_map(spec.map_path, rating_va)
    if isinstance(found, Quirks):
        return found, partial(describe, quirks=found, role=spec.role, fine=fine)
    return found.quirks, partial(describe_mapped, layout=found, role=spec.role, may_be_emulated=emulated)


class Devices:
    """`timeout_s` is for one request. Nothing is sent until a device's `connect`."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._links: dict[Socket | str, tuple[Socket | SerialLine, BaseLink]] = {}
        self._users: dict[BaseLink, set[int]] = {}

    async def __aenter__(self) -> Devices:
        return self

    async def __aexit__(self, *_: object) -> None:
        for link in self._users:
            link.close()

    def open(
        self, spec: DeviceSpec, rating_va: float, url: str | None = None, *, fine: bool = False
    ) -> Driver:
        """`url` overrides the spec's. `fine` asks the emulator for its finer voltage and frequency."""
        url = url or spec.url
        if url is None:
            raise InputError("an emulated inverter has no device URL; say where its emulator listens")
        quirks, find = quirks_and_discovery(spec, rating_va, fine=fine, emulated=url != spec.url)
        return Driver(self.port(url, quirks), find, rating_va, spec)

    def port(self, url: str, quirks: Quirks) -> Port:
        where, unit = parse_url(url)
        link = self._link(where, url)
        self._users.setdefault(link, set()).add(unit)
        link.pause_s = max(link.pause_s, quirks.connect_pause_s)
        leave = partial(self._leave, link, unit)
        if isinstance(link, TcpLink) and not quirks.check_transaction_id:
            link.checks_transaction = False
        port = Port(link, unit, url, quirks.request_spacing_s, leave, self._timeout_s)
        port.read_back_s = quirks.read_back_s
        return port

    def _link(self, where: Socket | SerialLine, url: str) -> BaseLink:
        if isinstance(where, SerialLine):
            key: Socket | str = os.path.realpath(where.path)
        else:
            key = where
        if key not in self._links:
            self._links[key] = where, _new_link(where, self._timeout_s)
        first, link = self._links[key]
        if (
            isinstance(where, SerialLine)
            and isinstance(first, SerialLine)
            and first != replace(where, path=first.path)
        ):
            raise InputError(
                f"device URL {url!r}: another device on this line has baud={first.baud}, "
                f"parity={first.parity} and stopbits={first.stopbits}; give all of them the same"
            )
        if isinstance(where, Socket) and isinstance(first, Socket) and first.rtu != where.rtu:
            raise InputError(
                f"device URL {url!r}: another device on this socket has the other framing; give all of them "
                "tcp://, or all rtu+tcp://"
            )
        return link

    def _leave(self, link: BaseLink, unit: int) -> None:
        self._users[link].discard(unit)
        if not self._users[link]:
            link.close()


def _new_link(where: Socket | SerialLine, timeout_s: float) -> BaseLink:
    if isinstance(where, SerialLine):
        from hil.devices.serial_port import SerialLink

        return SerialLink(where, timeout_s)
    if where.rtu:
        from hil.devices.rtu import RtuSocketLink

        return RtuSocketLink(where, timeout_s)
    return TcpLink(where, timeout_s)
