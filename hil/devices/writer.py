"""Turns register contents into requests, in the way that a device's quirks ask for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hil.devices.layout import FixedValue, Quirks
from hil.devices.port import Port
from hil.devices.read_back import Content, ExpectedContents, content_of
from hil.devices.registers import WRITE_MANY


class Writer:
    """Registers in `quirks.one_write` are always sent together. `initial` holds their first contents."""

    def __init__(
        self, port: Port, quirks: Quirks, expected: ExpectedContents, initial: Iterable[Content]
    ) -> None:
        self._port, self._expected = port, expected
        self._function, self._group = quirks.write_function, quirks.one_write
        self._frame = {each.register.address: each for each in initial if self.grouped(each)}

    def grouped(self, content: Content) -> bool:
        return content.register.address in self._group

    async def perform(self, steps: Iterable[FixedValue]) -> None:
        for step in steps:
            await self.put([content_of(step)])

    async def put(self, contents: Sequence[Content], join: bool = False) -> None:
        """In order, with the group first. `join` lets two neighbours share a request."""
        if self._group and (members := [each for each in contents if self.grouped(each)]):
            self._frame |= {each.register.address: each for each in members}
            await self._send([self._frame[address] for address in sorted(self._frame)])
            contents = [each for each in contents if not self.grouped(each)]
        if (
            join
            and self._function == WRITE_MANY
            and len(contents) == 2
            and contents[0].register.addresses.stop == contents[1].register.address
        ):
            await self._send(contents)
        else:
            for content in contents:
                await self._send([content])

    async def _send(self, run: Sequence[Content]) -> None:
        expected, data = self._expected, b""
        for content in run:
            expected.held.pop(content.register.address, None)
            data += content.data
        await self._port.write(self._function, run[0].register.address, data, expected.reads_back(run))
        for content in run:
            expected.note(content)
