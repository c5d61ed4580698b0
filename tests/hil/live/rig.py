"""A bench of any size, stand-in agents that share no code with the product, and a page to look at them."""

import http.client
import json
import threading
import time
from contextlib import contextmanager

import paho.mqtt.client as paho

from tests.ports import free_port
from tests.runs import background
from tests.support import wait_until

BENCH = """
name = "star"
base = {{ power_kva = 100, voltage_v = 400, frequency_hz = 50 }}
limits = {{ voltage_pu = [0.9, 1.1], frequency_hz = [49, 51], current_pu = 1.2 }}
link = {{ period_s = {period_s}, delay_s = {period_s}, revert_s = 10 }}
safety = {{ command_ttl_s = 10, coordinator_timeout_s = 10 }}
[network]
loads = [{{ bus = 0, p_kw = {load_kw}, q_kvar = 0 }}]
lines = [{lines}]
"""
INVERTER = """
[[inverter]]
name = "inv{number}"
bus = {bus}
rating_kva = 50
droop_p_percent = 1
droop_q_percent = 5
tau_s = 0.1
coupling_r_percent = 3
coupling_x_percent = 15
p_set_kw = 10
"""


def star_bench(folder, inverters, period_s=1.0):
    """Eight inverters on each bus, and one load in the middle."""
    buses = range(1, (inverters + 7) // 8 + 1)
    lines = ", ".join(f"{{ from = 0, to = {bus}, r_ohm = 0.01, x_ohm = 0.01 }}" for bus in buses)
    text = BENCH.format(period_s=period_s, load_kw=10 * inverters, lines=lines)
    text += "".join(INVERTER.format(number=number, bus=number // 8 + 1) for number in range(inverters))
    (folder / "star.toml").write_text(text)
    return folder / "star.toml"


class StandInAgents:
    """They publish a status five times a second and obey the stop. A test changes what they say."""

    def __init__(self, inverters):
        self.changes = {f"inv{number}": {} for number in range(inverters)}
        self.silent, self.deaf, self.delay_s = set(), set(), 0.0
        self.stopped, self.heard = False, []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_connect, self.client.on_message = self._connected, self._hear
        self.client.reconnect_delay_set(1, 1)
        self._zero_s, self._ended = time.monotonic(), threading.Event()

    @contextmanager
    def running(self, port):
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        thread = threading.Thread(target=self._keep_publishing)
        thread.start()
        try:
            yield self
        finally:
            self._ended.set()
            thread.join()
            self.client.disconnect()
            self.client.loop_stop()

    def publish(self, topic, fields, retain=False):
        self.client.publish(f"droopguard/star/{topic}", json.dumps({"format": 1, **fields}), retain=retain)

    def announce(self, name, hardware=False, armed=True):
        self.publish(f"{name}/presence", {"state": "online", "hardware": hardware, "armed": armed}, True)

    def payloads(self, topic):
        return [fields for heard, fields in list(self.heard) if heard == f"droopguard/star/{topic}"]

    def _connected(self, client, *_):
        client.subscribe([(f"droopguard/star/{topic}", 1) for topic in ("stop", "coordinator", "+/command")])
        for name in self.changes:
            self.announce(name)

    def _hear(self, _client, _data, message):
        fields = json.loads(message.payload)
        self.heard.append((message.topic, fields))
        if message.topic.endswith("/stop"):
            self.stopped = fields["stop"]
        elif message.topic.endswith("/command"):
            self.changes[message.topic.split("/")[2]]["command"] = fields["seq"]

    def _keep_publishing(self):
        while not self._ended.wait(0.2):
            for name in self.changes.keys() - self.silent:
                stopped = self.stopped and name not in self.deaf
                status = {
                    "time_s": time.monotonic() - self._zero_s - self.delay_s,
                    "token": "session:1",
                    "mode": "stopped" if stopped else "active",
                    "faults": ["stop"] * stopped,
                    "voltage_pu": 1.0,
                    "frequency_hz": 50.0,
                    "current_pu": 0.2,
                    "p_pu": 0.1,
                    "q_pu": 0.0,
                    "p_requested_pu": 0.1,
                    "p_applied_pu": 0.1,
                    "q_requested_pu": 0,
                    "q_applied_pu": 0,
                    "command": None,
                    "p_limited_by": None,
                    "q_limited_by": None,
                    "missed": 0,
                }
                self.publish(f"{name}/status", status | self.changes[name])


def wait_for_page(process):
    wait_until(lambda: "Live page" in process.log.read_text() or process.poll() is not None, "the page", 180)
    assert process.poll() is None, process.log.read_text()


@contextmanager
def watching(folder, bench, broker_port, env=None):
    """`droopguard watch`, whose page is on `.port`."""
    port = free_port()
    words = "watch", bench, "--broker", f"mqtt://127.0.0.1:{broker_port}", "--listen", port
    with background(folder, *words, env=env) as process:
        wait_for_page(process)
        process.port = port
        yield process


def request(port, path, body=None, **headers):
    """A GET, or with a body a POST of JSON. Gives the response, with its body in `.text`."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    headers = {"Content-Type": "application/json"} | {k.replace("_", "-"): v for k, v in headers.items()}
    payload = json.dumps(body) if isinstance(body, dict) else body
    connection.request("GET" if body is None else "POST", path, payload, headers)
    response = connection.getresponse()
    response.text = response.read().decode() if response.status != 101 else ""
    connection.close()
    return response
