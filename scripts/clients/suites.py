"""Which tests of each project are run, and how they are pointed at a target.

Left out are the tests that start servers of their own or use a fixed address: they would say nothing about the target,
and could flush a cache that is not ours. Look for new ones when you raise a version.
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from processes import RunError, running
from results import LOG, REPORT, Results, from_go, from_junit
from targets import HOST, stats


@dataclass(frozen=True)
class Suite:
    name: str
    # Its folder among the sources.
    source: str
    # `{port}` and `{report}` are filled in.
    command: tuple[str, ...]
    read: Callable[[Path], Results] = from_junit


def pytest(*arguments: str) -> tuple[str, ...]:
    # A project's own options may ask for other plugins, or fail a test for a socket that it leaves open.
    plain = ("--override-ini=addopts=", "-p", "no:warnings", "-p", "no:cacheprovider", "--tb=short")
    return (sys.executable, "-m", "pytest", *plain, "--junit-xml={report}", *arguments)


def django(client: str, backend: str) -> Suite:
    runner = (sys.executable, "tests/runtests.py", "--settings=django_settings", "--parallel=1")
    return Suite(f"Django on {client}", "django", (*runner, f"cache.tests.{backend}Tests"))


def dogpile(client: str, prefix: str, *variants: str) -> Suite:
    # The `WithTimeout` variants give a lock a TTL of 1, so it lapses at the next tick of any server's clock.
    variants += ("", "Distributed", "DistributedMutex", "Serializer")
    classes = (f"tests/cache/test_memcached_backend.py::{prefix}{variant}Test" for variant in sorted(variants))
    return Suite(f"dogpile.cache on {client}", "dogpile_cache", pytest(*classes))


PYLIBMC_FILES = (
    "autoconf",
    "bools",
    "buffered_requests",
    "cas_compression",
    "cas_token",
    "client",
    "clone",
    "cmemcached",
    "compression_limits",
    "empty_values",
    "exists",
    "get_multi_prefix",
    "incr_initial",
    "key_validation",
    "master_key",
    "negative_time",
    "pooling",
    "python_memcached_interop",
    "serialization",
)
PYLIBMC_LEFT_OUT = (
    # These connect to other addresses.
    "Routing or dead_server or udp_client or reach_the_wire",
    # These count the client's own references, for minutes.
    "leak or refcount",
    # This reads back an item with a TTL of 1, which ends at the next tick of the server's clock. It runs six times.
    "test_expired",
)

# The slowest come first, so that the others run while they sleep.
SUITES = (
    dogpile("pymemcache", "PyMemcache", "Retry"),
    dogpile("python-binary-memcached", "BMemcached"),
    dogpile("python-memcached", "Memcached"),
    dogpile("pylibmc", "Pylibmc"),
    django("pymemcache", "PyMemcacheCache"),
    django("pylibmc", "PyLibMCCache"),
    Suite(
        "pylibmc",
        "pylibmc",
        pytest(
            "tests/doctests.txt",
            *(f"tests/test_{name}.py" for name in PYLIBMC_FILES),
            f"-k=not ({' or '.join(PYLIBMC_LEFT_OUT)})",
        ),
    ),
    Suite(
        "pymemcache",
        "pymemcache",
        pytest("pymemcache/test/test_integration.py", "-k=not test_tls", f"--server={HOST}", "--port={port}"),
    ),
    Suite("gomemcache", "gomemcache", ("./memcache.test", "-test.v", "-test.run=^TestTarget$"), from_go),
)


async def run(suite: Suite, sources: Path, port: int, folder: Path) -> Results:
    """Runs a suite against the server at `port`, and leaves its output in `folder`."""
    report = folder / REPORT
    # Nothing else is inherited, so that no setting of the caller's sends a suite elsewhere.
    environment = {
        "PATH": os.environ.get("PATH", os.defpath),
        "PYTHONPATH": str(Path(__file__).parent),
        "TARGET_ADDRESS": f"{HOST}:{port}",
        "TARGET_REPORT": str(report),
        "MEMCACHED_HOST": HOST,
        "MEMCACHED_PORT": str(port),
        "DOGPILE_MEMCACHED_PORT": str(port),
    }
    command = [word.format(port=port, report=report) for word in suite.command]
    async with running(command, folder / LOG, sources / suite.source, environment) as process:
        # Each runner exits with 1 when tests failed, and otherwise when it could not run them all.
        if (status := await process.wait()) not in (0, 1):
            raise RunError(f"the suite exited with {status}")
    results = suite.read(folder)
    if "passed" not in results.values():
        raise RunError("no test passed")
    if (await stats(port)).get("get_hits", "0") == "0":
        raise RunError("the suite read nothing from the target")
    return results
