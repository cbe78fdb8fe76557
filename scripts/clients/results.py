"""Reads each test's outcome from what a suite wrote."""

import re
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from processes import RunError

Outcome = Literal["passed", "failed", "skipped"]
Results = dict[str, Outcome]
OUTCOMES: tuple[Outcome, ...] = ("passed", "failed", "skipped")
REPORT = "report.xml"
LOG = "tests.log"


def from_junit(folder: Path) -> Results:
    try:
        cases = ElementTree.parse(folder / REPORT).iter("testcase")
    except (OSError, ElementTree.ParseError) as error:
        raise RunError(f"the suite left no report: {error}") from error
    results: Results = {}
    for case in cases:
        # A subtest that fails is reported apart, with its parameters after a space. It counts for its test.
        name = re.sub(r"^(\w+) .*", r"\1", case.get("name", ""), flags=re.DOTALL)
        test = f"{case.get('classname', '').rpartition('.')[2]}.{name}"
        marks = {child.tag for child in case}
        if marks & {"failure", "error"}:
            results[test] = "failed"
        else:
            results.setdefault(test, "skipped" if "skipped" in marks else "passed")
    return results


def from_go(folder: Path) -> Results:
    words: dict[str, Outcome] = {"PASS": "passed", "FAIL": "failed", "SKIP": "skipped"}
    lines = re.findall(r"^--- (PASS|FAIL|SKIP): (\S+)", (folder / LOG).read_text(errors="replace"), re.MULTILINE)
    return {test: words[word] for word, test in lines}
