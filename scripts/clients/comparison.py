"""Compares each target's results with memcached's, and with the differences that are explained."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from results import OUTCOMES, Results
from targets import MEMCACHED, TARGETS

# The results for each suite and target. A run that gave none is absent.
Runs = Mapping[tuple[str, str], Results]


@dataclass(frozen=True, order=True)
class Difference:
    suite: str
    test: str
    target: str
    outcome: str


def explained(path: Path) -> dict[Difference, str]:
    """The differences that the file lists, each with its reason."""
    try:
        return {
            Difference(suite, test, target, entry["outcome"]): entry["why"]
            for entry in tomllib.loads(path.read_text()).get("difference", [])
            for suite in entry["suites"]
            for test in entry["tests"]
            for target in entry["targets"]
        }
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}: {error}") from error
    except KeyError as error:
        raise ValueError(f"{path}: a difference lacks {error}") from error


def differences(runs: Runs) -> Iterator[Difference]:
    for (suite, target), results in runs.items():
        if (expected := runs.get((suite, MEMCACHED.name))) is not None:
            for test in expected.keys() | results.keys():
                if results.get(test) != expected.get(test):
                    yield Difference(suite, test, target, results.get(test, "did not run"))


def table(suites: Sequence[str], runs: Runs) -> Iterator[str]:
    def cell(results: Results | None) -> str:
        if results is None:
            return "no result"
        return " / ".join(str(list(results.values()).count(outcome)) for outcome in OUTCOMES)

    yield f"| {' / '.join(OUTCOMES).capitalize()} | {' | '.join(target.name for target in TARGETS)} |"
    yield "| --- " * (1 + len(TARGETS)) + "|"
    for suite in sorted(suites, key=str.lower):
        yield f"| {suite} | {' | '.join(cell(runs.get((suite, target.name))) for target in TARGETS)} |"


def failures_on_memcached(runs: Runs) -> Iterator[str]:
    """A line for each test that says nothing about Cistern, since it fails anyway."""
    for (suite, target), results in sorted(runs.items()):
        if target == MEMCACHED.name:
            yield from (f"- {suite}, `{test}`: failed on memcached." for test in results if results[test] == "failed")


def verdict(runs: Runs, reasons: Mapping[Difference, str]) -> tuple[list[str], bool]:
    """A line for each difference that was found or listed, and whether the two agree."""
    found = set(differences(runs))
    lines = []
    for each in sorted(found | reasons.keys()):
        where = f"- {each.suite}, `{each.test}`, {each.target}"
        if each in found:
            expected = runs[each.suite, MEMCACHED.name].get(each.test, "did not run")
            why = reasons.get(each, "**Unexplained.**")
            lines.append(f"{where}: {each.outcome}, and {expected} on memcached. {why}")
        else:
            lines.append(f"{where}: **listed as {each.outcome}, but no such difference was found.**")
    return lines, found == reasons.keys()
