"""Starts and ends the shipper. In a process of its own, it cannot hold up the control loop."""

from __future__ import annotations

from pathlib import Path

from hil.host import start_apart
from hil.telemetry.influx import InfluxTarget


class Shipping:
    def __init__(self, folder: Path, target: InfluxTarget) -> None:
        self._target = target
        # Ctrl-C does not reach it, so the end of an interrupted run is still sent.
        words = str(folder.absolute()), str(target)
        self._process = start_apart("hil.telemetry.shipper", *words, background=True)

    def finish(self) -> list[str]:
        """Waits until all is sent or the shipper gives up. Returns what InfluxDB did not get, and why."""
        try:
            output, _ = self._process.communicate(b"done")
        except KeyboardInterrupt:  # The user gives up on InfluxDB, not on the run's verdict.
            self._process.kill()
            self._process.communicate()
        if self._process.returncode:
            return [
                f"Sending to InfluxDB at {self._target} broke off (status {self._process.returncode}). "
                "Send the run folder with `droopguard upload`."
            ]
        return output.decode().splitlines()
