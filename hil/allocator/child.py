"""The child process that does the proofs, so that they never hold up a control loop.

It is a run's allocator, or it checks the grants of an agent that runs as a process of its own.
"""

from __future__ import annotations

import asyncio
import os
from typing import Literal

from filter import Certificate
from hil.child_process import ParentProcess
from hil.host import run_loop
from hil.threads import prefer_one_thread
from synthesis.problem import Problem

Role = Literal["allocate", "check"]


async def _allocate(problem: Problem, certificate: Certificate, parent: ParentProcess) -> None:
    from hil.allocator.serve import Server

    server = Server(problem, certificate)
    parent.send("ready")
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(server.run(lambda said: parent.send((said, server.allocator.ranges())), False))
        async for request in parent:
            server.hear(request)
        os._exit(0)  # The parent has ended.


def _check(problem: Problem, certificate: Certificate, parent: ParentProcess) -> None:
    from hil.allocator.boxes import joined
    from synthesis.check.interval import between
    from synthesis.check.proof import FalseCertificate
    from synthesis.kinds import grant_judge

    judge = grant_judge(problem, certificate)
    parent.send("ready")
    for boxes in parent:
        obstacle = None
        try:
            judge.prove(between(*joined(boxes)))
        except FalseCertificate as error:
            obstacle = str(error)
        parent.send((boxes, obstacle))


def _main(parent: ParentProcess) -> None:
    for role, problem, certificate in parent:
        if role == "allocate":
            run_loop(_allocate(problem, certificate, parent))
        else:
            _check(problem, certificate, parent)


if __name__ == "__main__":
    prefer_one_thread()
    _main(ParentProcess())
