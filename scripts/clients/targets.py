"""The servers that a suite runs against. Each run has new ones, on loopback."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from processes import RunError, running

HOST = "127.0.0.1"
START_SECONDS = 60
NODES = 2
# The runs share the machine, and a node that waits for its turn on a core has not failed.
PATIENT = "--timeout=25s"


@dataclass(frozen=True)
class Target:
    name: str
    # None for stock memcached, which has no router before it.
    router_flags: tuple[str, ...] | None


MEMCACHED = Target("memcached", None)
TARGETS = (
    MEMCACHED,
    Target("no-leases", ()),
    Target("leases", ("--transparent-leases",)),
    Target("last-set-wins", ("--transparent-leases", "--last-set-wins")),
)


async def stats(port: int) -> dict[str, str]:
    reader, writer = await asyncio.open_connection(HOST, port)
    try:
        writer.write(b"stats\r\n")
        lines = (await reader.readuntil(b"END\r\n")).decode().splitlines()
    finally:
        writer.close()
    return {name: value for name, _, value in (line.removeprefix("STAT ").partition(" ") for line in lines)}


@asynccontextmanager
async def listening(command: Sequence[str], log: Path) -> AsyncIterator[int]:
    """Starts a server on a free port, which takes the place of `{port}` in its command, and gives that port."""
    # A socket that is bound and does not listen lets the server bind too, and keeps the kernel from giving the port
    # to anyone else. That matters, since the suites flush whatever answers there.
    with socket.socket() as reservation:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind((HOST, 0))
        port: int = reservation.getsockname()[1]
        async with running([word.replace("{port}", str(port)) for word in command], log) as server:
            deadline = time.monotonic() + START_SECONDS
            while not await answers(port):
                if server.returncode is not None or time.monotonic() > deadline:
                    raise RunError(f"{command[0]} did not start: {log.read_text(errors='replace').strip()}")
                await asyncio.sleep(0.05)
            yield port
            if server.returncode is not None:
                raise RunError(f"{command[0]} exited with {server.returncode} under the tests")


async def answers(port: int) -> bool:
    with suppress(OSError, asyncio.IncompleteReadError):
        return "version" in await stats(port)
    return False


@asynccontextmanager
async def serving(target: Target, binaries: Path, logs: Path) -> AsyncIterator[int]:
    """Starts the target's servers, and gives the port for its clients."""
    flags = ("-l", HOST, "-p", "{port}", "-t", "1")
    async with AsyncExitStack() as servers:

        async def start(name: str, *command: str) -> int:
            return await servers.enter_async_context(listening(command, logs / f"{name}.log"))

        if target.router_flags is None:
            # As root, memcached insists on being told a user. Otherwise it ignores the flag.
            yield await start("memcached", "memcached", "-u", "nobody", *flags)
        else:
            ports = [await start(f"node-{slot}", str(binaries / "cistern-node"), *flags) for slot in range(NODES)]
            nodes = ",".join(f"{HOST}:{port}" for port in ports)
            router = (str(binaries / "cistern-router"), f"--listen={HOST}:{{port}}", f"--nodes={nodes}", PATIENT)
            yield await start("router", *router, *target.router_flags)
