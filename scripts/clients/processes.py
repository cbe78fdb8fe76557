"""Child processes that end with the block that started them."""

import asyncio
import os
import signal
from asyncio.subprocess import DEVNULL, Process
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path


class RunError(Exception):
    """A suite gave no results that can be compared."""


@asynccontextmanager
async def running(
    command: Sequence[str], log: Path, folder: Path | None = None, environment: Mapping[str, str] | None = None
) -> AsyncIterator[Process]:
    """Runs a command with both of its outputs going to `log`."""
    with log.open("wb") as output:
        try:
            process = await asyncio.create_subprocess_exec(
                *command, cwd=folder, env=environment, stdin=DEVNULL, stdout=output, stderr=output, process_group=0
            )
        except OSError as error:
            raise RunError(f"cannot start {command[0]}: {error}") from error
    try:
        yield process
    finally:
        if process.returncode is None:
            # The whole group, since a suite may have children of its own.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
