"""The recipe in the docs, and a plainer one, under the strict checks of Python 3.13."""

import asyncio
import re
import ssl
import subprocess

import pytest

from hil.errors import BenchFailure
from hil.messaging.address import BrokerAddress
from hil.messaging.mqtt import MqttBus
from tests.support import ROOT, mosquitto, program

pytestmark = pytest.mark.sockets


(RECIPE,) = re.findall(r"```sh\n(HOST=.*?)```", (ROOT / "docs/how-to/secure-the-broker.md").read_text(), re.S)
HERE = re.sub(r"HOST=\S+", "HOST=IP:127.0.0.1", RECIPE)


def connect(folder, recipe, monkeypatch):
    async def visit(address):
        bus = MqttBus(address)
        await bus.open()
        connected = bus.connected
        await bus.close()
        return connected

    program("openssl")
    subprocess.run(["sh", "-ec", recipe], cwd=folder, check=True, capture_output=True)
    monkeypatch.setenv("DROOPGUARD_MQTT_CA_FILE", str(folder / "ca.crt"))
    settings = f"certfile {folder}/server.crt\nkeyfile {folder}/server.key\nallow_anonymous true"
    with mosquitto(folder, settings) as broker:
        address = BrokerAddress.parse(f"mqtts://127.0.0.1:{broker.port}")
        address.tls.verify_flags |= ssl.VERIFY_X509_STRICT
        return asyncio.run(visit(address))


def test_the_recipe_works(tmp_path, monkeypatch):
    assert connect(tmp_path, HERE, monkeypatch)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("-addext keyUsage=critical,keyCertSign,cRLSign", "", "Python 3.13 and later"),
        ("authorityKeyIdentifier=keyid", "authorityKeyIdentifier=none", "Python 3.13 and later"),
        ("IP:127.0.0.1", "DNS:other", "subjectAltName"),
    ],
)
def test_what_a_certificate_lacks_is_named(tmp_path, monkeypatch, old, new, said):
    assert old in HERE
    with pytest.raises(BenchFailure, match=said):
        connect(tmp_path, HERE.replace(old, new), monkeypatch)
