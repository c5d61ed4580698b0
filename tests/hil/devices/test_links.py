import asyncio
import socket
import struct
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.clock import VirtualLoop
from hil.devices.connect import Devices
from hil.devices.device import DeviceError
from hil.devices.layout import Quirks
from hil.devices.port import Port
from hil.devices.rtu import RtuLink
from hil.devices.url import SerialLine, Socket, parse_url
from hil.errors import InputError
from tests.hil.devices.awkward import PATIENT_S, Awkward, crc, in_loop
from tests.ports import free_port


@pytest.mark.parametrize(
    ("url", "meaning"),
    [
        ("tcp://10.0.0.7:1502/126", (Socket("10.0.0.7", 1502), 126)),
        ("tcp://Lab-Gateway", (Socket("lab-gateway", 502), 1)),
        ("tcp://[::1]:502/0", (Socket("::1", 502), 0)),
        ("rtu+tcp://10.0.0.7:4196/3", (Socket("10.0.0.7", 4196), 3)),
        ("rtu://com12?unit=2", (SerialLine("COM12", 9600, "N", 1), 2)),
        ("rtu:///COM3", (SerialLine("COM3", 9600, "N", 1), 1)),
        ("rtu:///dev/ttyUSB0", (SerialLine("/dev/ttyUSB0", 9600, "N", 1), 1)),
        (
            "rtu:///dev/a%20b?baud=19200&parity=even&stopbits=2&unit=7",
            (SerialLine("/dev/a b", 19200, "E", 2), 7),
        ),
    ],
)
def test_urls(url, meaning):
    assert parse_url(url) == meaning


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("10.0.0.7:502", "neither tcp"),
        ("tcp://:502/1", "no host"),
        ("tcp://a..b/1", "empty"),
        ("tcp://host:70000/1", "out of range"),
        ("tcp://host:0/1", "port is '0'"),
        ("tcp://host/256", "unit is '256'"),
        ("tcp://host?unit=3", "nothing may follow"),
        ("tcp://me:secret@host/1", "password"),
        ("rtu+tcp://me:secret@host/1", "password"),
        ("rtu+tcp://host/0", "from 1 to 247"),
        ("rtu://dev/ttyUSB0", "three slashes"),
        ("rtu:///dev/ttyUSB0?unit=0", "from 1 to 247"),
        ("rtu:///dev/ttyUSB0?baudrate=9600", "'baudrate' is no setting"),
        ("rtu:///dev/ttyUSB0?unit=1&unit=2", "twice"),
        ("rtu:///dev/ttyUSB0?parity=X", "parity"),
    ],
)
def test_a_bad_url_is_explained(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_url(url)
    assert "secret" not in str(caught.value)


@in_loop
async def test_one_line_has_one_baud_rate():
    async with Awkward({}).rtu() as url, Devices(1) as devices:
        devices.port(url, Quirks())
        with pytest.raises(InputError, match="another device on this line has baud=115200"):
            devices.port(url.replace("115200", "9600"), Quirks())


@in_loop
async def test_a_serial_port_in_use_or_absent_is_named(tmp_path):
    async with Awkward({0: 1}).rtu() as url, Devices(PATIENT_S) as first, Devices(PATIENT_S) as second:
        await first.port(url, Quirks()).read(3, 0, 1)
        with pytest.raises(DeviceError, match="another program holds it"):
            await second.port(url, Quirks()).read(3, 0, 1)
        with pytest.raises(DeviceError, match="No such file"):
            await second.port(f"rtu://{tmp_path}/none", Quirks()).read(3, 0, 1)


@in_loop
async def test_an_unplugged_serial_port_is_an_error():
    async with Devices(PATIENT_S) as devices:
        async with Awkward({0: 1}).rtu() as url:
            port = devices.port(url, Quirks())
            await port.read(3, 0, 1)
        with pytest.raises(DeviceError, match="serial port"):
            await port.read(3, 0, 1)


@in_loop
async def test_a_refused_connection_fails_at_once():
    async with Devices(PATIENT_S) as devices:
        with pytest.raises(DeviceError, match=r"tcp://127.0.0.1:\d+/1: reading .*Connection refused"):
            await devices.port(f"tcp://127.0.0.1:{free_port()}/1", Quirks()).read(3, 0, 1)


@in_loop
async def test_nagle_is_off():
    async with Awkward({0: 1}).tcp() as url, Devices(PATIENT_S) as devices:
        port = devices.port(url, Quirks())
        await port.read(3, 0, 1)
        assert port._link._connection.transport.get_extra_info("socket").getsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY
        )


