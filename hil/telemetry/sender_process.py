"""Starts and ends the sender. In a process of its own, it cannot hold up the control loop."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from hil.child_process import ChildProcess
from hil.files.shell import command_line
from hil.telemetry.influx import InfluxTarget


class SenderProcess:
    def __init__(self, folder: Path, target: InfluxTarget) -> None:
        self._folder, self._target = folder, target
        # Ctrl-C does not reach it, so the end of an interrupted run is still sent.
        self._child = ChildProcess("hil.telemetry.sender", background=True)
        self._child.send((folder.absolute(), str(target)))

    def finish(self) -> list[str]:
        """Waits until all is sent or the sender gives up. Returns what InfluxDB did not get, and why."""
        problems: list[str] | None = None
        with suppress(KeyboardInterrupt):  # The user gives up on InfluxDB, not on the run's verdict.
            self._child.send("done")
            problems = next(iter(self._child), None)
        self._child.close()
        if problems is None:
            return [
                f"Sending to InfluxDB at {self._target} broke off (status {self._child.process.wait()}). "
                f"Send the run folder with: {command_line('upload', self._folder, '--influx', self._target)}"
            ]
        return problems
