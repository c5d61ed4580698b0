"""What `run --live` tells the process of its page. It also sends each `SafetyEvent`."""

from __future__ import annotations

from dataclasses import dataclass, field

from hil.bench.bench import Bench
from hil.devices.url import Socket
from hil.live.switches import SwitchState
from hil.messaging.address import BrokerAddress


@dataclass(frozen=True)
class RunState:
    """What the page shows of a run, beyond what is on the broker."""

    filter: str
    armed: bool
    operator: str | None
    commanded_by: str | None
    """Who gives the commands, if set-points cannot be typed by hand."""
    zero_s: float | None = None
    """The run's time zero on the host's monotonic clock; None until the run has started."""
    end_s: float | None = None
    prompt: tuple[int, str] | None = None
    """The number and the words of the request that waits for the operator."""
    notices: tuple[str, ...] = ()
    """What the operator was told, and need not confirm."""
    switches: dict[str, SwitchState] = field(default_factory=dict)
    verdict: tuple[str, str] | None = None
    """Its word and its sentence, once the run has ended."""


@dataclass(frozen=True)
class PageRequest:
    """The first message."""

    bench: Bench
    broker: BrokerAddress | str
    """The embedded broker; or the URL of the user's own, whose login the child reads from the environment."""
    where: Socket
    stop_command: str
    state: RunState