@pytest.mark.parametrize(
    ("mangle", "cause"),
    [
        (lambda frame: b"HTTP/1.1 400 Bad Request\r\n", "not Modbus TCP"),
        (lambda frame: frame[:6] + b"\x09" + frame[7:], "came from unit 9"),
        (lambda frame: frame[:7] + b"\x04" + frame[8:], "does not fit"),
        (lambda frame: frame[:5] + b"\x05" + frame[6:8] + b"\x02" + frame[9:11], "does not fit"),
    ],
)
@in_loop
async def test_a_wrong_tcp_reply_is_an_error(mangle, cause):
    device = Awkward({0: 1, 1: 2})
    device.mangle = mangle
    async with device.tcp() as url, Devices(PATIENT_S) as devices:
        with pytest.raises(DeviceError, match=cause):
            await devices.port(url, Quirks()).read(3, 0, 2)


@in_loop
async def test_rtu_skips_line_noise_and_refuses_a_bad_checksum():
    device = Awkward({0: 1, 1: 2})
    async with device.rtu() as url, Devices(1) as devices:
        port = devices.port(url, Quirks())
        device.mangle = lambda frame: b"\x00\xff\x01" + frame + b"\x00"
        assert await port.read(3, 0, 2) == b"\0\1\0\2"
        device.mangle = lambda frame: frame[:4] + b"\x07" + frame[5:]
        with pytest.raises(DeviceError, match="no reply"):
            await port.read(3, 0, 2)
        device.mangle = lambda frame: frame
        assert await port.read(3, 0, 2) == b"\0\1\0\2"


@in_loop
async def test_requests_keep_their_spacing():
    device = Awkward({0: 1})
    async with device.tcp() as url, Devices(PATIENT_S) as devices:
        port = devices.port(url, Quirks(request_spacing_s=0.05))
        await asyncio.gather(port.read(3, 0, 1), port.write(16, 0, b"\0\2"), port.read(3, 0, 1))
    assert min(device.times[1] - device.times[0], device.times[2] - device.times[1]) >= 0.05


@in_loop
async def test_a_write_that_went_stale_in_the_queue_is_not_sent():
    device = Awkward({0: 1})
    device.lost = 2
    async with device.rtu() as url, Devices(0.2) as devices:
        dead, alive = devices.port(url, Quirks()), devices.port(url.replace("unit=1", "unit=2"), Quirks())
        *_, write = await asyncio.gather(
            dead.read(3, 0, 1), dead.read(4, 0, 1), alive.write(16, 0, b"\0\2"), return_exceptions=True
        )
    assert "not sent" in str(write)
    assert device.writes == []


class SlowLine(RtuLink):
    """A device that answers in order, byte by byte, with the number of the request in every register."""

    def __init__(self, fates):
        super().__init__(timeout_s=1, character_s=1e-4, silence_s=0.00175)
        self.fates, self.sent, self.free_at = iter(fates), 0, 0.0

    async def _open(self):
        return False

    def close(self):
        pass

    def _send(self, frame):
        loop, fate = asyncio.get_running_loop(), next(self.fates, 0.01)
        self.sent += 1
        if fate == "lost":
            return
        count = frame[5]
        body = struct.pack(f">BBB{count}H", 1, 3, 2 * count, *[self.sent] * count)
        body = b"\x01\x83\x06" if fate == "busy" else body
        self.free_at = max(self.free_at, loop.time() + (0.01 if fate == "busy" else fate))
        for byte in body + crc(body):
            self.free_at += 1e-4
            loop.call_at(self.free_at, self._receive, bytes([byte]))


@given(
    st.lists(st.sampled_from(["lost", "busy", 0.01, 0.01, 1.001, 1.5, 2.003, 7.0]), max_size=40),
    st.lists(st.sampled_from([1, 2, 3, 10]), min_size=1, max_size=3),
)
def test_no_pattern_of_late_and_lost_rtu_replies_gives_a_wrong_one(fates, counts):
    async def main():
        line, answered = SlowLine(fates), []
        for count in (counts * 60)[:60]:
            try:
                data = await Port(line, 1, "slow").read(3, 0, count)
            except DeviceError:
                answered.append(False)
            else:
                assert data == line.sent.to_bytes(2) * count
                answered.append(True)
        assert all(answered[-5:])

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(main())


def test_the_driver_imports_no_server_and_no_scipy():
    code = "import sys, hil.devices.connect, hil.devices.maps.read; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "pymodbus", "hil.emulator"} & set(modules.split())


@pytest.mark.parametrize(("transport", "echo"), [("tcp", False), ("rtu", False), ("rtu_tcp", True)])
@in_loop
async def test_a_coil_is_written_and_read(transport, echo):
    breaker = Awkward({})
    breaker.echo = echo
    async with getattr(breaker, transport)() as url, Devices(5) as devices:
        port = devices.port(url, Quirks())
        for closed in (True, False):
            await port.write(5, 7, b"\xff\0" if closed else bytes(2))
            assert (breaker.coils, await port.read_bit(1, 7)) == ({7: closed}, closed)
