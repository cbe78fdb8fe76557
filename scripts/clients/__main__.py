"""Runs other projects' cache tests against memcached and through the router, and compares the results."""

import argparse
import asyncio
import os
import shutil
import signal
import sys
from pathlib import Path

from comparison import Runs, explained, failures_on_memcached, table, verdict
from processes import RunError
from results import Results
from suites import SUITES, Suite, run
from targets import TARGETS, Target, serving

# Several times what the slowest suite takes.
RUN_SECONDS = 600
# The suites mostly sleep. With many more at once, those that let items expire would miss their moment.
RUNS_FOR_EACH_CORE = 8


async def run_all(suites: list[Suite], binaries: Path, sources: Path, logs: Path) -> Runs:
    runs: dict[tuple[str, str], Results] = {}
    turns = asyncio.Semaphore(RUNS_FOR_EACH_CORE * len(os.sched_getaffinity(0)))

    async def run_one(suite: Suite, target: Target) -> None:
        folder = logs / suite.name.replace(" ", "-") / target.name
        folder.mkdir(parents=True)
        try:
            async with turns, asyncio.timeout(RUN_SECONDS), serving(target, binaries, folder) as port:
                results = await run(suite, sources, port, folder)
            runs[suite.name, target.name] = results
            print(f"==> Ran {suite.name} against {target.name}", file=sys.stderr)
        except (RunError, OSError, EOFError) as error:
            cause = str(error) or f"it did not finish in {RUN_SECONDS} s"
            print(f"error: {suite.name} against {target.name}: {cause}", file=sys.stderr)

    everything = asyncio.gather(*(run_one(suite, target) for suite in suites for target in TARGETS))
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(stop, everything.cancel)
    await everything
    return runs


def main() -> int:
    parser = argparse.ArgumentParser(prog="clients", description=__doc__)
    parser.add_argument("binaries", type=Path, help="the folder with cistern-node and cistern-router")
    parser.add_argument("sources", type=Path, help="the folder that `scripts/need client-suites` fills")
    parser.add_argument("--only", default="", metavar="TEXT", help="run the suites whose names contain this")
    arguments = parser.parse_args()
    binaries, sources = arguments.binaries.resolve(), arguments.sources.resolve()
    for needed in (binaries / "cistern-node", binaries / "cistern-router", sources / "installed"):
        if not needed.is_file():
            parser.error(f"{needed} does not exist")
    suites = [suite for suite in SUITES if arguments.only.lower() in suite.name.lower()]
    if not suites:
        parser.error(f"no suite's name contains {arguments.only!r}: {', '.join(suite.name for suite in SUITES)}")
    left_out = {suite.name for suite in SUITES if suite not in suites}
    try:
        listed = explained(Path(__file__).with_name("differences.toml"))
    except ValueError as error:
        parser.error(str(error))

    logs = sources / "logs"
    shutil.rmtree(logs, ignore_errors=True)
    try:
        runs = asyncio.run(run_all(suites, binaries, sources, logs))
    except asyncio.CancelledError:
        sys.exit("error: interrupted")

    lines, agreed = verdict(runs, {each: why for each, why in listed.items() if each.suite not in left_out})
    complete = len(runs) == len(suites) * len(TARGETS)
    print(*table([suite.name for suite in suites], runs), "", *failures_on_memcached(runs), *lines, sep="\n")
    if not complete:
        print("error: some runs gave no result", file=sys.stderr)
    if not agreed:
        print("error: the differences are not those in scripts/clients/differences.toml", file=sys.stderr)
    print(f"==> Each run's output is in {logs}", file=sys.stderr)
    return 0 if complete and agreed else 1


if __name__ == "__main__":
    sys.exit(main())
