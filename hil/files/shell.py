"""Writes a droopguard command so that it can be pasted into a shell as it is."""

from __future__ import annotations

import shlex
import subprocess
from pathlib import Path

from hil import host


def command_line(*words: object) -> str:
    """Paths are made absolute, since the command may be pasted into a terminal in another folder."""
    parts = ["droopguard", *(str(word.absolute() if isinstance(word, Path) else word) for word in words)]
    return subprocess.list2cmdline(parts) if host.WINDOWS else shlex.join(parts)
